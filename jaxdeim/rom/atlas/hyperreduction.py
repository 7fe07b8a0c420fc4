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

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import PyTree

from jaxdeim.core.blocks import padded
from jaxdeim.core.progress import progress
from jaxdeim.core.types import Array
from jaxdeim.factor.simpqr import simpqr
from jaxdeim.linalg.products import rms, ulp
from jaxdeim.rom.atlas import sampling
from jaxdeim.rom.atlas.bases import LocalBases
from jaxdeim.rom.atlas.equations import Equations, Tables, on_stencils
from jaxdeim.rom.atlas.runs import select_args
from jaxdeim.rom.atlas.sampling import BATCH, Samples, Values
from jaxdeim.rom.slicing.cuts import STATE, CutSolver

GAMMA = 1.0  # SimPQR's: a patch shares a pivot that is nearly as good as its own best
_SAMPLES_PER_WEIGHT = 3
_FEWEST_SAMPLES = 128
_CANDIDATES = 8192
_LEVERAGE_SAMPLES = 96
_WEAKEST = 1e-6  # A singular value of the samples gets a point down to this share of the largest.
# The cuts fail if they make the error in dz/dt this many times larger, and at least this large.
_WORSE, _POOR = 3, 0.02

Draw = Callable[[int, int], Samples]  # so many samples on patch k, in no order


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
    # The first batch is kept for the test.
    tested = BATCH * bool(solver.cuts)
    samples = [draw(k, tested + count) for k in range(K)]

    candidates = _candidates(solver, local, samples, seed)
    values = [
        sampling.values_at(solver, local, k, samples[k], candidates)
        for k in progress(range(K), "sampling f")
    ]
    if min(x.is_finite.mean() for x in values) < 0.5:
        raise ValueError(
            "f gives NaN or infinity at most states next to the snapshots. Check it on a "
            "snapshot with that run's args, and clip what must stay positive inside f."
        )
    if not any(x.columns[-1].any() for x in values):
        raise ValueError("f is zero at every snapshot, so it cannot have made these runs.")
    fitted = [tested + np.flatnonzero(x.is_finite[tested:]) for x in values]
    counts = [*(most[i] for i in solver.sampled), d]
    pivots = _pivots(
        [[c[rows] for c in x.columns] for x, rows in zip(values, fitted, strict=True)], counts
    )
    # A patch that needs fewer points repeats one, with no weight.
    points = [
        c[np.where(p >= 0, p, max(p.max(), 0))] for c, p in zip(candidates, pivots, strict=True)
    ]
    equations = Equations(solver, points)

    weights, cut_weights, misses = [], [], []
    for k in progress(range(K), "fitting the weights"):
        at_points = [
            x[:, p[k]] * (p[k] >= 0) for x, p in zip(values[k].columns, pivots, strict=True)
        ]
        weights.append(_least_squares(at_points[-1][fitted[k]], values[k].targets[fitted[k]]))
        sources = dict(zip([STATE, *solver.sampled], [samples[k].z, *at_points], strict=False))
        these, own_misses = _fit_cuts(equations, local, k, samples[k], sources, fitted[k])
        cut_weights.append(these)
        misses.append([*own_misses, _miss(at_points[-1][:BATCH] @ weights[k], values[k], r)])
    tables = _tables(equations, local, weights, cut_weights)

    if solver.cuts:
        tests = (select_args(x, np.arange(BATCH)) for x in samples)
        found = [_reduced_rates(equations, tables, np.array(k), x) for k, x in enumerate(tests)]
        with_cuts = np.mean(
            [_miss(np.asarray(x), y, r) for x, y in zip(found, values, strict=True)]
        )
        *of_each_cut, without_cuts = np.mean(misses, 0)
        culprit = solver.cuts[np.argmax(of_each_cut)]
        # An affine cut only lacks points, which refinement can add.
        if not (culprit.is_affine or with_cuts <= max(_WORSE * without_cuts, _POOR)):
            return _in_full(solver, local, culprit.place)
    return equations, tables


