"""Runs with simulated noisy readings, on which a filter is tuned, tested and calibrated."""

from typing import NamedTuple

import jax
import numpy as np

from jaxdeim.linalg.sampling import evenly
from jaxdeim.sensing.fitting.compress import Basis
from jaxdeim.sensing.fitting.validation import ShrunkLearner
from jaxdeim.sensing.recovery.ensemble import Belief, Filter, first_belief
from jaxdeim.sensing.recovery.filtering import Observations, filtered, observe, smoothed
from jaxdeim.sensing.tracking.training_runs import JoinedRuns
from jaxdeim.sensing.tracking.windows import windows_of

_LONGEST = 500  # A trial has at most this many steps.
_WARM_UP = 32  # The filter gets this many steps before a stretch, in which to find the state.
_COVERAGE = 0.95  # Two standard deviations cover this share of the errors.
# That quantile counts as at most so many medians. A normal distribution has 2.9.
_HEAVIEST_TAIL = 8
_FORECASTS = 24  # So many forecasts calibrate their own spread.
_HORIZON = 16  # Each of them has this many steps.


class Trial(NamedTuple):
    """Consecutive snapshots that the filter's parts have not seen."""

    rows: np.ndarray  # (T,)
    age: int  # the steps of its run before the first row
    scored: np.ndarray  # (T,) false while the filter warms up and the window fills
    observations: Observations
    window_errors: np.ndarray  # (T, p) of the window's estimate, in POD coordinates


def trials_on(
    rows: np.ndarray,
    most_steps: int,
    runs: JoinedRuns,
    readings: np.ndarray,
    noise: np.ndarray,
    lags: np.ndarray,
    window: ShrunkLearner,
    groups: np.ndarray,
    rank: int,
) -> list[Trial]:
    """A trial for each unbroken part of some `rows`, up to about `most_steps` in all.

    The (m, e) `readings` get this (e,) noise. The window estimates each row without its group.
    """
    parts = np.split(rows, 1 + np.flatnonzero((np.diff(rows) > 1) | (runs.age[rows[1:]] == 0)))
    parts = [part[:_LONGEST] for part in parts]
    count = min(len(parts), max(1, round(most_steps / np.mean(list(map(len, parts))))))
    draws = np.random.default_rng(1).normal(size=readings.shape)
    noisy, shared = (readings + noise * draws).astype(readings.dtype), windows_of(draws, runs, lags)
    trials = []
    for part in (parts[i] for i in evenly(np.arange(len(parts)), count)):
        whole = np.arange(max(runs.first[part[0]], part[0] - _WARM_UP), part[-1] + 1)
        errors = window.leave_out(whole, groups, draws=shared[whole]).shrunk
        estimates = (window.basis.coordinates[whole] + errors)[:, :rank]
        present = np.where(runs.age[whole, None] >= lags[None], 0, np.nan)
        # A run that is shorter than the window is scored at its end.
        scored = (whole >= part[0]) & (runs.age[whole] >= min(lags[-1], runs.age[whole[-1]]))
        observations = observe(noisy[whole], present, estimates)
        trials.append(Trial(whole, int(runs.age[whole[0]]), scored, observations, errors))
    return trials


def filter_error(model: Filter, trials: list[Trial], basis: Basis) -> float:
    """The filter's error, over the distance of the states from their mean."""
    errors = []
    for trial in trials:
        start = first_belief(model, trial.age)
        means = filtered(model, start, trial.observations, lambda moments, _: moments.mean)
        errors.append(-basis.coordinates[trial.rows])
        errors[-1][:, : model.rank] += means[:, : model.rank]
    return float(np.nan_to_num(_relative(errors, trials, basis), nan=np.inf))


def window_error(trials: list[Trial], basis: Basis) -> float:
    """The same, for the window's estimate alone."""
    return _relative([trial.window_errors for trial in trials], trials, basis)


def _relative(errors: list[np.ndarray], trials: list[Trial], basis: Basis) -> float:
    scored = np.concatenate([trial.scored for trial in trials])
    states = basis.coordinates[np.concatenate([trial.rows for trial in trials])]
    squares, lengths = (basis.squared_norms(x[scored]).sum() for x in (np.vstack(errors), states))
    return float(np.sqrt(squares / lengths))


def std_factors(model: Filter, trials: list[Trial], basis: Basis) -> np.ndarray:
    """(3,) what makes two standard deviations cover the errors of filter, smoother and forecast."""
    k, sampled = model.rank, basis.modes_at(basis.sampled_features)[: model.rank]
    residual = np.asarray(model.residual_variance)[basis.sampled_features]

    def ratios(rows: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        variances = ((covariances[:, :k, :k] @ sampled) * sampled).sum(1).clip(0) + residual
        return (abs(means[:, :k] @ sampled - basis.samples[rows]) / np.sqrt(variances)).ravel()

    def forecast(belief: Belief, steps: int) -> tuple[np.ndarray, np.ndarray]:
        unread = np.zeros((steps, model.operator.shape[1]), model.prior.dtype)
        return filtered(model, belief, (unread, unread), lambda x, _: (x.mean, x.covariance))

    found: tuple[list[np.ndarray], ...] = [], [], []
    for trial in trials:
        start = first_belief(model, trial.age)
        moments, beliefs = filtered(model, start, trial.observations, lambda *both: both)
        rows, scored = trial.rows, trial.scored
        found[0].append(ratios(rows[scored], moments.mean[scored], moments.covariance[scored]))
        found[1].append(ratios(rows, *map(np.asarray, smoothed(moments))))
        starts = np.flatnonzero(scored[:-1])
        for i in evenly(starts, -(-_FORECASTS // len(trials))) if len(starts) else ():
            ahead, belief = rows[i + 1 :][:_HORIZON], jax.tree.map(lambda x, i=i: x[i], beliefs)
            found[2].append(ratios(ahead, *forecast(belief, len(ahead))))
    medians, covering = np.transpose(
        [np.quantile(np.concatenate(x or found[0]), [0.5, _COVERAGE]) for x in found]
    )
    # One episode in which the state was lost must not widen the bands for good. Nor can a few runs
    # show that the ensemble's own spread is too wide.
    return np.maximum(np.minimum(covering, _HEAVIEST_TAIL * medians) / 2, 1)
