"""What a stage knows of the active patches: their largest residuals, and each column's counts.

Up to gamma = 1/K only the set of all patches that can use a column can win, so a count and a
smallest ratio say everything. Above it, each ratio is quantised in a table of `levels`. A patch
that moves overwrites its own row, and the counts come from the stored bytes, so they cannot drift.
"""

import functools
import math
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
from jaxdeim.factor.stacks import Block, PatchStack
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
    lowest: jax.Array  # (N,) their smallest c / C, while the levels are not used
    quantised: RatioLevels | None  # while they are


class _Reading(NamedTuple):
    """What turns a block of patches into ratios."""

    rows: jax.Array  # as in `Residuals`
    eps: jax.Array
    span: jax.Array  # of the levels


class _Squares(NamedTuple):
    """A block of B patches, read."""

    largest: jax.Array  # (K,) every C_k, with those of the block brought up to date
    c: jax.Array  # (B, n) the squared residuals
    eps: jax.Array  # (B, 1) infinite for the padding of a last block
    to_relative: jax.Array  # (B, 1) one over C_k


class _Sums(NamedTuple):
    """A sweep without levels. Each of its lanes has some of a block's patches."""

    largest: jax.Array  # (K,)
    scratch: jax.Array  # as in `RatioLevels`
    usable: jax.Array  # (lanes, n)
    lowest: jax.Array  # (lanes, n)


class _Quantising(NamedTuple):
    """A sweep that writes levels."""

    largest: jax.Array
    scratch: jax.Array
    table: jax.Array


class _Recounting(NamedTuple):
    passes_done: jax.Array
    largest: jax.Array
    summary: ColumnSummary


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
    summary: ColumnSummary,
    residuals: Residuals,
    patch_order: PatchOrder,
    scale: levels.Scale,
) -> tuple[ColumnSummary, Residuals]:
    """Bring the summary and each C_k up to date with the patches that moved."""
    (rows, eps, largest), (active, moved_end) = residuals, patch_order
    reading, columns = _Reading(rows, eps, scale.span), len(summary.usable)

    def sum_anew(before: PyTree) -> PyTree:
        length, n, real = _block_length(stack, sizes().sweep), stack.shape[2], largest.dtype
        lanes = max(length // _FOLD, 1), n
        scratch = stack.full((length, n), 0, real)
        start = _Sums(before[0], scratch, stack.full(lanes, 0, "int32"), stack.full(lanes, 1, real))
        sums = stack.fold(_sum_block, start, active, length, reading)
        return sums.largest, *_merged(sums.usable, sums.lowest, columns)

    largest, usable, lowest = stack.when(~scale.is_used, sum_anew, (largest, *summary[:2]))
    summary = summary._replace(usable=usable, lowest=lowest)
    if summary.quantised is None:
        return summary, Residuals(rows, eps, largest)

    # The first pass takes the moved patches' old levels out of the counts. The second overwrites
    # those levels and counts them. As two passes of one loop, they compile once.
    def one_pass(now: _Recounting) -> _Recounting:
        assert now.summary.quantised is not None
        (table, counts, scratch), is_second = now.summary.quantised, now.passes_done == 1
        written = active._replace(stop=jnp.where(is_second, moved_end, 0))
        start = _Quantising(now.largest, scratch, table)
        end = stack.fold(_quantise_block, start, written, len(scratch), reading)
        counts, usable = _recounted(counts, end.table, active, moved_end, is_second)
        quantised = RatioLevels(end.table, counts, end.scratch)
        return _Recounting(
            now.passes_done + 1, end.largest, ColumnSummary(usable, lowest, quantised)
        )

    now = _Recounting(jnp.int32(0), largest, summary)
    if sizes().branching_is_cheap:  # On a CPU the other form takes up to 1.7 times as long.
        now = stack.loop(lambda now: (now.passes_done < 2) & scale.is_used, one_pass, now)
    else:  # Written out twice, it compiles for longer but has no loop test to wait for.
        now = stack.when(scale.is_used, lambda now: one_pass(one_pass(now)), now)
    return now.summary, Residuals(rows, eps, now.largest)


def _block_length(stack: PatchStack, elements: int) -> int:
    _, r, n = stack.shape
    # Devices agree on C_k once a block, so theirs are long enough to hide that wait.
    length = stack.block_length(max(elements, _FOLD * (8 if stack.axes else 1) * r * n))
    return length - length % _FOLD or length


@functools.partial(jax.jit, donate_argnums=0)
def _recounted(
    counts_by_level: jax.Array, table: jax.Array, active: Queue, moved_end: Number, adds: Number
) -> tuple[jax.Array, jax.Array]:
    """Take out the patches that moved or, if it `adds`, put in those of them that go on."""
    afresh = 2 * moved_end > active.stop  # If most have moved, a new count is less work.
    counts_by_level = jnp.where(adds, counts_by_level, jnp.where(afresh, 0, counts_by_level))
    stop = jnp.where(afresh, jnp.where(adds, active.stop, 0), moved_end)
    rows, sign = Queue(active.order, jnp.where(adds, active.start, 0), stop), jnp.where(adds, 1, -1)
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


def _squares(sweep: _Sums | _Quantising, block: Block, reading: _Reading) -> _Squares:
    indices, live = block.indices, block.live

    def squared_residuals() -> jax.Array:
        return squared_column_norms(take(reading.rows, indices), block.read())

    # Several kernels read these, and XLA would compute them again in each.
    c = unfused(squared_residuals, indices[0], sweep.scratch)
    eps = jnp.where(live, take(reading.eps, indices), jnp.inf)
    largest = max_across(_row_maxima(c), block.axes)
    largest = jnp.where(largest > eps, largest, 0)
    all_largest = set_live(sweep.largest, indices, live, largest)
    return _Squares(all_largest, c, eps[:, None], safe_divide(1, largest)[:, None])


def _sum_block(sums: _Sums, block: Block, reading: _Reading) -> _Sums:
    found = _squares(sums, block, reading)
    count = len(found.c) // len(sums.usable)
    parts = list(
        zip(*(slices(x, count) for x in (found.c, found.eps, found.to_relative)), strict=True)
    )
    usable = sums.usable + total((c > eps).astype(jnp.int32) for c, eps, _ in parts)
    relative = (jnp.where(c > eps, c * to_relative, 1) for c, eps, to_relative in parts)
    return _Sums(found.largest, found.c, usable, functools.reduce(_smaller, relative, sums.lowest))


def _quantise_block(sweep: _Quantising, block: Block, reading: _Reading) -> _Quantising:
    found = _squares(sweep, block, reading)

    def quantised() -> jax.Array:
        level = levels.level_of(found.c * found.to_relative, reading.span)
        return jnp.where(found.c > found.eps, level, levels.UNUSABLE).astype(jnp.uint8)

    # Fused into the scatter, this loop would not be vectorised.
    rows = unfused(quantised, block.indices[0])
    return _Quantising(
        found.largest, found.c, set_live(sweep.table, block.indices, block.live, rows)
    )
