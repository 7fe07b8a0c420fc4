"""What a stage knows of the active patches: their largest residuals, and each column's counts.

Up to gamma = 1/K only the set of all patches that can use a column can win, so a count and a
smallest ratio say everything. Above it, each ratio is quantised in a table of `levels`. A patch
that moves overwrites its own row, and the counts come from the stored bytes, so they cannot drift.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jaxdeim.core.blocks import resized, sizes
from jaxdeim.core.compiling import unfused
from jaxdeim.core.sharding import max_across
from jaxdeim.core.types import Number
from jaxdeim.factor.pruned import levels
from jaxdeim.factor.pruned.choice import Residuals
from jaxdeim.factor.queues import Queue, order_by_kind, set_live
from jaxdeim.factor.stacks import PatchStack
from jaxdeim.linalg.indexing import slices, take
from jaxdeim.linalg.products import safe_divide, squared_column_norms, total

# Each column keeps a running count of its patches up to each of these levels.
COUNTED_LEVELS = np.array([0, 6, 20, 50, 100, 160, levels.LAST_USABLE - 1, levels.LAST_USABLE])
# XLA's CPU reductions are slow, and its elementwise loops fast: combine this many slices
# elementwise before reducing what is left.
_FOLD = 8


class PatchOrder(NamedTuple):
    """The patches in order: those just finished, those that moved and go on, then the rest."""

    active: Queue
    moved: jax.Array  # where the second kind ends

    @staticmethod
    def of(active: jax.Array, moved: jax.Array) -> "PatchOrder":
        kinds = jnp.where(moved, active.astype(jnp.int32), 3 - active.astype(jnp.int32))
        order, (finished, moved_end, staying) = order_by_kind(kinds, 3)
        return PatchOrder(Queue(order, finished, staying), moved_end)


class RatioLevels(NamedTuple):
    """The levels of the active patches."""

    table: jax.Array  # (K, N)
    counts_by_level: jax.Array  # (lanes, counted levels, N)
    scratch: jax.Array  # a block's squares, reused so as not to fault in new pages


class ColumnSummary(NamedTuple):
    """The active patches as they were last read. N is n, and a few columns that none can use."""

    usable: jax.Array  # (N,) patches that can use each column
    lowest: jax.Array  # (N,) their smallest c / C, while the span is zero
    quantised: RatioLevels | None  # while it is not


def empty_summary(stack: PatchStack, quantise: bool) -> ColumnSummary:
    """The summary of no patches. Without `quantise`, it has no table."""
    (K, _, n), real = stack.shape, jnp.finfo(stack.dtype).dtype
    N, quantised = n + -n % 32, None  # XLA vectorises a loop only if its threads get equal shares.
    if quantise:
        shape, dtype = levels.counts_shape(K, len(COUNTED_LEVELS), N)
        quantised = RatioLevels(
            stack.full((K, N), levels.UNUSABLE, jnp.uint8),
            stack.full(shape, 0, dtype),
            stack.full((_block_length(stack, sizes().update), n), 0, real),
        )
    return ColumnSummary(stack.full((N,), 0, "int32"), stack.full((N,), 1, real), quantised)


def table_bytes(stack: PatchStack) -> int:
    """The memory that the levels and their counts take."""
    K, _, n = stack.shape
    shape, dtype = levels.counts_shape(K, len(COUNTED_LEVELS), n)
    return K * n + math.prod(shape) * np.dtype(dtype).itemsize


def update(
    stack: PatchStack,
    last: ColumnSummary,
    state: Residuals,
    patch_order: PatchOrder,
    span: jax.Array,
) -> tuple[ColumnSummary, Residuals]:
    """Bring the summary and each C_k up to date with the patches that moved."""
    (rows, eps, largest), (active, moved_end) = state, patch_order
    known = rows, eps, span

    def summed(carry: PyTree) -> PyTree:
        length, n = _block_length(stack, sizes().sweep), stack.shape[2]
        lanes = max(length // _FOLD, 1), n
        blanks = [((length, n), 0, largest.dtype), (lanes, 0, jnp.int32), (lanes, 1, largest.dtype)]
        start = carry[0], *(stack.full(*x) for x in blanks)
        all_largest, _, counts, lowest = stack.fold(_sum_block, start, active, length, known)
        return all_largest, *_merged(counts, lowest, len(last.usable))

    largest, usable, lowest = stack.when(span == 0, summed, (largest, last.usable, last.lowest))

    # Counts are taken out before the rows are overwritten, and put in after, by one compiled loop.
    def requantised(carry: PyTree) -> PyTree:
        sign, largest, _, (table, counts_by_level, scratch) = carry
        written = active._replace(stop=jnp.where(sign > 0, moved_end, 0))
        start = largest, scratch, table
        largest, scratch, table = stack.fold(_quantise_block, start, written, len(scratch), known)
        counts_by_level, usable = _recounted(counts_by_level, table, active, moved_end, sign)
        return sign + 2, largest, usable, RatioLevels(table, counts_by_level, scratch)

    quantised = last.quantised
    if quantised is not None:
        start = jnp.int32(-1), largest, usable, quantised
        if sizes().branching_is_cheap:  # On a CPU the other form takes up to 1.7 times as long.
            end = stack.loop(lambda carry: (carry[0] <= 1) & (span > 0), requantised, start)
        else:  # Written out twice, it compiles for longer but has no loop test to wait for.
            end = stack.when(span > 0, lambda carry: requantised(requantised(carry)), start)
        _, largest, usable, quantised = end
    return ColumnSummary(usable, lowest, quantised), Residuals(rows, eps, largest)


def _block_length(stack: PatchStack, elements: int) -> int:
    _, r, n = stack.shape
    # Devices agree on C_k once a block, so theirs are long enough to hide that wait.
    length = stack.block_length(max(elements, _FOLD * (8 if stack.axes else 1) * r * n))
    return length - length % _FOLD or length


@functools.partial(jax.jit, donate_argnums=0)
def _recounted(
    counts_by_level: jax.Array, table: jax.Array, active: Queue, moved_end: Number, sign: Number
) -> tuple[jax.Array, jax.Array]:
    """With sign -1, take out the patches that moved; with 1, put in those that go on."""
    afresh = 2 * moved_end > active.stop  # If most have moved, a new count is less work.
    counts_by_level = jnp.where(afresh & (sign < 0), 0, counts_by_level)
    stop = jnp.where(afresh, jnp.where(sign < 0, 0, active.stop), moved_end)
    rows = Queue(active.order, jnp.where(sign < 0, 0, active.start), stop)
    counts_by_level = levels.add_counts(
        counts_by_level, table, rows, COUNTED_LEVELS[:, None].astype(np.uint8), sign
    )
    return counts_by_level, counts_by_level[:, -1].sum(0, dtype=jnp.int32)


@functools.partial(jax.jit, static_argnums=2)
def _merged(counts: jax.Array, lowest: jax.Array, length: int) -> tuple[jax.Array, jax.Array]:
    return resized(counts.sum(0, dtype=jnp.int32), length), resized(lowest.min(0), length)


def _larger(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.where(a > b, a, b)  # jnp.maximum is slower, since it propagates NaN.


def _smaller(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.where(a < b, a, b)


def _row_maxima(x: jax.Array) -> jax.Array:
    n = x.shape[1]
    width = -(-n // _FOLD)
    starts = sorted({min(i * width, n - width) for i in range(_FOLD)})
    parts = (lax.slice_in_dim(x, start, start + width, axis=1) for start in starts)
    return functools.reduce(_larger, parts).max(1)


def _squares(
    carry: PyTree,
    read: Callable[[], jax.Array],
    indices: jax.Array,
    live: jax.Array,
    known: PyTree,
    axes: tuple[str, ...],
) -> tuple[jax.Array, ...]:
    """Every C_k; and a block's squared residuals, with its eps and one over its C_k."""
    rows, eps, _ = known
    squares = unfused(
        lambda: squared_column_norms(take(rows, indices), read()), indices[0], carry[1]
    )
    eps = jnp.where(live, take(eps, indices), jnp.inf)
    largest = max_across(_row_maxima(squares), axes)
    largest = jnp.where(largest > eps, largest, 0)
    all_largest = set_live(carry[0], indices, live, largest)
    return all_largest, squares, eps[:, None], safe_divide(1, largest)[:, None]


def _sum_block(carry: PyTree, *block: PyTree) -> tuple[jax.Array, ...]:
    (all_largest, *parts), (counts, lowest) = _squares(carry, *block), carry[2:]
    groups = list(zip(*(slices(x, len(x) // len(counts)) for x in parts), strict=True))
    counts += total((c > low).astype(jnp.int32) for c, low, _ in groups)
    relative = (jnp.where(c > low, c * scale, 1) for c, low, scale in groups)
    return all_largest, parts[0], counts, functools.reduce(_smaller, relative, lowest)


def _quantise_block(
    carry: PyTree,
    read: Callable[[], jax.Array],
    indices: jax.Array,
    live: jax.Array,
    known: PyTree,
    axes: tuple[str, ...],
) -> tuple[jax.Array, ...]:
    all_largest, squares, eps, scale = _squares(carry, read, indices, live, known, axes)

    def quantised() -> jax.Array:
        level = levels.level_of(squares * scale, known[2])
        return jnp.where(squares > eps, level, levels.UNUSABLE).astype(jnp.uint8)

    return all_largest, squares, set_live(carry[2], indices, live, unfused(quantised, indices[0]))
