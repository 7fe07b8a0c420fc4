"""Two ways to find a stage's best column: by sorting them all, and by branch and bound."""

import abc
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdeim.core.blocks import block_length, sizes
from jaxdeim.core.sharding import max_across, sum_across
from jaxdeim.factor.algorithm import Objective
from jaxdeim.factor.pruned.bounds import Bounds, Stage, first_bounds, next_window, tightened
from jaxdeim.factor.pruned.choice import Choice, Residuals
from jaxdeim.factor.pruned.cuts import Window, improve
from jaxdeim.factor.pruned.levels import Scale
from jaxdeim.factor.pruned.summary import ColumnSummary
from jaxdeim.factor.queues import Queue
from jaxdeim.factor.stacks import PatchStack


class _Search(NamedTuple):
    best: Choice
    start: jax.Array  # of the next window of columns to solve
    bounds: Bounds | None = None


@dataclass(frozen=True)
class Scorer(abc.ABC):
    """Chooses a column for any gamma, from a summary of the patches."""

    stack: PatchStack
    residuals: Residuals
    summary: ColumnSummary
    active: Queue
    scale: Scale

    def s_max(self) -> jax.Array:
        """S_max, the most patches that any column can serve."""
        return max_across(self.summary.usable.max(), self.stack.axes)

    def choose(self, objective: Objective, best: Choice) -> Choice:
        """The better of `best` and the optimum over every device's columns."""
        found = self._choose_on_this_device(objective, best)
        return _best_across(found, self.stack.axes) if self.stack.axes else found

    @abc.abstractmethod
    def _choose_on_this_device(self, objective: Objective, best: Choice) -> Choice: ...

    def _window(self, start: jax.Array, width: int) -> Window:
        # Adjacent columns are read together, and on smooth patches they are alike.
        return Window(*self.stack.load_columns(start, width), self.stack.first_column() + start)


class SortingScorer(Scorer):
    """Sorts every column, a window at a time."""

    def _choose_on_this_device(self, objective: Objective, best: Choice) -> Choice:
        K, _, n = self.stack.shape
        width = self.stack.window_width(block_length(sizes().sort, K, n))

        def sort_next(search: _Search) -> _Search:
            start = jnp.minimum(search.start, n - width)
            window = self._window(start, width)
            best = improve(
                search.best, self.residuals, self.active, window, objective, width, False
            )
            return _Search(best, start + width)

        return self.stack.loop(lambda x: x.start < n, sort_next, _Search(best, jnp.int32(0))).best


class BoundingScorer(Scorer):
    """Solves the window that seems best, which raises the bar for the rest, until none can win."""

    def _choose_on_this_device(self, objective: Objective, best: Choice) -> Choice:
        (K, _, n), first = self.stack.shape, self.stack.first_column()
        widest = block_length(sizes().candidates, K, n)
        width = self.stack.window_width(min(max(-(-n // sizes().windows), widest // 8), widest))
        stage = Stage(self.summary, self.active, objective, self.scale, first)

        def solve_next(search: _Search) -> _Search:
            window = self._window(search.start, width)
            best = improve(search.best, self.residuals, self.active, window, objective, width, True)
            bounds = tightened(search.bounds, best, search.start, stage, width)
            return _Search(best, next_window(bounds, best, first, width, n), bounds)

        bounds = first_bounds(stage, best, self.stack.axes)
        search = _Search(best, next_window(bounds, best, first, width, n), bounds)
        return self.stack.loop(lambda x: x.start >= 0, solve_next, search).best


def _best_across(found: Choice, axes: tuple[str, ...]) -> Choice:
    """In one exchange, since each one waits for every device."""
    real = found.loss.dtype
    # The floats travel as integers of their own width, so that all four fit one array.
    integer = f"int{8 * real.itemsize}"
    floats = lax.bitcast_convert_type(jnp.stack([found.loss, found.ratio]), integer)
    parts = floats, jnp.stack([found.column, found.size])
    table = lax.all_gather(jnp.concatenate([x.astype(integer) for x in parts]), axes)
    losses, ratios = lax.bitcast_convert_type(table[:, :2], real).T
    columns, counts = table[:, 2:].astype(jnp.int32).T
    winner = jnp.argmin(jnp.where(losses == losses.min(), columns, jnp.iinfo(jnp.int32).max))
    members = found.members & (winner.astype(jnp.int32) == lax.axis_index(axes))
    members = sum_across(members.astype(jnp.int32), axes) > 0
    return Choice(losses[winner], columns[winner], counts[winner], ratios[winner], members)
