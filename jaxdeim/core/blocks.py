"""Every block size, by backend, and the loop that applies them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl


@dataclass(frozen=True)
class Sizes:
    """Array elements for each step of a blocked loop."""

    sweep: int  # patches, while tallying columns
    candidates: int  # ratios, while solving the columns that can win
    sort: int  # ratios, while sorting every column
    sort_below: int  # K n up to which method="auto" sorts every column
    distances: int  # pairwise distances
    rows: int  # anything mapped over rows


# CPU steps fit the last-level cache and are just large enough for XLA to use several threads.
_CPU = Sizes(
    sweep=5 << 18,
    candidates=1 << 14,
    sort=1 << 18,
    sort_below=1 << 11,
    distances=1 << 22,
    rows=1 << 20,
)
# Reasoned, not measured: each loop test waits for the host, so steps are few and wide.
_ACCELERATOR = Sizes(
    sweep=1 << 26,
    candidates=1 << 21,
    sort=1 << 24,
    sort_below=1 << 22,
    distances=1 << 26,
    rows=1 << 25,
)


def sizes() -> Sizes:
    """The sizes for the default backend."""
    return _CPU if jax.default_backend() == "cpu" else _ACCELERATOR


def one_blas_thread() -> Any:
    """For many small host solves, which NumPy's and SciPy's rival thread pools slow down."""
    return threadpoolctl.threadpool_limits(1, "blas")


def block_length(elements: int, each: int, total: int) -> int:
    """How many of `total` items, of `each` elements, go in a block of about `elements`."""
    return max(1, min(total, elements // max(each, 1)))


def map_blocks(function: Callable[[Any], Any], rows: Any, length: int) -> Any:
    """Apply `function` to blocks of `length` rows of a pytree, and join the results.

    The backward pass recomputes each block, so it too holds one block at a time.
    """
    total = jax.tree.leaves(rows)[0].shape[0]
    if total <= length:
        return function(rows)
    count = -(-total // length)
    length = -(-total // count)

    def split(x: jax.Array) -> jax.Array:
        padding = [(0, count * length - total)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, mode="edge").reshape(count, length, *x.shape[1:])

    blocks = jax.lax.map(jax.checkpoint(function), jax.tree.map(split, rows))
    return jax.tree.map(lambda y: y.reshape(count * length, *y.shape[2:])[:total], blocks)


def map_rows(function: Callable[[Any], Any], rows: Any, each: int) -> Any:
    """`vmap` in blocks, for a function whose largest temporary has `each` elements."""
    total = jax.tree.leaves(rows)[0].shape[0]
    # In the backward pass each block adds to the whole gradient, so their number is bounded.
    length = max(block_length(sizes().rows, each, total), total // 128)
    return map_blocks(jax.vmap(function), rows, length)


def padded(array: np.ndarray, axis: int, least: int, mode: Any = "constant") -> np.ndarray:
    """`array` with an axis grown to `least` times a power of 8, so that programs are reused.

    Beyond 4,096, where running outweighs compiling, it grows only to a multiple of that.
    """
    length, size = array.shape[axis], least
    while size < length:
        size *= 8
    widths = [(0, 0)] * array.ndim
    widths[axis] = 0, (size - length if size <= 4096 else -length % 4096)
    return np.pad(array, widths, mode=mode)
