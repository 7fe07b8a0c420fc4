"""How well given sensors see each patch."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxdeim.core import checks
from jaxdeim.core.placement import any_placement
from jaxdeim.core.sharding import take_columns
from jaxdeim.core.types import Array, Indices
from jaxdeim.factor.simpqr import Bases, as_stack
from jaxdeim.factor.stacks import Dense, PatchStack
from jaxdeim.linalg.householder import eliminate
from jaxdeim.linalg.products import abs2, ulp


@any_placement("bases")
def amplification(bases: Bases, sensors: Indices) -> Float[jax.Array, " K"]:
    """(K,) how much each patch magnifies an error in the readings: 1 / sigma_min(U_k[:, sensors]).

    `bases` is (K, r, n), with orthonormal rows; zero rows are left out. The result is infinite
    where the sensors miss a direction, and 0 for an all-zero patch. Under `jit`, bad input gives
    NaN. It is differentiable in `bases`.

    Args:
        bases: as for `simpqr`.
        sensors: flat indices.

    Returns:
        A factor for each patch, of at least 1.

    Raises:
        ValueError: if an argument has the wrong shape or a value that is not finite.

    Examples:
        >>> jd.amplification(np.array([[[0.6, 0.8]]]), [1]).round(2).tolist()
        [1.25]
    """
    stack = as_stack(bases)
    sensors = jnp.asarray(checks.as_indices(sensors, "sensors", stack.shape[2]))
    energies = row_energies(stack)
    checks.check_finite(energies, "bases")
    in_range = ((sensors >= 0) & (sensors < stack.shape[2])).all()
    result = sampled_amplification(sample(stack, sensors), energies)
    return jnp.where(in_range & jnp.isfinite(energies).all(1), result, jnp.nan)


def sample(stack: Any, columns: Array) -> jax.Array:
    """(K, r, len(columns)) columns of every patch, wherever the stack lies."""
    if isinstance(stack, Dense):
        return take_columns(stack.values, columns)
    return stack.columns(columns)


def row_energies(stack: PatchStack) -> jax.Array:
    """(K, r) squared norms of the patches' rows, as constants."""
    if isinstance(stack, Dense):
        return _energies(jax.lax.stop_gradient(stack.values))
    return stack.row_energies()


@jax.jit
def _energies(bases: jax.Array) -> jax.Array:
    return abs2(bases).sum(-1)


@jax.jit
def sampled_amplification(sampled: jax.Array, energies: jax.Array) -> jax.Array:
    """From (K, r, d) columns at the sensors, and the (K, r) squared norms of the whole rows."""
    r = sampled.shape[1]
    norms = jnp.sqrt(energies.sum(1))  # (K,) each patch's Frobenius norm
    # A padding row gets a column of its own, too large to be the smallest singular value.
    diagonal = jnp.where(energies > 0, 0, 2 * norms[:, None])
    padding = diagonal[..., None] * jnp.eye(r, dtype=norms.dtype)[None]
    augmented = jnp.concatenate([sampled, padding.astype(sampled.dtype)], axis=2)
    # CUDA's SVD forms every singular vector, and takes wide matrices one by one: make them square.
    square = jax.vmap(lambda patch: eliminate(patch.T, r)[:r])(augmented)
    smallest = jnp.linalg.svd(square, compute_uv=False)[:, -1]
    has_full_rank = smallest > 2 * r * ulp(norms) * norms
    if_singular = jnp.where(norms > 0, jnp.inf, norms)
    return jnp.where(has_full_rank, 1 / jnp.where(has_full_rank, smallest, 1), if_singular)
