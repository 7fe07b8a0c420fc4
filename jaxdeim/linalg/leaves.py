"""Points cut into compact leaves of equal size, by median splits as in a ball tree."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxdeim.core.blocks import map_rows
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import einsum, matmul, safe_divide

LEAF_SIZE = 128  # A leaf holds at most so many points, and more than half as many.
VISITED = 12  # So many leaves are visited at once.
_SAMPLE = 16  # So many points of a node give the direction in which it is split.

Found = TypeVar("Found")


class Leaves(NamedTuple):
    """Points in single precision, with a ball around each leaf of them."""

    members: jax.Array  # (L, size) as from `leaves_of`
    positions: jax.Array  # (L, size, n)
    penalties: jax.Array  # (L, size) infinite for a point that is barred, and else zero
    centres: jax.Array  # (L, n)
    radii: jax.Array  # (L,)

    @staticmethod
    def of(members: jax.Array, positions: jax.Array, is_barred: jax.Array) -> "Leaves":
        penalties = jnp.where(is_barred, jnp.inf, jnp.float32(0))
        centres = positions.mean(1)
        radii = jnp.sqrt(((positions - centres[:, None]) ** 2).sum(2).max(1))
        return Leaves(members, positions, penalties, centres, radii)

    def some(self, chosen: jax.Array) -> "Leaves":
        return jax.tree.map(lambda x: take(x, chosen), self)


def leaves_of(points: jax.Array) -> jax.Array:
    """(L, size) indices of the points in each leaf. Those from m on are padding.

    Padding stands for the point whose index is less by m, so that it lies among the others.
    """
    m = len(points)
    depth = max(0, math.ceil(math.log2(m / LEAF_SIZE)))
    count, size = 1 << depth, -(-m // (1 << depth))
    places = jnp.arange(count * size, dtype=jnp.int32)
    # Every level has the same shapes, so that one loop body serves them all.
    nodes = jnp.arange(max(count // 2, 1), dtype=jnp.int32)

    def split(level: jax.Array, order: jax.Array) -> jax.Array:
        length = (count * size) >> level
        within = length // _SAMPLE * jnp.arange(_SAMPLE, dtype=jnp.int32)
        sampled = jnp.minimum(nodes, (1 << level) - 1)[:, None] * length + within[None]
        starts, steps = jax.vmap(_long_axis)(take(points, take(order, sampled) % m))

        def project(place: jax.Array) -> jax.Array:
            point, node = take(points, take(order, place) % m), place // length
            return ((point - take(starts, node)) * take(steps, node)).sum()

        along = map_rows(project, places, points.shape[1])
        # One integer holds the node and the position in it, since one key sorts fastest.
        levels = (1 << 30) >> level
        position = (jnp.clip(along / 4 + 3 / 8, 0, 0.99) * levels.astype(along.dtype)).astype("i4")
        return lax.sort((places // length * levels + position, order), num_keys=1)[1]

    return lax.fori_loop(jnp.int32(0), jnp.int32(depth), split, places).reshape(count, size)


def _long_axis(sample: jax.Array) -> tuple[jax.Array, jax.Array]:
    """An outlying point, and the gradient of a function that is 0 there and 1 at the far end."""

    def farthest_from(point: jax.Array) -> jax.Array:
        return take(sample, lax.argmax(((sample - point[None]) ** 2).sum(1), 0, jnp.int32))

    start = farthest_from(sample[0])
    step = farthest_from(start) - start
    return start, safe_divide(step, (step**2).sum())


def visit_within_reach(
    leaves: Leaves,
    centre: jax.Array,
    offsets: jax.Array,
    visit: Callable[[Leaves, Found], Found],
    reaches: Callable[[Found], jax.Array],
    found: Found,
) -> Found:
    """Visit leaves, the nearest first, until none is left within the (q,) reaches of some queries.

    The queries lie at (q, n) `offsets` from a `centre`. A leaf is ruled out by its ball or, at more
    cost and more sharply, by a plane between it and the queries.
    """
    distances = jnp.linalg.norm(leaves.centres - centre[None], axis=1)
    lengths = jnp.linalg.norm(offsets, axis=1)

    def nearest_of(mask: jax.Array) -> jax.Array:
        return lax.top_k(jnp.where(mask, -jnp.nan_to_num(distances), -jnp.inf), VISITED)[1]

    def beyond_a_plane(some: Leaves, reach: jax.Array) -> jax.Array:
        normals = some.centres - centre[None]
        normals = safe_divide(normals, jnp.linalg.norm(normals, axis=1, keepdims=True))
        near_sides = einsum("lsn,ln->ls", some.positions, normals).min(1) - matmul(normals, centre)
        return near_sides > (matmul(offsets, normals.T) + reach[:, None]).max(0)

    def step(carry: tuple[jax.Array, jax.Array, Found]) -> tuple[jax.Array, jax.Array, Found]:
        remaining, untested, found = carry
        chosen = nearest_of(remaining)
        some = leaves.some(chosen)
        # If few leaves remain, the others that fill the batch must not be counted twice.
        penalties = jnp.where(take(remaining, chosen)[:, None], some.penalties, jnp.inf)
        found = visit(some._replace(penalties=penalties), found)
        reach = reaches(found)
        remaining = remaining.at[chosen].set(False)
        remaining &= distances - leaves.radii < (lengths + reach).max()

        def test(masks: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            remaining, untested = masks
            chosen = nearest_of(remaining & untested)
            stays = take(remaining, chosen) & ~beyond_a_plane(leaves.some(chosen), reach)
            return remaining.at[chosen].set(stays), untested.at[chosen].set(False)

        masks = lax.while_loop(lambda x: (x[0] & x[1]).any(), test, (remaining, untested))
        return *masks, found

    everything = jnp.ones(len(distances), bool)
    return lax.while_loop(lambda x: x[0].any(), step, (everything, everything, found))[2]
