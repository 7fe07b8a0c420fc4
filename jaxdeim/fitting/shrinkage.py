"""Ridge regression on the same readings, and how far kriging is shrunk toward it.

Kriging is best near the training readings, and ridge regression often is far from them. Its weight
rises with the logarithm of the kriging variance, as validation calls for.
"""

import itertools
from typing import NamedTuple

import jax
import numpy as np

from jaxdeim.core.blocks import padded
from jaxdeim.core.types import Array
from jaxdeim.fitting.data import Basis
from jaxdeim.fitting.learner import Learner
from jaxdeim.fitting.splits import Split, regions_of
from jaxdeim.linalg.sampling import evenly
from jaxdeim.recovery.learning import Validation
from jaxdeim.recovery.regression import Shrinkage, ramp
from jaxdeim.recovery.trend import detrend

_RIDGE_ROWS = 4096  # that determine the ridge regression, at most
_FOLDS = 10
_PENALTIES = np.geomspace(1e-8, 1, 17)  # for each row, on standardised readings
_VALIDATED = 512  # rows, for each of the two kinds of test
_EDGES = 17  # quantiles of the kriging variance, at which the weight may start or stop rising
_WEIGHTS = 0, 0.1, 0.25, 0.5, 0.75, 1  # that ridge regression may get far from the data
_SMALL_ERROR = 0.02  # of ridge regression's: an error below that counts for less, and
_SMALL_ERROR_WEIGHT = 0.1  # this is how much
_MARGIN = 2  # in the logarithm of the variance
_EXCESS_COST = 6  # of erring more than ridge regression on what comes next, per share of its error
_ADVANTAGE = 0.1  # over ridge regression, that kriging must show to be kept far from the data
_WELL_TESTED = 0.95  # quantile of the variances in a test on unseen blocks
_FADE = 3  # in the logarithm of the variance, from there until ridge regression has taken over


class Blend(NamedTuple):
    """The weight of the ridge estimate, which rises from 0 as in `Shrinkage`."""

    knots: np.ndarray = np.array([0.0, 1.0])
    weight: float = 0.0

    def weights(self, variances: Array) -> np.ndarray:
        return self.weight * ramp(np.log(variances), self.knots)


class Residuals(NamedTuple):
    """The errors of q rows that were left out, in POD coordinates."""

    shrunk: np.ndarray  # (q, p) of the recovery
    ridge: np.ndarray  # (q, p) of ridge regression alone
    kriging: Validation
    gaps: np.ndarray  # (q,) the distance to the nearest state that was left


class ShrunkLearner(NamedTuple):
    """Kriging, blended with ridge regression that has this penalty."""

    learner: Learner
    basis: Basis
    penalty: float
    blend: Blend

    def with_training_rows(self, rows: np.ndarray) -> "ShrunkLearner":
        return self._replace(learner=self.learner.with_training_rows(rows))

    def leave_out(
        self,
        rows: np.ndarray,
        units: np.ndarray,
        radii: np.ndarray | float = 0.0,
        draws: np.ndarray | None = None,
    ) -> Residuals:
        """The arguments are those of `Learner.leave_out`."""
        examples, coordinates = self.learner.examples, self.basis.coordinates
        draws = self.learner.draws(len(rows)) if draws is None else draws
        found, gaps = self.learner.leave_out(rows, units, radii, draws)
        reading_errors = np.asarray(examples.noise) * padded(draws, len(rows), len(examples.noise))
        rest, slope = detrend(examples.inputs, coordinates, examples.noise, examples.known)
        kriging = _kriging_residuals(np.asarray(rest), rows, found)
        if slope is not None:
            kriging += reading_errors @ np.asarray(slope)
        test = rows, units, reading_errors
        (ridge,) = _ridge_residuals(self.learner, coordinates, *test, [self.penalty])
        weight = self.blend.weights(found.variances)[:, None]
        return Residuals(kriging + weight * (ridge - kriging), ridge, found, gaps)

    def shrinkage(self, readings: np.ndarray) -> Shrinkage:
        """For a `Regression` on the (m, d) readings."""
        rows, examples = _ridge_rows(self.learner), self.learner.examples
        inputs, targets = np.asarray(examples.inputs)[rows], self.basis.coordinates[rows]
        slope = _ridge_slopes(inputs, targets, np.asarray(examples.noise), [self.penalty])[0]
        slope = (np.asarray(examples.scales)[:, None] * slope)[: readings.shape[1]]
        intercept = targets.mean(0, float) - readings[rows].mean(0, float) @ slope
        arrays = slope, intercept, self.blend.knots, np.asarray(self.blend.weight)
        return Shrinkage(*(jax.device_put(x.astype(readings.dtype)) for x in arrays))


