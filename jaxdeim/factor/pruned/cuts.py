"""The exact optimum of a stage within single columns: where to cut their sorted ratios."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdeim.core.blocks import block_length, sizes
from jaxdeim.core.compiling import unfused
from jaxdeim.core.types import Number, Record
from jaxdeim.factor.algorithm import Objective, at_least, candidate_sets, to_ratio
from jaxdeim.factor.pruned.choice import Choice, Residuals
from jaxdeim.factor.queues import Queue, fold_queue, set_live
from jaxdeim.factor.stacks import PatchStack
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import running_sum, safe_divide, squared_column_norms


class Window(NamedTuple):
    """Some adjacent columns."""

    stack: PatchStack  # which has them on the device
    start: Number  # in that stack
    first_column: Number  # in the whole one


class _Ratios(NamedTuple):
    theta: jax.Array  # (K, width)
    counts: jax.Array  # (width * buckets,) how many of those lie in each bucket
    lowest: jax.Array  # and the smallest in each


@functools.partial(jax.jit, static_argnums=(5, 6))
def improve(
    best: Choice,
    residuals: Residuals,
    active: Queue,
    window: Window,
    objective: Objective,
    width: int,
    bucketed: bool,
) -> Choice:
    """The better of `best` and the optimum over a window of `width` columns.

    If `bucketed`, a bucket sort replaces the full one.
    """
    (stack, start, first), K, real = window, len(residuals.largest), residuals.largest.dtype
    # There are a few more than K, in a multiple that XLA vectorises.
    buckets = (K + K // 64 + 33) // 32 * 32 * bucketed

    def block(found: _Ratios, indices: jax.Array, live: jax.Array) -> _Ratios:
        rows, eps, largest = (take(x, indices) for x in residuals)
        part = unfused(lambda: stack.part(indices, start, width), start)
        theta = _ratios(Residuals(rows, jnp.where(live, eps, jnp.inf), largest), part)
        # Without a barrier XLA may compute the ratios twice, and round them differently.
        theta = lax.optimization_barrier(theta)
        found = found._replace(theta=set_live(found.theta, indices, live, theta))
        if not bucketed:
            return found
        return _Ratios(found.theta, *_add_to_buckets(found.counts, found.lowest, theta, objective))

    size = width * buckets
    empty = _Ratios(jnp.zeros((K, width), real), jnp.zeros(size, jnp.int32), jnp.ones(size, real))
    length = max(block_length(sizes().solved, width, K), K // 16) if bucketed else K
    theta, counts, cuts = fold_queue(block, empty, active, length)
    if bucketed:
        counts, cuts = counts.reshape(width, -1), cuts.reshape(width, -1)
        counts = jnp.where(counts > 0, running_sum(counts, K), 0)
    else:
        counts, cuts = candidate_sets(theta)
    # Both searches below must see the same bits.
    losses = lax.optimization_barrier(objective.loss(counts, cuts))
    least = losses.min(axis=1)
    winner = lax.argmin(least, 0, jnp.int32)
    # Both orders fall, so the first of equal losses has the highest cut.
    optimum = winner, lax.argmin(take(losses, winner), 0, jnp.int32)
    cut = take(cuts, *optimum)
    members = at_least(take(theta, slice(None), winner), cut)
    count = jnp.where(take(cuts, winner) == cut, take(counts, winner), 0).max()
    found = Choice(take(least, winner), winner + first, count, cut, members)
    better = best.loses_to(found.loss, found.column)
    return jax.tree.map(lambda new, old: jnp.where(better, new, old), found, best)


def _ratios(residuals: Residuals, block: jax.Array) -> jax.Array:
    """(B, r, W) columns -> (B, W) ratios, zero where a patch cannot use the column."""
    squares = squared_column_norms(residuals.rows, block)
    relative = squares * safe_divide(1, residuals.largest)[:, None]
    return jnp.where(squares > residuals.eps[:, None], to_ratio(relative), 0)


def _add_to_buckets(
    counts: jax.Array, lowest: jax.Array, theta: jax.Array, objective: Objective
) -> tuple[jax.Array, jax.Array]:
    """Add (B, W) ratios to a bucket sort, which keeps only the sets that can win.

    Only ratios above 1 - 1/gamma can win, and more than K buckets share that range. Raising the
    cut within a bucket then gains less than the one patch it costs, so a bucket's count and its
    smallest ratio are all that matter.
    """
    width = theta.shape[1]
    buckets = len(counts) // width
    depth = jnp.minimum((1 - theta) * (jnp.maximum(objective.gamma, 1) * buckets), buckets - 1)
    slot = depth.astype(jnp.int32) + buckets * jnp.arange(width, dtype=jnp.int32)[None]
    slot = jnp.where(theta > 0, slot, len(counts))  # A slot out of range is dropped.
    drop: Record = {"mode": "drop", "wrap_negative_indices": False}
    return counts.at[slot].add(1, **drop), lowest.at[slot].min(theta, **drop)
