"""The stage loop of the accelerator: update the summary, choose a column, and reflect."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdeim.core.blocks import block_length, sizes
from jaxdeim.core.sharding import max_across, sum_across
from jaxdeim.core.status import Status
from jaxdeim.core.types import Array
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
from jaxdeim.factor.pruned.scoring import Scorer
from jaxdeim.factor.pruned.summary import PatchOrder, empty_summary, update
from jaxdeim.factor.queues import Queue, fold_queue, set_live
from jaxdeim.factor.stacks import Dense, PatchStack
from jaxdeim.linalg.householder import qr, reflect
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import adjoint, small_matmul, ulp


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
    state: Residuals
    newest: jax.Array  # (K, r) the row of Q^H that each patch filled last
    column: jax.Array  # the last pivot, counted from this device's first column


def choose_pivots(
    stack: Any, settings: Settings, method: str, track: bool, known: Pivots | None
) -> tuple[Pivoting, jax.Array, jax.Array | None]:
    """Run every stage after those that are `known`. Also gives the interval and `upper_gammas`.

    With `track`, the interval holds the gammas that give this outcome; after known stages, only
    its upper end is found. The `method` is "pruned"; or "sort", which solves every column; or
    "whole", which keeps no levels and so serves only gamma <= 1/K.
    """
    K, r, _ = stack.shape
    ranks, eps, status = _ranks_and_thresholds(
        stack.row_energies(), _unpadded_length(stack), settings
    )
    widest = np.array(gamma_limits(K, eps), eps.dtype)
    gamma, interval = jnp.clip(settings.gamma, *widest), jnp.asarray(widest)
    # Only ratios within 1 / gamma of 1 can win, and up to gamma = 1/K only the set of all patches.
    span = jnp.where(needs_levels(gamma, K), jnp.minimum(1 / gamma, 1), 0)
    span = jnp.where(method == "pruned", jnp.where(track, 1, span), 0)

    rows = jnp.broadcast_to(jnp.eye(r, dtype=stack.dtype), (K, r, r))
    unset = jnp.full((K, r), -1, jnp.int32)
    record, taken, stage = Pivots(unset, unset, None), jnp.zeros(K, jnp.int32), jnp.int32(0)
    if known is not None:
        record, done = known, known.pivots >= 0
        taken, stage = done.sum(1, dtype=jnp.int32), known.stages.max() + 1
        rows = jnp.where(
            done[..., None], 0, adjoint(jax.vmap(qr)(stack.gather_columns(known.pivots))[0])
        )
        interval = jnp.stack([gamma, jnp.where(done, known.upper_gammas, widest[1]).min()])
    active, state = (taken < ranks) & (status == Status.OK), Residuals(rows, eps, 0 * eps)
    order = PatchOrder.of(active, active)
    start = _Progress(record, taken, stage, order, state, 0 * rows[:, 0], jnp.int32(-1))
    # Resuming forms the norms anew, and the gamma path needs the very same bits each time.
    stored = isinstance(stack, Dense) and r >= downdating.LOWEST_RANK and not track
    norms = downdating.Norms.unknown(stack) if stored else None
    summary = empty_summary(stack if norms is None else Dense(norms.table), method == "pruned")

    def one_stage(carry: PyTree) -> PyTree:
        now, norms, summary, interval = carry
        scored, state, (active, moved_end) = stack, now.state, now.patch_order
        if norms is not None:
            moved = active._replace(stop=moved_end)
            norms = downdating.downdated(norms, stack, moved, state, now.newest, now.column)
            scored, state = norms.as_patches(stack, state)
        summary, state = update(scored, summary, state, now.patch_order, span)
        scorer = Scorer(scored, state, summary, active, method != "sort", span)
        objective = Objective(scorer.s_max(), gamma)
        choice = scorer.choose(objective, Choice.none(K, gamma.dtype))
        if track:
            interval = _narrow(scorer, objective, choice, interval)
        column = choice.column - stack.first_column()
        at = jnp.clip(column, 0, stack.shape[2] - 1)
        now = now._replace(state=now.state._replace(largest=state.largest), column=column)
        now = _advance(now, choice, (*stack.load_columns(at, 1), at == column), ranks, interval)
        return now, norms, summary, interval

    def unfinished(carry: PyTree) -> jax.Array:
        return carry[0].patch_order.active.start < carry[0].patch_order.active.stop

    end, _, _, interval = stack.loop(unfinished, one_stage, (start, norms, summary, interval))
    interval = jnp.where(interval == widest, np.array([0, np.inf], gamma.dtype), interval)
    pivots, stages, upper_gammas = end.record
    return (
        Pivoting(pivots, stages, ranks, final_status(status, end.taken, ranks)),
        interval,
        upper_gammas,
    )


def needs_levels(gamma: Array, K: int) -> Array:
    """Whether a set that leaves out a usable patch can win."""
    return gamma * K > 1 + 2 * ulp(gamma)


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


@jax.jit
def _advance(
    now: _Progress, choice: Choice, source: PyTree, ranks: Array, interval: Array
) -> _Progress:
    """Reflect the patches in S*, and record their pivot.

    `source` is a stack that has the column, its place there, and whether this device owns it.
    """
    (stack, at, is_local), state, (K, r) = source, now.state, now.newest.shape
    taken = now.taken + choice.members.astype(jnp.int32)
    active = (state.largest > 0) & (taken < ranks) & (choice.column >= 0)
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
    rows, newest, record = fold_queue(block, (state.rows, now.newest, now.record), moved, length)
    state = Residuals(rows, state.eps, jnp.where(active, state.largest, 0))
    return _Progress(record, taken, now.stage + 1, patch_order, state, newest, now.column)


def _narrow(scorer: Scorer, at_gamma: Objective, choice: Choice, interval: jax.Array) -> jax.Array:
    """Shrink `interval` to the gammas at which `choice` wins this stage.

    Each choice is a line in gamma. Score at an end of the interval; if a rival wins there, move
    that end to where its line crosses ours, and score again.
    """
    s_max = at_gamma.s_max

    def tighten(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        side, interval = carry
        outward = (2 * side - 1).astype(interval.dtype)
        objective = Objective(s_max, interval[side])
        ours = choice._replace(loss=objective.loss(choice.size, choice.ratio))
        rival = scorer.choose(objective, ours)
        gain = rival.ratio - choice.ratio
        crossing = (choice.size - rival.size).astype(gain.dtype) / (s_max.astype(gain.dtype) * gain)
        # A rival of our own size is our own line, rounded another way.
        is_inside = (crossing > 0) & (outward * crossing < outward * interval[side])
        beaten = (outward * gain > 0) & is_inside
        interval = interval.at[side].set(jnp.where(beaten, crossing, interval[side]))
        return side + (~beaten).astype(jnp.int32), interval

    # A choice that has every patch cannot lose below, nor one with the ratio 1 above.
    first = ((choice.size == s_max) | (interval[0] >= at_gamma.gamma)).astype(jnp.int32)
    last = (choice.ratio < 1).astype(jnp.int32)
    return scorer.stack.loop(lambda carry: carry[0] <= last, tighten, (first, interval))[1]