def shrink(learner: Learner, split: Split, basis: Basis) -> ShrunkLearner:
    """Choose the ridge penalty and the blend, on the training rows alone."""
    rng, single = np.random.default_rng(0), split.validation_units()[0]
    blocks = split.blocks if len(np.unique(split.blocks[split.train])) > 1 else single
    inside = split.interior(split.train)
    near, far = (rng.permutation(x)[:_VALIDATED] for x in (inside, split.far_inside(inside)))
    reading_errors = np.asarray(learner.examples.noise) * learner.draws(len(far))
    trials = _ridge_residuals(learner, basis.summary, far, blocks, reading_errors, _PENALTIES)
    penalty = float(_PENALTIES[(trials**2).sum((1, 2)).argmin()])

    unshrunk = ShrunkLearner(learner, basis, penalty, Blend())
    unseen = unshrunk.leave_out(far, blocks)
    between = unseen if np.array_equal(single, blocks) else unshrunk.leave_out(near, single)
    kriging, ridge = (basis.squared_norms(x).sum() for x in (unseen.shrunk, unseen.ridge))
    if kriging >= (1 - _ADVANTAGE) ** 2 * ridge:
        blend = _best_blend(between, unseen, basis, split.ordered)
        if blend.weight:
            return unshrunk._replace(blend=blend)
    # Kriging has won, but only at the variances that were tested. Beyond them it can run away.
    # Near-repeats keep the variances of both tests low, so whole regions are left out as well.
    regions = np.zeros_like(single)
    regions[split.train] = regions_of(np.asarray(learner.sketches)[split.train])
    far_tests = unseen.kriging, learner.leave_out(far, regions)[0]
    well_tested = [np.quantile(np.asarray(test.variances), _WELL_TESTED) for test in far_tests]
    start = np.log(max(*well_tested, between.kriging.variances.max()), dtype=float)
    return unshrunk._replace(blend=Blend(np.array([start, start + _FADE]), 1.0))


def _best_blend(between: Residuals, unseen: Residuals, basis: Basis, is_series: bool) -> Blend:
    """Weigh the gain on `unseen` blocks against the loss `between` the snapshots."""
    levels = np.log(np.r_[between.kriging.variances, unseen.kriging.variances], dtype=float)
    below_all = levels.min() - _MARGIN - np.array([2, 1])
    edges = np.r_[below_all, np.quantile(levels, np.linspace(0, 1, _EDGES))]
    blends = [
        Blend(np.array([start, end + 1e-3]), weight)
        for start, end in itertools.combinations(edges, 2)
        for weight in _WEIGHTS
    ]
    near_errors, _ = _errors(between, basis, blends)
    # The final recovery has more snapshots than this test, so new data will have lower variances.
    shifted = [blend._replace(knots=blend.knots + _MARGIN) for blend in blends]
    far_errors, ridge_error = _errors(unseen, basis, shifted)
    far_ratios = far_errors / ridge_error

    # Between the snapshots an error counts by its logarithm, and for less while it is small.
    costs = np.log(np.hypot(near_errors, _SMALL_ERROR * ridge_error))
    costs += _SMALL_ERROR_WEIGHT * np.log(near_errors) + far_ratios
    if is_series:
        costs += _EXCESS_COST * np.maximum(far_ratios - 1, 0)
        # Validation flatters kriging, whose settings were learnt on these rows. So if it has only
        # a small advantage, ridge regression takes over entirely.
        if far_ratios.min() > 1 - _ADVANTAGE:
            costs[[blend.weight < 1 for blend in blends]] = np.inf
    return blends[int(costs.argmin())]


def _errors(test: Residuals, basis: Basis, blends: list[Blend]) -> tuple[np.ndarray, float]:
    """The RMS error of an unshrunk test with each blend, and that of ridge regression alone."""
    a, b = basis.weighted(test.shrunk), basis.weighted(test.ridge)
    w = np.stack([blend.weights(test.kriging.variances) for blend in blends])
    aa, ab, bb = (a * a).sum(1), (a * b).sum(1), (b * b).sum(1)
    squares = (1 - w) ** 2 @ aa + 2 * w * (1 - w) @ ab + w**2 @ bb  # of (1 - w) a + w b
    return np.sqrt(squares / len(a) + 1e-30), float(np.sqrt(bb.mean() + 1e-30))


def _kriging_residuals(targets: np.ndarray, rows: np.ndarray, found: Validation) -> np.ndarray:
    # A neighbour that does not exist has no weight, and its row may lie in the padding.
    neighbors = np.minimum(found.rows, len(targets) - 1)
    each = zip(rows, neighbors, np.asarray(found.weights, float), strict=True)
    return np.stack([weights @ (targets[near] - targets[row]) for row, near, weights in each])


def _ridge_rows(learner: Learner) -> np.ndarray:
    known = np.flatnonzero(learner.examples.known)
    return evenly(known, min(len(known), _RIDGE_ROWS))


def _ridge_slopes(
    inputs: np.ndarray, targets: np.ndarray, noise: np.ndarray, penalties: np.ndarray | list[float]
) -> np.ndarray:
    """(penalties, d, p) least squares for inputs that will carry noise of these (d,) deviations."""
    centred = inputs - inputs.mean(0, float)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(inputs) + np.diag(noise**2))
    moments = axes.T @ (centred.T @ targets) / len(inputs)
    return np.stack([axes @ (moments / (variances + x)[:, None]) for x in penalties])


def _ridge_residuals(
    learner: Learner,
    targets: np.ndarray,
    rows: np.ndarray,
    units: np.ndarray,
    reading_errors: np.ndarray,
    penalties: np.ndarray | list[float],
) -> np.ndarray:
    """(penalties, q, p) for rows whose readings have these errors, each without its unit's fold."""
    inputs, noise = np.asarray(learner.examples.inputs), np.asarray(learner.examples.noise)
    known, folds = _ridge_rows(learner), units % _FOLDS
    residuals = np.zeros((len(penalties), len(rows), targets.shape[1]))
    for fold in np.unique(folds[rows]):
        tested = folds[rows] == fold
        others = known[~np.isin(units[known], units[rows[tested]])]
        others = others if len(others) else known
        slopes = _ridge_slopes(inputs[others], targets[others], noise, penalties)
        queries = inputs[rows[tested]] + reading_errors[tested] - inputs[others].mean(0, float)
        residuals[:, tested] = queries @ slopes + targets[others].mean(0) - targets[rows[tested]]
    return residuals
