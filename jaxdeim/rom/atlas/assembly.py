"""From a cover of the snapshots to the arrays and equations of a ROM."""

import dataclasses

import equinox
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdeim.linalg.sampling import evenly
from jaxdeim.rom.atlas.bases import LocalBases, local_bases
from jaxdeim.rom.atlas.cover import Cover, choose_cover
from jaxdeim.rom.atlas.hyperreduction import fit_quadrature
from jaxdeim.rom.atlas.patches import AffinePatches, Atlas, Equations, Tables
from jaxdeim.rom.atlas.runs import Runs
from jaxdeim.rom.atlas.sketching import Sketch
from jaxdeim.rom.slicing.restriction import Restriction
from jaxdeim.rom.states import Rate, StateLayout

# A direction that varies by less than this share of the projection error is dropped.
_NEGLIGIBLE = 0.02
_DRIFT_MEMORY = 1 / 8  # The drift forgets its past within this share of a run.
_ANCHORS = 256  # Each patch keeps this many snapshots, by which the nearest patch is found.
_LANDMARKS = 256
_JACOBIANS = 8  # A patch's stiffness is estimated from this many Jacobians.
_STABLE_STEP = 2.5  # Runge-Kutta rules of order 4 are stable up to this over the spectral radius.
_STIFF = 8  # If more explicit steps lie between two snapshots, an implicit step is cheaper.


def assemble(
    rate: Rate, runs: Runs, sketch: Sketch, projection_error: float, discrete: bool, seed: int
) -> Atlas:
    """A ROM whose patches have this RMS `projection_error`, and with no limit on drift."""
    dtype = runs.layout.real
    cover = choose_cover(sketch, runs.run_of_row, projection_error, seed)
    local = local_bases(runs, sketch, cover, _NEGLIGIBLE * projection_error)
    points, weights = fit_quadrature(rate, runs, sketch.rows, cover, local, seed)
    equations = equations_at(points, rate, runs.layout, runs.args_of(0), "discrete")

    count = min(_ANCHORS, max(map(len, cover.members)))
    anchor_rows = np.stack([evenly(members, count) for members in cover.members])
    anchors = np.stack(
        [local.coordinates(k, sketch.rows[rows]) for k, rows in enumerate(anchor_rows)]
    )
    intervals = np.concatenate([np.gradient(times) for times in runs.times])
    intervals = np.array([np.median(intervals[members]) for members in cover.members])
    duration = np.mean([np.ptp(times) for times in runs.times])
    if discrete:  # Steps are counted by dividing by it, so its round-off must be small.
        intervals[:] = duration / np.mean([len(times) - 1 for times in runs.times])
    centres, bases = on_stencils(local.centres, local.bases, equations.restriction.stencils)
    tables = Tables(
        centres=centres,
        bases=bases,
        weights=jnp.asarray(weights, dtype),
        anchors=jnp.asarray(np.dstack([anchors, -(anchors**2).sum(2) / 2]).mT, dtype),
        anchor_owners=jnp.asarray(cover.owners[anchor_rows], jnp.int32),
        transitions=jnp.asarray(local.transitions(), dtype),
        longest_steps=jnp.asarray(intervals, dtype),
        step_tolerance=jnp.asarray(projection_error, dtype),
        drift_memory=jnp.asarray(_DRIFT_MEMORY * duration, dtype),
        drift_limit=jnp.asarray(np.inf, dtype),
    )
    if not discrete:
        some = evenly(np.arange(count), _JACOBIANS)
        radii = _spectral_radii(equations, tables, runs, anchor_rows[:, some], anchors[:, some])
        stiff = np.median(radii * intervals) > _STIFF * _STABLE_STEP
        # A step must not outrun the overlap of the patches, nor the stability of the method.
        longest = cover.overlap / 2 * intervals
        longest = longest if stiff else 1 / np.fmax(1 / longest, radii / _STABLE_STEP)
        equations = dataclasses.replace(equations, stepper="implicit" if stiff else "explicit")
        tables = tables._replace(longest_steps=jnp.asarray(longest, dtype))
    patches = _with_landmarks(local, runs, sketch.rows, cover, np.unique(points))
    return Atlas(equations, patches, tables)


def equations_at(
    points: np.ndarray, rate: Rate, layout: StateLayout, args: PyTree, stepper: str
) -> Equations:
    """f, restricted to the points of every patch. `args` is an example."""
    state = jax.ShapeDtypeStruct((layout.n,), layout.real)
    side = max(max(shape, default=1) for shape in layout.shapes)
    return Equations(layout, rate, points, Restriction(rate, state, points, args, side), stepper)


@jax.jit
def on_stencils(
    centres: jax.Array, bases: jax.Array, stencils: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """(K, s) and (K, r, s) the columns of each patch that its points read."""
    columns = jax.vmap(lambda centre, basis, stencil: (centre[stencil], basis[:, stencil]))
    return columns(centres, bases, stencils)


def _with_landmarks(
    local: LocalBases, runs: Runs, sketch: np.ndarray, cover: Cover, sensors: np.ndarray
) -> AffinePatches:
    """The patches, with the snapshots by which `encode` chooses among them."""
    firsts = np.flatnonzero(np.diff(runs.run_of_row, prepend=-1))
    each = _LANDMARKS // len(cover.members)
    interiors = [np.flatnonzero(cover.owners == k) for k in range(len(cover.members))]
    rows = np.unique(np.r_[firsts, *(evenly(interior, each) for interior in interiors)])
    owners, landmarks = cover.owners[rows], np.empty((len(rows), len(sensors)), runs.layout.real)
    stencils = np.broadcast_to(sensors, (len(interiors), len(sensors)))
    centres, bases = map(np.asarray, on_stencils(local.centres, local.bases, stencils))
    for k, (centre, basis) in enumerate(zip(centres, bases, strict=True)):
        landmarks[owners == k] = centre + local.coordinates(k, sketch[rows[owners == k]]) @ basis
    arrays = runs.scale, local.centres, local.bases, sensors, landmarks, owners.astype(np.int32)
    return AffinePatches(*map(jnp.asarray, arrays))


def _spectral_radii(
    equations: Equations, tables: Tables, runs: Runs, rows: np.ndarray, z: np.ndarray
) -> np.ndarray:
    """(K,) the largest eigenvalue in modulus of each patch's Jacobian, at its (K, count) rows."""
    dtype, (K, count, r) = runs.layout.real, z.shape
    samples = (
        np.repeat(np.arange(K, dtype=np.int32), count),
        np.concatenate(runs.times)[rows.ravel()].astype(dtype),
        z.reshape(-1, r).astype(dtype),
    )
    args = runs.args_of(runs.run_of_row[rows.ravel()])
    jacobians = np.nan_to_num(_jacobians(equations, tables, samples, args), posinf=0, neginf=0)
    return abs(np.linalg.eigvals(jacobians[:, :r])).reshape(K, -1).max(1)


@equinox.filter_jit
def _jacobians(equations: Equations, tables: Tables, samples: PyTree, args: PyTree) -> jax.Array:
    arrays, constants = equinox.partition(args, equinox.is_array)

    def at_one(sample: PyTree) -> jax.Array:
        k, t, z, own_args = sample
        return jax.jacfwd(equations.rate, 3)(tables, k, t, z, equinox.combine(own_args, constants))

    return jax.lax.map(at_one, (*samples, arrays))
