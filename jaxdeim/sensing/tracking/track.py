"""`track`: choose sensors for their histories, and build a filter that follows the state."""

import functools
import inspect
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Num
from numpy.typing import ArrayLike

from jaxdeim.core.placement import any_placement
from jaxdeim.core.status import warn
from jaxdeim.core.threads import one_blas_thread
from jaxdeim.core.types import Array, PerCoordinate, Places
from jaxdeim.data.snapshots import Data
from jaxdeim.linalg.sampling import evenly
from jaxdeim.sensing.fitting.assembly import assemble, error_floor
from jaxdeim.sensing.fitting.calibration import final_regression
from jaxdeim.sensing.fitting.compress import compress
from jaxdeim.sensing.fitting.fit import fit
from jaxdeim.sensing.fitting.linearise import linearise
from jaxdeim.sensing.fitting.problem import Problem, check_budget, check_problem
from jaxdeim.sensing.fitting.split import Split
from jaxdeim.sensing.fitting.validation import ShrunkLearner, cross_validate
from jaxdeim.sensing.model.dynamics import known_dynamics
from jaxdeim.sensing.model.model import Model
from jaxdeim.sensing.model.report import TrackerReport
from jaxdeim.sensing.model.tracker import Tracker
from jaxdeim.sensing.recovery.ensemble import Dynamics, Filter
from jaxdeim.sensing.tracking import trials, tuning
from jaxdeim.sensing.tracking.training_runs import JoinedRuns, join, split_runs
from jaxdeim.sensing.tracking.windows import choose_window, windows_of, with_a_past

_TUNING_STEPS = 800
_TESTED_STEPS = 2000
_ADVANTAGE = 0.95  # The filter was tuned on the validation runs, so it must win there clearly.


class _Tested(NamedTuple):
    """The final filter, and what validation and the held-out runs showed."""

    filter: Filter
    is_better: bool  # than the window, in validation
    filter_error: float
    window_error: float


@any_placement()
def track(
    runs: Num[Array, "runs times *grid"] | Data,
    *,
    n_sensors: int | None = None,
    sensors: Places | None = None,
    noise: PerCoordinate | None = None,
    seed: int = 0,
    dynamics: Any = None,
    times: ArrayLike | None = None,
    **options: Any,
) -> Tracker:
    """Choose sensors for their histories, and learn to follow the state from their readings.

    The state is regressed on a window of past readings, and followed by an ensemble Kalman filter
    that takes the window's estimate as one more observation. Validation decides which of the two
    `reconstruct` uses.

    Args:
        runs: (runs, times, *shape); a list of (times, *shape) runs of any lengths; one (times, n)
            run; or the result of `read_snapshots`. All have the same even interval.
        n_sensors, sensors, noise, seed, options: as for `fit`. There may be fewer sensors than
            the manifold has dimensions.
        dynamics: a JAX function from a state to the next, or a ROM from `rom.from_runs`, whose
            args the filter then estimates too. By default the dynamics are learnt from the runs.
        times: of one run if all share them, or of each. By default, those of the file or of the
            pandas or xarray objects. The tracker remembers their interval.

    Returns:
        A `Tracker`, whose `report` gives its error on runs that steered no choice.

    Raises:
        ValueError: as `fit` does, if the runs differ in the shape of their states, and if
            `dynamics` cannot step them.

    Examples:
        >>> tracker = jd.track(waves, n_sensors=1, noise=0.01)
        >>> tracker.report.heldout_error < tracker.report.instant_error / 5
        True
    """
    if unknown := sorted(options.keys() - inspect.signature(fit).parameters.keys()):
        raise TypeError(f"track has no option {unknown[0]!r}. It takes its own and those of `fit`.")
    check_budget(n_sensors, sensors, options)
    max_amplification = options.pop("max_amplification", None)
    snapshots, order = join(runs, options.pop("trajectories", None), times)
    options |= {"noise": noise, "sensors": sensors, "trajectories": order.labels, "seed": seed}
    problem = check_problem(snapshots, **options)

    # These are the steps of `fit`. `choose_window` takes the last two, on past readings as well.
    rows = split_runs(problem, order)
    basis = compress(problem.features, rows.train)
    linearised = linearise(basis.coordinates, problem.sketches, rows.train, problem.patches)
    # With their past, fewer sensors than dimensions will do.
    problem = problem._replace(patches=problem.patches._replace(dim=None))
    window, instant = choose_window(
        problem, rows, basis, linearised, order, n_sensors, max_amplification
    )
    model = assemble(problem, rows, basis, linearised, window.sensors, instant.regression)

    recovery = model.recovery
    if window.lags[-1]:
        with_past = with_a_past(rows, order, window.lags[-1])
        inputs = windows_of(problem.features.read(window.sensors), order, window.lags)
        noises = problem.noise[problem.features.of(window.sensors)].repeat(len(window.lags))
        tests = cross_validate(window.regression, with_past)
        recovery = final_regression(tests, with_past, inputs, noises)[0]
    tested = _tested_filter(problem, rows, order, model, window.regression, window.lags, dynamics)

    floor = error_floor(problem, basis)
    with_filter, with_window = np.hypot([tested.filter_error, tested.window_error], floor).tolist()
    report = TrackerReport(
        heldout_error=with_filter if tested.is_better else with_window,
        instant_error=model.report.heldout_error,
        lags=tuple(window.lags.tolist()),
        unseen_kind=rows.kind,
        method="filter" if tested.is_better else "window",
        filter_error=with_filter,
        window_error=with_window,
        variation=model.report.variation,
        interval=order.interval,
        dated=order.dated,
    )
    return Tracker(model, recovery, report, tested.filter)  # type: ignore[arg-type]


