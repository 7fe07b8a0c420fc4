"""Random matrices that are the same on every device, however their rows are split into blocks."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from jaxdeim.core.types import Number


def random_rows(first: Number, count: int, width: int, dtype: DTypeLike) -> jax.Array:
    """(count, width) rows, from row `first` on, of an endless matrix with mean 0 and variance 1.

    An entry is a hash of its position (MurmurHash3's finaliser), which compiles to one kernel.
    """
    row, column = (lax.broadcasted_iota(jnp.uint32, (count, width), axis) for axis in (0, 1))
    bits = _mix(_mix(row + jnp.asarray(first, jnp.uint32) + 1) + column)
    return ((bits >> 8).astype(dtype) / 2**23 - 1) * 3**0.5


def _mix(bits: jax.Array) -> jax.Array:
    bits = (bits ^ (bits >> 16)) * jnp.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * jnp.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)
