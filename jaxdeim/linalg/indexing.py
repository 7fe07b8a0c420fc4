"""Gathers and scatters for indices that are known to be valid."""

from typing import Any

import jax
import jax.numpy as jnp

# Index checks would otherwise end up inside the fused loops around a gather or a scatter.
TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(array: jax.Array, *index: Any) -> jax.Array:
    """`array[index]`."""
    return jnp.asarray(array).at[index].get(**TRUSTED)


def any_true(flags: jax.Array) -> jax.Array:
    """`flags.any()` for one axis, in a form that XLA compiles to fewer kernels."""
    return take(flags, jax.lax.argmax(flags, 0, jnp.int32))
