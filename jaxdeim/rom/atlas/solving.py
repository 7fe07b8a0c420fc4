"""The two compiled programs behind `solve`: one finds the path in (k, z), and one decodes it."""

import functools
from collections.abc import Sequence

import equinox
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jaxdeim.core.status import Status
from jaxdeim.core.types import Array
from jaxdeim.linalg.indexing import take
from jaxdeim.rom.atlas.marching import Path, march
from jaxdeim.rom.atlas.patches import AffinePatches, Atlas
from jaxdeim.rom.states import StateLayout

# f is checked at these shares of the run. No simple period is at rest at both.
_CHECKED_TIMES = 0.38, 1


def solve_path(atlas: Atlas, leaves: Sequence[Array], times: Array, args: PyTree) -> Path:
    """From the state with these leaves at `times[0]`."""
    # Subtracting before the cast keeps the digits of late times in single precision.
    t0, elapsed = (x.astype(atlas.equations.layout.real) for x in (times[0], times - times[0]))
    # Whole numbers, names and functions in args may decide what f computes, so they are static.
    values, structure = jax.tree.flatten(args)
    traced = [isinstance(x, float | complex) or equinox.is_array(x) for x in values]
    arrays = [x if is_traced else None for x, is_traced in zip(values, traced, strict=True)]
    static = tuple(None if is_traced else x for x, is_traced in zip(values, traced, strict=True))
    return _compiled_path(atlas, leaves, t0, elapsed, arrays, static, structure)


@functools.partial(jax.jit, static_argnums=(5, 6))
def _compiled_path(
    atlas: Atlas,
    leaves: list[jax.Array],
    t0: jax.Array,
    elapsed: jax.Array,
    arrays: list[Array],
    static: tuple[object, ...],
    structure: PyTreeDef,
) -> Path:
    args = jax.tree.unflatten(structure, equinox.combine(arrays, list(static)))
    start = encoded(atlas, leaves)
    path = march(atlas.equations, atlas.tables, start, t0, elapsed, args)
    return _with_spot_checks(atlas, path, t0 + elapsed, args)


def _with_spot_checks(atlas: Atlas, path: Path, times: jax.Array, args: PyTree) -> Path:
    """Evaluate f in full at a few of the times, and fail if it does what the points cannot see.

    Args can move a source to a place without a point, and no step would notice.
    """
    rows = np.unique(np.ceil(np.array(_CHECKED_TIMES) * (len(times) - 1)).astype(int))
    (equations, patches, tables), args = _constant(atlas), _constant(args)
    per_time = 1 / tables.longest_steps[0] if equations.stepper == "discrete" else 1

    def unseen_drift(sample: tuple[jax.Array, ...]) -> jax.Array:
        t, k, z = sample
        reduced_rate, residual_probes = jnp.split(equations.rate(tables, k, t, z, args), [len(z)])
        offset, projected_rate = patches.combinations(k, jnp.stack([z, reduced_rate]))
        full = equations.full_rate(t, take(patches.centres, k) + offset, args)
        # The norm of a few probes estimates that of the known part only to within a factor.
        unseen = jnp.linalg.norm(full - projected_rate) - 2 * jnp.linalg.norm(residual_probes)
        return unseen * per_time * tables.drift_memory

    drifts = jax.lax.map(unseen_drift, _constant((times[rows], path.k[rows], path.z[rows])))
    failed = ~(drifts <= tables.drift_limit) & (path.statuses[rows] == Status.OK)
    # The fault may have begun at any time after the last check that passed.
    last_passed = jnp.asarray(np.r_[0, rows[:-1]])[failed.argmax()]
    lost = failed.any() & (jnp.arange(len(times)) > last_passed)
    return path._replace(
        z=path.z * jnp.where(lost, jnp.nan, 1).astype(path.z.dtype)[:, None],
        statuses=jnp.where(lost, jnp.int32(Status.OUTSIDE_TRAINING), path.statuses),
        largest_drift=jnp.nanmax(jnp.append(drifts, path.largest_drift)),
    )


def _constant(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if equinox.is_array(x) else x, tree)


@jax.jit
def encoded(atlas: Atlas, leaves: list[jax.Array]) -> tuple[jax.Array, ...]:
    """k, z and a status."""
    return atlas.patches.encode(atlas.equations.layout.flatten(leaves), atlas.tables.drift_limit)


@functools.partial(jax.jit, static_argnums=0)
def decoded(
    layout: StateLayout, patches: AffinePatches, k: jax.Array, z: jax.Array, at: jax.Array | None
) -> PyTree:
    """(...) and (..., r) -> states with those leading axes, or their coordinates `at`."""
    entries = None if at is None else layout.entries(at)
    vectors = patches.decode(k.ravel(), z.reshape(k.size, z.shape[-1]), entries)
    vectors = vectors.reshape(*k.shape, vectors.shape[-1])
    return layout.unflatten(vectors) if at is None else layout.values(vectors)
