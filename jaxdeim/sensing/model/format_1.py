"""The formulas that read a model file of format 1. Nothing fits these, and they must not change."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jaxdeim.linalg.indexing import largest
from jaxdeim.linalg.neighbors import nearest
from jaxdeim.linalg.products import matmul, total

_TAILS = 12.0  # degrees of freedom of the blend's Student densities
_ANCHORS = 16
_POOLED = 0.1  # This share of a variance follows the average pattern of errors, not the local one.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Kernel:
    """x = offset + z @ slope + matern(|z - centres|) @ weights, with z = readings @ metric."""

    metric: jax.Array  # (d, d)
    centres: jax.Array  # (C, d)
    weights: jax.Array  # (C, p)
    slope: jax.Array  # (d, p)
    offset: jax.Array  # (1, p)

    @property
    def work(self) -> int:
        """Elements of the largest temporary, for each reading."""
        return self.centres.size

    def predict(self, readings: jax.Array) -> jax.Array:
        z = matmul(readings, self.metric)
        squares = total((z[:, i, None] - self.centres[None, :, i]) ** 2 for i in range(z.shape[1]))
        s = jnp.sqrt(squares + 1e-20)  # The floor keeps the derivative finite at a centre.
        decay = jnp.expm1(-s) if s.dtype.itemsize < 8 else jnp.exp(-s) - 1
        matern = decay + (s + squares / 3) * (decay + 1)  # of order 5/2, less its constant 1
        return self.offset + matmul(z, self.slope) + matmul(matern, self.weights)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Blend:
    """x = sum_k share_k (gains_k[0] + u_k @ gains_k[1:]).

    Here u_k = (readings - centres_k) @ whiteners_k, and the shares follow Student densities in u_k.
    """

    centres: jax.Array  # (d, K)
    whiteners: jax.Array  # (d, d, K) upper triangular
    priors: jax.Array  # (1, K) logarithms
    gains: jax.Array  # (d + 1, K, p)

    @property
    def work(self) -> int:
        """Elements of the largest temporary, for each reading."""
        return 2 * self.centres.size

    def predict(self, readings: jax.Array) -> jax.Array:
        d = readings.shape[1]
        steps = [readings[:, i, None] - self.centres[None, i] for i in range(d)]
        u = [total(steps[i] * self.whiteners[None, i, j] for i in range(j + 1)) for j in range(d)]
        logs = self.priors - (_TAILS + d) / 2 * jnp.log1p(total(x * x for x in u) / _TAILS)
        # The floor keeps out subnormal numbers, on which arithmetic is slow.
        shares = jnp.exp(jnp.maximum(logs - jax.vmap(largest)(logs)[:, None], -40))
        shares = shares / shares.sum(1, keepdims=True)
        slopes = total(matmul(shares * x, self.gains[i + 1]) for i, x in enumerate(u))
        return matmul(shares, self.gains[0]) + slopes


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Uncertainty:
    """Validation errors by reading, and the readings that training covered."""

    anchors: jax.Array  # (A, d)
    errors: jax.Array  # (A, p) calibrated
    support: jax.Array  # (N, d)
    spacing: jax.Array  # (N,) how far a reading may lie from each without being novel
    pattern: jax.Array  # (n,) each coordinate's mean squared error, over the mean of |errors|^2
    variance: jax.Array  # (n,) of each coordinate in the data
    lost: jax.Array  # (n,) the part of it that the modes leave out

    def variances(self, readings: jax.Array, modes: jax.Array) -> jax.Array:
        """(B, n) for (B, d) readings, in units where the readings have RMS norm 1."""
        found, _ = nearest(self.anchors, readings, min(_ANCHORS, len(self.anchors)))

        def add(summed: jax.Array, anchors: jax.Array) -> tuple[jax.Array, None]:
            errors = self.errors[anchors]
            lifted = matmul(errors.astype(modes.dtype), modes)
            pooled = _POOLED * (errors**2).sum(1, keepdims=True) * self.pattern[None]
            return summed + ((1 - _POOLED) * lifted**2 + pooled), None

        start = jnp.zeros((len(readings), modes.shape[1]), self.errors.dtype)
        local = jax.lax.scan(add, start, found.T)[0] / found.shape[1]
        closest = nearest(self.support, readings, 1)[0][:, 0]
        distance = jnp.sqrt(((readings - self.support[closest]) ** 2).sum(1) + 1e-30)
        spacing = self.spacing[closest]
        excess = jnp.maximum(distance - spacing, 0)[:, None]
        growth = (1 + jnp.log1p(excess / spacing[:, None])) ** 2
        return local * growth + excess**2 * self.variance[None] + self.lost[None]
