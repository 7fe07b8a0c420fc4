"""Hyper-reduction: the points at which each patch evaluates the solver, and their weights.

1. Sample f, and the x of each sampled cut, on every patch.
2. For each of those, SimPQR factors the K subspaces that the samples span. A patch's pivots are
   its points.
3. Restrict the solver to the points, which shows the entries of each cut's y that are read.
4. Fit those entries to their sources, and the Galerkin projection of f to f at its points.
5. Test the cuts on other samples. If they fail, evaluate and project all of f.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdeim.core.progress import progress
from jaxdeim.core.types import Array
from jaxdeim.linalg.products import rms, ulp
from jaxdeim.rom.atlas import sampling
from jaxdeim.rom.atlas.bases import LocalBases
from jaxdeim.rom.atlas.equations import PROBES, Equations, Tables, on_stencils
from jaxdeim.rom.atlas.points import candidates_for, pivots_among
from jaxdeim.rom.atlas.runs import select_args
from jaxdeim.rom.atlas.sampling import BATCH, Samples, Values
from jaxdeim.rom.slicing.cuts import STATE, Cut, CutSolver

_SAMPLES_PER_WEIGHT = 3
_FEWEST_SAMPLES = 128
# The cuts fail if they make the error in dz/dt this many times larger, and at least this large.
_WORSE, _POOR = 3, 0.02

Draw = Callable[[int, int], Samples]  # so many samples on patch k, in no order


class _Fit(NamedTuple):
    """One patch's weights, and their relative misses on the first batch of samples."""

    weights: np.ndarray
    miss: float  # of dz/dt, if the cuts were exact
    cut_weights: list[np.ndarray]
    cut_misses: list[float]


