"""A byte for each patch and column, which ranks its ratio, and counts of those bytes.

Level 0 is the ratio 1, and `UNUSABLE` marks a column that the patch cannot use. Between them the
levels are even in sqrt(1 - theta): finest near 1, where a large gamma's winners lie. The last of
those takes every ratio more than a `span` below 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxdeim.core.blocks import block_length, sizes
from jaxdeim.core.types import Array, Number
from jaxdeim.factor.algorithm import TIE_ULPS
from jaxdeim.factor.queues import Queue, fold_queue
from jaxdeim.linalg.indexing import slices, take
from jaxdeim.linalg.products import total, ulp

UNUSABLE = 255
LAST_USABLE = UNUSABLE - 1
# So many rows are added as bytes, since XLA's CPU reductions are a hundred times slower.
_FOLD = 16


class Scale(NamedTuple):
    """Which ratios the levels tell apart. It is traced, so that one program serves every gamma."""

    span: jax.Array  # Only ratios this close to 1 can win, which is 1 / gamma.
    is_used: jax.Array  # Up to gamma = 1/K only the largest sets can win, and no level is needed.


def needs_levels(gamma: Array, K: int) -> Array:
    """Whether a set that leaves out a usable patch can win."""
    return gamma * K > 1 + 2 * ulp(gamma)


def level_of(relative: jax.Array, span: jax.Array) -> jax.Array:
    """The level of a ratio, given its square."""
    # Single precision is quicker, and in this form it keeps the digits of 1 - theta.
    depth = abs(1 - relative).astype(jnp.float32) / (1 + jnp.sqrt(relative.astype(jnp.float32)))
    steps = jnp.sqrt(depth * ((LAST_USABLE - 1) ** 2 / span).astype(jnp.float32))
    level = jnp.where(steps < LAST_USABLE - 1, steps, LAST_USABLE - 1).astype(jnp.int32) + 1
    return jnp.where(relative >= 1 - 3 * TIE_ULPS * ulp(relative), 0, level)


def ratio_range(first: np.ndarray, last: np.ndarray, span: jax.Array) -> jax.Array:
    """The lowest and highest ratios in some ranges of levels, however they are rounded."""
    steps = np.stack([last * (1 + 1e-6), np.maximum(first - 1, 0) * (1 - 1e-6)]) / (LAST_USABLE - 1)
    low, high = 1 - span * (steps**2).astype(span.dtype)
    low = jnp.where(last < LAST_USABLE, low - 4 * TIE_ULPS * ulp(span), 0)
    high = jnp.minimum(high + (TIE_ULPS + 1) * ulp(span), 1 - ulp(span))
    return jnp.stack([low, jnp.where(first == 0, 1, high)])


def highest_level_above(ratio: jax.Array, span: jax.Array) -> jax.Array:
    """A level that no higher ratio lies beyond, however it is rounded."""
    depth = jnp.clip(1 - ratio + 2 * TIE_ULPS * ulp(span), 0, 1).astype(jnp.float32)
    steps = jnp.sqrt(depth * ((LAST_USABLE - 1) ** 2 * (1 + 1e-5) / span).astype(jnp.float32))
    return jnp.where(steps < LAST_USABLE - 1, steps, LAST_USABLE - 1).astype(jnp.int32) + 1


def counts_shape(K: int, *shape: int) -> tuple[tuple[int, ...], DTypeLike]:
    """The shape and type of the `counts` of `add_counts`. Their lanes are summed last."""
    lanes = block_length(sizes().bytes, _FOLD * int(np.prod(shape)), -(-K // _FOLD))
    return (lanes, *shape), jnp.int16 if K < 2**15 else jnp.int32


def add_counts(
    counts: jax.Array, table: jax.Array, rows: Queue, levels: Array, sign: Number = 1
) -> jax.Array:
    """Count some `rows` of a (K, N) table at or above each of (G, N) or (G, 1) `levels`."""

    def within(indices: jax.Array, live: jax.Array) -> jax.Array:
        found = take(table, indices)[:, None] <= levels[None]
        return (found & live[:, None, None]).astype(jnp.uint8)

    def block(counts: jax.Array, indices: jax.Array, live: jax.Array) -> jax.Array:
        found = total(map(within, slices(indices, _FOLD), slices(live, _FOLD)))
        return counts + jnp.asarray(sign, counts.dtype) * found.astype(counts.dtype)

    return fold_queue(block, counts, rows, _FOLD * len(counts))
