"""Gathers and scatters for indices that are known to be valid."""

from typing import Any

import jax
import jax.numpy as jnp

# Index checks would otherwise end up inside the fused loops around a gather or a scatter.
TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(array: jax.Array, *index: Any) -> jax.Array:
    """`array[index]`."""
    return jnp.asarray(array).at[index].get(**TRUSTED)
