"""SimPQR's objective, and its exact optimum within single columns.

A stage maximises l / S + gamma * theta over a column and a set of l patches, where theta is the
smallest ratio sqrt(c_k(j) / C_k) in the set and S the most patches any column can serve.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdeim.linalg.products import safe_divide, squared_column_norms, ulp

# Ratios this many ulps apart are level: one formula compiled twice can differ in its last bits.
LEVEL_ULPS = 4


class Residuals(NamedTuple):
    """What turns a column of a patch into its residual and its ratio."""

    rows: jax.Array  # (K, r, r) Q^H, with the rows of pivots already taken set to zero
    floor: jax.Array  # (K,) squared residuals up to this count as zero
    peak: jax.Array  # (K,) C_k, the largest squared residual; zero once a patch is finished


class Objective(NamedTuple):
    """The objective of one stage."""

    most: jax.Array  # S
    gamma: jax.Array

    def loss(self, count: jax.Array, ratio: jax.Array) -> jax.Array:
        """-S times the objective, up to a constant; infinite for an empty set.

        Measured from where the winners lie, so that float32 resolves them: near ratio 1 for a
        large gamma, and near count S for a small one.
        """
        origin = (self.gamma > 1).astype(ratio.dtype)
        weight = self.gamma * self.most.astype(ratio.dtype)
        loss = (self.most - count).astype(ratio.dtype) + weight * (origin - ratio)
        return jnp.where(count > 0, loss, jnp.inf)


class Choice(NamedTuple):
    """A pivot column j* with its set S*."""

    loss: jax.Array
    column: jax.Array
    size: jax.Array  # of S*
    ratio: jax.Array
    members: jax.Array  # (K,) bool

    @staticmethod
    def none(K: int, dtype: Any) -> "Choice":
        """The choice that every real one beats."""
        zero = jnp.zeros((), dtype)
        return Choice(zero + jnp.inf, jnp.int32(-1), jnp.int32(0), zero, jnp.zeros(K, bool))

    def loses_to(self, loss: jax.Array, column: jax.Array) -> jax.Array:
        """The order of choices: the lower loss wins, then the lower column."""
        return (loss < self.loss) | ((loss == self.loss) & (column < self.column))


def to_ratio(relative: jax.Array) -> jax.Array:
    """theta from c / C, exactly 1 for a patch's best columns."""
    ratio = jnp.sqrt(relative)
    return jnp.where(ratio >= 1 - LEVEL_ULPS * ulp(ratio), 1, ratio)


def ratios(residuals: Residuals, block: jax.Array) -> jax.Array:
    """(K, r, W) columns -> (K, W) ratios, zero where a patch cannot use the column."""
    squares = squared_column_norms(residuals.rows, block)
    relative = squares * safe_divide(1, residuals.peak)[:, None]
    return jnp.where(squares > residuals.floor[:, None], to_ratio(relative), 0)


def cuts_by_sorting(theta: jax.Array, objective: Objective) -> tuple[jax.Array, jax.Array]:
    """The paper's candidate sets for (K, W) ratios: (W, K) counts and their smallest ratios."""
    # Non-negative floats sort like their bit patterns, which XLA compares several times faster.
    bits = lax.bitcast_convert_type(theta.T, f"int{8 * theta.dtype.itemsize}")
    descending = lax.bitcast_convert_type(-lax.sort(-bits, is_stable=False), theta.dtype)
    counts = jnp.arange(1, len(theta) + 1, dtype=jnp.int32)
    return jnp.where(descending > 0, counts[None], 0), descending


def cuts_by_bucketing(theta: jax.Array, objective: Objective) -> tuple[jax.Array, jax.Array]:
    """Like `cuts_by_sorting`, by a bucket sort that keeps only the sets that can win.

    Only ratios above 1 - 1/gamma can win, and more than K buckets share that range. Raising the
    cut within a bucket then gains less than the one patch it costs, so a bucket's count and its
    smallest ratio are all that matter.
    """
    K, width = theta.shape
    buckets = K + K // 8 + 2
    depth = jnp.minimum((1 - theta) * (jnp.maximum(objective.gamma, 1) * buckets), buckets - 1)
    slot = depth.astype(jnp.int32) + buckets * jnp.arange(width, dtype=jnp.int32)[None]
    slot = jnp.where(theta > 0, slot, width * buckets)  # dropped
    drop: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}
    counts = jnp.zeros(width * buckets, jnp.int32).at[slot].add(1, **drop)
    lowest = jnp.ones(width * buckets, theta.dtype).at[slot].min(theta, **drop)
    counts, lowest = counts.reshape(width, buckets), lowest.reshape(width, buckets)
    return jnp.where(counts > 0, jnp.cumsum(counts, axis=1), 0), lowest


def improve(
    best: Choice, theta: jax.Array, columns: jax.Array, objective: Objective, cuts: Any
) -> Choice:
    """The better of `best` and the optimum over the (K, W) ratios of `columns`."""
    theta = lax.optimization_barrier(theta)  # the cut and the members must see the same bits
    counts, levels = cuts(theta, objective)
    losses = lax.optimization_barrier(objective.loss(counts, levels))
    least = losses.min(axis=1)
    winner = jnp.argmin(jnp.where(least == least.min(), columns, jnp.iinfo(jnp.int32).max))
    cut = jnp.where(losses[winner] == least[winner], levels[winner], 0).max()
    members = theta[:, winner] >= jnp.maximum(cut - LEVEL_ULPS * ulp(cut), jnp.finfo(cut).tiny)
    count = jnp.where(levels[winner] == cut, counts[winner], 0).max()
    found = Choice(least[winner], columns[winner], count, cut, members)
    better = best.loses_to(found.loss, found.column)
    return jax.tree.map(lambda new, old: jnp.where(better, new, old), found, best)
