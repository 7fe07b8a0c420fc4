"""Data that varies little about a high level, such as sound on the pressure of the air."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jaxdeim.core import checks
from jaxdeim.core.blocks import map_rows
from jaxdeim.core.status import Status, first_failure
from jaxdeim.core.types import Array

_COARSEST = 1e-3  # Data is unresolved if its round-off exceeds this share of its variation.


def as_offsets(value: Any, name: str, axes: str | None = None) -> tuple[jax.Array, Array | None]:
    """(..., n) states as `as_floats` gives them, less an (n,) origin or None.

    The origin is taken off before a cast to single precision. It is zero in the coordinates that
    lie near zero, which lose no digits.
    """
    host = checks.as_host_array(value)
    if host is None or host.ndim < 2 or not host.size:
        return checks.as_floats(value, name, axes), None
    checks.check_lengths(host.shape, name)
    dtype = checks.working_dtype(host.dtype, name)
    if dtype == checks.float_dtype(host.dtype, name):
        return checks.as_floats(host, name, axes), None
    states = host.reshape(-1, host.shape[-1])
    with np.errstate(invalid="ignore", over="ignore"):
        first = states[0].astype(np.result_type(dtype, float))
        spread = np.maximum(abs(states.max(0) - first), abs(states.min(0) - first))
        origin = np.where(abs(first) > 4 * spread, first, 0)
        offsets = np.subtract(host, origin, out=np.empty(host.shape, dtype))
        return checks.as_floats(offsets, name, axes), origin.astype(dtype)


def exact_origin(value: ArrayLike, origin: Array | None) -> np.ndarray | None:
    """The origin that `as_offsets` took off (m, n) states, before it was rounded."""
    return None if origin is None else np.where(origin != 0, np.asarray(value)[0], 0)


def less_origin(
    value: ArrayLike, origin: Array | None, name: str, n: int, dtype: DTypeLike
) -> jax.Array:
    """(K, n) further real states, as offsets from an `exact_origin`."""
    host = checks.as_host_array(value)
    states = checks.as_floats(value, name) if host is None else host
    checks.check_shape(states.shape, name, "K, n")
    if states.shape[1] != n or states.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} must be real, with the {n} coordinates of the snapshots, but has shape "
            f"{states.shape} and type {states.dtype}."
        )
    return checks.as_floats(states if origin is None else states - origin[None], name, dtype=dtype)


@jax.jit
def level_and_spread(states: jax.Array) -> jax.Array:
    """(2,) the largest size and the largest change, of the coordinates that vary in states."""
    states = jax.lax.stop_gradient(states)

    def of_row(row: jax.Array) -> jax.Array:
        state = jax.lax.dynamic_index_in_dim(states, row, keepdims=False)
        half_steps = abs(state / 2 - states[0] / 2)
        return jnp.stack([jnp.where(half_steps > 0, abs(state), 0).max(), 2 * half_steps.max()])

    # All at once, XLA would store three arrays of the size of the states.
    return map_rows(of_row, jnp.arange(len(states), dtype=jnp.int32), states[0].size).max(0)


def resolution_status(sizes: Array) -> jax.Array:
    """Whether round-off hides much of the variation, given the `level_and_spread`."""
    is_coarse = float(jnp.finfo(sizes.dtype).eps) / _COARSEST * sizes[0] > sizes[1]
    return first_failure((is_coarse, Status.UNRESOLVED))
