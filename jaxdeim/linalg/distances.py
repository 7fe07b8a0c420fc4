"""Distances between few points, and the smallest of them. Indices carry no derivative."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdeim.core.types import Array
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import matmul, total

_FEW = 16  # For up to so many coordinates, differences are quicker than a product.
GROUP = 16  # Distances are first reduced to the minimum of each group of this size.


def smallest_sums(products: jax.Array, norms: Array, count: int) -> tuple[jax.Array, jax.Array]:
    """The `count` smallest of `products + norms` in each row, and their columns."""
    groups = products.shape[1] // GROUP
    if groups < 4 * count:
        values, columns = lax.top_k(-(products + norms[None]), count)
        return -values, columns
    # They lie in the `count` groups with the smallest minima, which are far cheaper to find. On
    # CUDA, where top_k beyond 16 is a full sort, this leaves two short sorts.
    spans = [slice(g * groups, (g + 1) * groups) for g in range(GROUP)]
    minima = functools.reduce(jnp.minimum, (products[:, s] + norms[None, s] for s in spans))
    members = groups * jnp.arange(GROUP, dtype=jnp.int32)[None, None]
    columns = (lax.top_k(-minima, count)[1][..., None] + members).reshape(len(products), -1)
    rows = jnp.arange(len(products), dtype=jnp.int32)[:, None]
    values, best = lax.top_k(-(take(products, rows, columns) + take(norms, columns)), count)
    return -values, take(columns, rows, best)


def squared_distances(queries: jax.Array, points: jax.Array) -> jax.Array:
    """(q, m) for centred points. With few coordinates they come from differences, and are exact."""
    if points.shape[1] <= _FEW:
        return total((q[:, None] - x[None]) ** 2 for q, x in zip(queries.T, points.T, strict=True))
    norms = (queries**2).sum(1)[:, None] + (points**2).sum(1)[None]
    return jnp.maximum(norms - 2 * matmul(queries, points.T), 0)


def pairwise_squares(queries: Array, points: Array) -> Any:
    """(q, m) squared distances. Those of arrays on the host are in double precision."""
    if isinstance(points, jax.Array):
        return squared_distances(jnp.asarray(queries) - points[:1], points - points[:1])
    centre = points.mean(0, float)
    queries, points = queries - centre, points - centre
    squares = (-2 * queries) @ points.T
    squares += (queries**2).sum(1)[:, None]
    squares += (points**2).sum(1)
    return np.maximum(squares, 0, out=squares)


def smallest_in_rows(values: Array, k: int) -> Any:
    """(q, k) the columns of the smallest values in each row, the smallest first."""
    if isinstance(values, jax.Array):  # The barrier is that of `nearest_among`.
        return lax.optimization_barrier(lax.top_k(-values.astype(jnp.float32), k)[1])
    columns = np.argpartition(values, k - 1, axis=1)[:, :k]
    order = np.argsort(np.take_along_axis(values, columns, 1), axis=1, kind="stable")
    return np.take_along_axis(columns, order, 1)


def nearest_among(
    points: jax.Array, queries: jax.Array, k: int, allowed: Array | bool
) -> tuple[jax.Array, jax.Array]:
    """(q, k) indices of the nearest points that a (q, m) mask allows, and which of them exist.

    It serves one block of queries, and has none of the proof that makes `nearest` exact: distances
    that agree to single precision may come in either order.
    """
    squares = lax.stop_gradient(squared_distances(queries, points)).astype(jnp.float32)
    squares = jnp.where(allowed, squares, jnp.inf)
    squares = jnp.pad(squares, [(0, 0), (0, -len(points) % GROUP)], constant_values=jnp.inf)
    values, found = smallest_sums(squares, np.zeros(squares.shape[1], np.float32), k)
    # Without the barrier XLA merges later slices into top_k, and then sorts every row in full.
    return lax.optimization_barrier((jnp.minimum(found, len(points) - 1), values < jnp.inf))
