"""SimPQR on one page (Otto and Rowley, section 3). This is `method="sort"`: it defines the answer.

Each of K patches has an r x n matrix A_k, which starts as its basis U_k^*. A stage picks a column
j* and a set S* of patches, and applies to each of those a Householder reflection that makes j* its
next pivot (section 3.1). With c_k(j) the squared residual of column j and C_k its largest value,
the pair maximises

    |S| / S_max + gamma * min over k in S of theta_k(j),    where theta_k(j) = sqrt(c_k(j) / C_k)

and S_max is the most patches that any column can serve. The best set of a given size has the
largest theta, so one sort of each column finds the optimum (section 3.2).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jaxdeim.core.status import Status, first_failure
from jaxdeim.linalg.householder import reflect
from jaxdeim.linalg.products import abs2, safe_divide, total, ulp

DEFAULT_EPS = 1e-4  # of a patch's mean squared column norm
TIE_ULPS = 4  # Ratios this close are tied: one formula compiled twice can differ in its last bits.


class Settings(NamedTuple):
    """The traced parameters of a factorization."""

    gamma: jax.Array
    eps: jax.Array
    relative: jax.Array  # whether eps is a share of each patch's mean squared column norm


class Pivoting(NamedTuple):
    """What the stages decide."""

    pivots: jax.Array  # (K, r) each patch's columns in order, and then -1
    stages: jax.Array  # (K, r) the stage at which each was taken, likewise
    ranks: jax.Array  # (K,) the non-zero rows of each patch
    status: jax.Array


def simultaneous_pivots(bases: jax.Array, settings: Settings) -> Pivoting:
    """The pivots of (K, r, n) real or complex patches. A zero row pads a patch of lower rank."""
    K, r, n = bases.shape
    row = jnp.arange(r, dtype=jnp.int32)[None]
    last_used = jnp.where((bases != 0).any((0, 1)), jnp.arange(1, n + 1, dtype=jnp.int32), 0).max()
    ranks, eps, status = ranks_and_thresholds(abs2(bases).sum(2), last_used, settings)
    gamma = jnp.clip(settings.gamma, *gamma_limits(K, eps))

    def stage(carry: PyTree) -> PyTree:
        A, pivots, stages, taken, number, _ = carry
        c = total(abs2(A[:, i]) for i in range(r))
        usable = (c > eps[:, None]) & ((taken < ranks) & (status == Status.OK))[:, None]
        theta = jnp.where(usable, to_ratio(c * safe_divide(1, c.max(1, keepdims=True))), 0)
        j, in_set = best_column(theta, gamma)

        # Every patch is reflected, and the mask makes that the identity outside S*.
        A = jax.vmap(reflect)(A, A[:, :, j], taken, in_set)
        filled = in_set[:, None] & (row == taken[:, None])
        A = jnp.where(filled[..., None], 0, A)  # That row belongs to R_k, and not to the residual.
        pivots, stages = jnp.where(filled, j, pivots), jnp.where(filled, number, stages)
        taken = taken + in_set.astype(jnp.int32)
        return A, pivots, stages, taken, number + 1, in_set.any() & (taken < ranks).any()

    unset = jnp.full((K, r), -1, jnp.int32)
    start = bases, unset, unset, jnp.zeros(K, jnp.int32), jnp.int32(0), jnp.bool_(True)
    _, pivots, stages, taken, _, _ = lax.while_loop(lambda carry: carry[-1], stage, start)
    return Pivoting(pivots, stages, ranks, final_status(status, taken, ranks))


def best_column(theta: jax.Array, gamma: jax.Array) -> tuple[jax.Array, jax.Array]:
    """j* and the (K,) mask of S*, from (K, n) ratios that are zero where a column is unusable."""
    theta = lax.optimization_barrier(theta)  # The sort and the mask must see the same bits.
    sizes, smallest = candidate_sets(theta)
    losses = Objective(sizes.max(), gamma).loss(sizes, smallest)
    # The first of equal losses is that of the lowest column, and there of the smallest set.
    # Each axis is searched in turn, since an index into all K n losses may not fit 32 bits.
    losses = lax.optimization_barrier(losses)
    j = lax.argmin(losses.min(1), 0, jnp.int32)
    place = lax.argmin(losses[j], 0, jnp.int32)
    return j, at_least(theta[:, j], smallest[j, place])


def candidate_sets(theta: jax.Array) -> tuple[jax.Array, jax.Array]:
    """(n, K) for each column, the sizes of its best sets, or zero, and their smallest ratios."""
    # Non-negative floats sort like their bit patterns, which XLA compares several times faster.
    bits = lax.bitcast_convert_type(theta.T, f"int{8 * theta.dtype.itemsize}")
    descending = lax.bitcast_convert_type(-lax.sort(-bits, is_stable=False), theta.dtype)
    sizes = jnp.arange(1, len(theta) + 1, dtype=jnp.int32)
    return jnp.where(descending > 0, sizes[None], 0), descending


class Objective(NamedTuple):
    """The objective of one stage."""

    s_max: jax.Array
    gamma: jax.Array

    def loss(self, size: jax.Array, theta: jax.Array) -> jax.Array:
        """-S_max times the objective, up to a constant. It is infinite for an empty set.

        The constant puts zero where the winners lie, so that single precision tells them apart:
        near theta = 1 for a large gamma, and near the size S_max for a small one.
        """
        origin = (self.gamma > 1).astype(theta.dtype)
        weight = self.gamma * self.s_max.astype(theta.dtype)
        loss = (self.s_max - size).astype(theta.dtype) + weight * (origin - theta)
        return jnp.where(size > 0, loss, jnp.inf)


def to_ratio(relative: jax.Array) -> jax.Array:
    """theta from c / C. It is exactly 1 for all of a patch's best columns."""
    theta = jnp.sqrt(relative)
    return jnp.where(theta >= 1 - TIE_ULPS * ulp(theta), 1, theta)


