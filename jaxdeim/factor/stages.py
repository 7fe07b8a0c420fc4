"""The stage loop of SimPQR (Otto and Rowley, section 3.1): summarise, choose, reflect."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdeim.core.blocks import block_length, sizes
from jaxdeim.core.sharding import max_across, sum_across
from jaxdeim.core.status import Status, first_failure
from jaxdeim.core.types import Array
from jaxdeim.factor.objective import Choice, Objective, Residuals
from jaxdeim.factor.queues import Queue, fold_queue, set_live
from jaxdeim.factor.scoring import Scorer
from jaxdeim.factor.stacks import PatchStack
from jaxdeim.factor.summary import ColumnSummary, PatchOrder, empty_summary, update
from jaxdeim.linalg.householder import qr, reflect
from jaxdeim.linalg.indexing import any_true, take
from jaxdeim.linalg.products import adjoint, small_matmul, ulp

DEFAULT_EPS = 1e-4  # of a patch's mean squared column norm


class Settings(NamedTuple):
    """The traced parameters of a factorization."""

    gamma: jax.Array
    eps: jax.Array
    relative: jax.Array  # whether eps is a share of each patch's mean squared column norm


class Pivots(NamedTuple):
    """(K, r) the pivots so far, with -1 for those to come."""

    pivots: jax.Array
    stages: jax.Array
    uppers: Any  # the gamma up to which all stages so far hold; None if it is not tracked


class Pivoting(NamedTuple):
    """What the stages decide."""

    record: Pivots
    ranks: jax.Array  # (K,) non-zero rows of each patch
    status: jax.Array
    interval: jax.Array  # (2,) the gammas with this outcome, if they were tracked


class _Progress(NamedTuple):
    record: Pivots
    taken: jax.Array  # (K,) pivots so far
    stage: jax.Array
    patch_order: PatchOrder


def choose_pivots(
    stack: PatchStack, settings: Settings, method: str, track: bool, known: Pivots | None
) -> Pivoting:
    """Run every stage after those that are `known`.

    With `track`, also find the interval of gamma that gives this outcome; after known stages, only
    its upper end. The `method` "whole" keeps no levels, and serves only gamma <= 1/K.
    """
    K, r, _ = stack.shape
    ranks, floor, status = _checked(stack.row_energies(), _unpadded_length(stack), settings)
    widest = np.array([0.5 / K, largest_gamma(floor)], floor.dtype)
    gamma, interval = jnp.clip(settings.gamma, *widest), jnp.asarray(widest)
    # Only ratios within 1 / gamma of 1 can win, and up to gamma = 1/K only the set of all patches.
    span = jnp.where(needs_levels(gamma, K), jnp.minimum(1 / gamma, 1), 0)
    span = jnp.where(method == "pruned", jnp.where(track, 1, span), 0)
    scorer = Scorer(stack, method != "sort", span)

    rows = jnp.broadcast_to(jnp.eye(r, dtype=stack.dtype), (K, r, r))
    unset = jnp.full((K, r), -1, jnp.int32)
    record, taken, stage = Pivots(unset, unset, None), jnp.zeros(K, jnp.int32), jnp.int32(0)
    if known is not None:
        record, done = known, known.pivots >= 0
        taken, stage = done.sum(1, dtype=jnp.int32), known.stages.max() + 1
        rows = jnp.where(done[..., None], 0, adjoint(jax.vmap(qr)(stack.collect(known.pivots))[0]))
        interval = jnp.stack([gamma, jnp.where(done, known.uppers, widest[1]).min()])
    active = (taken < ranks) & (status == Status.OK)
    start = _Progress(record, taken, stage, PatchOrder.of(active, active))
    summary = empty_summary(stack, Residuals(rows, floor, 0 * floor), method == "pruned")

    def one_stage(carry: PyTree) -> PyTree:
        now, summary, interval = carry
        summary = update(stack, summary, now.patch_order, span)
        objective = Objective(scorer.most(summary), gamma)
        choice = scorer.choose(
            summary, now.patch_order.active, objective, Choice.none(K, gamma.dtype)
        )
        if track:
            interval = _narrow(scorer, summary, now.patch_order.active, objective, choice, interval)
        column = choice.column - stack.first_column()
        at = jnp.clip(column, 0, stack.shape[2] - 1)
        holder = *stack.holding(at, 1), at == column
        now, state = _advance(now, summary.state, choice, holder, ranks, interval)
        return now, summary._replace(state=state), interval

    def unfinished(carry: PyTree) -> jax.Array:
        return carry[0].patch_order.active.start < carry[0].patch_order.active.stop

    end, _, interval = stack.loop(unfinished, one_stage, (start, summary, interval))
    interval = jnp.where(interval == widest, np.array([0, np.inf], gamma.dtype), interval)
    outcome = first_failure(
        (~any_true(end.taken > 0), Status.NOTHING_TO_SELECT),
        (any_true(end.taken < ranks), Status.SHORT_OF_RANK),
    )
    return Pivoting(end.record, ranks, jnp.where(status == Status.OK, outcome, status), interval)


def needs_levels(gamma: jax.Array, K: int) -> jax.Array:
    """Whether a set that leaves out a usable patch can win."""
    return gamma * K > 1 + 2 * ulp(gamma)


def largest_gamma(like: Array) -> float:
    """Beyond this gamma only the ratio 1 can win, so nothing changes any more."""
    return 1 / ulp(like)


@jax.jit
def _checked(energies: jax.Array, n: jax.Array, settings: Settings) -> tuple[jax.Array, ...]:
    """Each patch's rank and floor, from the (K, r) squared norms of the rows; and the status."""
    (gamma, eps, relative), energy = settings, energies.sum(1)
    status = first_failure(
        (any_true(~jnp.isfinite(energy)), Status.NOT_FINITE),
        (~(jnp.isfinite(gamma) & (gamma > 0)), Status.BAD_GAMMA),
        (~(jnp.isfinite(eps) & (eps >= 0)), Status.BAD_EPS),
    )
    mean = energy / jnp.maximum(n, 1).astype(energy.dtype)
    # A used pivot keeps a residual of round-off, which must count as zero whatever eps is.
    round_off = (2 * energies.shape[1] * ulp(energy)) ** 2 * energy
    floor = jnp.maximum(jnp.where(relative, eps * mean, eps), round_off)
    return (energies > 0).sum(1, dtype=jnp.int32), floor, status


