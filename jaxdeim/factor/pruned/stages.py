"""The stage loop of the accelerator: update the summary, choose a column, and reflect."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdeim.core.blocks import block_length, sizes
from jaxdeim.core.sharding import max_across, sum_across
from jaxdeim.core.status import Status
from jaxdeim.core.types import Array, Number
from jaxdeim.factor.algorithm import (
    Objective,
    Pivoting,
    Settings,
    final_status,
    gamma_limits,
    ranks_and_thresholds,
)
from jaxdeim.factor.pruned import downdating
from jaxdeim.factor.pruned.choice import Choice, Residuals
from jaxdeim.factor.pruned.levels import Scale, needs_levels
from jaxdeim.factor.pruned.scoring import Scorer
from jaxdeim.factor.pruned.summary import ColumnSummary, PatchOrder, empty_summary, update
from jaxdeim.factor.queues import Queue, fold_queue, set_live
from jaxdeim.factor.stacks import Dense, PatchStack
from jaxdeim.linalg.householder import qr, reflect
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import adjoint, small_matmul


class Pivots(NamedTuple):
    """(K, r) the pivots so far, with -1 for those to come."""

    pivots: jax.Array
    stages: jax.Array
    upper_gammas: Any  # the gamma up to which all stages so far hold; None if it is not tracked


class _Progress(NamedTuple):
    record: Pivots
    taken: jax.Array  # (K,) pivots so far
    stage: jax.Array
    patch_order: PatchOrder
    residuals: Residuals
    newest: jax.Array  # (K, r) the row of Q^H that each patch filled last
    column: jax.Array  # the last pivot, counted from this device's first column


class _Loop(NamedTuple):
    progress: _Progress
    norms: downdating.Norms | None  # of patches of high rank
    summary: ColumnSummary
    interval: jax.Array  # (2,) the gammas that give the stages so far


class Plan(NamedTuple):
    """How the stages are run. It is fixed when they are compiled."""

    scorer: type[Scorer]
    keeps_levels: bool  # Without them, a `BoundingScorer` serves only gamma <= 1/K.
    finds_interval: bool


def choose_pivots(
    stack: PatchStack, settings: Settings, plan: Plan, known: Pivots | None
) -> tuple[Pivoting, jax.Array, jax.Array | None]:
    """Run every stage after those that are `known`. Also gives the interval and `upper_gammas`.

    If the plan finds it, the interval holds the gammas that give this outcome. After known stages,
    only its upper end is found.
    """
    K, r, _ = stack.shape
    ranks, eps, status = _ranks_and_thresholds(
        stack.row_energies(), _unpadded_length(stack), settings
    )
    widest = np.array(gamma_limits(K, eps), eps.dtype)
    gamma, interval = jnp.clip(settings.gamma, *widest), jnp.asarray(widest)
    if plan.finds_interval:  # The ends of the interval are scored too, wherever they lie.
        scale = Scale(jnp.ones_like(gamma), jnp.bool_(plan.keeps_levels))
    else:
        scale = Scale(
            jnp.minimum(1 / gamma, 1), jnp.asarray(needs_levels(gamma, K) & plan.keeps_levels)
        )

    start = _resumed(stack, known, eps, jnp.where(status == Status.OK, ranks, 0))
    if known is not None:
        upper_gammas = jnp.where(known.pivots >= 0, known.upper_gammas, widest[1])
        interval = jnp.stack([gamma, upper_gammas.min()])
    norms = None
    # Resuming forms the norms anew, and the gamma path needs the very same bits each time.
    if isinstance(stack, Dense) and r >= downdating.LOWEST_RANK and not plan.finds_interval:
        norms = downdating.Norms.unknown(stack)
    summary = empty_summary(stack if norms is None else Dense(norms.table), plan.keeps_levels)

    def one_stage(loop: _Loop) -> _Loop:
        now, norms, summary, interval = loop
        scored, residuals, (active, moved_end) = stack, now.residuals, now.patch_order
        if norms is not None:
            assert isinstance(stack, Dense)
            moved = active._replace(stop=moved_end)
            norms = downdating.downdated(norms, stack, moved, residuals, now.newest, now.column)
            scored, residuals = norms.as_patches(stack, residuals)
        summary, residuals = update(scored, summary, residuals, now.patch_order, scale)
        scorer = plan.scorer(scored, residuals, summary, active, scale)
        objective = Objective(scorer.s_max(), gamma)
        choice = scorer.choose(objective, Choice.none(K, gamma.dtype))
        if plan.finds_interval:
            interval = _narrow(scorer, objective, choice, interval)
        column = choice.column - stack.first_column()
        at = jnp.clip(column, 0, stack.shape[2] - 1)
        now = now._replace(
            residuals=now.residuals._replace(largest=residuals.largest), column=column
        )
        now = _advance(
            now, choice, _Pivot(*stack.load_columns(at, 1), at == column), ranks, interval
        )
        return _Loop(now, norms, summary, interval)

    def is_unfinished(loop: _Loop) -> jax.Array:
        active = loop.progress.patch_order.active
        return jnp.less(active.start, active.stop)

    end = stack.loop(is_unfinished, one_stage, _Loop(start, norms, summary, interval))
    interval = jnp.where(end.interval == widest, np.array([0, np.inf], gamma.dtype), end.interval)
    pivots, stages, upper_gammas = end.progress.record
    status = final_status(status, end.progress.taken, ranks)
    return Pivoting(pivots, stages, ranks, status), interval, upper_gammas


def _resumed(
    stack: PatchStack, known: Pivots | None, eps: jax.Array, wanted: jax.Array
) -> _Progress:
    """The progress after the `known` pivots, toward the (K,) numbers that are `wanted`."""
    K, r, _ = stack.shape
    rows = jnp.broadcast_to(jnp.eye(r, dtype=stack.dtype), (K, r, r))
    unset = jnp.full((K, r), -1, jnp.int32)
    record, taken, stage = Pivots(unset, unset, None), jnp.zeros(K, jnp.int32), jnp.int32(0)
    if known is not None:
        record, done = known, known.pivots >= 0
        taken, stage = done.sum(1, dtype=jnp.int32), known.stages.max() + 1
        q = jax.vmap(qr)(stack.gather_columns(known.pivots))[0]
        rows = jnp.where(done[..., None], 0, adjoint(q))
    # Every active patch counts as moved, so that the first stage reads it.
    order, residuals = PatchOrder.of(taken < wanted, taken < wanted), Residuals(rows, eps, 0 * eps)
    return _Progress(record, taken, stage, order, residuals, 0 * rows[:, 0], jnp.int32(-1))


_ranks_and_thresholds = jax.jit(ranks_and_thresholds)


def _unpadded_length(stack: PatchStack) -> jax.Array:
    """n without trailing zero columns, so that padding leaves the default eps as it is."""
    K, _, n = stack.shape
    width = stack.window_width(block_length(sizes().candidates // 8, K, n))

    def look_back(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        start = jnp.maximum(carry[0] - width, 0)
        source, at = stack.load_columns(start, width)
        used = (source.part(jnp.arange(K, dtype=jnp.int32), at, width) != 0).any((0, 1))
        return start, jnp.where(used, start + 1 + jnp.arange(width, dtype=jnp.int32), 0).max()

    start = jnp.int32(n), jnp.int32(0)
    _, length = stack.loop(lambda carry: (carry[0] > 0) & (carry[1] == 0), look_back, start)
    return max_across(jnp.where(length > 0, stack.first_column() + length, 0), stack.axes)


class _Pivot(NamedTuple):
    """Where the pivot column lies."""

    stack: PatchStack
    column: Number  # in that stack
    is_local: jax.Array  # whether this device has it


@jax.jit
def _advance(
    now: _Progress, choice: Choice, pivot: _Pivot, ranks: Array, interval: Array
) -> _Progress:
    """Reflect the patches in S*, and record their pivot."""
    (stack, at, is_local), residuals, (K, r) = pivot, now.residuals, now.newest.shape
    taken = now.taken + choice.members.astype(jnp.int32)
    active = (residuals.largest > 0) & (taken < ranks) & (choice.column >= 0)
    patch_order = PatchOrder.of(active, choice.members)
    entries = Pivots(
        choice.column, now.stage, None if now.record.upper_gammas is None else interval[1]
    )

    def block(carry: PyTree, indices: jax.Array, live: jax.Array) -> PyTree:
        all_rows, newest, record = carry
        rows, done = take(all_rows, indices), take(now.taken, indices)
        column = sum_across(jnp.where(is_local, stack.part(indices, at, 1), 0), stack.axes)
        rows = jax.vmap(reflect)(rows, small_matmul(rows, column)[..., 0], done, live)
        filled = (jnp.arange(r, dtype=jnp.int32)[None] == done[:, None])[..., None]
        if r >= downdating.LOWEST_RANK:
            newest = set_live(newest, indices, live, jnp.where(filled, rows, 0).sum(1))
        slots = jnp.where(live, indices, K), done
        record = jax.tree.map(lambda x, new: x.at[slots].set(new, mode="drop"), record, entries)
        return set_live(all_rows, indices, live, jnp.where(filled, 0, rows)), newest, record

    moved = Queue(patch_order.active.order, 0, patch_order.moved)
    length = block_length(sizes().solved, r * r, K)
    rows, newest, record = fold_queue(
        block, (residuals.rows, now.newest, now.record), moved, length
    )
    residuals = Residuals(rows, residuals.eps, jnp.where(active, residuals.largest, 0))
    return _Progress(record, taken, now.stage + 1, patch_order, residuals, newest, now.column)


class _Narrowing(NamedTuple):
    end: jax.Array  # the one that is being moved: 0 for the lower, and 1 for the upper
    interval: jax.Array


def _narrow(scorer: Scorer, at_gamma: Objective, choice: Choice, interval: jax.Array) -> jax.Array:
    """Shrink `interval` to the gammas at which `choice` wins this stage.

    Each choice is a line in gamma. Score at an end of the interval; if a rival wins there, move
    that end to where its line crosses ours, and score again.
    """
    s_max = at_gamma.s_max

    def tighten(search: _Narrowing) -> _Narrowing:
        end, interval = search
        outward = (2 * end - 1).astype(interval.dtype)
        objective = Objective(s_max, interval[end])
        ours = choice._replace(loss=objective.loss(choice.size, choice.ratio))
        rival = scorer.choose(objective, ours)
        gain = rival.ratio - choice.ratio
        crossing = (choice.size - rival.size).astype(gain.dtype) / (s_max.astype(gain.dtype) * gain)
        # A rival of our own size is our own line, rounded another way.
        is_inside = (crossing > 0) & (outward * crossing < outward * interval[end])
        beaten = (outward * gain > 0) & is_inside
        interval = interval.at[end].set(jnp.where(beaten, crossing, interval[end]))
        return _Narrowing(end + (~beaten).astype(jnp.int32), interval)

    # A choice that has every patch cannot lose below, nor one with the ratio 1 above.
    first = ((choice.size == s_max) | (interval[0] >= at_gamma.gamma)).astype(jnp.int32)
    last = (choice.ratio < 1).astype(jnp.int32)
    return scorer.stack.loop(lambda x: x.end <= last, tighten, _Narrowing(first, interval)).interval
