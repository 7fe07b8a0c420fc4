"""How a transient ROM is put together on its patches, and tried on runs."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import equinox
import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core.progress import progress
from jaxdeim.core.status import Status
from jaxdeim.core.types import Array
from jaxdeim.linalg.sampling import evenly
from jaxdeim.rom.atlas.assembly import Covered
from jaxdeim.rom.atlas.equations import Atlas, Equations, Tables
from jaxdeim.rom.atlas.hyperreduction import hyperreduce
from jaxdeim.rom.atlas.marching import Stepping
from jaxdeim.rom.atlas.refinement import Built, Plan, Solutions, Test, error_per_indicator
from jaxdeim.rom.atlas.report import error_limit
from jaxdeim.rom.atlas.runs import Runs
from jaxdeim.rom.atlas.sampling import Samples, over_samples
from jaxdeim.rom.atlas.solving import Query, solve_from
from jaxdeim.rom.atlas.timing import Stopwatch
from jaxdeim.rom.slicing.cuts import CutSolver

_PERTURBATION = 0.3  # f is sampled up to this many standard deviations of z off the snapshots.
_ABOVE_ROUND_OFF = 100
_ANCHORS = 256  # Each patch keeps this many snapshots, by which the nearest patch is found.
_JACOBIANS = 8  # A patch's stiffness is estimated from this many Jacobians.
_STABLE_STEP = 2.5  # Runge-Kutta rules of order 4 are stable up to this over the spectral radius.
_STIFF = 8  # If more explicit steps lie between two snapshots, an implicit step is cheaper.
_LONGEST_STRIDE = (
    16  # A discrete solver takes up to so many steps between two looks at the patches.
)
_TIGHTER = 16, 256  # The tolerance of a step is divided by these, if the ROM misses its own.
_WORK_OF_LITTLE_GAIN = 0.5, 4  # for each unknown; those are gains of about 16 and 2
_DRIFT_MEMORY = 1 / 8  # The drift forgets its past within this share of a run.
_DIVERGED = 3.0  # A trial solution is given up at a drift of this many times the snapshots' spread.
_DRIFT_MARGIN = 20  # The limit on drift is this many times the largest in the training runs.
_DRIFT_RANGE = 0.03, 0.3  # That limit lies between these shares of the snapshots' spread.
_START_MARGIN = 3  # A start is suspect if it is this many times farther off than the runs' were.


class _Distances(NamedTuple):
    """(R,) each, from the patches."""

    largest_drifts: np.ndarray
    misfits: np.ndarray


class Transient:
    """The `Method` for `du/dt = f`, or for a discrete solver whose `step` is given."""

    def __init__(self, solver: CutSolver, step: float | None, stopwatch: Stopwatch, seed: int):
        self.solver, self.step, self.stopwatch, self.seed = solver, step, stopwatch, seed
        # The errors of the cuts add to that of the projection, so each gets more points.
        self.first_plan = Plan(tolerance_share=0.5, points_per_dimension=3 if solver.cuts else 2)

    def assemble(self, covered: Covered, d: int) -> tuple[Atlas, Stepping]:
        draw = functools.partial(_draw, covered, np.random.default_rng(self.seed))
        equations, tables = hyperreduce(self.solver, covered.local, draw, d, self.seed)
        atlas = Atlas(equations, covered.patches(equations.points), tables)
        return atlas, _stepping(covered, equations, tables, self.step)

    def tightened(self, guide: Stepping) -> Iterator[Stepping]:
        for factor in _TIGHTER if self.step is None else ():
            yield dataclasses.replace(guide, step_tolerance=guide.step_tolerance / factor)

    def has_little_gain(self, atlas: Atlas) -> bool:
        """A discrete ROM takes every step of the full model, so only the work in one can gain."""
        low, high = _WORK_OF_LITTLE_GAIN
        return self.step is not None and low < atlas.tables.work / atlas.equations.layout.n < high

    def solve(self, atlas: Atlas, guide: Stepping, runs: Runs) -> Solutions:
        longest, found = max(map(len, runs.times)), []
        for run, times in enumerate(progress(runs.times, "solving the runs")):
            query = Query.of(
                np.pad(times, (0, longest - len(times)), "edge"),
                runs.args_of(run),
                runs.layout.real,
            )
            query = query._replace(length=np.array(len(times), np.int32))
            path, misfit, indicator = jax.device_get(
                solve_from(atlas, guide, runs.state(run, 0), query)
            )
            if path.statuses[0] == Status.COARSE_CLOCK:
                raise ValueError(Status.COARSE_CLOCK.message)
            if np.isfinite(indicator):
                self.stopwatch.warn_once_if_slower(atlas, guide, runs, run)
            rows = slice(len(times))
            found.append((path.k[rows], path.z[rows], [indicator], [path.largest_drift], [misfit]))
        k, z, indicators, *distances = map(np.concatenate, zip(*found, strict=True))
        return Solutions(k, z, indicators, _Distances(*map(np.nan_to_num, distances)))


def with_limits(built: Built, test: Test | None, tolerance: float) -> Stepping:
    """The limits by which solutions are judged, from those of the runs."""
    stepping, (drifts, misfits) = built.guide, built.solutions.details
    limit = np.clip(_DRIFT_MARGIN * drifts.max(), *built.spread * np.array(_DRIFT_RANGE))
    # A start between those of the runs is held less well than theirs.
    unseen = test.solutions.details.misfits if test else []
    limits = {
        "drift_limit": max(limit, 2 * drifts.max()),
        "start_limit": _START_MARGIN * max([*misfits, *unseen, built.projection_error]),
        "error_limit": error_limit(tolerance),
        "error_per_drift": error_per_indicator(built, test),
    }
    dtype = stepping.drift_limit.dtype
    return dataclasses.replace(
        stepping, **{name: jnp.asarray(dtype.type(x)) for name, x in limits.items()}
    )


def _draw(covered: Covered, rng: np.random.Generator, k: int, count: int) -> Samples:
    """Members of patch k with their own times and args, moved a little, as a solution will be."""
    runs, members = covered.runs, covered.cover.members[k]
    z = covered.coordinates(k, members)
    chosen = rng.permutation(evenly(np.arange(len(members)), count))
    # A weak coordinate must move far above round-off, or its slope would be fitted to noise.
    reach = np.maximum(_PERTURBATION * z.std(0), _ABOVE_ROUND_OFF * covered.round_off) * z.any(0)
    z = z[chosen] + reach * rng.uniform(size=(count, 1)) * rng.normal(size=(count, z.shape[1]))
    return _samples_at(runs, members[chosen], z)


def _samples_at(runs: Runs, rows: np.ndarray, z: np.ndarray) -> Samples:
    t, dtype = np.concatenate(runs.times)[rows], runs.layout.real
    return Samples(t.astype(dtype), z.astype(dtype), runs.args_of(runs.run_of_row[rows]))


def _stepping(
    covered: Covered, equations: Equations, tables: Tables, step: float | None
) -> Stepping:
    """With limits so wide that only a diverging solution fails."""
    runs, cover = covered.runs, covered.cover
    count = min(_ANCHORS, max(map(len, cover.members)))
    rows = np.stack([evenly(members, count) for members in cover.members])
    anchors = np.stack([covered.coordinates(k, these) for k, these in enumerate(rows)])
    intervals = np.concatenate([np.gradient(times) for times in runs.times])
    intervals = np.array([np.median(intervals[members]) for members in cover.members])

    if step is None:
        some = evenly(np.arange(count), _JACOBIANS)
        samples = (_samples_at(runs, x[some], z[some]) for x, z in zip(rows, anchors, strict=True))
        radii = np.array([_spectral_radius(equations, tables, k, x) for k, x in enumerate(samples)])
        stiff = np.median(radii * intervals) > _STIFF * _STABLE_STEP
        # A step must not outrun the overlap of the patches, an input that the snapshots resolve,
        # or the stability of the method.
        longest = intervals * (1 if equations.reads_time else cover.overlap / 2)
        longest = longest if stiff else 1 / np.fmax(1 / longest, radii / _STABLE_STEP)
        stepper, stride = "implicit" if stiff else "explicit", 1
    else:
        between = max(round(intervals.min() / step), 1)
        longest, stepper = np.full(len(rows), step), "discrete"
        stride = -(-between // -(-between // _LONGEST_STRIDE))

    dtype = runs.layout.real
    floats = {
        "anchors": np.dstack([anchors, -(anchors**2).sum(2) / 2]).mT,
        "transitions": covered.local.transitions(),
        "longest_steps": longest,
        "resolution": 0.99 * intervals.max(),  # The runs' own times then bound nothing.
        "step_tolerance": covered.projection_error,
        "drift_memory": _DRIFT_MEMORY * np.mean([np.ptp(times) for times in runs.times]),
        "drift_limit": _DIVERGED * covered.spread,
        "start_limit": np.inf,
        "error_limit": np.inf,
        "error_per_drift": 0,
    }
    arrays = {name: jnp.asarray(np.asarray(x, dtype)) for name, x in floats.items()}
    return Stepping(
        stepper, stride, anchor_owners=jnp.asarray(cover.owners[rows].astype("i4")), **arrays
    )


def _spectral_radius(equations: Equations, tables: Tables, k: int, samples: Samples) -> float:
    """The largest eigenvalue in modulus of patch k's Jacobian, at some samples."""
    jacobians = np.asarray(_jacobians(equations, tables, np.array(k), samples), float)
    jacobians = np.nan_to_num(jacobians[:, : samples.z.shape[1]], posinf=0, neginf=0)
    return abs(np.linalg.eigvals(jacobians)).max()


@equinox.filter_jit
def _jacobians(equations: Equations, tables: Tables, k: Array, samples: Samples) -> jax.Array:
    return over_samples(functools.partial(jax.jacfwd(equations.rate, 3), tables, k), *samples)
