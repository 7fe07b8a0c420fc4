"""Finding a stage's best column: sort them all, or solve only those that can win.

A column that serves at most l patches needs a certain ratio to beat the best choice so far.
Counting its patches above that ratio lowers l, which raises the ratio that it needs, and so on.
The likeliest columns are solved in between, to improve the best choice.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jaxdeim.core.blocks import block_length, sizes
from jaxdeim.core.sharding import max_across, sum_across
from jaxdeim.core.types import Number
from jaxdeim.factor import levels
from jaxdeim.factor.cuts import improve
from jaxdeim.factor.objective import Choice, Objective, to_ratio
from jaxdeim.factor.queues import Queue
from jaxdeim.factor.stacks import PatchStack
from jaxdeim.factor.summary import MARKS, ColumnSummary
from jaxdeim.linalg.indexing import any_true, take
from jaxdeim.linalg.products import ulp

_SOLVE = 256  # solving a column costs about as much as counting this many


class Bounds(NamedTuple):
    """(N,) what each column may still achieve."""

    bound: jax.Array  # a loss that it cannot undercut; infinite once it is out of the running
    size: jax.Array  # the most patches that it can serve and win
    level: jax.Array  # the level at which those were counted
    promise: jax.Array  # about the least loss that it is known to reach, which orders the visits
    ceiling: jax.Array  # a scalar: a loss that some column of some device is known to reach
    credit: jax.Array  # a scalar: the counts due, so that they and solving take equal time


@dataclass(frozen=True)
class Scorer:
    """Chooses a column for any gamma, from a summary of the patches."""

    stack: PatchStack
    prune: bool
    span: jax.Array  # of the summary's levels; zero if it has none

    def most(self, summary: ColumnSummary) -> jax.Array:
        """S, the most patches that any column can serve."""
        return max_across(summary.usable.max(), self.stack.axes)

    def choose(
        self, summary: ColumnSummary, active: Queue, objective: Objective, best: Choice
    ) -> Choice:
        """The better of `best` and the optimum over every device's columns."""
        stack, (K, _, n), first = self.stack, self.stack.shape, self.stack.first_column()
        widest = block_length(sizes().candidates if self.prune else sizes().sort, K, n)
        width = min(max(-(-n // sizes().windows), widest // 8), widest) if self.prune else widest

        def solve(best: Choice, start: jax.Array) -> Choice:
            # Adjacent columns are read together, and on smooth patches they are alike.
            columns = *stack.holding(start, width), first + start
            return improve(best, summary.state, active, columns, objective, width, self.prune)

        def sort_next(carry: PyTree) -> PyTree:
            start = jnp.minimum(carry[1], n - width)
            return solve(carry[0], start), start + width

        def solve_likeliest(carry: PyTree) -> PyTree:
            best, start, bounds = carry
            best = solve(best, start)
            known = summary, active, objective, self.span, first
            bounds = _narrowed(bounds, best, start, known, width)
            return best, _likeliest(bounds, best, first, width, n), bounds

        if self.prune:
            bounds = _first_bounds(summary, best, objective, self.span, stack.axes)
            start = best, _likeliest(bounds, best, first, width, n), bounds
            found = stack.loop(lambda carry: carry[1] >= 0, solve_likeliest, start)[0]
        else:
            found = stack.loop(lambda carry: carry[1] < n, sort_next, (best, jnp.int32(0)))[0]
        return _best_across(found, stack.axes) if stack.axes else found


def _best_across(found: Choice, axes: tuple[str, ...]) -> Choice:
    """In one exchange, since each one waits for every device."""
    real = found.loss.dtype
    whole = f"int{8 * real.itemsize}"
    floats = lax.bitcast_convert_type(jnp.stack([found.loss, found.ratio]), whole)
    parts = floats, jnp.stack([found.column, found.size])
    table = lax.all_gather(jnp.concatenate([x.astype(whole) for x in parts]), axes)
    losses, ratios = lax.bitcast_convert_type(table[:, :2], real).T
    columns, counts = table[:, 2:].astype(jnp.int32).T
    winner = jnp.argmin(jnp.where(losses == losses.min(), columns, jnp.iinfo(jnp.int32).max))
    members = found.members & (winner.astype(jnp.int32) == lax.axis_index(axes))
    members = sum_across(members.astype(jnp.int32), axes) > 0
    return Choice(losses[winner], columns[winner], counts[winner], ratios[winner], members)


@functools.partial(jax.jit, static_argnums=4)
def _first_bounds(
    summary: ColumnSummary,
    best: Choice,
    objective: Objective,
    span: jax.Array,
    axes: tuple[str, ...],
) -> Bounds:
    """From the summary's counts. Without levels, the bound is the loss of taking every patch."""
    level, credit = jnp.full_like(summary.usable, levels.DEEPEST), jnp.float32(2)

    def whole() -> Bounds:
        loss = objective.loss(summary.usable, to_ratio(summary.lowest))
        return Bounds(loss, summary.usable, level, loss, best.loss, credit)

    def marked() -> Bounds:
        assert summary.ranking is not None
        counts = summary.ranking.marked.sum(0, dtype=jnp.int32)
        low, high = levels.ratio_range(np.r_[0, MARKS[:-1] + 1], MARKS, span)
        promise = functools.reduce(jnp.minimum, map(objective.loss, counts, low))
        ceiling = jnp.minimum(-max_across(-promise.min(), axes), best.loss)
        ceiling += 4 * ulp(span) * (abs(ceiling) + objective.most.astype(span.dtype))
        losses = list(map(objective.loss, counts, high))
        hopeful = (jnp.where(x <= ceiling, y, 0) for x, y in zip(losses, counts, strict=True))
        count, bound = functools.reduce(jnp.maximum, hopeful), functools.reduce(jnp.minimum, losses)
        return Bounds(jnp.where(count > 0, bound, jnp.inf), count, level, promise, ceiling, credit)

    return whole() if summary.ranking is None else lax.cond(span > 0, marked, whole)


def _pending(bounds: Bounds, best: Choice, first: jax.Array) -> jax.Array:
    columns = first + jnp.arange(len(bounds.bound), dtype=jnp.int32)
    return best.loses_to(bounds.bound, columns)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _likeliest(bounds: Bounds, best: Choice, first: jax.Array, width: int, n: int) -> jax.Array:
    """Where the next columns to solve start; -1 if none can win."""
    promise = jnp.minimum(bounds.promise, 1e38).astype(jnp.float32)
    promise = jnp.where(_pending(bounds, best, first), promise, jnp.inf)
    column = lax.argmin(promise, 0, jnp.int32)
    start = jnp.minimum(column - column % width, n - width)
    return jnp.where(take(promise, column) < jnp.inf, start, -1)


@functools.partial(jax.jit, static_argnums=4)
def _narrowed(now: Bounds, best: Choice, solved: Number, known: PyTree, width: int) -> Bounds:
    """Strike out the columns just `solved`, and count the others again if that can help."""
    summary, active, objective, span, first = known
    offsets = jnp.arange(len(now.bound), dtype=jnp.int32) - solved
    now = now._replace(bound=jnp.where((offsets >= 0) & (offsets < width), jnp.inf, now.bound))
    if summary.ranking is None:
        return now
    table, target = summary.ranking.table, jnp.minimum(best.loss, now.ceiling)

    def count_again(carry: tuple[Bounds, jax.Array]) -> tuple[Bounds, jax.Array]:
        now = carry[0]
        level = levels.deepest_level(objective.needed(now.size, target), span)
        unsettled = _pending(now, best, first) & (level < now.level)
        helps = any_true(unsettled)
        rows = active._replace(stop=jnp.where(helps, active.stop, 0))
        empty = jnp.zeros(*levels.counts_shape(len(table), 1, len(level)))
        found = levels.add_counts(empty, table, rows, level.astype(jnp.uint8)[None])
        found = found.sum((0, 1), dtype=jnp.int32)
        count = jnp.where(unsettled, jnp.minimum(found, now.size), now.size)
        bound = jnp.maximum(now.bound, objective.loss(count, jnp.ones_like(now.bound)))
        promise = target + (now.size - found).astype(span.dtype)
        now = now._replace(
            bound=jnp.where(bound <= now.ceiling, bound, jnp.inf),
            size=count,
            level=jnp.where(unsettled, level, now.level),
            promise=jnp.where(unsettled, promise, now.promise),
            credit=now.credit - 1,
        )
        return now, helps & (now.credit >= 1)

    now = now._replace(credit=now.credit + _SOLVE * width / len(now.bound))
    due = (span > 0) & (now.credit >= 1)
    return lax.while_loop(lambda carry: carry[1], count_again, (now, due))[0]
