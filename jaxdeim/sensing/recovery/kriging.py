"""Ordinary kriging on a query's nearest neighbours (Cressie, Statistics for Spatial Data, 3.2).

The estimate is a weighted mean of the neighbours' targets, with weights that sum to 1 and minimise
the expected squared error. The equations are written for the increments f(x_i) - f(query). Their
covariance C is made of the variogram alone, so no large constant cancels and single precision is
enough. The weights are then C^-1 1, normalised.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdeim.core.types import Array, Number
from jaxdeim.linalg import triangular
from jaxdeim.linalg.distances import nearest_among
from jaxdeim.linalg.indexing import largest, take
from jaxdeim.linalg.products import matmul, safe_divide, ulp

# Saved models depend on these two, and on every formula in this file.
_RIM = 0.1  # A neighbour fades out over this outer share of the neighbourhood.
_OVERSHOOT = 2  # An estimate may lie this many squared radii from the centre of its neighbours.


class Variogram(NamedTuple):
    """Half the expected squared difference of two targets, given their inputs' squared distance.

    It is the sum of a square, which reproduces linear functions, and of two multiquadrics. Every
    field is a logarithm or a logit, so that any real value is valid.
    """

    sills: Array  # (3,) the weight of each term
    sharpness: Array  # (2,) one over the squared length scale of each multiquadric
    locality: Array  # how far lengths are relative to the neighbourhood, and not to all the data
    nuggets: Array  # (3,) at the query, at the rim, and for each unit of the noise's variance
    noise_slope: Array  # how fast the last of those rises toward the rim

    def __call__(self, squares: jax.Array) -> jax.Array:
        sills, sharpness = jnp.exp(self.sills), jnp.exp(self.sharpness)
        # s / (1 + sqrt(1 + c s)) is the multiquadric (sqrt(1 + c s) - 1) / c, without cancellation.
        slopes = (sills[i + 1] / (1 + jnp.sqrt(1 + sharpness[i] * squares)) for i in range(2))
        return squares * sum(slopes, sills[0])


class Neighbourhood(NamedTuple):
    """What kriging finds for one query. `krige` returns a stack of these."""

    rows: jax.Array  # (k,) the neighbours, nearest first
    weights: jax.Array  # (k,)
    factor: jax.Array  # (k, k) the Cholesky factor of C
    variance: jax.Array  # the kriging variance, over the effective number of neighbours
    nugget_variance: jax.Array  # the same for the nugget, which is what the inputs leave open
    distance: jax.Array  # to the nearest neighbour

    def estimate(self, targets: jax.Array) -> jax.Array:
        """(p,) from the (m, p) targets."""
        near = take(targets, self.rows)
        return near[0] + matmul(self.weights, near - near[:1])

    def errors(self, targets: jax.Array) -> jax.Array:
        """(k, p) rows whose squares sum to the variance of `estimate`.

        For each target, the variogram is scaled to the maximum likelihood of the neighbours.
        """
        increments = take(targets, self.rows) - self.estimate(targets)[None]
        return triangular.whiten(self.factor, increments) * jnp.sqrt(self.variance)


def neighbor_count(d: int) -> int:
    """64 for up to 4 inputs, 96 for up to 8, and then 128: more variables take more points."""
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
    # One more neighbour is found than is used. Its distance is the radius of the neighbourhood.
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
    """For one query, with (k + 1, d) offsets to neighbours, of which not all need `exist`."""
    # Squared distances: as they are, over the squared radius, and in the variogram's units.
    eps, squares = ulp(offsets), jnp.where(exist, (offsets**2).sum(1), 0)
    squared_radius = largest(squares) + eps**2
    relative_squares = jnp.where(exist, squares / squared_radius, 1)[:-1]
    at_rim = squared_radius ** jax.nn.sigmoid(-variogram.locality)
    offsets = jnp.where(exist[:-1, None], offsets[:-1], 0) * jnp.sqrt(at_rim / squared_radius)
    to_query = at_rim * relative_squares
    between = jnp.maximum(to_query[:, None] + to_query[None] - 2 * matmul(offsets, offsets.T), 0)

    # A nugget that grows without bound toward the rim lets neighbours come and go continuously.
    to_rim = jnp.maximum(1 - relative_squares, 0) + eps
    fading = (1 + jnp.minimum(_RIM * to_rim.mean() / to_rim, 1e3) ** 2) ** 3
    central, outer, per_noise = jnp.exp(variogram.nuggets)
    # Least squares on noisy inputs is ridge regression, so the noise acts as one more nugget.
    noise_profile = jnp.exp(variogram.noise_slope * relative_squares)
    from_noise = per_noise * noise / squared_radius * noise_profile
    round_off = 4 * eps * jnp.exp(variogram.sills).sum() * at_rim * (1 + 4 * relative_squares)
    relative_nugget = central + outer * relative_squares**2 + from_noise
    nugget = fading * (round_off + variogram(at_rim) * relative_nugget)

    # The kriging equations.
    semivariances, diagonal = variogram(to_query), np.eye(len(to_query), dtype=bool)
    among_neighbors = jnp.where(diagonal, -nugget[None], variogram(between))
    covariance = semivariances[:, None] + semivariances[None] - among_neighbors
    factor = triangular.cholesky(covariance)
    weights = triangular.solve(covariance, factor, jnp.ones_like(semivariances))
    variance = 1 / (weights.sum() * (1 / fading).sum())

    # These weights are all positive, so their estimate stays among the neighbours' targets.
    positive = (to_rim / lax.stop_gradient(to_rim.max())) ** 4  # The scale cancels below.
    weights = _bounded_weights(
        weights / weights.sum(),
        positive / positive.sum(),
        1 / fading,
        offsets,
        take(targets, rows[:-1]),
    )
    distance = jnp.sqrt(squares[0] + eps**2)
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
    `presence` falls from 1 to 0 as a neighbour fades out.
    """

    def squared_radii_from_centre(rows: jax.Array, point: Number) -> jax.Array:
        centre = matmul(positive, rows)
        squared_radius = largest(presence * ((rows - centre[None]) ** 2).sum(1))
        return safe_divide(((point - centre) ** 2).sum(), squared_radius)

    values = values - values[:1]
    values *= lax.stop_gradient(safe_divide(1, abs(values).max()))  # This keeps squares in range.
    of_estimate = squared_radii_from_centre(values, matmul(weights, values))
    of_query = squared_radii_from_centre(offsets, 0)
    overshoot = of_estimate / jnp.maximum(of_query, 1)
    # The share of the positive weights rises smoothly from 0 toward 1 with the overshoot.
    odds = jnp.clip(overshoot / _OVERSHOOT - 1, 0, 1e4) ** 2
    return weights + (positive - weights) * (odds / (1 + odds))
