"""`from_solutions`: from a steady problem and some of its solutions to a ROM on patches."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from scipy.spatial import KDTree

from jaxdeim.core.placement import any_placement
from jaxdeim.core.progress import announce, narrated
from jaxdeim.core.status import warn
from jaxdeim.core.types import VectorField
from jaxdeim.rom.atlas.fingerprint import Fingerprint
from jaxdeim.rom.atlas.holdout import parameters_of, split_runs
from jaxdeim.rom.atlas.problem import checked_options, in_own_units
from jaxdeim.rom.atlas.refinement import Built, Test, build_and_test, error_per_indicator
from jaxdeim.rom.atlas.report import accuracy_of, error_limit, remarks
from jaxdeim.rom.atlas.runs import checked_solutions
from jaxdeim.rom.slicing.cuts import CutSolver
from jaxdeim.rom.states import on_vectors
from jaxdeim.rom.steady.method import Steady
from jaxdeim.rom.steady.model import SteadyModel, SteadyReport
from jaxdeim.rom.steady.rows import row_units

_HELD_OUT = 0.2  # This share of the solutions is held out,
_MOST_HELD_OUT = 64  # but no more than these.
_REMEDY = "Check that each is a root of the residual with its own args, and has converged."


@any_placement()
@narrated("from_solutions")
def from_solutions(
    residual: Callable[[PyTree, PyTree], PyTree],
    solutions: PyTree,
    args: PyTree,
    *,
    tolerance: float = 1e-3,
    holdout: Sequence[int] | None = None,
    seed: int = 0,
) -> SteadyModel:
    """A reduced model of the steady problem `residual(u, args) = 0`.

    It has the patches and points of `from_runs`, and solves the Galerkin projection by a damped
    Newton method. It is built twice: first without some solutions, on which its error is measured.

    Args:
        residual: for the whole state, and in its shape. A fixed boundary value is a row `u - g`,
            where g may depend on the args.
        solutions: (S, *shape), a list of states, or a pytree of such arrays.
        args: a pytree whose arrays have a leading axis S, or a list of each solution's args.
        tolerance: the typical error to aim for on these solutions, over their variation.
        holdout: the solutions to test on. By default they are a random fifth, without those at
            the corners of the args. With `()` nothing is tested, which halves the build.
        seed: for that choice, the clustering and the samples of the residual.

    Returns:
        A `SteadyModel`. It warns if its errors are large, or a part cannot be sped up.

    Raises:
        ValueError: if the solutions and args do not fit each other or the residual, are not finite,
            or the args are all the same.
        MemoryError: if the patches' bases do not fit.

    Examples:
        >>> steady = jd.rom.from_solutions(cooled_rod, rods, losses)
        >>> steady.report.error < 0.01
        True
    """
    seed, data = checked_options(tolerance, seed), checked_solutions(solutions, args)
    if not np.ptp(data.numbers_in_args(), axis=0).any():
        raise ValueError(
            "Every solution has the same args. Pass each one's own, along a first axis."
        )
    count = int(np.clip(_HELD_OUT * len(data), 1, _MOST_HELD_OUT))
    f, split = without_time(residual), split_runs(parameters_of(data), holdout, count, seed)
    problem = in_own_units(f, data, split, _nearest_others(split.parameters[split.kept]))
    data = problem.runs

    announce("tracing the residual")
    central = split.kept[np.linalg.norm(split.parameters[split.kept], axis=1).argmin()]
    row_scale = row_units(f, data, central)
    rate = on_vectors(f, data.layout, data.scale, row_scale=row_scale)
    method = Steady(CutSolver(rate, data.layout, data.args_of(0)), seed)
    built, test = build_and_test(problem, method, tolerance, seed)

    limit, factor = (
        jnp.asarray(data.layout.real.type(x))
        for x in (error_limit(tolerance), error_per_indicator(built, test))
    )
    starts = built.guide._replace(error_limit=limit, error_per_residual=factor)
    fingerprint = Fingerprint.of(rate, built.atlas.patches, data, row_scale)
    return SteadyModel(built.atlas, starts, fingerprint, _report(built, test, tolerance))


def without_time(residual: Callable[[PyTree, PyTree], PyTree]) -> VectorField:
    """In the form that all of `atlas` takes."""

    def f(t: jax.Array, u: PyTree, args: PyTree) -> PyTree:
        return residual(u, args)

    return f


def _nearest_others(parameters: np.ndarray) -> np.ndarray:
    """(S,) the solution with the nearest args to each."""
    return KDTree(parameters).query(parameters, [min(2, len(parameters))])[1][:, 0]


def _report(built: Built, test: Test | None, tolerance: float) -> SteadyReport:
    warnings, notes = remarks(built, test, tolerance, "solution", _REMEDY)
    for warning in warnings:
        warn(warning)
    equations, (K, r, _) = built.atlas.equations, built.atlas.patches.bases.shape
    return SteadyReport(
        **accuracy_of(built, test),
        typical_relative_error=float(np.median((test or built).errors.over_size)),
        patches=K,
        rank=r,
        points=len(np.unique(equations.points % equations.layout.size)),
        points_per_step=equations.points.shape[1],
        notes=(*warnings, *notes),
    )
