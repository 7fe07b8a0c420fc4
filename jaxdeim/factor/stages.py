"""The stage loop of SimPQR: survey, choose, reflect."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core.blocks import block_length, sizes
from jaxdeim.core.status import Status, first_failure
from jaxdeim.factor.objective import Choice, Objective, Residuals
from jaxdeim.factor.scoring import Scorer, Survey
from jaxdeim.factor.sources import Source, max_across, sum_across
from jaxdeim.factor.tally import empty_tally
from jaxdeim.linalg.householder import reflect
from jaxdeim.linalg.indexing import any_true
from jaxdeim.linalg.products import small_matmul, ulp

DEFAULT_EPS = 1e-4  # of a patch's mean squared column norm


class Settings(NamedTuple):
    """The traced parameters of a factorization."""

    gamma: jax.Array
    eps: jax.Array
    relative: jax.Array  # whether eps is a share of each patch's mean squared column norm


class Pivoting(NamedTuple):
    """What the stages decide."""

    pivots: jax.Array  # (K, r)
    stages: jax.Array  # (K, r)
    ranks: jax.Array  # (K,) non-zero rows of each patch
    status: jax.Array
    interval: jax.Array  # (2,) the gammas with this outcome, if they were tracked


class _Progress(NamedTuple):
    rows: jax.Array  # as in `Residuals`
    taken: jax.Array  # (K,) pivots so far
    pivots: jax.Array
    stages: jax.Array
    stage: jax.Array
    active: jax.Array  # (K,) may still take a pivot
    moved: jax.Array  # (K,) changed since the last survey


def choose_pivots(source: Source, settings: Settings, method: str, track: bool) -> Pivoting:
    """Run every stage. With `track`, also find the interval of gamma that gives this outcome."""
    K, r, _ = source.shape
    energies = sum_across(source.row_energies(), source.axes)
    energy, ranks = energies.sum(1), (energies > 0).sum(1, dtype=jnp.int32)
    gamma, eps = settings.gamma, settings.eps
    status = first_failure(
        (any_true(~jnp.isfinite(energy)), Status.NOT_FINITE),
        (~(jnp.isfinite(gamma) & (gamma > 0)), Status.BAD_GAMMA),
        (~(jnp.isfinite(eps) & (eps >= 0)), Status.BAD_EPS),
    )
    mean = energy / jnp.maximum(_unpadded_length(source), 1).astype(energy.dtype)
    # A used pivot keeps a residual of round-off, which must count as zero whatever eps is.
    round_off = (2 * r * ulp(energy)) ** 2 * energy
    floor = jnp.maximum(jnp.where(settings.relative, eps * mean, eps), round_off)

    identity = jnp.broadcast_to(jnp.eye(r, dtype=source.dtype), (K, r, r))
    unset = jnp.full((K, r), -1, jnp.int32)
    active = (ranks > 0) & (status == Status.OK)
    start = _Progress(identity, jnp.zeros(K, jnp.int32), unset, unset, jnp.int32(0), active, active)
    survey = Survey(empty_tally(source, floor.dtype), Residuals(identity, floor, 0 * floor))
    widest = np.array([0.5 / K, largest_gamma(gamma)], gamma.dtype)
    gamma = jnp.clip(gamma, *widest)
    prune = method == "pruned"
    # Only ratios within 1 / gamma of 1 can win, and up to gamma = 1/K only the set of all patches.
    span = jnp.where(gamma * K > 1 + 2 * ulp(gamma), jnp.minimum(1 / gamma, 1), 0)
    scorer = Scorer(source, prune, jnp.where(prune, jnp.where(track, 1, span), 0))

    def stage(carry: Any) -> Any:
        now, survey, interval = carry
        survey = scorer.survey(survey, now.rows, now.active, now.moved)
        objective = Objective(scorer.most(survey), gamma)
        choice = scorer.choose(survey, objective, Choice.none(K, gamma.dtype))
        if track:
            interval = _narrow(scorer, survey, objective.most, choice, interval)
        column = source.collect(lambda j: source.columns(j, choice.members), choice.column[None])
        return _advance(now, choice, column, survey.state.peak > 0, ranks), survey, interval

    first = start, survey, jnp.asarray(widest)
    end, _, interval = source.loop(lambda carry: any_true(carry[0].active), stage, first)
    interval = jnp.where(interval == widest, np.array([0, np.inf], gamma.dtype), interval)
    outcome = first_failure(
        (~any_true(end.taken > 0), Status.NOTHING_TO_SELECT),
        (any_true(end.taken < ranks), Status.SHORT_OF_RANK),
    )
    status = jnp.where(status == Status.OK, outcome, status)
    return Pivoting(end.pivots, end.stages, ranks, status, interval)


def largest_gamma(like: Any) -> float:
    """Beyond this gamma only the ratio 1 can win, so nothing changes any more."""
    return 1 / ulp(like)


def _unpadded_length(source: Source) -> jax.Array:
    """n without trailing zero columns, so that padding leaves the default eps as it is."""
    K, _, n = source.shape
    width = block_length(sizes().candidates, K, n)

    def look_back(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        columns = jnp.maximum(carry[0] - 1 - jnp.arange(width, dtype=jnp.int32), 0)
        used = (source.columns(columns, jnp.ones(K, bool)) != 0).any((0, 1))
        return carry[0] - width, jnp.where(used, columns + 1, 0).max()

    start = jnp.int32(n), jnp.int32(0)
    _, length = source.loop(lambda carry: (carry[0] > 0) & (carry[1] == 0), look_back, start)
    return max_across(jnp.where(length > 0, source.first_column() + length, 0), source.axes)


@jax.jit
def _advance(
    now: _Progress, choice: Choice, column: jax.Array, usable: jax.Array, ranks: jax.Array
) -> _Progress:
    """Reflect the patches in S*, and record their pivot."""
    members, rows = choice.members, now.rows
    rows = jax.vmap(reflect)(rows, small_matmul(rows, column)[..., 0], now.taken, members)
    index = jnp.arange(rows.shape[1], dtype=jnp.int32)
    slot = members[:, None] & (index[None] == now.taken[:, None])
    taken = now.taken + members.astype(jnp.int32)
    return _Progress(
        rows=jnp.where(slot[..., None], 0, rows),
        taken=taken,
        pivots=jnp.where(slot, choice.column, now.pivots),
        stages=jnp.where(slot, now.stage, now.stages),
        stage=now.stage + 1,
        active=usable & (taken < ranks) & (choice.column >= 0),
        moved=members,
    )


def _narrow(
    scorer: Scorer, survey: Survey, most: jax.Array, choice: Choice, interval: jax.Array
) -> jax.Array:
    """Shrink `interval` to the gammas at which `choice` wins this stage.

    Each choice is a line in gamma. Score at an end of the interval; if a rival wins there, move
    that end to where its line crosses ours, and score again.
    """

    def tighten(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        side, interval = carry
        outward = (2 * side - 1).astype(interval.dtype)
        objective = Objective(most, interval[side])
        ours = choice._replace(loss=objective.loss(choice.size, choice.ratio))
        rival = scorer.choose(survey, objective, ours)
        gain = rival.ratio - choice.ratio
        crossing = (choice.size - rival.size).astype(gain.dtype) / (most.astype(gain.dtype) * gain)
        beaten = (outward * gain > 0) & (outward * crossing < outward * interval[side])
        interval = interval.at[side].set(jnp.where(beaten, crossing, interval[side]))
        return side + (~beaten).astype(jnp.int32), interval

    # A choice that has every patch cannot lose below, nor one with the ratio 1 above.
    first, last = (choice.size == most).astype(jnp.int32), (choice.ratio < 1).astype(jnp.int32)
    return scorer.source.loop(lambda carry: carry[0] <= last, tighten, (first, interval))[1]
