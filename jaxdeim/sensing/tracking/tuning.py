"""Building a tracker's filter: its dynamics, the errors that it assumes, and their tuning.

The next state is a linear map plus Gaussians about 1,500 snapshots, fitted by ridge regression.
Each step is used again with 0.5% noise on its start, which keeps the map stable beside the
attractor. Runs of eight steps, on a fifth of the training runs, pick the width and the penalty. The
normal equations need double precision, so they are solved on the host, for at most 8,000 steps.

The filter has 64 members and Sakov and Oke's deterministic update. Each step adds noise with the
covariance of the dynamics' measured error, drawn from a hash of the step's number. The window's
estimate is observed with a multiple of its own error covariance, since its errors last for many
steps. Readings that miss the prediction by more than its spread explains widen the ensemble. So
does an estimate that lies far beyond its usual error from it, which then counts for more. That
multiple, the size of the noise and an inflation are tuned on the same fifth of the runs.

The smoother is Rauch, Tung and Striebel's, on the ensemble's moments. A forecast is the filter
without readings. Each of the three has a factor with which two `std` cover 95% of its errors on the
held-out runs and in validation, short of episodes in which the state was lost. The final dynamics
are then fitted to all the runs.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg

from jaxdeim.core.blocks import padded
from jaxdeim.core.progress import progress
from jaxdeim.factor.compression import rank_for
from jaxdeim.linalg.sampling import evenly
from jaxdeim.sensing.fitting.compress import Basis
from jaxdeim.sensing.model.dynamics import step_each
from jaxdeim.sensing.recovery.ensemble import MEMBERS, Filter
from jaxdeim.sensing.recovery.next_state import (
    PENALTIES,
    WIDTHS,
    NextState,
    jittered,
    learn_next_state,
)
from jaxdeim.sensing.tracking.training_runs import JoinedRuns
from jaxdeim.sensing.tracking.trials import Trial

_STEPS_CHECKED = 1024  # The error of one step is measured on this many.
_RUNS_CHECKED = 256  # The learnt maps are compared on this many short runs.
_HORIZON = 8  # Each of those has this many steps.
_OFFSET = 0.01  # It starts off its snapshot by this share of a state's norm.
_CLEAR_GAIN = 0.9  # Errors in validation are noisy, so a setting must beat the last one clearly.
# No reading is taken to be more exact than this share of the states' spread.
_FINEST_READING = 1e-3


class Limits(NamedTuple):
    """How much of the state space a kind of dynamics can be trusted on."""

    lost_variance: float  # the share that the POD coordinates may leave out
    most_modes: int
    margin: float  # how far a member may lie outside the snapshots, in their range


LEARNT = Limits(1e-5, 48, 0.3)
KNOWN = Limits(1e-10, 128, 2.0)


class Tuning(NamedTuple):
    """The numbers that validation chooses. The defaults are where the search starts."""

    # The window's errors last for many steps, so their variance is multiplied by this.
    window_variance: float = 40
    # The variance of the dynamics' errors in one step is multiplied by this.
    process_variance: float = 2
    # This share of each coordinate's variance is also added in each step.
    process_floor: float = 1e-6
    inflation: float = 1.04


_CHOICES = {
    "window_variance": (1, 8, 1e3),
    "process_variance": (0.2, 8),
    "process_floor": (1e-4, 1e-2),
    "inflation": (1, 1.08),
}


def filter_rank(basis: Basis, limits: Limits) -> int:
    """The number of POD coordinates that the filter follows."""
    variances = np.square(basis.coordinates, dtype=float).sum(0)
    return min(rank_for(variances, limits.lost_variance * variances.sum()), limits.most_modes)


def steps_within(rows: np.ndarray, runs: JoinedRuns) -> np.ndarray:
    """Those `rows` whose next snapshot follows them, and is among them too."""
    later = rows[runs.age[rows] > 0]
    steps = later[np.isin(later - 1, rows)] - 1
    if not len(steps):
        raise ValueError("The runs are too short to show a step. Pass longer ones, or use `fit`.")
    return steps


class Kernel(NamedTuple):
    """The settings with which the dynamics are learnt."""

    width: float
    penalty: float

    def dynamics(self, states: np.ndarray, steps: np.ndarray) -> NextState:
        """Learnt on some steps, which are given by their first rows in the (m, k) states."""
        return next(learn_next_state(states[steps], states[steps + 1], self.width, [self.penalty]))


def choose_kernel(
    states: np.ndarray, fitted: np.ndarray, checked: np.ndarray
) -> tuple[Kernel, NextState]:
    """The kernel that does best on the `checked` steps, and its dynamics from the `fitted` ones.

    The errors are those of the working precision, which a small penalty may exhaust.
    """
    maps: dict[Kernel, NextState] = {}
    for width in progress(WIDTHS, "learning the dynamics"):
        found = learn_next_state(states[fitted], states[fitted + 1], width, PENALTIES)
        maps |= {Kernel(width, penalty): x for penalty, x in zip(PENALTIES, found, strict=True)}
    return min(maps.items(), key=lambda item: _error_over_steps(item[1], states, checked))


def _error_over_steps(dynamics: NextState, states: np.ndarray, steps: np.ndarray) -> float:
    """The squared error of short runs from states that are a little off, as members are."""
    rows = evenly(steps, _RUNS_CHECKED)
    members, within, total = jittered(states[rows], _OFFSET), np.ones(len(rows), bool), 0.0
    for _ in range(_HORIZON):
        members = np.asarray(step_each(dynamics, members, np.zeros(len(rows), states.dtype)))
        rows = np.where(within, rows + 1, rows)
        total += np.square((members - states[rows])[within], dtype=float).sum()
        within &= np.isin(rows, steps)
    return float(np.nan_to_num(total, nan=np.inf))


def step_errors(
    dynamics: Any, states: np.ndarray, steps: np.ndarray, age: np.ndarray
) -> np.ndarray:
    """(q, k) errors of one step from some rows. Those on which the dynamics fail are left out."""
    steps, k = evenly(steps, min(len(steps), _STEPS_CHECKED)), states.shape[1]
    members = padded(states[steps], len(steps), k + dynamics.parameter_count)
    following = step_each(dynamics, members, age[steps].astype(states.dtype))
    errors = np.asarray(following, float)[:, :k] - states[steps + 1]
    finite = np.isfinite(errors).all(1)
    if finite.mean() < 0.5:
        raise ValueError(
            f"dynamics gives NaN or infinity for {np.sum(~finite)} of {len(steps)} snapshots. It "
            "must take a state of the runs to the next one."
        )
    return errors[finite]


class ErrorModel(NamedTuple):
    """The errors that a filter assumes before it is tuned, with its basis and its limits."""

    basis: Basis
    limits: Limits
    features: np.ndarray  # (e,) that the sensors read
    noise: np.ndarray  # (e,)
    step_covariance: np.ndarray  # (k, k) of the dynamics' errors
    window_covariance: np.ndarray  # (k, k) of the window's errors
    residual_variance: np.ndarray  # (n,) outside the k modes


def measure_errors(
    basis: Basis,
    limits: Limits,
    features: np.ndarray,
    noise: np.ndarray,
    one_step: np.ndarray,
    trials: list[Trial],
) -> ErrorModel:
    """From the (q, k) errors of one step, and the window's errors in some trials."""
    k, variance = one_step.shape[1], basis.variance
    window = np.vstack([trial.window_errors[trial.scored, :k] for trial in trials])
    tail = np.where(np.arange(len(basis.modes))[None] < k, 0, basis.coordinates)
    residual = basis.mean_squares(tail) + basis.lost + 1e-12 * variance.max()
    return ErrorModel(
        basis, limits, features, noise, _covariance(one_step), _covariance(window), residual
    )


