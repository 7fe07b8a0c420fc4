"""The programs behind a steady query. Only `checked_in_full` grows with n."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jaxdeim.core.status import Status, first_failure
from jaxdeim.core.types import Array
from jaxdeim.linalg.indexing import take
from jaxdeim.rom.atlas.equations import Atlas, Equations, Tables
from jaxdeim.rom.atlas.patches import combinations
from jaxdeim.rom.atlas.queries import Args
from jaxdeim.rom.atlas.runs import flat_numbers
from jaxdeim.rom.steady.newton import root


class Starts(NamedTuple):
    """The S known solutions, from which Newton's method starts, and what judges its result."""

    known_args: jax.Array  # (S, p) as `flat_numbers` orders them
    arg_weights: jax.Array  # (p,) one over the range of each, or 0
    owners: jax.Array  # (S,) their patches
    coordinates: jax.Array  # (S, r)
    tolerance: jax.Array  # for the norm of the error in z
    round_off: jax.Array  # the most of that error that the precision may be blamed for
    error_limit: jax.Array  # A solution is suspect if its estimated error is larger than this.
    error_per_residual: jax.Array


class Root(NamedTuple):
    k: jax.Array
    z: jax.Array  # NaN after a failure
    status: jax.Array
    indicator: jax.Array  # the norm of the residual, and infinite after a failure


@jax.jit
def reduced_root(equations: Equations, tables: Tables, starts: Starts, args: Args) -> Root:
    """In the patch of the solution with the nearest args, and starting from that."""
    (K, r, _), given, t = tables.bases.shape, args.whole(), jnp.zeros((), tables.bases.dtype)
    offsets = starts.known_args - flat_numbers(given, jnp).astype(t.dtype)[None]
    nearest = ((offsets * starts.arg_weights[None]) ** 2).sum(1).argmin()
    # With one patch, a constant k keeps `vmap` from giving each solution a copy of the tables.
    k = take(starts.owners, nearest) if K > 1 else jnp.int32(0)
    z = root_in_patch(equations, tables, k, take(starts.coordinates, nearest), given, starts)
    probes = lax.stop_gradient(equations.rate(tables, k, t, z, given)[r:])
    return _judged(starts, k, z, jnp.linalg.norm(probes))


def root_in_patch(
    equations: Equations, tables: Tables, k: Array, guess: jax.Array, args: PyTree, starts: Starts
) -> jax.Array:
    """z, or NaN. The coordinates that only pad a patch of lower rank are set to zero."""
    t, is_padding = jnp.zeros((), guess.dtype), ~take(tables.weights, k)[:, : len(guess)].any(0)

    def residual(z: jax.Array) -> jax.Array:
        return jnp.where(is_padding, z, equations.rate(tables, k, t, z, args)[: len(z)])

    return root(residual, guess, starts.tolerance, starts.round_off)


@jax.jit
def checked_in_full(atlas: Atlas, starts: Starts, found: Root, args: Args) -> Root:
    """Judged by the whole residual, which also has what the points cannot see."""
    (equations, patches, _), z, args = lax.stop_gradient((atlas, found.z, args))
    state = take(patches.centres, found.k) + combinations(patches.bases, found.k, z[None])[0]
    residual = equations.solver.rate(jnp.zeros((), z.dtype), state, args.whole())
    return _judged(starts, found.k, found.z, jnp.linalg.norm(residual))


def _judged(starts: Starts, k: jax.Array, z: jax.Array, residual: jax.Array) -> Root:
    indicator = jnp.where(jnp.isnan(residual), jnp.inf, residual)
    status = first_failure(
        (~jnp.isfinite(z).all(), Status.NO_ROOT),
        (indicator * starts.error_per_residual > starts.error_limit, Status.INACCURATE),
    )
    return Root(k, z, status, indicator)
