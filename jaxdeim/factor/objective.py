"""SimPQR's objective (Otto and Rowley, section 3.2).

A stage maximises l / S + gamma * theta over a column and a set of l patches, where theta is the
smallest ratio sqrt(c_k(j) / C_k) in the set and S the most patches any column can serve.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxdeim.linalg.products import ulp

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

    def needed(self, count: jax.Array, loss: jax.Array) -> jax.Array:
        """A ratio below which `count` patches lose more than `loss`, however that is rounded."""
        origin, most = (self.gamma > 1).astype(loss.dtype), self.most.astype(loss.dtype)
        spare = loss - (self.most - count).astype(loss.dtype) + 4 * ulp(loss) * (abs(loss) + most)
        return origin - spare / (self.gamma * most)


class Choice(NamedTuple):
    """A pivot column j* with its set S*."""

    loss: jax.Array
    column: jax.Array
    size: jax.Array  # of S*
    ratio: jax.Array
    members: jax.Array  # (K,) bool

    @staticmethod
    def none(K: int, dtype: DTypeLike) -> "Choice":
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