def _candidates(
    solver: CutSolver, local: LocalBases, samples: list[Samples], seed: int
) -> list[np.ndarray]:
    """Columns of each x and of f. Each patch draws some, in proportion to their leverage."""
    sizes = solver.stage_sizes()
    if max(sizes) <= _CANDIDATES:
        return list(map(np.arange, sizes))
    rng, each = np.random.default_rng(seed), _CANDIDATES // len(samples)
    scores = [np.zeros(size) for size in sizes]
    for k in progress(range(len(samples)), "finding candidates"):
        some = select_args(samples[k], np.arange(_LEVERAGE_SAMPLES))
        for score, leverage in zip(scores, sampling.leverages(solver, local, k, some), strict=True):
            keys = leverage / rng.exponential(size=len(leverage))
            # A column is a candidate if it is among the first `each` of some patch.
            threshold = np.quantile(keys, max(1 - each / len(keys), 0))
            np.maximum(score, keys / (threshold or 1), out=score)
    return [np.sort(np.argsort(-score)[:_CANDIDATES]) for score in scores]


def _pivots(values: list[list[np.ndarray]], counts: list[int]) -> list[np.ndarray]:
    """For each x and for f, (K, points) padded with -1. `values[k]` has patch k's samples."""
    spaces = [[_row_space(x[i], count) for x in values] for i, count in enumerate(counts)]
    # With one shape for all, SimPQR is compiled once.
    rank = max(len(x) for group in spaces for x in group)
    width, found = min(len(values) * rank, max(x.shape[1] for x, *_ in spaces)), []
    for group in progress(spaces, "choosing points"):
        # SimPQR chooses among the pivots that the patches would take alone, which are far fewer.
        alone = [scipy.linalg.qr(x, mode="r", pivoting=True)[1][: len(x)] for x in group if len(x)]
        if not alone:
            found.append(np.full((len(group), 1), -1))
            continue
        columns = np.unique(np.concatenate(alone))
        stack = np.stack([padded(x[:, columns], rank, width) for x in group])
        pivots = np.asarray(simpqr(stack, gamma=GAMMA).pivots)
        pivots = pivots[:, : (pivots >= 0).sum(1).max()]
        found.append(np.where(pivots >= 0, columns[pivots], -1))
    return found


def _row_space(values: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` leading right singular vectors, without those of round-off.

    They only choose points, and for that single precision is enough and twice as fast.
    """
    precise = values.astype(float)
    squares, vectors = np.linalg.eigh(precise @ precise.T)
    floor = max(_WEAKEST, 4 * ulp(values)) ** 2 * squares[-1]
    kept = np.flatnonzero(squares > floor)[::-1][:most]
    return ((vectors[:, kept] / np.sqrt(squares[kept])).T @ precise).astype(np.float32)


def _least_squares(given: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(given.astype(float), wanted, rcond=ulp(wanted))[0]


def _fit_cuts(
    equations: Equations,
    local: LocalBases,
    k: int,
    samples: Samples,
    sources: dict[int, np.ndarray],
    fitted: np.ndarray,
) -> tuple[list[np.ndarray], list[float]]:
    """Each cut's weights on patch k, from the rows `fitted`; and its relative miss on the test."""
    solver, weights, misses = equations.solver, [], []
    if not solver.cuts:
        return [], []
    results = sampling.results_at(solver, local, k, samples, [x[k] for x in equations.reads[1:]])
    for cut, y in zip(solver.cuts, results, strict=True):
        parts = [*(sources[x] for x in cut.sources), np.ones((len(y), 1))]
        # Each source has its own units, and none may look like round-off beside another.
        units = np.concatenate([np.full(x.shape[1], rms(x) or 1) for x in parts])
        given = np.hstack(parts) / units
        solution = _least_squares(given[fitted], y[fitted])
        weights.append(solution / units[:, None])
        miss = np.linalg.norm(given[:BATCH] @ solution - y[:BATCH])
        misses.append(miss / (np.linalg.norm(y[:BATCH] - y.mean(0)) or 1))
    return weights, misses


def _miss(found: np.ndarray, values: Values, r: int) -> float:
    """The relative error in dz/dt, on the first batch."""
    rows = np.flatnonzero(values.is_finite[:BATCH])
    wanted = values.targets[rows, :r].astype(float)
    return float(np.linalg.norm(found[rows, :r] - wanted) / (np.linalg.norm(wanted) or 1))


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
