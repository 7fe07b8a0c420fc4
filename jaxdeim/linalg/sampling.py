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


class Traversal(NamedTuple):
    """Items, each the farthest from those before it. Every prefix is evenly spread."""

    order: jax.Array  # (most,) then -1, if the traversal stopped early
    squares: jax.Array  # (most,) each pick's squared distance from those before; infinite at first
    owners: jax.Array  # (m,) each item's nearest pick
    gaps: jax.Array  # (m,) and its squared distance from that

    @property
    def picks(self) -> np.ndarray:
        """The order, on the host and without its padding."""
        order = np.asarray(self.order)
        return order[order >= 0]


def farthest(
    squares: Callable[[jax.Array], jax.Array],
    among: jax.Array,
    most: int,
    count: Number,
    radius: Number,
) -> Traversal:
    """Pick from the (m,) mask `among` until there are `count`, or all lie within `radius` of one.

    `squares(i)` gives the (m,) squared distances from item i.
    """

    def pick(carry: PyTree) -> PyTree:
        step, item, (order, radii, owners, gaps) = carry
        new = squares(item).at[item].set(0)
        order, radii = order.at[step].set(item), radii.at[step].set(gaps[item])
        owners, gaps = jnp.where(new < gaps, item, owners), jnp.where(new < gaps, new, gaps)
        return step + 1, worst(gaps), Traversal(order, radii, owners, gaps)

    def worst(gaps: jax.Array) -> jax.Array:
        return lax.argmax(jnp.where(among, gaps, -1), 0, jnp.int32)

    def unfinished(carry: PyTree) -> jax.Array:
        return (carry[0] < count) & (carry[2].gaps[carry[1]] > radius**2)

    first = squares(lax.argmax(among, 0, jnp.int32))
    order, owners = jnp.full(most, -1, jnp.int32), jnp.zeros(len(among), jnp.int32)
    empty = Traversal(order, jnp.zeros(most, first.dtype), owners, jnp.full_like(first, jnp.inf))
    return lax.while_loop(unfinished, pick, (jnp.int32(0), worst(first), empty))[2]


@quick_jit(2)
def thin(
    points: jax.Array, among: jax.Array, most: int, count: Number, radius: Number
) -> Traversal:
    """`farthest` for (m, d) points. Distances come from differences, so tiny ones are right."""
    axes = points.T

    def squares(i: jax.Array) -> jax.Array:
        steps = (axes - points[i][:, None]) ** 2
        return total(steps) if len(axes) <= 32 else steps.sum(0)

    return farthest(squares, among, most, count, radius)


def evenly_spread(
    points: np.ndarray,
    most: int,
    *,
    count: int | None = None,
    radius: float = 0.0,
    among: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`thin` for host arrays: the picks, the distance of each from those before, and the owners.

    The points are padded, so that one compiled program serves every call with the same `most`.
    """
    m, length = len(points), bucket(len(points), 256)
    allowed = np.isin(np.arange(length), np.arange(m) if among is None else among)
    found = thin(padded(points, length), allowed, most, count or most, float(radius))
    radii = np.sqrt(np.asarray(found.squares, float)[: len(found.picks)])
    return found.picks, radii, np.asarray(found.owners)[:m]


def evenly(rows: np.ndarray, count: int) -> np.ndarray:
    """`count` of some rows, evenly spaced, with repeats if there are too few."""
    return rows[np.linspace(0, len(rows) - 1, count).round().astype(int)]