def _unpadded_length(stack: PatchStack) -> jax.Array:
    """n without trailing zero columns, so that padding leaves the default eps as it is."""
    K, _, n = stack.shape
    width = block_length(sizes().candidates // 8, K, n)

    def look_back(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        start = jnp.maximum(carry[0] - width, 0)
        holder, at = stack.holding(start, width)
        used = (holder.part(jnp.arange(K, dtype=jnp.int32), at, width) != 0).any((0, 1))
        return start, jnp.where(used, start + 1 + jnp.arange(width, dtype=jnp.int32), 0).max()

    start = jnp.int32(n), jnp.int32(0)
    _, length = stack.loop(lambda carry: (carry[0] > 0) & (carry[1] == 0), look_back, start)
    return max_across(jnp.where(length > 0, stack.first_column() + length, 0), stack.axes)


@jax.jit
def _advance(
    now: _Progress, state: Residuals, choice: Choice, holder: PyTree, ranks: Array, interval: Array
) -> tuple[_Progress, Residuals]:
    """Reflect the patches in S*, and record their pivot."""
    (stack, at, mine), (K, r, _) = holder, state.rows.shape
    taken = now.taken + choice.members.astype(jnp.int32)
    active = (state.peak > 0) & (taken < ranks) & (choice.column >= 0)
    patch_order = PatchOrder.of(active, choice.members)
    entries = Pivots(choice.column, now.stage, None if now.record.uppers is None else interval[1])

    def block(carry: PyTree, indices: jax.Array, live: jax.Array) -> PyTree:
        rows, done = take(carry[0], indices), take(now.taken, indices)
        column = sum_across(jnp.where(mine, stack.part(indices, at, 1), 0), stack.axes)
        rows = jax.vmap(reflect)(rows, small_matmul(rows, column)[..., 0], done, live)
        rows = jnp.where(
            (jnp.arange(r, dtype=jnp.int32)[None] == done[:, None])[..., None], 0, rows
        )
        slots = jnp.where(live, indices, K), done
        record = jax.tree.map(lambda x, new: x.at[slots].set(new, mode="drop"), carry[1], entries)
        return set_live(carry[0], indices, live, rows), record

    moved = Queue(patch_order.active.order, 0, patch_order.moved)
    length = block_length(sizes().solved, r * r, K)
    rows, record = fold_queue(block, (state.rows, now.record), moved, length)
    state = Residuals(rows, state.floor, jnp.where(active, state.peak, 0))
    return _Progress(record, taken, now.stage + 1, patch_order), state


def _narrow(
    scorer: Scorer,
    summary: ColumnSummary,
    active: Queue,
    goal: Objective,
    choice: Choice,
    interval: jax.Array,
) -> jax.Array:
    """Shrink `interval` to the gammas at which `choice` wins this stage.

    Each choice is a line in gamma. Score at an end of the interval; if a rival wins there, move
    that end to where its line crosses ours, and score again.
    """
    most = goal.most

    def tighten(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        side, interval = carry
        outward = (2 * side - 1).astype(interval.dtype)
        objective = Objective(most, interval[side])
        ours = choice._replace(loss=objective.loss(choice.size, choice.ratio))
        rival = scorer.choose(summary, active, objective, ours)
        gain = rival.ratio - choice.ratio
        crossing = (choice.size - rival.size).astype(gain.dtype) / (most.astype(gain.dtype) * gain)
        # A rival of our own size is our own line, rounded another way.
        beaten = (
            (outward * gain > 0) & (crossing > 0) & (outward * crossing < outward * interval[side])
        )
        interval = interval.at[side].set(jnp.where(beaten, crossing, interval[side]))
        return side + (~beaten).astype(jnp.int32), interval

    # A choice that has every patch cannot lose below, nor one with the ratio 1 above.
    first = ((choice.size == most) | (interval[0] >= goal.gamma)).astype(jnp.int32)
    last = (choice.ratio < 1).astype(jnp.int32)
    return scorer.stack.loop(lambda carry: carry[0] <= last, tighten, (first, interval))[1]
