"""What each column can still achieve in a stage, from counts alone.

A column's objective is the largest value of l / S_max + gamma * theta_(l), where theta_(l) is its
l-th largest ratio. To find it needs a sort, but to bound it needs only a count. Say S_max = 10 and
gamma = 1, and the best column so far has 1.5, from 7 patches with ratios of 0.8 and up.

    A rival can serve at most 10 patches, so to win it needs ratios of at least 1.5 - 1.0 = 0.5.
    Suppose that 8 of its ratios reach 0.5. Then it needs 1.5 - 0.8 = 0.7.
    Suppose that 4 reach 0.7. Then it needs 1.5 - 0.4 = 1.1, which no ratio has, and it is dropped.

All columns are counted at once, on a table of quantised ratios (`levels`). The code minimises
`Objective.loss`, so its bounds on a column are lower bounds.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdeim.core.sharding import max_across
from jaxdeim.core.types import Number
from jaxdeim.factor.algorithm import Objective, to_ratio
from jaxdeim.factor.pruned import levels
from jaxdeim.factor.pruned.choice import Choice
from jaxdeim.factor.pruned.summary import COUNTED_LEVELS, ColumnSummary
from jaxdeim.factor.queues import Queue
from jaxdeim.linalg.indexing import any_true
from jaxdeim.linalg.products import ulp

_SOLVING_COST = 256  # Solving a column costs about as much as counting this many.


class Stage(NamedTuple):
    """What stays the same while a column is chosen."""

    summary: ColumnSummary
    active: Queue
    objective: Objective
    scale: levels.Scale
    first_column: jax.Array | np.int32  # the index in the whole stack of this device's first


class Bounds(NamedTuple):
    """(N,) what each column may still achieve."""

    lower_bound: jax.Array  # of its loss; infinite once the column is solved or dropped
    size: jax.Array  # the most patches that it can serve and win
    level: jax.Array  # the level at which those were counted
    priority: jax.Array  # an estimate of its loss; the lowest is solved first
    upper_bound: jax.Array  # a scalar: a loss that some column of some device is known to reach
    counting_budget: jax.Array  # a scalar: passes of counting left before the next exact solve


class _Counting(NamedTuple):
    bounds: Bounds
    is_due: jax.Array  # whether another pass is likely to drop some columns


@functools.partial(jax.jit, static_argnums=2)
def first_bounds(stage: Stage, best: Choice, axes: tuple[str, ...]) -> Bounds:
    """From the summary's counts. Without levels, the bound is the loss of taking every patch."""
    summary, _, objective, (span, has_levels), _ = stage
    level, counting_budget = jnp.full_like(summary.usable, levels.LAST_USABLE), jnp.float32(2)

    def of_largest_sets() -> Bounds:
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
        return of_largest_sets()
    # Both are formed, since a branch would make a GPU wait, and gains nothing on a CPU.
    return jax.tree.map(functools.partial(jnp.where, has_levels), from_levels(), of_largest_sets())


def _needed_ratio(objective: Objective, size: jax.Array, loss: jax.Array) -> jax.Array:
    """A ratio below which `size` patches lose more than `loss`, however that is rounded."""
    origin, s_max = (objective.gamma > 1).astype(loss.dtype), objective.s_max.astype(loss.dtype)
    spare = loss - (objective.s_max - size).astype(loss.dtype) + 4 * ulp(loss) * (abs(loss) + s_max)
    return origin - spare / (objective.gamma * s_max)


def _pending(bounds: Bounds, best: Choice, first: jax.Array | np.int32) -> jax.Array:
    columns = jnp.arange(len(bounds.lower_bound), dtype=jnp.int32) + first
    return best.loses_to(bounds.lower_bound, columns)


@functools.partial(jax.jit, static_argnums=(3, 4))
def next_window(bounds: Bounds, best: Choice, first: jax.Array, width: int, n: int) -> jax.Array:
    """Where the next columns to solve start; -1 if none can win."""
    # An estimate needs only single precision, in which the search is quicker.
    priority = jnp.minimum(bounds.priority, 1e38).astype(jnp.float32)
    priority = jnp.where(_pending(bounds, best, first), priority, jnp.inf)
    lowest, index = priority.min(), jnp.arange(len(priority), dtype=jnp.int32)
    column = jnp.where(priority == lowest, index, len(index)).min()  # XLA's argmin is slower.
    start = jnp.minimum(column - column % width, n - width)
    return jnp.where(lowest < jnp.inf, start, -1)


@functools.partial(jax.jit, static_argnums=4)
def tightened(now: Bounds, best: Choice, solved: Number, stage: Stage, width: int) -> Bounds:
    """Strike out the columns just `solved`, and count the others again if that can help."""
    summary, active, objective, (span, has_levels), first = stage
    offsets = jnp.arange(len(now.lower_bound), dtype=jnp.int32) - solved
    is_solved = (offsets >= 0) & (offsets < width)
    now = now._replace(lower_bound=jnp.where(is_solved, jnp.inf, now.lower_bound))
    if summary.quantised is None:
        return now
    table, target = summary.quantised.table, jnp.minimum(best.loss, now.upper_bound)

    def count_again(counting: _Counting) -> _Counting:
        now = counting.bounds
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
        return _Counting(now, helps & (now.counting_budget >= 1))

    earned = _SOLVING_COST * width / len(now.lower_bound)
    now = now._replace(counting_budget=now.counting_budget + earned)
    due = has_levels & (now.counting_budget >= 1)
    return lax.while_loop(lambda x: x.is_due, count_again, _Counting(now, due)).bounds
