"""The runs that `track` is given: joined end to end, with their clock, and split for testing."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxdeim.core.checks import as_runs
from jaxdeim.core.status import warn
from jaxdeim.core.types import Labels
from jaxdeim.data.run_labels import runs_from_times
from jaxdeim.data.snapshots import Snapshots, as_snapshots, time_axis
from jaxdeim.sensing.fitting.features import as_array
from jaxdeim.sensing.fitting.problem import Problem
from jaxdeim.sensing.fitting.split import Split, split
from jaxdeim.sensing.model.clock import as_numbers, times_of_series, usual_step, whole_steps

_FEWEST_RUNS = 4  # Fewer training runs are cut into stretches, so that some can be left out.
_STRETCHES = 10


class JoinedRuns(NamedTuple):
    """How m snapshots follow one another."""

    labels: np.ndarray  # (m,) the run of each
    first: np.ndarray  # (m,) the row from which it follows without a gap
    interval: float | None  # between snapshots, if they have times; in seconds for dates
    dated: bool

    @property
    def age(self) -> np.ndarray:
        """(m,) how many steps lie before each snapshot."""
        return np.arange(len(self.first)) - self.first

    def earlier(self, lags: np.ndarray) -> np.ndarray:
        """(m, lags) the rows so many steps back. The first row stands in for what came before."""
        return np.maximum(np.arange(len(self.first))[:, None] - lags[None], self.first[:, None])


def join(
    runs: Any, trajectories: Labels | None, times: ArrayLike | None
) -> tuple[Snapshots, JoinedRuns]:
    """Snapshots as `fit` takes them, and how they follow one another."""
    timed = hasattr(runs, "data_vars") or (hasattr(runs, "coords") and time_axis(runs) == 0)
    flat = not isinstance(runs, list | tuple) and len(getattr(runs, "shape", ())) == 2
    if trajectories is not None or isinstance(runs, Snapshots) or timed or flat:
        data = as_snapshots(runs)
        labels, m = data.trajectories if trajectories is None else trajectories, len(data.gridded)
        labels = np.zeros(m, np.int32) if labels is None else as_runs(labels, m)
        own = _own_times(runs, data)
    else:
        each = [as_snapshots(run) for run in runs]
        parts = [as_array(run.gridded) for run in each]
        if len({(x.shape[1:], run.names) for x, run in zip(parts, each, strict=True)}) != 1:
            raise ValueError(
                "Runs must have states of one shape, with the same names, but are "
                f"{[x.shape for x in parts]}."
            )
        data = replace(each[0], gridded=np.ma.concatenate(parts), times=None)
        labels = np.arange(len(parts), dtype=np.int32).repeat([len(part) for part in parts])
        clocks = [x for x in map(_own_times, runs, each) if x is not None]
        own = np.concatenate(clocks) if len(clocks) == len(each) else None
    return _on_a_clock(data, labels, own if times is None else _for_each_row(times, labels))


def _own_times(run: object, data: Snapshots) -> np.ndarray | None:
    times = times_of_series(run) if hasattr(run, "iloc") else data.times
    if times is None or not len(times) or isinstance(times[0], str):
        return None
    # Times with holes, or that mostly repeat as the dates of hourly data do, give no interval.
    is_usable = (times == times).all() and np.sum(times[1:] == times[:-1]) < len(times) / 2
    return times if is_usable else None


def _for_each_row(times: Any, labels: np.ndarray) -> np.ndarray:
    lengths = np.bincount(labels)
    is_nested = isinstance(times, list | tuple) and np.ndim(times[0]) > 0
    times = np.concatenate(times) if is_nested else np.ravel(getattr(times, "values", times))
    if len(times) != len(labels) and (lengths == len(times)).all():
        return np.tile(times, len(lengths))
    if len(times) != len(labels):
        raise ValueError(
            f"times has {len(times)} entries, but the runs have {lengths.tolist()} snapshots. Give "
            "the times of one run if all share them, or else those of each."
        )
    return times


def _on_a_clock(
    data: Snapshots, labels: np.ndarray, times: np.ndarray | None
) -> tuple[Snapshots, JoinedRuns]:
    m, interval, dated = len(labels), None, False
    follows = np.diff(labels) == 0
    if times is not None and follows.any():
        values, dated = as_numbers(times)
        if (np.diff(values)[follows] < 0).all():
            warn("The snapshots are given newest first, and were reversed.")
            data, labels = replace(data, gridded=np.asanyarray(data.gridded)[::-1]), labels[::-1]
            values, follows = values[::-1], follows[::-1]
        steps = np.diff(values)
        follows = follows & (np.diff(runs_from_times(values)) == 0)
        if follows.any():
            interval = usual_step(steps[follows])
            if whole_steps(steps[follows], interval) is None:
                warn(
                    f"The snapshots are {steps[follows].min():g} to {steps[follows].max():g} "
                    "apart, but a tracker needs one interval. Resample them for smaller errors."
                )
            follows &= steps < 1.5 * interval  # No step is learnt across a gap.
        else:  # The times are all the same, and say nothing.
            follows = np.diff(labels) == 0
    first = np.maximum.accumulate(np.where(np.r_[False, follows], 0, np.arange(m)))
    return data, JoinedRuns(labels, first, interval, dated)


def split_runs(problem: Problem, runs: JoinedRuns) -> Split:
    """Hold out whole runs or, of a single run, stretches. Every other row serves for training."""
    rows = np.arange(len(runs.labels))
    stretches = (rows * _STRETCHES // len(rows)).astype(np.int32)
    several = bool(runs.labels.any())
    whole = runs.labels if several else stretches
    found = split(problem.sketches, problem.holdout, whole, problem.seed)
    if not len(found.held):
        raise ValueError("A tracker needs held-out runs to measure its error. Raise holdout.")
    held = found.held if found.held_is_listed else rows[np.isin(whole, whole[found.held])]
    train, groups = np.setdiff1d(rows, held), whole
    if several and len(np.unique(whole[train])) < _FEWEST_RUNS:
        groups = (_STRETCHES + whole).astype(np.int32)
        groups[train] = np.arange(len(train)) * _STRETCHES // len(train)
    kind = "run" if several else "stretch"
    return Split(
        train, held, groups, whole, kind, runs_are_named=True, held_is_listed=True, ends=rows[:0]
    )
