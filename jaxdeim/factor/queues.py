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

# A comparison sort compiles to one kernel. A counting sort takes eight, but is faster on more.
_SORT_UP_TO = 2048


class Queue(NamedTuple):
    """The patches `order[start:stop]`."""

    order: Array
    start: Number
    stop: Number


def fold_queue(step: Callable[..., Carry], carry: Carry, queue: Queue, length: int) -> Carry:
    """Fold `step(carry, indices, live)` over blocks of `length` patches.

    The last block is padded with repeats, which the mask `live` leaves out.
    """

    def body(state: tuple[jax.Array, Carry]) -> tuple[jax.Array, Carry]:
        slots = state[0] + jnp.arange(length, dtype=jnp.int32)
        indices = take(queue.order, jnp.maximum(jnp.minimum(slots, queue.stop - 1), 0))
        return state[0] + length, step(state[1], indices, slots < queue.stop)

    start = jnp.asarray(queue.start, jnp.int32), carry
    if length >= len(queue.order):  # On a GPU, each test of a loop would wait for the host.
        return body(start)[1]
    return lax.while_loop(lambda state: state[0] < queue.stop, body, start)[1]


def set_live(target: jax.Array, indices: Array, live: Array, values: jax.Array) -> jax.Array:
    """Store one block's values, leaving out the padding of a last block."""
    rows = jnp.where(live, indices, len(target))
    return target.at[(rows, *map(slice, values.shape[1:]))].set(values, mode="drop")


def order_by_kind(kinds: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """Indices in order of their kinds below `count`, and where each of those kinds ends."""
    K, index = len(kinds), jnp.arange(len(kinds), dtype=jnp.int32)
    each = jnp.arange(count, dtype=jnp.int32)[:, None]
    if K <= _SORT_UP_TO:  # The low bits of each key carry its index through the sort.
        order = lax.sort(kinds * _SORT_UP_TO + index) & (_SORT_UP_TO - 1)
        return order, (kinds[None] <= each).sum(1, dtype=jnp.int32)
    padded = jnp.pad(kinds, (0, -K % 32), constant_values=count)
    running = running_sum((padded[None] == each).ravel(), K).reshape(count, -1)
    slots = jnp.where(kinds < count, take(running, jnp.minimum(kinds, count - 1), index) - 1, K)
    return jnp.zeros_like(index).at[slots].set(index, mode="drop"), running[:, -1]
