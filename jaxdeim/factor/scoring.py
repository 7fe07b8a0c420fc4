"""Finding a stage's best column: sort them all, or solve only those that can win."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdeim.core.blocks import block_length, sizes
from jaxdeim.factor.objective import (
    Choice,
    Objective,
    Residuals,
    cuts_by_bucketing,
    cuts_by_sorting,
    improve,
    ratios,
)
from jaxdeim.factor.sources import Source, max_across, sum_across
from jaxdeim.factor.tally import Tally, count, lower_bounds
from jaxdeim.linalg.indexing import any_true


class Survey(NamedTuple):
    """The active patches as they were last counted."""

    tally: Tally
    state: Residuals


@dataclass(frozen=True)
class Scorer:
    """Surveys the patches once a stage, then chooses a column for any gamma."""

    source: Source
    prune: bool
    span: jax.Array  # how far below 1 the histograms resolve ratios; 0 keeps no histograms

    def survey(self, last: Survey, rows: jax.Array, active: jax.Array, moved: jax.Array) -> Survey:
        """Bring the survey up to date with the patches that `moved` and now have these `rows`."""
        # Take out the patches that moved, unless counting the others again is less work.
        binned = self.span > 0
        recount = ~binned | (moved.sum() > (active & ~moved).sum())
        leaving, entering = moved & ~recount, active & (moved | recount)
        # A loop of at most one turn, because a branch would copy the histogram either way.
        _, histogram = self.source.loop(
            lambda carry: carry[0],
            lambda carry: (jnp.bool_(False), _zero(carry[1])),
            (recount & binned, last.tally.histogram),
        )
        counts = jnp.where(recount, 0, last.tally.counts)
        tally = Tally(counts, jnp.ones_like(last.tally.lowest), histogram, last.tally.scratch)

        # Both directions run the same compiled code, so that the counts cannot drift.
        def update(carry: Any) -> Any:
            sign, peak, tally = carry
            state = Residuals(jnp.where(sign < 0, last.state.rows, rows), last.state.floor, peak)
            patches = jnp.where(sign < 0, leaving, entering)
            return sign + 2, *count(self.source, tally, state, patches, sign, self.span)

        start = jnp.where(recount, jnp.int32(1), jnp.int32(-1)), last.state.peak, tally
        _, peak, tally = self.source.loop(lambda carry: carry[0] <= 1, update, start)
        return Survey(tally, Residuals(rows, last.state.floor, jnp.where(active, peak, 0)))

    def most(self, survey: Survey) -> jax.Array:
        """S, the most patches that any column can serve."""
        return max_across(survey.tally.counts.sum(0, dtype=jnp.int32).max(), self.source.axes)

    def choose(self, survey: Survey, objective: Objective, best: Choice) -> Choice:
        """The better of `best` and the optimum over every device's columns."""
        found = (self._prune if self.prune else self._sort_all)(survey, objective, best)
        axes = self.source.axes
        if not axes:
            return found
        losses, columns = lax.all_gather((found.loss, found.column), axes)
        winner = jnp.argmin(jnp.where(losses == losses.min(), columns, jnp.iinfo(jnp.int32).max))
        mine = winner == lax.axis_index(axes)

        def share(x: jax.Array) -> jax.Array:
            wide = x.astype(jnp.int32) if x.dtype == bool else x
            return sum_across(jnp.where(mine, wide, 0), axes).astype(x.dtype)

        return jax.tree.map(share, found)

    def _sort_all(self, survey: Survey, objective: Objective, best: Choice) -> Choice:
        K, _, n = self.source.shape
        width = block_length(sizes().sort, K, n)

        def sort_block(carry: tuple[jax.Array, Choice]) -> tuple[jax.Array, Choice]:
            start, best = carry
            columns = jnp.minimum(start + jnp.arange(width, dtype=jnp.int32), n - 1)
            return start + width, self._visit(best, columns, survey, objective, cuts_by_sorting)

        return self.source.loop(lambda carry: carry[0] < n, sort_block, (jnp.int32(0), best))[1]

    def _prune(self, survey: Survey, objective: Objective, best: Choice) -> Choice:
        K, _, n = self.source.shape
        width = block_length(sizes().candidates, K, min(n, 64))
        everything = self.source.first_column() + jnp.arange(n, dtype=jnp.int32)

        def pending(carry: tuple[jax.Array, Choice]) -> jax.Array:
            bounds, best = carry
            return best.loses_to(bounds, everything)

        def solve_likeliest(carry: tuple[jax.Array, Choice]) -> tuple[jax.Array, Choice]:
            bounds, best = carry
            # Only the order of visits depends on this cast, which top_k needs to be fast.
            promise = jnp.where(pending(carry), -bounds.astype(jnp.float32), -jnp.inf)
            columns = lax.top_k(promise, width)[1]
            best = self._visit(best, columns, survey, objective, cuts_by_bucketing)
            return bounds.at[columns].set(jnp.inf), best

        start = lower_bounds(survey.tally, objective, self.span), best
        return self.source.loop(lambda carry: any_true(pending(carry)), solve_likeliest, start)[1]

    def _visit(
        self, best: Choice, columns: jax.Array, survey: Survey, objective: Objective, cuts: Any
    ) -> Choice:
        block = self.source.columns(columns, survey.state.peak > 0)
        columns = columns + self.source.first_column()
        return _improve(best, survey.state, block, columns, objective, cuts)


@functools.partial(jax.jit, static_argnums=5)
def _improve(
    best: Choice, state: Residuals, block: jax.Array, columns: jax.Array, goal: Objective, cuts: Any
) -> Choice:
    return improve(best, ratios(state, block), columns, goal, cuts)


@functools.partial(jax.jit, donate_argnums=0)
def _zero(histogram: jax.Array) -> jax.Array:
    return histogram * 0
