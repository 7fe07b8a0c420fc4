"""How far kriging is shrunk toward ridge regression.

Kriging is best near the training readings, and ridge regression often is far from them. The kriging
variance says how far a query is. So the weight of ridge regression rises from 0 to 1 between two
logarithms of that variance, the knots, which cross-validation on the training rows picks.

If kriging is 10% better on new stretches, runs or regions, the weight rises only beyond the
variances that those tests reached. Otherwise the gain there is weighed against the loss between the
snapshots. A series drifts, and runs named by `trajectories` may be pieces of one. For both,
kriging's error is taken to be twice that in the test. The error between the snapshots of a rough
series can rise severalfold for it.
"""

import itertools

import numpy as np

from jaxdeim.core.threads import one_blas_thread
from jaxdeim.sensing.fitting import ridge
from jaxdeim.sensing.fitting.compress import Basis
from jaxdeim.sensing.fitting.learner import Learner
from jaxdeim.sensing.fitting.split import Split, regions_of
from jaxdeim.sensing.fitting.validation import Residuals, ShrunkLearner, cross_validate
from jaxdeim.sensing.recovery.regression import ramp

_VALIDATED_ROWS = 512
_CLEAR_WIN = 0.9  # Kriging has won a test if its error is below this share of ridge regression's.
_WELL_TESTED = 0.95  # A test covers the kriging variances up to this quantile of its own.
_FADE = 3  # Ridge regression has taken over when the log variance is this far beyond all tests.
_QUANTILES = 17  # So many quantiles of the variances in the tests are tried as knots.
# A series drifts, so kriging errs more on what comes next than on a stretch from the middle.
_DRIFT_VARIANCE = 3  # That is taken as a further error, with this multiple of the variance.


@one_blas_thread
def shrink(learner: Learner, split: Split, basis: Basis) -> ShrunkLearner:
    """Choose the ridge penalty and the knots, on the training rows alone."""
    split = split._replace(held=split.held[:0], held_is_listed=False)
    rows = np.random.default_rng(0).permutation(split.interior(split.train))[:_VALIDATED_ROWS]

    # Ridge regression will serve far from the data, so its penalty must suit unseen blocks.
    reading_errors = np.asarray(learner.examples.noise) * learner.draws(len(rows))
    blocks = split.usable(split.blocks)
    residuals = ridge.cross_validate(
        learner.examples, basis.summary, rows, blocks, reading_errors, ridge.PENALTIES
    )
    penalty = float(ridge.PENALTIES[(residuals**2).sum((1, 2)).argmin()])
    unshrunk, between, unseen, _ = cross_validate(ShrunkLearner(learner, basis, penalty), split)

    # Beyond the variances that were tested, kriging can run away. In a series that nearly repeats,
    # both tests have only close neighbours, so a third one leaves out whole regions.
    regions = np.zeros_like(blocks)
    regions[split.train] = regions_of(np.asarray(learner.sketches)[split.train])
    in_new_regions = np.log(learner.leave_out(rows, regions)[0].variances, dtype=float)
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
    return candidates[(np.log(errors_between) + over_ridge).argmin()]


def _squared_errors(
    test: Residuals, basis: Basis, candidates: np.ndarray, extra_variance: float = 0
) -> np.ndarray:
    """(candidates, q) for a test without shrinkage, if each pair of knots had been used."""
    a, b = basis.weighted(test.shrunk), basis.weighted(test.ridge)
    aa, ab, bb = (1 + extra_variance) * (a * a).sum(1), (a * b).sum(1), (b * b).sum(1)
    w = np.stack([ramp(test.log_variances, knots) for knots in candidates])
    squares = (1 - w) ** 2 * aa + 2 * w * (1 - w) * ab + w**2 * bb  # of (1 - w) a + w b
    return np.maximum(squares, 1e-30)
