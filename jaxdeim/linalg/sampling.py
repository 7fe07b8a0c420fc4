"""Even samples: of rows in order, and of points by farthest-point sampling (Gonzalez, 1985)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jaxdeim.core.blocks import bucket, padded
from jaxdeim.core.compiling import quick_jit
from jaxdeim.core.types import Number
from jaxdeim.linalg.products import total

SAMPLE_SIZE = 1024  # the most points that `evenly_spread` picks, unless it is told otherwise


class Traversal(NamedTuple):
    """Items, each the farthest from those before it. So the first few are always evenly spread."""

    order: jax.Array  # (most,) the items that were picked, and then -1
    squared_radii: jax.Array  # (most,) from each pick to those before; infinite for the first
    nearest_pick: jax.Array  # (m,) of each item
    squared_distances: jax.Array  # (m,) from each item to that pick

    @property
    def picks(self) -> np.ndarray:
        """The order, on the host and without its padding."""
        order = np.asarray(self.order)
        return order[order >= 0]


def farthest(
    squared_distances_from: Callable[[jax.Array], jax.Array],
    among: jax.Array,
    most: int,
    count: Number,
    radius: Number,
) -> Traversal:
    """Pick from the (m,) mask `among` until there are `count`, or all lie within `radius` of one.

    `most` is a static bound on `count`, and the function gives (m,) values for one item.
    """

    def pick(carry: PyTree) -> PyTree:
        step, item, (order, radii, nearest_pick, distances) = carry
        order, radii = order.at[step].set(item), radii.at[step].set(distances[item])
        to_item = squared_distances_from(item).at[item].set(0)
        nearest_pick = jnp.where(to_item < distances, item, nearest_pick)
        distances = jnp.where(to_item < distances, to_item, distances)
        return step + 1, farthest_item(distances), Traversal(order, radii, nearest_pick, distances)

    def farthest_item(distances: jax.Array) -> jax.Array:
        return lax.argmax(jnp.where(among, distances, -1), 0, jnp.int32)

    def is_unfinished(carry: PyTree) -> jax.Array:
        step, item, traversal = carry
        return (step < count) & (traversal.squared_distances[item] > radius**2)

    # The first pick is the item farthest from an arbitrary one, so it lies at the edge.
    from_any = squared_distances_from(lax.argmax(among, 0, jnp.int32))
    empty = Traversal(
        order=jnp.full(most, -1, jnp.int32),
        squared_radii=jnp.zeros(most, from_any.dtype),
        nearest_pick=jnp.zeros(len(among), jnp.int32),
        squared_distances=jnp.full_like(from_any, jnp.inf),
    )
    return lax.while_loop(is_unfinished, pick, (jnp.int32(0), farthest_item(from_any), empty))[2]


@quick_jit(2)
def thin(
    points: jax.Array, among: jax.Array, most: int, count: Number, radius: Number
) -> Traversal:
    """`farthest` for (m, d) points. Distances come from differences, so tiny ones are right."""
    axes = points.T

    def squared_distances_from(i: jax.Array) -> jax.Array:
        squares = (axes - points[i][:, None]) ** 2
        return total(squares) if len(axes) <= 32 else squares.sum(0)

    return farthest(squared_distances_from, among, most, count, radius)


class Sample(NamedTuple):
    """A `Traversal` on the host."""

    picks: np.ndarray  # (count,)
    radii: np.ndarray  # (count,) the distance of each from those before
    nearest_pick: np.ndarray  # (m,)


def evenly_spread(
    points: np.ndarray,
    most: int = SAMPLE_SIZE,
    *,
    count: int | None = None,
    radius: float = 0.0,
    among: np.ndarray | None = None,
) -> Sample:
    """`thin` for (m, d) points on the host, or for the rows `among` them.

    The points are padded, so that one compiled program serves every call with the same `most`.
    """
    m, length = len(points), bucket(len(points), 256)
    allowed = np.isin(np.arange(length), np.arange(m) if among is None else among)
    found = thin(padded(points, length), allowed, most, count or most, float(radius))
    radii = np.sqrt(np.asarray(found.squared_radii, float)[: len(found.picks)])
    return Sample(found.picks, radii, np.asarray(found.nearest_pick)[:m])


def evenly(rows: np.ndarray, count: int) -> np.ndarray:
    """`count` of some rows, evenly spaced, with repeats if there are too few."""
    return rows[np.linspace(0, len(rows) - 1, count).round().astype(int)]
