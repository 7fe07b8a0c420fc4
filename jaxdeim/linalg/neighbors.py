"""Exact nearest neighbours, in about m log m on a manifold. Indices carry no derivative.

The points are cut into compact leaves, and so are the queries. Each leaf of queries visits only the
leaves of points that may hold a neighbour. In many intrinsic dimensions that is all of them.

Products in single precision find candidates, whose distances are then computed exactly. If
round-off may have hidden a nearer point, that leaf of queries is searched again by differences.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdeim.core.blocks import block_length, map_blocks, map_rows, sizes
from jaxdeim.core.types import Number
from jaxdeim.linalg.distances import GROUP, smallest_sums
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.leaves import VISITED, Leaves, leaves_of, visit_within_reach
from jaxdeim.linalg.products import matmul, safe_divide

_SPARE = 6  # With so many candidates beyond k, most queries can prove that none was missed.
_FEWEST = 4096  # With fewer points, or a quarter as many queries, all the points are one leaf.
_EPS = float(np.finfo(np.float32).eps)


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


class _Candidates(NamedTuple):
    """The nearest points that each of q queries has met so far."""

    indices: jax.Array  # (q, w)
    squares: jax.Array  # (q, w) rising

    def joined(self, indices: jax.Array, squares: jax.Array) -> "_Candidates":
        """The best of these and of c further points, whose squared distances are (q, c)."""
        width = self.indices.shape[1]
        negated, columns = lax.top_k(-jnp.hstack([self.squares, squares]), width)
        kept = jnp.take_along_axis(self.indices, jnp.minimum(columns, width - 1), 1)
        new = take(indices, jnp.maximum(columns - width, 0))
        # Without the barrier XLA merges later slices into top_k, and then sorts every row in full.
        return lax.optimization_barrier(
            _Candidates(jnp.where(columns < width, kept, new), -negated)
        )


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
    left, the distance is infinite. Without `queries`, they are the points in `skip`, or else every
    point, which then skips itself. Distances are |weights * (x - y)|.
    """
    points, queries, weights = lax.stop_gradient((points, queries, weights))
    (m, n), asks_for_all = points.shape, queries is None and skip is None
    if skip is None:
        skip = jnp.arange(m) if queries is None else jnp.full(len(queries), -1)
    skip, count, width = skip.astype(jnp.int32), len(skip), min(k + _SPARE, m)
    hidden = jnp.zeros(m, bool) if hidden is None else hidden
    shift, scale = normalize(points, 1 if weights is None else weights)
    factors = scale if weights is None else scale * weights[None]

    def in_unit_cube(rows: jax.Array) -> jax.Array:
        return ((rows - shift) * factors).astype(jnp.float32)

    def query(rows: jax.Array) -> jax.Array:
        return take(points, take(skip, rows)) if queries is None else take(queries, rows)

    def exact_squares(row: jax.Array, indices: jax.Array) -> jax.Array:
        ends = jnp.minimum(indices, m - 1)
        half_steps = take(points, ends) / 2 - query(row)[None] / 2  # Halves cannot overflow.
        is_barred = (indices >= m) | (indices == take(skip, row)) | take(hidden, ends)
        return jnp.where(is_barred, jnp.inf, ((half_steps * (2 * factors)) ** 2).sum(1))

    if m >= _FEWEST and count >= _FEWEST // 4:
        members = leaves_of(in_unit_cube(points))
        rows = members if asks_for_all else leaves_of(in_unit_cube(query(jnp.arange(count))))
    else:
        members = jnp.arange(m + -m % GROUP, dtype=jnp.int32)[None]
        length = block_length(sizes().distances, m, max(count // 4, min(count, 256)))
        rows = jnp.arange(count + -count % length, dtype=jnp.int32).reshape(-1, length)
    positions = in_unit_cube(take(points, members.ravel() % m)).reshape(*members.shape, n)
    leaves = Leaves.of(members, positions, (members >= m) | take(hidden, members % m))

    def search(block: jax.Array) -> _Candidates:
        return _search(leaves, block, in_unit_cube(query(block)), exact_squares, k, width)

    pairs = rows.shape[1] * min(VISITED * members.shape[1], m)
    together = block_length(sizes().searched, max(pairs, pairs // rows.shape[1] * n), len(rows))
    found = map_blocks(jax.vmap(search), rows % count, together)
    places = jnp.zeros(rows.size, jnp.int32).at[rows.ravel()].set(jnp.arange(rows.size, dtype="i4"))
    indices, squares = (take(x.reshape(-1, k), places[:count]) for x in found)
    return jnp.minimum(indices, m - 1), jnp.where(scale > 0, squares / scale / scale, squares)


def _search(
    leaves: Leaves,
    rows: jax.Array,
    positions: jax.Array,
    exact_squares: Callable[[jax.Array, jax.Array], jax.Array],
    k: int,
    width: int,
) -> _Candidates:
    """The k nearest points of the queries in some `rows`, from `width` candidates."""
    n, is_one_leaf = positions.shape[1], len(leaves.members) == 1
    # About a centre among the queries, the products cancel little.
    centre = jnp.zeros(n, positions.dtype) if is_one_leaf else positions.mean(0)
    offsets = positions - centre[None]
    norms = (offsets**2).sum(1)
    misplacement = 2 * _EPS * n**0.5  # A position was rounded by no more than this.

    def round_off(squares: jax.Array) -> jax.Array:
        of_products = (8 + n**0.5) * _EPS * (norms + squares)
        return of_products + 2 * misplacement * jnp.sqrt(abs(squares))

    def reaches(best: _Candidates) -> jax.Array:
        """How far each query's neighbours may lie. The query itself may be a candidate."""
        last = abs(best.squares[:, min(k, width - 1)])
        return jnp.sqrt(last + round_off(last)) + 4 * misplacement

    def by_products(visited: Leaves, best: _Candidates) -> _Candidates:
        ends, indices = visited.positions.reshape(-1, n), visited.members.ravel()
        ends = ends if is_one_leaf else ends - centre[None]
        products = matmul(-2 * offsets, ends.T)
        lengths = (ends**2).sum(1) + visited.penalties.ravel()
        if is_one_leaf:
            scores, columns = smallest_sums(products, lengths, width)
            found = _Candidates(take(indices, columns), scores + norms[:, None])
            return lax.optimization_barrier(found)  # as in `joined`
        return best.joined(indices, products + lengths[None] + norms[:, None])

    def by_differences(rows: jax.Array, visited: Leaves, best: _Candidates) -> _Candidates:
        indices = visited.members.ravel()
        squares = map_rows(lambda row: exact_squares(row, indices), rows, len(indices) * n)
        return best.joined(indices, squares.astype(jnp.float32) + visited.penalties.reshape(1, -1))

    def search(visit: Callable[[Leaves, _Candidates], _Candidates]) -> tuple[_Candidates, ...]:
        """The candidates, and the k nearest of them by their exact distances."""
        shape = len(rows), width
        best = _Candidates(
            jnp.full(shape, leaves.members.size, jnp.int32), jnp.full(shape, jnp.inf, jnp.float32)
        )
        if is_one_leaf:
            best = visit(leaves, best)
        else:
            best = visit_within_reach(leaves, centre, offsets, visit, reaches, best)
        squares = map_rows(lambda pair: exact_squares(*pair), (rows, best.indices), width * n)
        squares, indices = lax.sort((squares, best.indices), num_keys=2)
        return best, _Candidates(indices[:, :k], squares[:, :k])

    def again(carry: tuple[jax.Array, _Candidates]) -> tuple[jax.Array, _Candidates]:
        # XLA would move the search out of the loop, and always run it, if it ignored the carry.
        visit = functools.partial(by_differences, jnp.where(carry[0], rows, 0))
        return ~carry[0], search(visit)[1]

    rough, found = search(by_products)
    last = found.squares[:, -1].astype(jnp.float32)
    may_have_missed = (rough.squares[:, -1] - round_off(last) < last).any()
    # Unlike a branch, a loop is skipped under vmap too.
    return lax.while_loop(lambda carry: carry[0], again, (may_have_missed, found))[1]
