"""Ordinary kriging on a query's nearest neighbours (Cressie, Statistics for Spatial Data, 3.2).

It is written for the increments f(x_i) - f(query). Their covariance is made of the variogram alone,
so no large constant cancels, and single precision serves.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdeim.core.types import Array, Number
from jaxdeim.linalg import triangular
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.neighbors import nearest_among
from jaxdeim.linalg.products import matmul, safe_divide, ulp

_RIM = 0.1  # the outer share of a neighbourhood, over which a neighbour fades out
_OVERSHOOT = 2  # how far an estimate may lie outside its neighbours, in their squared range


class Variogram(NamedTuple):
    """A linear trend and two multiquadrics, with a nugget. Every field is a logarithm or logit."""

    sills: Array  # (3,) the weight of each term
    sharpness: Array  # (2,) one over the squared length of each multiquadric
    locality: Array  # whether lengths follow the neighbourhood's radius, or the whole data's
    nuggets: Array  # (3,) at the query, at the rim, and for each unit of the noise's variance
    noise_slope: Array  # how the last rises toward the rim

    def __call__(self, squares: jax.Array) -> jax.Array:
        sills, sharpness = jnp.exp(self.sills), jnp.exp(self.sharpness)
        slopes = (sills[i + 1] / (1 + jnp.sqrt(1 + sharpness[i] * squares)) for i in range(2))
        return squares * sum(slopes, sills[0])


class Neighbourhood(NamedTuple):
    """What kriging finds for one query; `krige` stacks them."""

    rows: jax.Array  # (k,) the neighbours
    weights: jax.Array  # (k,) they sum to 1
    factor: jax.Array  # (k, k) Cholesky's, of the increments' covariance
    variance: jax.Array  # the kriging variance over the number of neighbours that count
    nugget_variance: jax.Array  # the nugget, likewise: what the inputs leave undetermined
    distance: jax.Array  # to the nearest

    def estimate(self, targets: jax.Array) -> jax.Array:
        """(p,) from the (m, p) targets."""
        near = take(targets, self.rows)
        return near[0] + matmul(self.weights, near - near[:1])

    def errors(self, targets: jax.Array) -> jax.Array:
        """(k, p) rows whose squares sum to the variance of `estimate`.

        Each target gets the scale of the variogram that makes its neighbours' values likeliest.
        """
        increments = take(targets, self.rows) - self.estimate(targets)[None]
        return triangular.whiten(self.factor, increments) * jnp.sqrt(self.variance)


def neighbor_count(d: int) -> int:
    """For inputs of d numbers: a polynomial in more variables takes more points."""
    return min(32 + 32 * -(-d // 4), 128)


def krige(
    variogram: Variogram,
    points: jax.Array,
    targets: jax.Array,
    queries: jax.Array,
    noise: jax.Array,
    allowed: Array | bool,
) -> Neighbourhood:
    """The neighbourhoods of (q, d) queries among the (m, d) points that a (q, m) mask allows.

    The points have an RMS distance of 1 from their mean, and `noise` is a query's variance.
    """
    k = min(neighbor_count(points.shape[1]), len(points) - 1)
    rows, exist = nearest_among(points, queries, k + 1, allowed)
    offsets = take(points, rows) - queries[:, None]
    return jax.vmap(functools.partial(_solve, variogram, noise, targets))(rows, offsets, exist)


def _solve(
    variogram: Variogram,
    noise: jax.Array,
    targets: jax.Array,
    rows: jax.Array,
    offsets: jax.Array,
    exist: jax.Array,
) -> Neighbourhood:
    eps, squares = ulp(offsets), jnp.where(exist, (offsets**2).sum(1), 0)
    radius = squares.max() + eps**2  # squared, like every length below
    relative_squares = jnp.where(exist, squares / radius, 1)[:-1]
    rim = radius ** jax.nn.sigmoid(-variogram.locality)  # the radius, in the variogram's units
    offsets = jnp.where(exist[:-1, None], offsets[:-1], 0) * jnp.sqrt(rim / radius)
    to_query = rim * relative_squares
    between = jnp.maximum(to_query[:, None] + to_query[None] - 2 * matmul(offsets, offsets.T), 0)

    # A nugget that grows without bound toward the rim lets neighbours come and go continuously.
    to_rim = jnp.maximum(1 - relative_squares, 0) + eps
    fading = (1 + jnp.minimum(_RIM * to_rim.mean() / to_rim, 1e3) ** 2) ** 3
    central, outer, from_noise = jnp.exp(variogram.nuggets)
    # Least squares on noisy inputs is ridge regression: the noise is one more nugget.
    from_noise = from_noise * noise / radius * jnp.exp(variogram.noise_slope * relative_squares)
    round_off = 4 * eps * jnp.exp(variogram.sills).sum() * rim * (1 + 4 * relative_squares)
    relative_nugget = central + outer * relative_squares**2 + from_noise
    nugget = fading * (round_off + variogram(rim) * relative_nugget)

    semivariances, diagonal = variogram(to_query), np.eye(len(to_query), dtype=bool)
    among_neighbors = jnp.where(diagonal, -nugget[None], variogram(between))
    covariance = semivariances[:, None] + semivariances[None] - among_neighbors
    factor = triangular.cholesky(covariance)
    weights = triangular.solve(covariance, factor, jnp.ones_like(semivariances))
    variance = 1 / (weights.sum() * (1 / fading).sum())
    distance = jnp.sqrt(squares[0] + eps**2)
    # These weights are all positive, so their estimate stays among the neighbours' values.
    positive = (to_rim / to_rim.max()) ** 4
    weights = _bounded_weights(
        weights / weights.sum(),
        positive / positive.sum(),
        1 / fading,
        offsets,
        take(targets, rows[:-1]),
    )
    return Neighbourhood(rows[:-1], weights, factor, variance, 1 / (1 / nugget).sum(), distance)


def _bounded_weights(
    weights: jax.Array,
    positive: jax.Array,
    presence: jax.Array,
    offsets: jax.Array,
    values: jax.Array,
) -> jax.Array:
    """Kriging's weights, or the `positive` ones where its estimate would run away.

    A smooth kernel explodes where the inputs leave it undetermined, as beside a curve of samples.
    An estimate may lie only as far outside its neighbours' values as the query lies outside them.
    """

    def outside(rows: jax.Array, point: Number) -> jax.Array:
        centre = matmul(positive, rows)
        squared_radius = (presence * ((rows - centre[None]) ** 2).sum(1)).max()
        return safe_divide(((point - centre) ** 2).sum(), squared_radius)

    values = values - values[:1]
    values *= lax.stop_gradient(safe_divide(1, abs(values).max()))
    overshoot = outside(values, matmul(weights, values)) / jnp.maximum(outside(offsets, 0), 1)
    # The share of the positive weights rises smoothly from 0 toward 1 with the overshoot.
    odds = jnp.clip(overshoot / _OVERSHOOT - 1, 0, 1e4) ** 2
    return weights + (positive - weights) * (odds / (1 + odds))