def _covariance(errors: np.ndarray) -> np.ndarray:
    """Second moments, drawn toward their diagonal as far as the rows are few."""
    moments, weight = errors.T @ errors / len(errors), errors.shape[1] / sum(errors.shape)
    return (1 - weight) * moments + weight * np.diag(moments.diagonal())


def build_filter(errors: ErrorModel, dynamics: Any, rows: np.ndarray, tuning: Tuning) -> Filter:
    """The filter whose prior and bounds are those of some rows. Its spread is not calibrated."""
    basis, k, dtype = errors.basis, len(errors.step_covariance), errors.basis.coordinates.dtype
    states, rng = basis.coordinates[rows, :k].astype(float), np.random.default_rng(0)
    a = dynamics.parameter_count
    # The parameters have variance 1 among the ROM's runs.
    prior = np.c_[np.resize(rng.permutation(states), (MEMBERS, k)), rng.normal(size=(MEMBERS, a))]
    variances = np.r_[np.mean(states**2, 0) + 1e-12 * np.mean(states**2), np.ones(a)]
    low, high = np.r_[states.min(0), np.full(a, -1.5)], np.r_[states.max(0), np.full(a, 1.5)]
    margin = errors.limits.margin * (high - low)
    process = tuning.process_variance * padded(errors.step_covariance, k + a, k + a)

    floor = _FINEST_READING**2 * basis.variance.max()
    reading = errors.noise**2 + errors.residual_variance[errors.features] + floor
    window = tuning.window_variance * errors.window_covariance + floor * np.eye(k)
    whitening = scipy.linalg.block_diag(np.diag(reading**-0.5), np.linalg.inv(_root(window)))
    operator = np.c_[basis.modes_at(errors.features)[:k], np.eye(k)]
    arrays = {
        "prior": prior,
        "bounds": np.stack([low - margin, high + margin]),
        "process_noise": _root(process + tuning.process_floor * np.diag(variances)),
        "inflation": np.array(tuning.inflation),
        "centre": basis.mean[errors.features],
        "whitening": whitening,
        "estimate_variance": np.array(np.trace(errors.window_covariance) + floor),
        "operator": padded(operator, k + a),
        "std_factors": np.ones(3),
        "residual_variance": errors.residual_variance,
    }
    return jax.device_put(Filter(dynamics, **{name: x.astype(dtype) for name, x in arrays.items()}))


def _root(covariance: np.ndarray) -> np.ndarray:
    """R with R^T R = covariance."""
    return np.linalg.cholesky(covariance).T


def tune(error_of: Callable[[Tuning], float]) -> tuple[Tuning, float]:
    """The best tuning and its error, by one pass of coordinate descent."""
    error_of, best = functools.cache(error_of), Tuning()
    for name in progress(list(_CHOICES), "tuning the filter"):
        other = min((best._replace(**{name: value}) for value in _CHOICES[name]), key=error_of)
        best = other if error_of(other) < _CLEAR_GAIN * error_of(best) else best
    return best, error_of(best)
