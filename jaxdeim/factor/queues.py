"""Visiting some of the patches, a block at a time, in compiled code of one shape."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxdeim.core.types import Array, Number
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import running_sum

Carry = TypeVar("Carry")


class Queue(NamedTuple):
    """The patches `order[start:stop]`."""

    order: Array
    start: Number
    stop: Number


def fold_queue(step: Callable[..., Carry], carry: Carry, queue: Queue, length: int) -> Carry:
    """`step(carry, indices, live)` on blocks of `length` patches; the last may not all be live."""

    def body(state: tuple[jax.Array, Carry]) -> tuple[jax.Array, Carry]:
        slots = state[0] + jnp.arange(length, dtype=jnp.int32)
        indices = take(queue.order, jnp.maximum(jnp.minimum(slots, queue.stop - 1), 0))
        return state[0] + length, step(state[1], indices, slots < queue.stop)

    start = jnp.asarray(queue.start, jnp.int32), carry
    if length >= len(queue.order):  # on a GPU, each test of a loop waits for the host
        return body(start)[1]
    return lax.while_loop(lambda state: state[0] < queue.stop, body, start)[1]


def set_live(target: jax.Array, indices: Array, live: Array, values: jax.Array) -> jax.Array:
    """Store one block's values, leaving out the padding of a last block."""
    rows = jnp.where(live, indices, len(target))
    return target.at[(rows, *map(slice, values.shape[1:]))].set(values, mode="drop")


def sorted_by(kinds: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """Indices in order of their kinds below `count`, and where each of those kinds ends."""
    K, index = len(kinds), jnp.arange(len(kinds), dtype=jnp.int32)
    each = jnp.arange(count, dtype=jnp.int32)[:, None]
    if K <= 2048:  # one kernel to compile, where the running count below takes eight
        return lax.sort(kinds * 2048 + index) & 2047, (kinds[None] <= each).sum(1, dtype=jnp.int32)
    padded = jnp.pad(kinds, (0, -K % 32), constant_values=count)
    running = running_sum((padded[None] == each).ravel(), K).reshape(count, -1)
    slots = jnp.where(kinds < count, take(running, jnp.minimum(kinds, count - 1), index) - 1, K)
    return jnp.zeros_like(index).at[slots].set(index, mode="drop"), running[:, -1]
