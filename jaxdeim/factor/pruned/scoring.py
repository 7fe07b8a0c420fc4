"""A stage's best column, by branch and bound.

A column's objective is the largest value of l / S_max + gamma * theta_(l), where theta_(l) is its
l-th largest ratio. To find it needs a sort, but to bound it needs only a count. Say S_max = 10 and
gamma = 1, and the best column so far has 1.5, from 7 patches with ratios of 0.8 and up.

    A rival can serve at most 10 patches, so to win it needs ratios of at least 1.5 - 1.0 = 0.5.
    Suppose that 8 of its ratios reach 0.5. Then it needs 1.5 - 0.8 = 0.7.
    Suppose that 4 reach 0.7. Then it needs 1.5 - 0.4 = 1.1, which no ratio has, and it is dropped.

All columns are counted at once, on a table of quantised ratios (`levels`). Between the counts, the
window of adjacent columns that seems best is solved exactly (`cuts`), which raises the bar for the
rest. The code minimises `Objective.loss`, so its bounds on a column are lower bounds.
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
from jaxdeim.factor.algorithm import Objective, to_ratio
from jaxdeim.factor.pruned import levels
from jaxdeim.factor.pruned.choice import Choice, Residuals
from jaxdeim.factor.pruned.cuts import improve
from jaxdeim.factor.pruned.summary import COUNTED_LEVELS, ColumnSummary
from jaxdeim.factor.queues import Queue
from jaxdeim.factor.stacks import PatchStack
from jaxdeim.linalg.indexing import any_true
from jaxdeim.linalg.products import ulp

_SOLVING_COST = 256  # Solving a column costs about as much as counting this many.


class Bounds(NamedTuple):
    """(N,) what each column may still achieve."""

    lower_bound: jax.Array  # of its loss; infinite once the column is solved or dropped
    size: jax.Array  # the most patches that it can serve and win
    level: jax.Array  # the level at which those were counted
    priority: jax.Array  # an estimate of its loss; the lowest is solved first
    upper_bound: jax.Array  # a scalar: a loss that some column of some device is known to reach
    counting_budget: jax.Array  # a scalar: passes of counting left before the next exact solve


@dataclass(frozen=True)
class Scorer:
    """Chooses a column for any gamma, from a summary of the patches."""

    stack: PatchStack
    state: Residuals
    summary: ColumnSummary
    active: Queue
    prune: bool
    span: jax.Array  # of the summary's levels; zero if it has none

    def s_max(self) -> jax.Array:
        """S_max, the most patches that any column can serve."""
        return max_across(self.summary.usable.max(), self.stack.axes)

    def choose(self, objective: Objective, best: Choice) -> Choice:
        """The better of `best` and the optimum over every device's columns."""
        stack, (K, _, n), first = self.stack, self.stack.shape, self.stack.first_column()
        summary, active = self.summary, self.active
        widest = block_length(sizes().candidates if self.prune else sizes().sort, K, n)
        width = min(max(-(-n // sizes().windows), widest // 8), widest) if self.prune else widest
        width = stack.window_width(width)

        def solve(best: Choice, start: jax.Array) -> Choice:
            # Adjacent columns are read together, and on smooth patches they are alike.
            columns = *stack.load_columns(start, width), first + start
            return improve(best, self.state, active, columns, objective, width, self.prune)

        def sort_next(carry: PyTree) -> PyTree:
            start = jnp.minimum(carry[1], n - width)
            return solve(carry[0], start), start + width

        def solve_next_window(carry: PyTree) -> PyTree:
            best, start, bounds = carry
            best = solve(best, start)
            known = summary, active, objective, self.span, first
            bounds = _tightened(bounds, best, start, known, width)
            return best, _next_window(bounds, best, first, width, n), bounds

        if self.prune:
            bounds = _first_bounds(summary, best, objective, self.span, stack.axes)
            start = best, _next_window(bounds, best, first, width, n), bounds
            found = stack.loop(lambda carry: carry[1] >= 0, solve_next_window, start)[0]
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
    level, counting_budget = jnp.full_like(summary.usable, levels.LAST_USABLE), jnp.float32(2)

    def whole() -> Bounds:
        loss = objective.loss(summary.usable, to_ratio(summary.lowest))
        return Bounds(loss, summary.usable, level, loss, best.loss, counting_budget)

    def from_levels() -> Bounds:
        assert summary.quantised is not None
        counts = summary.quantised.counts_by_level.sum(0, dtype=jnp.int32)
        low, high = levels.ratio_range(np.r_[0, COUNTED_LEVELS[:-1] + 1], COUNTED_LEVELS, span)
        priority = functools.reduce(jnp.minimum, map(objective.loss, counts, low))
        upper_bound = jnp.minimum(-max_across(-priority.min(), axes), best.loss)
        upper_bound += 4 * ulp(span) * (abs(upper_bound) + objective.s_max.astype(span.dtype))
        losses = list(map(objective.loss, counts, high))
        in_reach = (jnp.where(x <= upper_bound, y, 0) for x, y in zip(losses, counts, strict=True))
        count = functools.reduce(jnp.maximum, in_reach)
        lower_bound = jnp.where(count > 0, functools.reduce(jnp.minimum, losses), jnp.inf)
        return Bounds(lower_bound, count, level, priority, upper_bound, counting_budget)

    if summary.quantised is None:
        return whole()
    return jax.tree.map(functools.partial(jnp.where, span > 0), from_levels(), whole())


def _needed_ratio(objective: Objective, size: jax.Array, loss: jax.Array) -> jax.Array:
    """A ratio below which `size` patches lose more than `loss`, however that is rounded."""
    origin, s_max = (objective.gamma > 1).astype(loss.dtype), objective.s_max.astype(loss.dtype)
    spare = loss - (objective.s_max - size).astype(loss.dtype) + 4 * ulp(loss) * (abs(loss) + s_max)
    return origin - spare / (objective.gamma * s_max)


def _pending(bounds: Bounds, best: Choice, first: jax.Array) -> jax.Array:
    columns = first + jnp.arange(len(bounds.lower_bound), dtype=jnp.int32)
    return best.loses_to(bounds.lower_bound, columns)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _next_window(bounds: Bounds, best: Choice, first: jax.Array, width: int, n: int) -> jax.Array:
    """Where the next columns to solve start; -1 if none can win."""
    priority = jnp.minimum(bounds.priority, 1e38).astype(jnp.float32)
    priority = jnp.where(_pending(bounds, best, first), priority, jnp.inf)
    lowest, index = priority.min(), jnp.arange(len(priority), dtype=jnp.int32)
    column = jnp.where(priority == lowest, index, len(index)).min()  # XLA's argmin is slower.
    start = jnp.minimum(column - column % width, n - width)
    return jnp.where(lowest < jnp.inf, start, -1)


@functools.partial(jax.jit, static_argnums=4)
def _tightened(now: Bounds, best: Choice, solved: Number, known: PyTree, width: int) -> Bounds:
    """Strike out the columns just `solved`, and count the others again if that can help."""
    summary, active, objective, span, first = known
    offsets = jnp.arange(len(now.lower_bound), dtype=jnp.int32) - solved
    is_solved = (offsets >= 0) & (offsets < width)
    now = now._replace(lower_bound=jnp.where(is_solved, jnp.inf, now.lower_bound))
    if summary.quantised is None:
        return now
    table, target = summary.quantised.table, jnp.minimum(best.loss, now.upper_bound)

    def count_again(carry: tuple[Bounds, jax.Array]) -> tuple[Bounds, jax.Array]:
        now = carry[0]
        level = levels.highest_level_above(_needed_ratio(objective, now.size, target), span)
        unsettled = _pending(now, best, first) & (level < now.level)
        helps = any_true(unsettled)
        rows = active._replace(stop=jnp.where(helps, active.stop, 0))
        empty = jnp.zeros(*levels.counts_shape(len(table), 1, len(level)))
        found = levels.add_counts(empty, table, rows, level.astype(jnp.uint8)[None])
        found = found.sum((0, 1), dtype=jnp.int32)
        count = jnp.where(unsettled, jnp.minimum(found, now.size), now.size)
        bound = jnp.maximum(now.lower_bound, objective.loss(count, jnp.ones_like(now.lower_bound)))
        priority = target + (now.size - found).astype(span.dtype)
        now = now._replace(
            lower_bound=jnp.where(bound <= now.upper_bound, bound, jnp.inf),
            size=count,
            level=jnp.where(unsettled, level, now.level),
            priority=jnp.where(unsettled, priority, now.priority),
            counting_budget=now.counting_budget - 1,
        )
        return now, helps & (now.counting_budget >= 1)

    earned = _SOLVING_COST * width / len(now.lower_bound)
    now = now._replace(counting_budget=now.counting_budget + earned)
    due = (span > 0) & (now.counting_budget >= 1)
    return lax.while_loop(lambda carry: carry[1], count_again, (now, due))[0]
