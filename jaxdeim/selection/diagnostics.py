"""How well given sensors see each patch."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxdeim.core import checks
from jaxdeim.core.placement import any_placement
from jaxdeim.core.sharding import take_columns
from jaxdeim.factor.simpqr import as_source
from jaxdeim.factor.sources import Dense, Source
from jaxdeim.linalg.householder import eliminate
from jaxdeim.linalg.products import abs2, ulp


@any_placement("bases")
def amplification(bases: Any, sensors: Any) -> jax.Array:
    """(K,) how much each patch magnifies an error in the readings: 1 / sigma_min(U_k[:, sensors]).

    `bases` is (K, r, n), with orthonormal rows; zero rows are left out. The result is infinite
    where the sensors miss a direction, and 0 for an all-zero patch. Under `jit`, bad input gives
    NaN. It is differentiable in `bases`.
    """
    source = as_source(bases)
    sensors = jnp.asarray(checks.as_indices(sensors, "sensors", source.shape[2]))
    energies = row_energies(source)
    checks.check_finite(energies, "bases")
    inside = ((sensors >= 0) & (sensors < source.shape[2])).all()
    result = sampled_amplification(sample(source, sensors), energies)
    return jnp.where(inside & jnp.isfinite(energies).all(1), result, jnp.nan)


def sample(source: Any, columns: Any) -> jax.Array:
    """(K, r, len(columns)) columns of every patch, wherever the stack lies."""
    if isinstance(source, Dense):
        return take_columns(source.wide, columns)
    return source.columns(columns)


def row_energies(source: Source) -> jax.Array:
    """(K, r) squared norms of the patches' rows, as constants."""
    if isinstance(source, Dense):
        return _energies(jax.lax.stop_gradient(source.wide))
    return source.row_energies()


@jax.jit
def _energies(bases: jax.Array) -> jax.Array:
    return abs2(bases).sum(-1)


@jax.jit
def sampled_amplification(sampled: jax.Array, energies: jax.Array) -> jax.Array:
    """From (K, r, d) columns at the sensors, and the (K, r) squared norms of the whole rows."""
    r = sampled.shape[1]
    size = jnp.sqrt(energies.sum(1))
    # A padding row gets a column of its own, too large to be the smallest singular value.
    diagonal = jnp.where(energies > 0, 0, 2 * size[:, None])
    padding = diagonal[..., None] * jnp.eye(r, dtype=size.dtype)[None]
    augmented = jnp.concatenate([sampled, padding.astype(sampled.dtype)], axis=2)
    # CUDA's SVD forms every singular vector, and takes wide matrices one by one: make them square.
    square = jax.vmap(lambda patch: eliminate(patch.T, r)[:r])(augmented)
    smallest = jnp.linalg.svd(square, compute_uv=False)[:, -1]
    regular = smallest > 2 * r * ulp(size) * size
    otherwise = jnp.where(size > 0, jnp.inf, size)
    return jnp.where(regular, 1 / jnp.where(regular, smallest, 1), otherwise)