def at_least(theta: jax.Array, smallest: jax.Array) -> jax.Array:
    """Which usable ratios reach `smallest`, or tie with it."""
    return theta >= jnp.maximum(smallest - TIE_ULPS * ulp(theta), jnp.finfo(theta).tiny)


def gamma_limits(K: int, like: jax.Array) -> tuple[float, float]:
    """Below the first only the largest sets win, and above the second only theta = 1 (3.4)."""
    return 0.5 / K, 1 / ulp(like)


def ranks_and_thresholds(
    squared_row_norms: jax.Array, n: jax.Array, settings: Settings
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Each patch's rank and eps, and the input's status. n leaves out trailing zero columns."""
    (gamma, eps, relative), squared_norms = settings, squared_row_norms.sum(1)
    status = first_failure(
        (~jnp.isfinite(squared_norms).all(), Status.NOT_FINITE),
        (~(jnp.isfinite(gamma) & (gamma > 0)), Status.BAD_GAMMA),
        (~(jnp.isfinite(eps) & (eps >= 0)), Status.BAD_EPS),
    )
    eps = jnp.where(relative, eps * (squared_norms / jnp.maximum(n, 1).astype(eps.dtype)), eps)
    # A used pivot keeps a residual of round-off, which must count as zero whatever eps is.
    round_off = (2 * squared_row_norms.shape[1] * ulp(eps)) ** 2 * squared_norms
    return (squared_row_norms > 0).sum(1, dtype=jnp.int32), jnp.maximum(eps, round_off), status


def final_status(status: jax.Array, taken: jax.Array, ranks: jax.Array) -> jax.Array:
    """That of the input if it is at fault, and else that of the (K,) numbers of pivots taken."""
    outcome = first_failure(
        (~(taken > 0).any(), Status.NOTHING_TO_SELECT),
        ((taken < ranks).any(), Status.SHORT_OF_RANK),
    )
    return jnp.where(status == Status.OK, outcome, status)
