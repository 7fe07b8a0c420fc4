"""Exact nearest neighbours, a block of queries at a time. Indices carry no derivative."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdeim.core.blocks import block_length, map_blocks, sizes
from jaxdeim.core.types import Array, Number
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import matmul, safe_divide, total

_SPARE = 6  # With so many candidates beyond k, most queries can prove that none was missed.
_FEW = 16  # For up to so many coordinates, differences are quicker than a product.
_GROUP = 16  # Distances are first reduced to the minimum of each group of this size.


def normalize(points: jax.Array, weights: Number = 1) -> tuple[jax.Array, jax.Array]:
    """A constant shift and scale under which squared distances neither cancel nor overflow."""
    points = lax.stop_gradient(points)
    low, high = points.min(0), points.max(0)
    return (low / 2 + high / 2)[None], safe_divide(1, ((high / 2 - low / 2) * weights).max())


def originals(points: jax.Array) -> jax.Array:
    """(m,) the index of the first point that equals each point."""
    m, points = len(points), lax.stop_gradient(points)
    # Sorting by a hash of their bits puts equal points side by side.
    bits = lax.bitcast_convert_type(jnp.where(points == 0, 0, points), jnp.uint32).reshape(m, -1)
    odd = np.random.default_rng(0).integers(2**32, size=(1, bits.shape[1]), dtype=np.uint32) | 1
    mixed = bits * odd
    order = jnp.argsort(((mixed ^ (mixed >> 15)) * odd).sum(1, dtype=jnp.uint32)).astype(jnp.int32)
    index = jnp.arange(m, dtype=jnp.int32)
    is_first = (take(points, order) != take(points, jnp.roll(order, 1))).any(1)
    return index.at[order].set(take(order, lax.cummax(jnp.where(is_first, index, 0))))


@functools.partial(jax.jit, static_argnames="k")
def nearest(
    points: jax.Array,
    queries: jax.Array | None,
    k: int,
    skip: jax.Array | None = None,
    hidden: jax.Array | None = None,
    weights: jax.Array | None = None,
) -> tuple[jax.Array, jax.Array]:
    """(q, k) indices of each query's nearest points, nearest first, and their squared distances.

    Query i never gets point `skip[i]`, and none gets a `hidden` one; where too few points are
    left, the distance is infinite. Without `queries`, they are the points in `skip`. Distances
    are |weights * (x - y)|.

    A product in single precision finds candidates, whose distances are then computed exactly. The
    few queries for which round-off may have hidden a nearer point are searched again in full.
    """
    points, queries, weights = lax.stop_gradient((points, queries, weights))
    m, n = points.shape
    if skip is None:
        assert queries is not None
        skip = jnp.full(len(queries), -1, jnp.int32)
    skip = skip.astype(jnp.int32)
    penalty = jnp.where(jnp.zeros(m, bool) if hidden is None else hidden, jnp.inf, jnp.float32(0))
    shift, scale = normalize(points, 1 if weights is None else weights)
    factors = scale if weights is None else scale * weights[None]

    def squared_lengths(ends: jax.Array, start: jax.Array) -> jax.Array:
        half_steps = ends / 2 - start[None] / 2  # Halves cannot overflow.
        return ((half_steps * (2 * factors)) ** 2).sum(1)

    single = ((points - shift) * factors).astype(jnp.float32)
    width = min(k + _SPARE, m)
    # Padding makes the groups of `_smallest` whole.
    columns = jnp.pad(single, [(0, -m % _GROUP), (0, 0)]).T
    norms = jnp.pad((single**2).sum(1) + penalty, (0, -m % _GROUP), constant_values=jnp.inf)

    def refine(
        query: jax.Array, own: jax.Array, candidates: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        barred = (candidates >= m) | (candidates == own)
        candidates = jnp.minimum(candidates, m - 1)
        squares = squared_lengths(take(points, candidates), query)
        squares = jnp.where(barred | (take(penalty, candidates) > 0), jnp.inf, squares)
        squares, candidates = lax.sort((squares, candidates), num_keys=2)
        return candidates[:k], squares[:k]

    def search(block: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        block = take(points, block[1]) if queries is None else block[0], block[1]
        near = ((block[0] - shift) * factors).astype(jnp.float32)
        scores, candidates = _smallest(matmul(-2 * near, columns), norms, width)
        found, squares = jax.vmap(refine)(*block, candidates)
        # Products in float32 blur distances by this much; beyond it, no other point can be nearer.
        length = (near**2).sum(1)
        last = squares[:, -1].astype(jnp.float32)
        round_off = (8 + n**0.5) * np.finfo(np.float32).eps.item() * (length + last)
        return found, squares, (scores.max(1) + length - round_off < last) & (width < m)

    length = block_length(sizes().distances, max(m, width * n), max(len(skip) // 4, 256))
    found, squares, unproven = map_blocks(search, (queries, skip), length)

    def search_by_differences(carry: tuple) -> tuple:
        found, squares, unproven = carry
        i = jnp.argmax(unproven)
        query = take(points, skip[i]) if queries is None else queries[i]
        exact = squared_lengths(points, query).astype(jnp.float32) + penalty
        row = refine(query, skip[i], lax.top_k(-exact, width)[1])
        return found.at[i].set(row[0]), squares.at[i].set(row[1]), unproven.at[i].set(False)

    found, squares, _ = lax.while_loop(
        lambda c: c[2].any(), search_by_differences, (found, squares, unproven)
    )
    return found, jnp.where(scale > 0, squares / scale / scale, squares)


def _smallest(products: jax.Array, norms: Array, count: int) -> tuple[jax.Array, jax.Array]:
    """The `count` smallest of `products + norms` in each row, and their columns."""
    groups = products.shape[1] // _GROUP
    if groups < 4 * count:
        values, columns = lax.top_k(-(products + norms[None]), count)
        return -values, columns
    # They lie in the `count` groups with the smallest minima, which are far cheaper to find. On
    # CUDA, where top_k beyond 16 is a full sort, this leaves two short sorts.
    spans = [slice(g * groups, (g + 1) * groups) for g in range(_GROUP)]
    minima = functools.reduce(jnp.minimum, (products[:, s] + norms[None, s] for s in spans))
    members = groups * jnp.arange(_GROUP, dtype=jnp.int32)[None, None]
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
    squares = jnp.pad(squares, [(0, 0), (0, -len(points) % _GROUP)], constant_values=jnp.inf)
    values, found = _smallest(squares, np.zeros(squares.shape[1], np.float32), k)
    # Without the barrier XLA merges later slices into top_k, and then sorts every row in full.
    return lax.optimization_barrier((jnp.minimum(found, len(points) - 1), values < jnp.inf))
