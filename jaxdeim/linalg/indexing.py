"""Gathers and scatters that compile to few kernels."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxdeim.core.types import Array, Number, Record

# Index checks would otherwise end up inside the fused loops around a gather or a scatter.
_NO_INDEX_CHECKS: Record = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_GROUP = 256


def take(array: Array, *index: Number | slice) -> jax.Array:
    """`array[index]`, for indices that are known to be valid."""
    return jnp.asarray(array).at[index].get(**_NO_INDEX_CHECKS)


def largest(values: jax.Array) -> jax.Array:
    """`values.max()` for one axis, with a derivative that is never 0 / 0.

    That of `max` divides by the number of entries that equal the maximum. XLA may compute the
    entries twice and round them differently, and then none does.
    """
    return take(values, jax.lax.argmax(values, 0, jnp.int32))


def long_argmax(values: jax.Array) -> jax.Array:
    """`argmax` for one long axis of numbers that are not negative.

    XLA's own is not vectorised on a CPU, but its `max` is, so that first narrows the search.
    """
    groups = jnp.pad(values, (0, -len(values) % _GROUP)).reshape(-1, _GROUP)
    group = jax.lax.argmax(groups.max(1), 0, jnp.int32)
    return _GROUP * group + jax.lax.argmax(take(groups, group), 0, jnp.int32)


def any_true(flags: jax.Array) -> jax.Array:
    """`flags.any()` for one axis, in a form that XLA compiles to fewer kernels."""
    return largest(flags)


def window(array: jax.Array, starts: Sequence[Number], shape: tuple[int, ...]) -> jax.Array:
    """The part of `array` with this shape, from `starts` that are known not to be negative."""
    starts = [jnp.asarray(start, jnp.int32) for start in starts]
    return jax.lax.dynamic_slice(array, starts, shape, allow_negative_indices=False)


def slices(x: jax.Array, count: int) -> list[jax.Array]:
    """`count` equal parts of the first axis, in a form that XLA fuses."""
    length = len(x) // count
    return [jax.lax.slice_in_dim(x, i * length, (i + 1) * length) for i in range(count)]
