"""Every block size, by backend, and the loop that applies them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import PyTree

from jaxdeim.core.types import Array

_SAVED = jax.checkpoint_policies.save_only_these_names("saved")


@dataclass(frozen=True)
class Sizes:
    """How much one step of each blocked loop takes on. Unless noted, it is in array elements."""

    # These are for SimPQR.
    sweep: int  # entries of the patches, in a pass over them all
    update: int  # the same, in a pass over those that were reflected, which may be few
    downdate: int  # the same, while their norms are downdated
    fewest_blocks: int  # the least number of blocks into which the patches are cut
    bytes: int  # quantised ratios, while they are counted
    windows: int  # the number of windows into which the columns are cut, to be solved
    candidates: int  # ratios in a window of columns that can win
    solved: int  # the ratios of that window that are formed together
    sort: int  # ratios, when every column is sorted
    sort_below: int  # K n up to which method="auto" sorts every column
    # These are for everything else.
    distances: int  # pairwise distances
    searched: int  # the same, for the leaves of queries that search in step with each other
    rows: int  # the largest temporary of a function that is mapped over rows
    queries: int  # the number of queries of a regression
    # A branch can then keep two kernels apart. Without it, SimPQR is up to 16 times slower.
    branching_is_cheap: bool


# CPU steps fit the last-level cache and are just large enough for XLA to use several threads.
CPU = Sizes(
    sweep=5 << 18,
    update=1 << 16,
    downdate=1 << 16,
    fewest_blocks=8,
    bytes=1 << 19,
    windows=512,
    candidates=1 << 14,
    solved=1 << 12,
    sort=1 << 18,
    sort_below=1 << 18,
    distances=1 << 22,
    searched=1 << 18,
    rows=1 << 20,
    queries=32,
    branching_is_cheap=True,
)
# Reasoned, not measured: each loop test waits for the host, so steps are few and wide.
ACCELERATOR = Sizes(
    sweep=1 << 26,
    update=1 << 26,
    downdate=1 << 26,
    fewest_blocks=1,
    bytes=1 << 30,
    windows=2,
    candidates=1 << 25,
    solved=1 << 26,
    sort=1 << 24,
    sort_below=1 << 22,
    distances=1 << 26,
    searched=1 << 26,
    rows=1 << 25,
    queries=512,
    branching_is_cheap=False,
)


def sizes() -> Sizes:
    """The sizes for the device that an abstract mesh names, or else for the default backend."""
    target = jax.sharding.get_abstract_mesh().abstract_device
    kind = jax.default_backend() if target is None else target.device_kind
    return CPU if kind == "cpu" else ACCELERATOR


def block_length(elements: int, each: int, total: int) -> int:
    """How many of `total` items, of `each` elements, go in a block of about `elements`."""
    return max(1, min(total, elements // max(each, 1)))


def map_blocks(function: Callable[[PyTree], PyTree], rows: PyTree, length: int) -> PyTree:
    """Apply `function` to blocks of `length` rows of a pytree, and join the results.

    The backward pass recomputes each block, so it too holds one block at a time.
    """
    total = jax.tree.leaves(rows)[0].shape[0]
    if total <= length:
        return function(rows)
    count = -(-total // length)
    length = -(-total // count)

    # The last block overlaps the one before, so the results need no padding to be cut off.
    starts = np.minimum(length * np.arange(count), total - length).astype(np.int32)

    def split(x: jax.Array) -> jax.Array | None:
        # This copy gives each block a derivative of its own. Indices and masks need none.
        if not jnp.issubdtype(x.dtype, jnp.inexact):
            return None
        blocks = jnp.concatenate([x[: (count - 1) * length], x[total - length :]])
        return blocks.reshape(count, length, *x.shape[1:])

    # The results are kept as matrices. With more axes XLA may reorder them, and then copy them all.
    def one_block(results: PyTree, item: PyTree) -> tuple[PyTree, None]:
        def store(result: jax.Array, part: jax.Array) -> jax.Array:
            part = part.reshape(length, result.shape[1])
            return jax.lax.dynamic_update_slice_in_dim(result, part, item[0], axis=0)

        return jax.tree.map(store, results, checkpointed(*item)), None

    @functools.partial(jax.checkpoint, policy=_SAVED)
    def checkpointed(start: jax.Array, parts: list[jax.Array | None]) -> PyTree:
        block = (
            jax.lax.dynamic_slice_in_dim(whole, start, length) if part is None else part
            for whole, part in zip(leaves, parts, strict=True)
        )
        return function(jax.tree.unflatten(structure, block))

    leaves, structure = jax.tree.flatten(rows)
    blocks = [split(x) for x in leaves]
    shapes = jax.eval_shape(checkpointed, starts[0], jax.tree.map(lambda x: x[0], blocks))
    empty = jax.tree.map(lambda y: jnp.zeros((total, y.size // length), y.dtype), shapes)
    results = jax.lax.scan(one_block, empty, (starts, blocks))[0]
    return jax.tree.map(lambda x, y: x.reshape(total, *y.shape[1:]), results, shapes)


def saved_for_backward(value: jax.Array) -> jax.Array:
    """A value that `map_blocks` must not recompute, since round-off could change it entirely."""
    return checkpoint_name(value, "saved")


def map_rows(function: Callable[[PyTree], PyTree], rows: PyTree, each: int) -> PyTree:
    """`vmap` in blocks, for a function whose largest temporary has `each` elements."""
    total = jax.tree.leaves(rows)[0].shape[0]
    # In the backward pass each block adds to the whole gradient, so their number is bounded.
    length = max(block_length(sizes().rows, each, total), total // 128)
    return map_blocks(jax.vmap(function), rows, length)


def bucket(length: int, least: int) -> int:
    """`least` times the power of 4 that holds `length`, so that compiled programs are reused.

    Beyond 1,024, where running outweighs compiling, it is only the next multiple of that.
    """
    while least < min(length, 1024):
        least *= 4
    return least if length <= least <= 1024 else length + -length % 1024


def resized(array: Array, *shape: int) -> jax.Array:
    """`array` with its leading axes cut, or padded with zeros, to `shape`."""
    widths = [(0, new - old, 0) for new, old in zip(shape, array.shape, strict=False)]
    widths += [(0, 0, 0)] * (array.ndim - len(shape))
    return jax.lax.pad(array, np.zeros((), array.dtype), widths)


def padded(array: np.ndarray, *shape: int) -> np.ndarray:
    """`resized`, on the host."""
    result = np.zeros((*shape, *array.shape[len(shape) :]), array.dtype)
    common = tuple(map(slice, np.minimum(shape, array.shape[: len(shape)])))
    result[common] = array[common]
    return result
