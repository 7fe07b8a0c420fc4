"""The cross-validation behind the shrinkage, the standard deviations and the report.

Each of some rows is estimated twice: without its group, which shows the error between known
snapshots, and without its block, which shows the error on data of a new kind.

One cross-validation runs twice: on the training rows for the shrinkage, and then on all for the
report and `std`. Held-out snapshots steer neither the sensors nor the settings, but the final
recovery has them. So each is estimated from all the others but its own run. Training snapshots are
tested too, and can only raise the figure. In an even series or sweep, holding out doubles a gap;
the error is then extrapolated to the true spacing, by the power law that two wider spacings show
where the errors are large. No snapshot lies at that spacing, and the error as measured is too high.

For `unseen_error`, each snapshot is estimated without its whole run, fifth of the series or tenth
of the states. The last fifth alone is a true forecast, so its error counts if it is larger. A
listed `holdout` is estimated from the training snapshots alone, and nothing is extrapolated.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxdeim.core.blocks import padded
from jaxdeim.sensing.fitting import ridge
from jaxdeim.sensing.fitting.compress import Basis
from jaxdeim.sensing.fitting.learner import Learner
from jaxdeim.sensing.fitting.spacing import midpoint_gaps
from jaxdeim.sensing.fitting.split import Split
from jaxdeim.sensing.recovery.learning import Validation
from jaxdeim.sensing.recovery.regression import Shrinkage, ramp
from jaxdeim.sensing.recovery.trend import detrend

_MOST_TESTS = 1024


class Residuals(NamedTuple):
    """The errors of q rows that were left out, in POD coordinates."""

    rows: np.ndarray  # (q,)
    groups: np.ndarray  # (m,) the labels by which rows were left out together
    radii: np.ndarray  # (q,) within which the other states were left out too
    shrunk: np.ndarray  # (q, p) of kriging, shrunk toward ridge regression
    ridge: np.ndarray  # (q, p) of ridge regression alone
    kriging: Validation
    gaps: np.ndarray  # (q,) the distance to the nearest state that was left

    @property
    def log_variances(self) -> np.ndarray:
        return np.log(self.kriging.variances, dtype=float)


class ShrunkLearner(NamedTuple):
    """Kriging and ridge regression together, as the model will use them."""

    learner: Learner
    basis: Basis
    penalty: float  # of ridge regression
    knots: np.ndarray | None = None  # (2,) until they are chosen, kriging is not shrunk

    def with_training_rows(self, rows: np.ndarray) -> "ShrunkLearner":
        return self._replace(learner=self.learner.with_training_rows(rows))

    def leave_out(
        self,
        rows: np.ndarray,
        groups: np.ndarray,
        radii: np.ndarray | float = 0.0,
        draws: np.ndarray | None = None,
    ) -> Residuals:
        """The arguments are those of `Learner.leave_out`."""
        examples, coordinates = self.learner.examples, self.basis.coordinates
        draws = self.learner.draws(len(rows)) if draws is None else draws
        reading_errors = np.asarray(examples.noise) * padded(draws, len(rows), len(examples.noise))

        # Validation saw only a summary of the states. Its weights now apply to the whole of them.
        found, gaps = self.learner.leave_out(rows, groups, radii, draws)
        detrended, slope = detrend(examples.inputs, coordinates, examples.noise, examples.known)
        of_kriging = _kriging_residuals(np.asarray(detrended), rows, found)
        if slope is not None:
            of_kriging += reading_errors @ np.asarray(slope)

        (of_ridge,) = ridge.cross_validate(
            examples, coordinates, rows, groups, reading_errors, [self.penalty]
        )
        residuals = Residuals(rows, groups, np.asarray(radii), of_kriging, of_ridge, found, gaps)
        if self.knots is None:
            return residuals
        weights = ramp(residuals.log_variances, self.knots)[:, None]
        return residuals._replace(shrunk=of_kriging + weights * (of_ridge - of_kriging))

    def shrinkage(self, readings: np.ndarray) -> Shrinkage:
        """The part of a `Regression` on the (m, d) readings that does the same."""
        examples = self.learner.examples
        rows = ridge.fitted_rows(examples)
        inputs, targets = np.asarray(examples.inputs)[rows], self.basis.coordinates[rows]
        (slope,) = ridge.slopes(inputs, targets, np.asarray(examples.noise), [self.penalty])
        slope = (np.asarray(examples.scales)[:, None] * slope)[: readings.shape[1]]
        intercept = targets.mean(0, float) - readings[rows].mean(0, float) @ slope
        arrays = slope, intercept, self.knots, 1
        return Shrinkage(*(jax.device_put(np.asarray(x, readings.dtype)) for x in arrays))


def _kriging_residuals(targets: np.ndarray, rows: np.ndarray, found: Validation) -> np.ndarray:
    """(q, p) from the neighbours and the weights that were `found` for some rows."""
    # A neighbour that does not exist has no weight, and its row may lie in the padding.
    neighbors = np.minimum(found.rows, len(targets) - 1)
    each = zip(rows, neighbors, np.asarray(found.weights, float), strict=True)
    return np.stack([weights @ (targets[near] - targets[row]) for row, near, weights in each])


class CrossValidation(NamedTuple):
    """Two tests of the same rows, of which the first `held_count` were held out."""

    recovery: ShrunkLearner  # with the rows that it could use
    between: Residuals
    unseen: Residuals
    held_count: int


def cross_validate(recovery: ShrunkLearner, split: Split) -> CrossValidation:
    """Test the held-out rows, and some training rows, since a few can miss the rare states."""
    recovery, held = recovery.with_training_rows(split.known), tested_rows(split)
    more = np.random.default_rng(0).permutation(split.interior(split.train))
    rows = np.r_[held, more[: max(_MOST_TESTS - len(held), _MOST_TESTS // 4)]]

    def test(labels: np.ndarray, in_order: bool | None) -> Residuals:
        labels, in_order = split.usable(labels), False if split.held_is_listed else in_order
        gaps = midpoint_gaps(recovery.learner, rows, labels, in_order)
        return recovery.leave_out(rows, labels, gaps / 2)  # Within that lie the near-repeats.

    between = test(split.groups, split.ordered)
    if split.runs_are_named:
        return CrossValidation(recovery, between, between, len(held))
    unseen = test(split.blocks, None if split.kind == "run" else False)  # Runs may be a sweep.
    return CrossValidation(recovery, between, unseen, len(held))


def tested_rows(split: Split) -> np.ndarray:
    """The held-out rows, or an even share of very many."""
    rows = np.setdiff1d(split.held, split.untested)
    return rows[:: len(rows) // (_MOST_TESTS + 1) + 1]