@one_blas_thread
def _tested_filter(
    problem: Problem,
    rows: Split,
    runs: JoinedRuns,
    model: Model,
    window: ShrunkLearner,
    lags: np.ndarray,
    dynamics: Any,
) -> _Tested:
    """Tune a filter on a fifth of the training groups, test it, and then give it all the runs."""
    basis, own = window.basis, problem.features.of(model.sensors)
    limits = tuning.LEARNT if dynamics is None else tuning.KNOWN
    rank = tuning.filter_rank(basis, limits)
    states, noise = basis.coordinates[:, :rank], problem.noise[own]
    readings = problem.features.read(model.sensors)

    def trials_on(these: np.ndarray, most_steps: int) -> list[trials.Trial]:
        given = runs, readings, noise, lags, window, rows.groups, rank
        return trials.trials_on(these, most_steps, *given)

    # The dynamics are fitted on some training groups, and their errors measured on the others.
    groups = np.unique(rows.groups[rows.train])
    left_out = np.isin(
        rows.groups[rows.train], evenly(groups, 2 + max(round(len(groups) / 5), 2))[1:-1]
    )
    fitted, checked = (tuning.steps_within(rows.train[x], runs) for x in (~left_out, left_out))
    kernel = None
    first: Dynamics
    if dynamics is None:
        kernel, first = tuning.choose_kernel(states, fitted, checked)
        one_step = tuning.step_errors(first, states, checked, runs.age)
    else:  # Known dynamics have learnt from no run, so all the training runs can tune the filter.
        first = known_dynamics(dynamics, model, rank, None if runs.dated else runs.interval)
        checked, left_out = tuning.steps_within(rows.train, runs), np.ones_like(left_out)
        one_step = tuning.step_errors(first, states, checked, runs.age)
        _warn_if_inaccurate(one_step, states[checked + 1] - states[checked])

    # The filter is tuned on those others.
    validation = trials_on(rows.train[left_out], _TUNING_STEPS)
    errors = tuning.measure_errors(basis, limits, own, noise, one_step, validation)
    candidate = functools.partial(tuning.build_filter, errors, first, fitted)
    best, error = tuning.tune(lambda x: trials.filter_error(candidate(x), validation, basis))

    def trained_on(these: np.ndarray) -> Filter:
        learnt = first
        if kernel is not None:
            learnt = kernel.dynamics(states, tuning.steps_within(these, runs))
        return tuning.build_filter(errors, learnt, these, best)

    # The held-out runs give the errors in the report, and help to calibrate `std`.
    tests, tested = trials_on(rows.held, _TESTED_STEPS), trained_on(rows.train)
    calibrations = (tested, tests), (candidate(best), validation)
    factors = np.maximum(*(trials.std_factors(*x, basis) for x in calibrations))
    factors = factors.astype(states.dtype)
    in_validation, in_test = (trials.window_error(x, basis) for x in (validation, tests))
    # A few runs can miss the rare states that decide an error. So validation may raise it, and so
    # may the window's error on all the training runs, each of which it estimates from the others.
    sampled = max(in_validation, in_test, 1e-30)
    rare_state_factor = max(
        trials.window_error(trials_on(rows.train, _TESTED_STEPS), basis) / sampled, 1
    )
    return _Tested(
        filter=trained_on(rows.distinct)._replace(std_factors=jax.device_put(factors)),
        is_better=error < _ADVANTAGE * in_validation,
        filter_error=rare_state_factor * max(error, trials.filter_error(tested, tests, basis)),
        window_error=rare_state_factor * sampled,
    )


def _warn_if_inaccurate(errors: np.ndarray, changes: np.ndarray) -> None:
    ratio = np.sqrt(np.mean(errors**2) / (np.mean(changes**2) + 1e-30))
    if ratio > 0.45:  # A step of half the interval leaves half of the change.
        warn(
            f"dynamics misses the next snapshot by {ratio:.0%} of the change to it. Check that it "
            "returns the next state, not a rate, and that it steps by the interval of the runs."
        )
