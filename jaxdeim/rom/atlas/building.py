"""`from_runs`: from a solver and its runs to a ROM on patches."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxdeim.core import checks
from jaxdeim.core.placement import any_placement
from jaxdeim.core.progress import announce, narrated
from jaxdeim.core.status import warn
from jaxdeim.core.types import VectorField
from jaxdeim.rom.atlas.fingerprint import Fingerprint
from jaxdeim.rom.atlas.holdout import parameters_of, split_runs
from jaxdeim.rom.atlas.marching import OFF_GRID
from jaxdeim.rom.atlas.model import PatchModel
from jaxdeim.rom.atlas.problem import checked_options, in_own_units
from jaxdeim.rom.atlas.refinement import Built, Test, build_and_test
from jaxdeim.rom.atlas.report import PatchReport, accuracy_of, remarks
from jaxdeim.rom.atlas.runs import Runs, checked_runs
from jaxdeim.rom.atlas.timing import Stopwatch
from jaxdeim.rom.atlas.transient import Transient, with_limits
from jaxdeim.rom.slicing.cuts import CutSolver
from jaxdeim.rom.states import on_vectors

_REMEDY = (
    "Check that f, with each run's args and times, made them, and check `discrete`, `step` and "
    "`mass`. If so, save more snapshots, or shorten runs that are chaotic."
)


@any_placement()
@narrated("from_runs")
def from_runs(
    f: VectorField,
    runs: PyTree,
    times: ArrayLike | Sequence[ArrayLike],
    args: PyTree = None,
    *,
    tolerance: float = 1e-3,
    discrete: bool = False,
    seed: int = 0,
    mass: PyTree = None,
    step: float | None = None,
    holdout: Sequence[int] | None = None,
) -> PatchModel:
    """A reduced model of `du/dt = f(t, u, args)` on overlapping local bases.

    Each patch projects f on its basis (Galerkin), from the values of f at a few points that SimPQR
    chooses. The number of patches, their rank, the points and the time steps follow from
    `tolerance`. The ROM is built twice: first without one run, on which its error is measured.
    A build that takes long says what it is doing, on standard error.

    Args:
        f: the equations for the whole state, as `restrict` takes them.
        runs: (R, T, *shape), a list of (T, *shape) runs, or a pytree of either. Memory maps and
            HDF5 or Zarr datasets stay on disk.
        times: (T,), or one array for each run.
        args: a pytree whose arrays have a leading axis R, or a list of each run's args.
        tolerance: the typical error to aim for on these runs, over their variation. How well it
            holds for other args depends on how closely the runs lie, which the report measures.
        discrete: whether f returns the state one step later.
        seed: for the clustering and the samples of f.
        mass: M in `M du/dt = f`, symmetric and positive definite: a dense, SciPy sparse or BCOO
            matrix, or a linear function of the state. The bases are then M-orthonormal.
        step: with `discrete`, the time that one call of f advances. Snapshots may lie any whole
            number of steps apart. By default they lie one apart, and must be evenly spaced.
        holdout: the runs to test on. By default it is one that lies between the others. With `()`
            nothing is tested, which halves the build.

    Returns:
        A `PatchModel`. It warns if its errors are large, part of f cannot be sped up, or the full
        model is faster.

    Raises:
        ValueError: if the runs, times and args do not fit each other or f, or are not finite.
        MemoryError: if the patches' bases do not fit.

    Examples:
        >>> atlas = jd.rom.from_runs(transport, runs, times, speeds)
        >>> atlas.report.error < 0.01
        True
    """
    seed, data = checked_options(tolerance, seed), checked_runs(runs, times, args)
    step = _checked_step(data, discrete, step, mass)
    split = split_runs(parameters_of(data), holdout, 1, seed)
    problem = in_own_units(f, data, split, _adjacent_rows(data.only(split.kept)), mass)
    data = problem.runs

    announce("tracing f")
    rate = on_vectors(f, data.layout, data.scale, discrete, problem.row_scale)
    solver, stopwatch = CutSolver(rate, data.layout, data.args_of(0)), Stopwatch(rate, step)
    built, test = build_and_test(problem, Transient(solver, step, stopwatch, seed), tolerance, seed)
    stepping = with_limits(built, test, tolerance)

    announce("timing the ROM")
    gains = stopwatch.gains(built.atlas, stepping, data)
    interval = float(np.median(np.concatenate([np.diff(x) for x in data.times])))
    report = _report(built, test, gains, tolerance, interval)
    fingerprint = Fingerprint.of(rate, built.atlas.patches, data, problem.row_scale)
    return PatchModel(built.atlas, stepping, fingerprint, report)


def _checked_step(runs: Runs, discrete: bool, step: float | None, mass: PyTree) -> float | None:
    """The length of a discrete solver's step, or None."""
    if not discrete:
        if step is not None:
            raise ValueError("step is for a solver that takes steps. Pass discrete=True with it.")
        return None
    if mass is not None:
        raise ValueError("A discrete solver has applied its mass matrix already. Leave mass out.")
    intervals = np.concatenate([np.diff(times) for times in runs.times])
    if step is None:
        if np.ptp(intervals) > 0.01 * intervals.mean():
            raise ValueError(
                "With discrete=True the times must be evenly spaced, because f makes one fixed "
                "step. If the snapshots lie several steps apart, pass the length of one as `step`."
            )
        return float(intervals.mean())
    if not 0 < checks.as_scalar(step, "step", np.float32) < np.inf:
        raise ValueError(f"step must be positive and finite, but is {step}.")
    counts = np.concatenate([times - times[0] for times in runs.times]) / float(step)
    if not np.allclose(counts, counts.round(), 2 * np.finfo(runs.layout.real).eps, OFF_GRID):
        raise ValueError(
            f"The snapshots must lie a whole number of steps apart, but the first two lie "
            f"{counts[1]:.6g} apart, or later ones do not. Give times and step in one unit."
        )
    return float(step)


def _adjacent_rows(runs: Runs) -> np.ndarray:
    """(m,) the snapshot before each one in its run, and the one after the first."""
    is_first = np.diff(runs.run_of_row, prepend=-1) > 0
    return np.arange(len(is_first)) + np.where(is_first, 1, -1)


def _report(
    built: Built, test: Test | None, gains: tuple[float, ...], tolerance: float, interval: float
) -> PatchReport:
    equations, (K, r, _) = built.atlas.equations, built.atlas.patches.bases.shape
    warnings, notes = remarks(built, test, tolerance, "run", _REMEDY)
    if gains[2] <= 1:
        notes.append(
            "There is no gain: the full model is faster than this ROM. Use the full model."
        )
    elif gains[1] <= 1:
        notes.append("There is no gain if every state is decoded. Pass `at`, or fewer times.")
    if built.guide.stepper == "implicit":
        notes.append("The gain is over explicit steps. Over a stiff solver it will be smaller.")
    if built.atlas.patches.mass_bases is not None:
        notes.append("The full model was timed without its solves with the mass matrix.")
    for warning in warnings:
        warn(warning)
    points = equations.points % equations.layout.size
    return PatchReport(
        **accuracy_of(built, test),
        trajectory_error=float(test.errors.over_size.max()) if test else np.nan,
        held_out_run=test.split.held_out[test.errors.over_size.argmax()] if test else None,
        training_error=float(built.errors.over_size.max()),
        patches=K,
        rank=r,
        points=len(np.unique(points)),
        points_per_step=points.shape[1],
        stepper=built.guide.stepper,
        gain=gains[0],
        gain_with_decoding=gains[1],
        notes=(*warnings, *notes),
        interval=interval,
        gain_of_integrate=gains[2],
    )
