"""The errors of a recovery: between known snapshots, on new kinds of data, and by coordinate."""

from typing import NamedTuple

import jax
import numpy as np

from jaxdeim.core.blocks import padded
from jaxdeim.fitting.data import Basis
from jaxdeim.fitting.learner import Learner
from jaxdeim.fitting.shrinkage import ShrunkLearner
from jaxdeim.fitting.spacing import residuals_between
from jaxdeim.fitting.splits import Split
from jaxdeim.linalg.products import matmul, rms
from jaxdeim.recovery import learning
from jaxdeim.recovery.missing import substitution

FEWEST_TESTS = 4  # held-out rows that it takes to claim less error than ridge regression has
_TESTED = 1024  # held-out rows, at most
_CALIBRATED = 256  # rows, for each of the two kinds of test


class Errors(NamedTuple):
    """Relative errors, as in `Report`, before what the modes leave out is added."""

    heldout: float
    unseen: float
    ridge: float
    unseen_ridge: float
    features: np.ndarray  # (features,) mean squares
    median_row: int  # the held-out row of median error
    its_estimate: np.ndarray  # (p,)


def tested_rows(split: Split) -> np.ndarray:
    """The held-out rows, or an even share of very many."""
    rows = np.setdiff1d(split.held, split.untested)
    return rows[:: -(-len(rows) // _TESTED)]


def measure(recovery: ShrunkLearner, split: Split) -> Errors:
    """The errors of the final recovery.

    A held-out row is estimated from all the others but its own unit, since the final recovery has
    them all. Rows that the user listed are estimated from the training rows alone.
    """
    basis, held = recovery.basis, tested_rows(split)
    recovery = recovery.with_training_rows(split.train if split.listed else split.distinct)

    # The first test is between the known snapshots.
    if split.listed:
        rows, between, factor = held, recovery.leave_out(held, split.units), 1.0
    else:
        # A few rows can miss the rare states that decide the error, so training rows may raise it.
        more = np.random.default_rng(0).permutation(split.interior(split.train))
        rows = np.r_[held, more[: max(_TESTED - len(held), _TESTED // 4)]]
        between, factor = residuals_between(recovery, rows, split.units, split.ordered)
    squared_norms = basis.squared_norms(basis.coordinates[rows])

    def relative(residuals: np.ndarray) -> float:
        """The larger of the errors on the held-out rows and on all the rows that were tested."""
        squares = basis.squared_norms(residuals)
        on_held = squares[: len(held)].sum() / squared_norms[: len(held)].sum()
        return float(np.sqrt(max(on_held, squares.sum() / squared_norms.sum())))

    error, ridge_error = factor * relative(between.shrunk), relative(between.ridge)
    if len(held) < FEWEST_TESTS and not split.listed:
        error = max(error, ridge_error)

    # The second leaves out whole blocks. Named runs were left out whole in the first already.
    unseen, unseen_factor = between, factor
    if split.kind == "run" and not split.labelled and not split.listed:
        unseen, unseen_factor = residuals_between(recovery, rows, split.blocks, None)
    elif not split.labelled:
        unseen = recovery.leave_out(split.far_inside(np.sort(rows)), split.blocks)
        unseen_factor = 1.0
    unseen_error, unseen_ridge_error = (
        float(np.sqrt(basis.squared_norms(residuals).mean() / squared_norms.mean()))
        for residuals in (unseen.shrunk, unseen.ridge)
    )

    median = np.argsort(basis.squared_norms(between.shrunk[: len(held)]))[len(held) // 2]
    estimate = basis.coordinates[rows[median]] + between.shrunk[median]
    return Errors(
        heldout=error,
        unseen=max(error, unseen_factor * unseen_error),
        ridge=ridge_error,
        unseen_ridge=max(ridge_error, unseen_ridge_error),
        features=factor**2 * basis.mean_squares(between.shrunk) + basis.lost,
        median_row=int(rows[median]),
        its_estimate=estimate.astype(basis.coordinates.dtype),
    )


def growth_without(learner: Learner, split: Split, working: np.ndarray) -> np.ndarray:
    """By what factor the error grows when only the readings in each row of a mask are present."""
    learner, rows = learner.with_training_rows(split.distinct), tested_rows(split)
    inputs, d = learner.examples.inputs, len(learner.parameters.gains)
    covariance = matmul(inputs[split.distinct].T, inputs[split.distinct])
    untrained = learning.Hyperparameters.first(d, inputs.dtype).kernel

    def error(present: np.ndarray) -> np.float64:
        filling = jax.jit(substitution)(covariance, padded(present, d))
        examples = learner.examples._replace(inputs=matmul(inputs, filling))
        reduced = Learner(learner.parameters._replace(kernel=untrained), examples, learner.sketches)
        return rms(reduced.leave_out(rows, split.units)[0].errors)

    return np.array(list(map(error, working))) / rms(learner.leave_out(rows, split.units)[0].errors)


def qdeim_error(
    basis: Basis, rows: np.ndarray, readings: np.ndarray, features: np.ndarray, noise: np.ndarray
) -> float:
    """The relative error of Q-DEIM on some rows, given their readings of its `features`."""
    noisy = readings + noise * np.random.default_rng(0).normal(size=readings.shape)
    sampled, truth = basis.modes_at(features)[: len(features)], basis.coordinates[rows]
    estimates = (noisy - basis.mean[features]) @ np.linalg.pinv(sampled)
    squares = basis.squared_norms(padded(estimates, *truth.shape) - truth)
    return float(np.sqrt(squares.sum() / basis.squared_norms(truth).sum()))


def calibrate(learner: Learner, split: Split) -> tuple[learning.Settings, np.ndarray]:
    """The final settings, and (2, q) rows beside their nearest others by the readings.

    Standard deviations are calibrated both between known snapshots and on new kinds of data.
    """
    learner, rng = learner.with_training_rows(split.distinct), np.random.default_rng(0)
    # Selection flatters the training rows, but the held-out ones may be few: half come from each.
    pools = tested_rows(split) if len(split.held) else split.train, split.interior(split.train)
    near, far = (
        np.concatenate([np.resize(rng.permutation(pool), _CALIBRATED // 2) for pool in kind])
        for kind in (pools, map(split.far_inside, pools))
    )
    between = learner.leave_out(near, split.validation_units()[0])[0]
    unseen = learner.leave_out(far, split.blocks)[0]
    both = jax.tree.map(lambda *parts: np.concatenate(parts), between, unseen)
    settings = learning.calibrated_settings(
        learner.parameters, learner.examples, both.ratios, both.distances
    )
    return settings, np.stack([near, between.rows[:, 0]])