def hyperreduce(
    solver: CutSolver, local: LocalBases, draw: Draw, d: int, seed: int
) -> tuple[Equations, Tables]:
    """With up to d points for f, and as many for each block of a cut."""
    if solver.uncuttable:
        return _in_full(solver, local, solver.uncuttable)
    K, r, _ = local.bases.shape
    most = {STATE: r} | {i: d * solver.cuts[i - 1].blocks for i in solver.sampled}
    widest = max([d, *(sum(most[x] for x in cut.sources) for cut in solver.cuts)])
    count = -(-max(_SAMPLES_PER_WEIGHT * widest, _FEWEST_SAMPLES) // BATCH) * BATCH
    tested = BATCH if solver.cuts else 0  # The first batch is kept for the test.
    samples = [draw(k, tested + count) for k in range(K)]

    candidates = candidates_for(solver, local, samples, seed)
    values = [
        sampling.values_at(solver, local, k, samples[k], candidates)
        for k in progress(range(K), "sampling f")
    ]
    _check_values(values)
    fitted = [tested + np.flatnonzero(x.is_finite[tested:]) for x in values]

    known = [[c[rows] for c in x.columns] for x, rows in zip(values, fitted, strict=True)]
    pivots = pivots_among(known, [*(most[i] for i in solver.sampled), d])
    # A patch that needs fewer points repeats one, with no weight.
    filled = (np.where(p >= 0, p, max(p.max(), 0)) for p in pivots)
    equations = Equations(solver, [c[p] for c, p in zip(candidates, filled, strict=True)])

    fits = [
        _fit_patch(equations, local, k, samples[k], values[k], [p[k] for p in pivots], fitted[k])
        for k in progress(range(K), "fitting the weights")
    ]
    tables = _tables(equations, local, [x.weights for x in fits], [x.cut_weights for x in fits])
    failed = _failed_cut(equations, tables, samples, values, fits) if solver.cuts else None
    return (equations, tables) if failed is None else _in_full(solver, local, failed.place)


def _check_values(values: list[Values]) -> None:
    if min(x.is_finite.mean() for x in values) < 0.5:
        raise ValueError(
            "f gives NaN or infinity at most states next to the snapshots. Check it on a "
            "snapshot with that run's args, and clip what must stay positive inside f."
        )
    if not any(x.columns[-1].any() for x in values):
        raise ValueError("f is zero at every snapshot, so it cannot have made these runs.")


def _least_squares(given: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(given.astype(float), wanted, rcond=ulp(wanted))[0]


def _fit_patch(
    equations: Equations,
    local: LocalBases,
    k: int,
    samples: Samples,
    values: Values,
    pivots: list[np.ndarray],
    fitted: np.ndarray,
) -> _Fit:
    """From the rows `fitted` of its samples."""
    solver = equations.solver
    *at_cuts, at_f = (x[:, p] * (p >= 0) for x, p in zip(values.columns, pivots, strict=True))
    weights = _least_squares(at_f[fitted], values.targets[fitted])
    fit = _Fit(weights, _miss(at_f[:BATCH] @ weights, values), [], [])
    if not solver.cuts:
        return fit

    sources = dict(zip([STATE, *solver.sampled], [samples.z, *at_cuts], strict=True))
    results = sampling.results_at(solver, local, k, samples, [x[k] for x in equations.reads[1:]])
    for cut, y in zip(solver.cuts, results, strict=True):
        parts = [*(sources[x] for x in cut.sources), np.ones((len(y), 1))]
        # Each source has its own units, and none may look like round-off beside another.
        units = np.concatenate([np.full(x.shape[1], rms(x) or 1) for x in parts])
        given = np.hstack(parts) / units
        solution = _least_squares(given[fitted], y[fitted])
        fit.cut_weights.append(solution / units[:, None])
        miss = np.linalg.norm(given[:BATCH] @ solution - y[:BATCH])
        fit.cut_misses.append(float(miss / (np.linalg.norm(y[:BATCH] - y.mean(0)) or 1)))
    return fit


def _failed_cut(
    equations: Equations,
    tables: Tables,
    samples: list[Samples],
    values: list[Values],
    fits: list[_Fit],
) -> Cut | None:
    """The worst cut, if together they spoil dz/dt on the samples that were kept for the test."""
    worst = equations.solver.cuts[np.mean([x.cut_misses for x in fits], 0).argmax()]
    if worst.is_affine:  # It only lacks points, which refinement can add.
        return None
    misses = []
    for k, these in enumerate(samples):
        found = _reduced_rates(equations, tables, np.array(k), select_args(these, np.arange(BATCH)))
        misses.append(_miss(np.asarray(found), values[k]))
    allowed = max(_WORSE * float(np.mean([x.miss for x in fits])), _POOR)
    return None if np.mean(misses) <= allowed else worst


def _miss(found: np.ndarray, values: Values) -> float:
    """The relative error in dz/dt, on the first batch."""
    rows = np.flatnonzero(values.is_finite[:BATCH])
    wanted = values.targets[rows, :-PROBES].astype(float)
    return float(np.linalg.norm(found[rows, :-PROBES] - wanted) / (np.linalg.norm(wanted) or 1))


@equinox.filter_jit
def _reduced_rates(equations: Equations, tables: Tables, k: Array, samples: Samples) -> jax.Array:
    return sampling.over_samples(functools.partial(equations.rate, tables, k), *samples)


def _in_full(solver: CutSolver, local: LocalBases, place: str) -> tuple[Equations, Tables]:
    """Plain Galerkin projection. If f must be evaluated everywhere, sampling only adds error."""
    K, _, n = local.bases.shape
    equations = Equations(solver.uncut(), [np.broadcast_to(np.arange(n), (K, n))])
    equations.obstacles = [
        f"{place} couples the whole state, and a few entries do not predict its result. So f is "
        "evaluated in full: the ROM is right, but its cost grows with the state. If that is a loop "
        "over time steps, let f take one and pass `step`. If not, use a local or linear operation."
    ]
    weights = [sampling.galerkin_weights(local.bases, local.duals, np.array(k)) for k in range(K)]
    return equations, _tables(equations, local, weights, [])


def _tables(
    equations: Equations, local: LocalBases, weights: PyTree, cut_weights: list[list[np.ndarray]]
) -> Tables:
    def stacked(of_each_patch: PyTree) -> jax.Array:
        return jnp.asarray(np.stack(of_each_patch).astype(local.bases.dtype))

    centres, bases = on_stencils(local.centres, local.bases, equations.reads[STATE])
    return Tables(
        centres, bases, stacked(weights), tuple(map(stacked, zip(*cut_weights, strict=True)))
    )
