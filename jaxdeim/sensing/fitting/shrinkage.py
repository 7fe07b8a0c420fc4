"""How far kriging is shrunk toward ridge regression.

Kriging is best near the training readings, and ridge regression often is far from them. The kriging
variance says how far a query is. So the weight of ridge regression rises from 0 to 1 between two
logarithms of that variance, the knots, which cross-validation on the training rows picks.
"""

import itertools
from typing import NamedTuple

import jax
import numpy as np

from jaxdeim.core.blocks import padded
from jaxdeim.core.threads import one_blas_thread
from jaxdeim.sensing.fitting import ridge
from jaxdeim.sensing.fitting.compress import Basis
from jaxdeim.sensing.fitting.learner import Learner
from jaxdeim.sensing.fitting.split import Split, regions_of
from jaxdeim.sensing.recovery.learning import Validation
from jaxdeim.sensing.recovery.regression import Shrinkage, ramp
from jaxdeim.sensing.recovery.trend import detrend

_VALIDATED_ROWS = 512  # in each test
_CLEAR_WIN = 0.9  # Kriging has won a test if its error is below this share of ridge regression's.
_WELL_TESTED = 0.95  # A test covers the kriging variances up to this quantile of its own.
_FADE = 3  # Ridge regression has taken over when the log variance is this far beyond all tests.
_QUANTILES = 17  # So many quantiles of the variances in the tests are tried as knots.
# A series drifts, so kriging errs more on what comes next than on a stretch from the middle.
_DRIFT_VARIANCE = 3  # That is taken as a further error, with this multiple of the variance.
_EXCESS_COST = 6  # On a series, any error beyond ridge regression's counts this many times more.


class Residuals(NamedTuple):
    """The errors of q rows that were left out, in POD coordinates."""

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
        residuals = Residuals(of_kriging, of_ridge, found, gaps)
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


@one_blas_thread
def shrink(learner: Learner, split: Split, basis: Basis) -> ShrunkLearner:
    """Choose the ridge penalty and the knots, on the training rows alone."""
    rng, groups = np.random.default_rng(0), split.validation_groups()[0]
    blocks = split.blocks if len(np.unique(split.blocks[split.train])) > 1 else groups
    inside = split.interior(split.train)
    near_rows = rng.permutation(inside)[:_VALIDATED_ROWS]
    far_rows = rng.permutation(split.deep_in_blocks(inside))[:_VALIDATED_ROWS]

    # Ridge regression will serve far from the data, so its penalty must suit unseen blocks.
    reading_errors = np.asarray(learner.examples.noise) * learner.draws(len(far_rows))
    residuals = ridge.cross_validate(
        learner.examples, basis.summary, far_rows, blocks, reading_errors, ridge.PENALTIES
    )
    penalty = float(ridge.PENALTIES[(residuals**2).sum((1, 2)).argmin()])

    unshrunk = ShrunkLearner(learner, basis, penalty)
    unseen = unshrunk.leave_out(far_rows, blocks)
    between = unseen if np.array_equal(groups, blocks) else unshrunk.leave_out(near_rows, groups)

    # Beyond the variances that were tested, kriging can run away. In a series that nearly repeats,
    # both tests have only close neighbours, so a third one leaves out whole regions.
    regions = np.zeros_like(groups)
    regions[split.train] = regions_of(np.asarray(learner.sketches)[split.train])
    in_new_regions = np.log(learner.leave_out(far_rows, regions)[0].variances, dtype=float)
    highest_tested = max(
        between.log_variances.max(),
        np.quantile(unseen.log_variances, _WELL_TESTED),
        np.quantile(in_new_regions, _WELL_TESTED),
    )

    of_kriging, of_ridge = (basis.squared_norms(x).sum() for x in (unseen.shrunk, unseen.ridge))
    if of_kriging < _CLEAR_WIN**2 * of_ridge:
        return unshrunk._replace(knots=np.array([highest_tested, highest_tested + _FADE]))
    knots = _best_knots(between, unseen, highest_tested, basis, split.may_drift)
    return unshrunk._replace(knots=knots)


def _best_knots(
    between: Residuals, unseen: Residuals, highest_tested: float, basis: Basis, is_series: bool
) -> np.ndarray:
    """The knots that best weigh the gain on `unseen` blocks against the loss `between` rows."""
    tested = np.r_[between.log_variances, unseen.log_variances]
    below = tested.min() - _FADE * np.arange(1, 4)  # From here, every query is shrunk somewhat.
    within = np.quantile(tested, np.linspace(0, 1, _QUANTILES)).clip(max=highest_tested)
    # Knots that would coincide in single precision are one.
    levels = np.unique(np.r_[below, within, highest_tested, highest_tested + _FADE].round(2))
    candidates = np.array(list(itertools.combinations(levels, 2)))

    # Between the snapshots the error may be tiny, so its relative change is what counts.
    errors_between = np.sqrt(_squared_errors(between, basis, candidates)).mean(1)
    squares_unseen = _squared_errors(unseen, basis, candidates, _DRIFT_VARIANCE * is_series).sum(1)
    over_ridge = np.sqrt(squares_unseen / (basis.squared_norms(unseen.ridge).sum() + 1e-30))
    costs = np.log(errors_between) + over_ridge
    if is_series:
        costs += _EXCESS_COST * np.maximum(over_ridge - 1, 0)
    return candidates[costs.argmin()]


def _squared_errors(
    test: Residuals, basis: Basis, candidates: np.ndarray, extra_variance: float = 0
) -> np.ndarray:
    """(candidates, q) for a test without shrinkage, if each pair of knots had been used."""
    a, b = basis.weighted(test.shrunk), basis.weighted(test.ridge)
    aa, ab, bb = (1 + extra_variance) * (a * a).sum(1), (a * b).sum(1), (b * b).sum(1)
    w = np.stack([ramp(test.log_variances, knots) for knots in candidates])
    squares = (1 - w) ** 2 * aa + 2 * w * (1 - w) * ab + w**2 * bb  # of (1 - w) a + w b
    return np.maximum(squares, 1e-30)


def _kriging_residuals(targets: np.ndarray, rows: np.ndarray, found: Validation) -> np.ndarray:
    """(q, p) from the neighbours and the weights that were `found` for some rows."""
    # A neighbour that does not exist has no weight, and its row may lie in the padding.
    neighbors = np.minimum(found.rows, len(targets) - 1)
    each = zip(rows, neighbors, np.asarray(found.weights, float), strict=True)
    return np.stack([weights @ (targets[near] - targets[row]) for row, near, weights in each])
