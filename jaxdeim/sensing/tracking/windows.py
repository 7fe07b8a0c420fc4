"""The steps of `fit`, with each sensor's recent past as its reading (Takens' delay coordinates)."""

from typing import NamedTuple

import numpy as np

from jaxdeim.sensing.fitting.compress import Basis
from jaxdeim.sensing.fitting.learner import Learner
from jaxdeim.sensing.fitting.linearise import Linearisation
from jaxdeim.sensing.fitting.problem import Problem
from jaxdeim.sensing.fitting.regress import Candidate, regress, train
from jaxdeim.sensing.fitting.select import select
from jaxdeim.sensing.fitting.shrinkage import shrink
from jaxdeim.sensing.fitting.split import Split
from jaxdeim.sensing.fitting.validation import ShrunkLearner, tested_rows
from jaxdeim.sensing.recovery.trend import LOCAL_INPUTS
from jaxdeim.sensing.tracking.training_runs import JoinedRuns

_SPANS = 1, 3, 7, 14, 28, 56, 112, 224  # Windows that reach back so many steps are compared.
_TAPS = 8  # A window has up to this many readings of each sensor.
_SEARCHED_TAPS = 3  # The search for sensors looks at only this many of them.


class Window(NamedTuple):
    """A regression on some sensors' readings at some lags."""

    sensors: np.ndarray
    lags: np.ndarray  # how many steps back each reading lies, from 0 up
    regression: ShrunkLearner


class _Trained(NamedTuple):
    """A `Window` whose kriging has not been shrunk yet."""

    sensors: np.ndarray
    lags: np.ndarray
    learner: Learner


def choose_window(
    problem: Problem,
    rows: Split,
    basis: Basis,
    linearised: Linearisation,
    runs: JoinedRuns,
    count: int | None,
    max_amplification: float | None,
) -> tuple[Window, Window]:
    """The window that validates best, and the one that has only its sensors' present reading."""

    def best(choices: list[tuple[np.ndarray, int]], in_full: bool = True) -> _Trained:
        return _best_window(problem, rows, basis, runs, choices, in_full)

    # The span is found on sensors that suit the present; the search then knows what they will read.
    present = select(problem, basis, linearised, count, max_amplification)
    longest = np.median(np.unique(rows.groups[rows.train], return_counts=True)[1]) / 2
    spans = [span for span in _SPANS if span <= min(longest, runs.age.max() / 2)] or [1]
    window = best([(present[-1].sensors, span) for span in spans], problem.sensors is not None)
    if problem.sensors is None:
        span = window.lags[-1]
        history = runs.earlier(_lags(span, _SEARCHED_TAPS))
        sets = select(problem, basis, linearised, count, max_amplification, history)
        window = best([(found.sensors, span) for found in [present[-1], *sets]])

    def shrunk(trained: _Trained, rows: Split) -> Window:
        return Window(trained.sensors, trained.lags, shrink(trained.learner, rows, basis))

    instant = best([(window.sensors, 0)])
    with_past = with_a_past(rows, runs, window.lags[-1])
    if _is_significantly_better(window.learner, instant.learner, with_past):
        return shrunk(window, with_past), shrunk(instant, rows)

    # The past does not help, so the sensors are those that `fit` would choose.
    if problem.sensors is None:
        sensors, regression = regress(problem, rows, basis, present)
        without_past = Window(sensors, instant.lags, regression)
    else:
        without_past = shrunk(instant, rows)
    return without_past, without_past


def with_a_past(rows: Split, runs: JoinedRuns, span: int) -> Split:
    """The split, with no test on a row whose past is shorter than `span`."""
    early = np.flatnonzero(runs.age < span)
    too_short = np.isin(rows.held, early).all() or np.isin(rows.train, early).all()
    return rows if too_short else rows._replace(untested=early)


def windows_of(readings: np.ndarray, runs: JoinedRuns, lags: np.ndarray) -> np.ndarray:
    """(m, e lags) with each of the (m, e) readings' lags side by side."""
    return readings[runs.earlier(lags)].swapaxes(1, 2).reshape(len(readings), -1)


def _lags(span: int, taps: int) -> np.ndarray:
    return np.unique(np.linspace(0, span, taps).round().astype(int))


def _best_window(
    problem: Problem,
    rows: Split,
    basis: Basis,
    runs: JoinedRuns,
    choices: list[tuple[np.ndarray, int]],
    in_full: bool,
) -> _Trained:
    """The best of some pairs of sensors and a span. `in_full` is as for `train`."""
    features, tables, candidates, lags = problem.features, [], [], []
    noises: list[np.ndarray] = []
    for sensors, span in choices:
        own = features.of(sensors)
        lags.append(_lags(span, int(np.clip(LOCAL_INPUTS // len(own), 2, _TAPS))))
        tables.append(windows_of(features.read(sensors), runs, lags[-1]))
        candidates.append(Candidate(sum(map(len, noises)) + np.arange(tables[-1].shape[1])))
        noises.append(problem.noise[own].repeat(len(lags[-1])))
    with_past = with_a_past(rows, runs, max(span for _, span in choices))
    table = np.hstack(tables), np.concatenate(noises)
    index, learner = train(problem, with_past, basis, *table, candidates, in_full)
    return _Trained(choices[index][0], lags[index], learner)


def _is_significantly_better(learner: Learner, rival: Learner, rows: Split) -> bool:
    """Whether it beats the rival by more than chance, in a paired t-test on the training groups."""
    tested = tested_rows(rows._replace(held=rows.train))
    groups = np.unique(rows.groups[tested], return_inverse=True)[1]
    found = (x.leave_out(tested, rows.groups)[0] for x in (rival, learner))
    # Logarithms keep the hardest run from deciding alone.
    theirs, ours = (
        np.log(np.bincount(groups, np.square(x.errors, dtype=float)) + 1e-300) for x in found
    )
    gains = theirs - ours
    return bool(gains.mean() * np.sqrt(len(gains) - 1) >= 2 * gains.std())
