"""The errors in the report: between known snapshots, on new kinds of data, and by coordinate."""

from typing import NamedTuple

import jax
import numpy as np

from jaxdeim.core.blocks import padded
from jaxdeim.linalg.products import matmul, rms
from jaxdeim.sensing.fitting.compress import Basis
from jaxdeim.sensing.fitting.learner import Learner
from jaxdeim.sensing.fitting.split import Split
from jaxdeim.sensing.fitting.validation import (
    CrossValidation,
    Residuals,
    ShrunkLearner,
    tested_rows,
)
from jaxdeim.sensing.recovery.learning import Hyperparameters
from jaxdeim.sensing.recovery.missing import substitution

FEWEST_TESTS = 4  # With fewer held-out rows, no less error is claimed than ridge regression has.
_WIDER = 1.5  # The order of convergence is measured over this growth of the distance.
_HIGHEST_ORDER = 6


class Errors(NamedTuple):
    """Relative errors, as in `Report`, but without the part that the modes leave out."""

    heldout: float
    unseen: float
    ridge: float
    unseen_ridge: float
    features: np.ndarray  # (features,) mean squared errors, with that part
    median_row: int  # the held-out row of median error
    median_estimate: np.ndarray  # (p,) how that row was rebuilt


def measure(tests: CrossValidation, split: Split) -> Errors:
    """The errors of the final recovery."""
    recovery, between, unseen, held_count = tests
    basis, rows = recovery.basis, between.rows
    squared_norms = basis.squared_norms(basis.coordinates[rows])
    is_held = np.arange(len(rows)) < held_count
    is_counted = is_held if split.held_is_listed else np.ones_like(is_held)

    def relative(residuals: np.ndarray) -> float:
        """Training rows have steered the choices, so they may only raise the figure."""
        squares = basis.squared_norms(residuals)
        ratios = (squares[x].sum() / squared_norms[x].sum() for x in (is_held, is_counted))
        return float(np.sqrt(max(ratios)))

    factor = extrapolation_factor(recovery, between)
    error, ridge_error = factor * relative(between.shrunk), relative(between.ridge)
    if held_count < FEWEST_TESTS and not split.held_is_listed:
        error = max(error, ridge_error)

    unseen_error, unseen_ridge_error = error, ridge_error
    if not split.runs_are_named:  # Named runs were left out whole already.
        squares = _mean_squares_on_blocks(basis, unseen, is_counted, split)
        found = np.sqrt(squares / squared_norms[is_counted].mean())
        found[0] *= extrapolation_factor(recovery, unseen)
        unseen_error, unseen_ridge_error = np.maximum(found, [error, ridge_error]).tolist()

    median = np.argsort(basis.squared_norms(between.shrunk[is_held]))[held_count // 2]
    estimate = basis.coordinates[rows[median]] + between.shrunk[median]
    return Errors(
        heldout=error,
        unseen=unseen_error,
        ridge=ridge_error,
        unseen_ridge=unseen_ridge_error,
        features=factor**2 * basis.mean_squares(between.shrunk[is_counted]) + basis.lost,
        median_row=int(rows[median]),
        median_estimate=estimate.astype(basis.coordinates.dtype),
    )


def _mean_squares_on_blocks(
    basis: Basis, test: Residuals, is_counted: np.ndarray, split: Split
) -> np.ndarray:
    """The mean squared errors of the recovery and of ridge regression, on unseen blocks."""
    squares = np.stack([basis.squared_norms(x[is_counted]) for x in (test.shrunk, test.ridge)])
    if split.kind != "stretch":
        return squares.mean(1)
    # Only the last stretch is estimated from its past alone, as what comes next will be. One
    # stretch is a small sample, so it may only raise the figure.
    blocks = split.blocks[test.rows[is_counted]]
    on_last = squares[:, blocks == blocks.max()].mean(1)
    return max(squares.mean(1), on_last, key=lambda errors: errors[0])


def extrapolation_factor(recovery: ShrunkLearner, test: Residuals) -> float:
    """The error at the midpoints over that of a test, if the error is a power of the distance."""
    if not test.radii.any():
        return 1.0
    near, no_noise = test, np.zeros((len(test.rows), 1))
    if np.asarray(recovery.learner.examples.noise).any():
        near = recovery.leave_out(test.rows, test.groups, test.radii, no_noise)
    far = recovery.leave_out(test.rows, test.groups, _WIDER * near.gaps, no_noise)
    squares, near_squares, far_squares = (
        recovery.basis.squared_norms(x.shrunk) for x in (test, near, far)
    )

    with np.errstate(all="ignore"):
        orders = np.log(far_squares / near_squares) / np.log(far.gaps / near.gaps) / 2
        orders = np.nan_to_num(orders).clip(0, _HIGHEST_ORDER)
        # Rows with large errors decide the order: near a crossing, those hardly fall with spacing.
        order = np.sum(orders * near_squares) / near_squares.sum()
        at_midpoints = near_squares.mean() * (rms(2 * test.radii) / rms(near.gaps)) ** (2 * order)

        # Neither round-off nor the noise falls with the spacing.
        size = rms(np.asarray(recovery.learner.sketches)[test.rows])
        round_off = min(np.finfo(test.gaps.dtype).eps * size**2, near_squares.mean())
        from_noise = max(squares.mean() - near_squares.mean(), 0)
        factor = np.sqrt((from_noise + max(at_midpoints, round_off)) / squares.mean())
    return float(np.nan_to_num(factor, nan=1))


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
