"""`from_runs`: from a solver and its runs to a ROM on patches."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxdeim.core import checks
from jaxdeim.core.placement import any_placement
from jaxdeim.core.status import warn
from jaxdeim.core.types import VectorField
from jaxdeim.rom.atlas.fingerprint import Fingerprint
from jaxdeim.rom.atlas.model import PatchModel
from jaxdeim.rom.atlas.patches import Atlas
from jaxdeim.rom.atlas.refinement import Builder, all_plans, with_drift_limit
from jaxdeim.rom.atlas.report import PatchReport
from jaxdeim.rom.atlas.runs import Runs, checked_runs
from jaxdeim.rom.atlas.scaling import field_scales
from jaxdeim.rom.atlas.sketching import sketch_runs
from jaxdeim.rom.atlas.timing import measure_gains
from jaxdeim.rom.atlas.validation import solve_runs, split_runs
from jaxdeim.rom.states import on_vectors

_POOR = 0.05  # A larger relative error draws a warning.
_WORSE = 2  # The ROM from all the runs is kept unless it errs this many times more on them.


@any_placement()
def from_runs(
    f: VectorField,
    runs: PyTree,
    times: ArrayLike | Sequence[ArrayLike],
    args: PyTree = None,
    *,
    tolerance: float = 1e-3,
    discrete: bool = False,
    seed: int = 0,
) -> PatchModel:
    """A reduced model of `du/dt = f(t, u, args)` on overlapping local bases.

    Each patch projects f on its basis (Galerkin), from the values of f at a few points that SimPQR
    chooses. The number of patches, their rank, the points and the time steps follow from
    `tolerance`. The ROM is built twice: first without one run, on which its error is measured.

    Args:
        f: the equations for the whole state, as `restrict` takes them.
        runs: (R, T, *shape), a list of (T, *shape) runs, or a pytree of either. Memory maps and
            HDF5 or Zarr datasets stay on disk.
        times: (T,), or one array for each run.
        args: a pytree whose arrays have a leading axis R, or a list of each run's args.
        tolerance: the relative error to aim for on these runs. How well it holds for other args
            depends on how closely the runs lie, which the report measures.
        discrete: whether f returns the next snapshot. The times must then be evenly spaced.
        seed: for the clustering and the samples of f.

    Returns:
        A `PatchModel`. It warns if its errors are large, or part of f cannot be sped up.

    Raises:
        ValueError: if the runs, times and args do not fit each other or f, or are not finite.
        MemoryError: if the patches' bases do not fit.

    Examples:
        >>> atlas = jd.rom.from_runs(transport, runs, times, speeds)
        >>> atlas.report.trajectory_error < 0.01
        True
    """
    seed = checks.as_count(seed, "seed", 0)
    if not 0 < checks.as_scalar(tolerance, "tolerance", np.float32) < 1:
        raise ValueError(f"tolerance must lie between 0 and 1, but is {tolerance}.")
    data = checked_runs(runs, times, args)
    _check_solver(f, data, discrete)

    joint = sketch_runs(data, fields_apart=False)
    held_out, kept = split_runs(joint.rows, data)
    data = dataclasses.replace(data, scale=field_scales(data.only(kept)))
    rate = on_vectors(f, data.layout, data.scale, discrete)
    builder = Builder(rate, data, joint, tolerance, discrete, seed)

    error, plans, tested_error = np.nan, all_plans(data), np.inf
    if held_out is not None:
        without_run = builder.best_of(plans, kept)
        error = float(solve_runs(without_run.atlas, data.only([held_out]))[0][0])
        is_accurate = without_run.error <= tolerance
        plans = without_run.plans_from_here(plans) if is_accurate else [without_run.plan]
        tested_plan, tested_error = without_run.plan, max(without_run.error, error)
        del without_run  # Its bases are as large as the model's.
    built = builder.best_of(plans, list(range(len(data))))
    # One more run changes the patches, and can make them unstable. The tested ROM is then better.
    if built.error > max(tolerance, _WORSE * tested_error):
        del built
        built = builder.best_of([tested_plan], kept)._replace(error=tested_error)

    atlas = with_drift_limit(built.atlas, built.drift_limit)
    gains = measure_gains(atlas, rate, data)
    interval = float(np.median(np.concatenate([np.diff(x) for x in data.times])))
    report = _report(atlas, built.error, error, held_out, gains, tolerance, interval)
    return PatchModel(atlas, Fingerprint.of(rate, atlas.patches, data), report)


def _check_solver(f: VectorField, runs: Runs, discrete: bool) -> None:
    """A fault in f or the times should show before the long steps."""
    rate, args = on_vectors(f, runs.layout, runs.scale, discrete), runs.args_of(0)
    t, state = (jax.ShapeDtypeStruct(x, runs.layout.real) for x in ((), (runs.layout.n,)))
    jax.eval_shape(lambda t, state: rate(t, state, args), t, state)
    intervals = np.concatenate([np.diff(times) for times in runs.times])
    if discrete and np.ptp(intervals) > 0.01 * intervals.mean():
        raise ValueError(
            "With discrete=True the times must be evenly spaced, because f makes one fixed step. "
            "Pass the numbers of the steps as times, and look up the true time inside f."
        )


def _report(
    atlas: Atlas,
    training_error: float,
    error: float,
    held_out: int | None,
    gains: tuple[float, float],
    tolerance: float,
    interval: float,
) -> PatchReport:
    equations, (K, r, _) = atlas.equations, atlas.patches.bases.shape
    warnings, notes = list(equations.restriction.obstacles), []
    if training_error > max(_POOR, tolerance):
        warnings.append(
            f"The ROM does not follow its own runs: it errs by {training_error:.2g} of their size. "
            "Check that f, with each run's args and times, made them, and check `discrete`. "
            "If so, save more snapshots, or shorten runs that are chaotic."
        )
    elif error > max(_POOR, tolerance):
        warnings.append(
            f"Built without run {held_out}, the ROM errs on it by {error:.2g} of its size, so the "
            "runs lie too far apart to predict others. Add runs between them."
        )
    elif training_error > tolerance:
        notes.append(
            f"The tolerance of {tolerance:g} was not reached. More snapshots in each run, or a "
            "shorter step in the solver that made them, may help."
        )
    if held_out is None:
        notes.append("There is only one distinct run, so the error on other runs is unknown.")
    if gains[0] <= 1:
        notes.append(
            "There is no gain: the full model is faster than this ROM. Use the full model."
        )
    elif gains[1] <= 1:
        notes.append("There is no gain if every state is decoded. Pass `at`, or fewer times.")
    if equations.stepper == "implicit":
        notes.append("The gain is over explicit steps. Over a stiff solver it will be smaller.")
    for warning in warnings:
        warn(warning)
    points = equations.points % equations.layout.size
    return PatchReport(
        trajectory_error=error,
        held_out_run=held_out,
        training_error=training_error,
        patches=K,
        rank=r,
        points=len(np.unique(points)),
        points_per_step=points.shape[1],
        stepper=equations.stepper,
        gain=gains[0],
        gain_with_decoding=gains[1],
        notes=(*warnings, *notes),
        interval=interval,
    )
