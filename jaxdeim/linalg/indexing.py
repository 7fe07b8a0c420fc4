"""Gathers and scatters that compile to few kernels."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxdeim.core.compiling import quick_jit

# Index checks would otherwise end up inside the fused loops around a gather or a scatter.
TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(array: jax.Array, *index: Any) -> jax.Array:
    """`array[index]`, for indices that are known to be valid."""
    return jnp.asarray(array).at[index].get(**TRUSTED)


@quick_jit()
def rows_or_zeros(array: jax.Array, index: jax.Array) -> jax.Array:
    """`array[index]`, with zeros where the index lies beyond the end."""
    return array.at[index].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def any_true(flags: jax.Array) -> jax.Array:
    """`flags.any()` for one axis, in a form that XLA compiles to fewer kernels."""
    return take(flags, jax.lax.argmax(flags, 0, jnp.int32))
