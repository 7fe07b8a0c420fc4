"""The errors in the report: between known snapshots, on new kinds of data, and by coordinate."""

from typing import NamedTuple

import jax
import numpy as np

from jaxdeim.core.blocks import padded
from jaxdeim.linalg.products import matmul, rms
from jaxdeim.sensing.fitting.compress import Basis
from jaxdeim.sensing.fitting.learner import Learner
from jaxdeim.sensing.fitting.shrinkage import Residuals, ShrunkLearner
from jaxdeim.sensing.fitting.spacing import residuals_between
from jaxdeim.sensing.fitting.split import Split
from jaxdeim.sensing.recovery.learning import Hyperparameters
from jaxdeim.sensing.recovery.missing import substitution

FEWEST_TESTS = 4  # With fewer held-out rows, no less error is claimed than ridge regression has.
_MOST_TESTS = 1024


class Errors(NamedTuple):
    """Relative errors, as in `Report`, but without the part that the modes leave out."""

    heldout: float
    unseen: float
    ridge: float
    unseen_ridge: float
    features: np.ndarray  # (features,) mean squared errors, with that part
    median_row: int  # the held-out row of median error
    median_estimate: np.ndarray  # (p,) how that row was rebuilt


def tested_rows(split: Split) -> np.ndarray:
    """The held-out rows, or an even share of very many."""
    rows = np.setdiff1d(split.held, split.untested)
    return rows[:: -(-len(rows) // _MOST_TESTS)]


def measure(recovery: ShrunkLearner, split: Split) -> Errors:
    """The errors of the final recovery.

    That will have every snapshot, so a held-out row is estimated from all but its own group. Rows
    that the user listed are estimated from the training rows alone.
    """
    basis, held = recovery.basis, tested_rows(split)
    if split.held_is_listed:
        recovery, rows = recovery.with_training_rows(split.train), held
        between, factor = recovery.leave_out(held, split.groups), 1.0
    else:
        # A few rows can miss the rare states that decide the error, so training rows are tested
        # too. They have steered the choices, so they may only raise the figure.
        recovery = recovery.with_training_rows(split.distinct)
        more = np.random.default_rng(0).permutation(split.interior(split.train))
        rows = np.r_[held, more[: max(_MOST_TESTS - len(held), _MOST_TESTS // 4)]]
        between, factor = residuals_between(recovery, rows, split.groups, split.ordered)
    squared_norms = basis.squared_norms(basis.coordinates[rows])

    def relative(residuals: np.ndarray) -> float:
        """The larger of the errors on the held-out rows and on all the rows that were tested."""
        squares = basis.squared_norms(residuals)
        on_held = squares[: len(held)].sum() / squared_norms[: len(held)].sum()
        return float(np.sqrt(max(on_held, squares.sum() / squared_norms.sum())))

    error, ridge_error = factor * relative(between.shrunk), relative(between.ridge)
    if len(held) < FEWEST_TESTS and not split.held_is_listed:
        error = max(error, ridge_error)

    unseen_error, unseen_ridge_error = error, ridge_error
    if not split.runs_are_named:  # Named runs were left out whole already.
        found = np.sqrt(_without_blocks(recovery, split, rows) / squared_norms.mean())
        unseen_error, unseen_ridge_error = np.maximum(found, [error, ridge_error]).tolist()

    median = np.argsort(basis.squared_norms(between.shrunk[: len(held)]))[len(held) // 2]
    estimate = basis.coordinates[rows[median]] + between.shrunk[median]
    return Errors(
        heldout=error,
        unseen=unseen_error,
        ridge=ridge_error,
        unseen_ridge=unseen_ridge_error,
        features=factor**2 * basis.mean_squares(between.shrunk) + basis.lost,
        median_row=int(rows[median]),
        median_estimate=estimate.astype(basis.coordinates.dtype),
    )


def _without_blocks(recovery: ShrunkLearner, split: Split, rows: np.ndarray) -> np.ndarray:
    """The mean squared errors of the recovery and of ridge regression, on unseen blocks."""

    def squared_errors(residuals: Residuals) -> np.ndarray:
        both = residuals.shrunk, residuals.ridge
        return np.stack([recovery.basis.squared_norms(x) for x in both])

    if split.kind == "run" and not split.held_is_listed:  # The runs may be an even sweep.
        residuals, factor = residuals_between(recovery, rows, split.blocks, None)
        return squared_errors(residuals).mean(1) * [factor**2, 1]
    rows = split.deep_in_blocks(np.sort(rows))
    squares = squared_errors(recovery.leave_out(rows, split.blocks))
    if split.kind != "stretch":
        return squares.mean(1)
    # Only the last stretch is estimated from its past alone, as what comes next will be. One
    # stretch is a small sample, so it may only raise the figure.
    is_last = split.blocks[rows] == split.blocks[rows].max()
    return max(squares.mean(1), squares[:, is_last].mean(1), key=lambda errors: errors[0])


def growth_without(learner: Learner, split: Split, working: np.ndarray) -> np.ndarray:
    """By what factor the error grows, for each row of a (c, d) mask of the readings that work."""
    learner, rows = learner.with_training_rows(split.distinct), tested_rows(split)
    inputs, d = learner.examples.inputs, len(learner.parameters.gains)
    covariance = matmul(inputs[split.distinct].T, inputs[split.distinct])
    # The variogram was learnt for all the readings, and would trust fewer of them too much.
    parameters = learner.parameters._replace(kernel=Hyperparameters.initial(d, inputs.dtype).kernel)

    def error_of(learner: Learner) -> np.float64:
        return rms(learner.leave_out(rows, split.groups)[0].errors)

    def with_only(present: np.ndarray) -> Learner:
        filling = jax.jit(substitution)(covariance, padded(present, d))
        examples = learner.examples._replace(inputs=matmul(inputs, filling))
        return Learner(parameters, examples, learner.sketches)

    return np.array([error_of(with_only(present)) for present in working]) / error_of(learner)


def qdeim_error(
    basis: Basis, rows: np.ndarray, readings: np.ndarray, features: np.ndarray, noise: np.ndarray
) -> float:
    """The relative error of Q-DEIM on some rows, given their readings of its `features`."""
    noisy = readings + noise * np.random.default_rng(0).normal(size=readings.shape)
    sampled, truth = basis.modes_at(features)[: len(features)], basis.coordinates[rows]
    estimates = (noisy - basis.mean[features]) @ np.linalg.pinv(sampled)
    squares = basis.squared_norms(padded(estimates, *truth.shape) - truth)
    return float(np.sqrt(squares.sum() / basis.squared_norms(truth).sum()))
