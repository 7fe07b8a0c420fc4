"""Whether readings immerse and embed the manifold, as far as a few thousand samples can show.

They embed it if no two of its branches, which are parts that lie apart, have the same readings.
The search works on NumPy's arrays, for `fit`, and on JAX's inside a compiled program.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxdeim.core.types import Array, Number
from jaxdeim.linalg.distances import pairwise_squares, smallest_in_rows

_CANDIDATES = 4  # For each state, so many on other branches are tested: those read most alike.
_FAR = 1.8  # States are on different branches beyond this multiple of their two neighbourhoods.
_FINEST = 0.04  # States closer than this share of the manifold's radius are the same place.
_STEEP = 0.5  # A secant leaves a patch if less than this share of its square lies along it.
_OVERLAP = 0.6  # A state stands for this share of the way to its neighbours.


class Branches(NamedTuple):
    """For each of M states, the c states on other branches whose readings are nearest."""

    near: Array  # (M, k) its own neighbours on the manifold
    others: Array  # (M, c)
    confused: Array  # (M, c) whether the readings around the two overlap
    separation: Array  # (M, c) the distance of the readings over that of the states


@jax.default_matmul_precision("highest")
def find_branches(
    squares: Array,
    readings: Array,
    dim: int,
    variance: float = 0.0,
    radius: Number | None = None,
    transverse: Array | bool = False,
    used: Array | None = None,
) -> Branches:
    """Where the (M, d) readings of evenly spread states lie on top of each other.

    The steps to a state's 2 `dim` neighbours span an ellipsoid of readings, which follows the
    manifold's slope and curvature. Two states are confused if their ellipsoids overlap.

    Args:
        squares: (M, M) squared distances between the states.
        readings: (M, d).
        dim: of the manifold.
        variance: of the noise, which thickens the ellipsoids.
        radius: if given, a ball of this radius takes the place of each ellipsoid. The mean slope
            then says which states are far apart.
        transverse: (M, M) from `transverse_pairs`. Those are on different branches even if near.
        used: (M,) the states that count. By default, all.
    """
    xp, count, eps = (
        squares.__array_namespace__(),
        len(squares),
        np.finfo(readings.dtype).eps.item(),
    )
    used = xp.ones(count, bool) if used is None else used
    readings, shares = readings.astype(squares.dtype), used.astype(squares.dtype)
    shares = shares / shares.sum()
    distances, is_pair = xp.sqrt(squares), ~xp.eye(count, dtype=bool) & used[:, None] & used[None]
    near = smallest_in_rows(xp.where(is_pair, distances, np.inf), min(2 * dim, count - 1))
    steps, spacing = readings[near] - readings[:, None], xp.take_along_axis(distances, near, 1)
    mean_step = shares @ xp.linalg.norm(steps, axis=2).sum(1)
    mean_amplification = shares @ spacing.sum(1) / xp.where(mean_step > 0, mean_step, np.inf)
    near_radii = _FAR * spacing[:, -1]
    if radius is not None:
        widest = xp.maximum(shares @ near_radii, 1.5 * radius * mean_amplification)
        near_radii, steps = xp.full_like(near_radii, widest), xp.zeros_like(steps)

    # However sparse the samples, states a whole radius of the manifold apart are not one place.
    mean_squares = xp.where(used, squares @ shares, 0)
    manifold_radius = xp.sqrt(mean_squares.max() - shares @ mean_squares / 2)
    same_place = xp.where(transverse, 0, near_radii[:, None] + near_radii[None])
    same_place = xp.clip(same_place, _FINEST * manifold_radius, manifold_radius)
    on_other_branch = is_pair & (distances > same_place)
    reading_squares = xp.where(on_other_branch, pairwise_squares(readings, readings), np.inf)
    others = smallest_in_rows(reading_squares, min(_CANDIDATES, count))
    exist = xp.take_along_axis(on_other_branch, others, 1)

    # The ellipsoids overlap if the step between their centres lies in the one that both span.
    axes = _OVERLAP * xp.concatenate(xp.broadcast_arrays(steps[:, None], steps[others]), axis=2)
    step, gram = (readings[others] - readings[:, None])[..., None], axes @ axes.mT
    round_off = 16 * eps * (xp.trace(gram, axis1=2, axis2=3) + eps)
    thickness = 4 * variance + (0 if radius is None else radius**2) + round_off
    identity = xp.eye(gram.shape[-1], dtype=gram.dtype)[None, None]
    along = xp.linalg.solve(gram + thickness[..., None, None] * identity, axes @ step)
    across = ((step - axes.mT @ along) ** 2).sum((2, 3))
    overlap = (along**2).sum((2, 3)) + across / thickness <= 1

    state_distances = xp.where(exist, xp.take_along_axis(distances, others, 1), 1)
    separation = xp.where(exist, xp.linalg.norm(step[..., 0], axis=2) / state_distances, np.inf)
    # Readings that separate two states about as well as they do neighbours are not confused.
    confused = exist & overlap & (xp.where(exist, separation, 0) * mean_amplification < 0.5)
    return Branches(near, others, confused, separation)


@jax.default_matmul_precision("highest")
def transverse_pairs(states: Array, bases: Array, squares: Array) -> Array:
    """(M, M) whether the secant between two (M, p) states leaves both of their (M, r, p) patches.

    A short secant within one branch lies along the tangents. So this finds branches that pass
    within a few spacings of each other, which their `squares` of distances alone cannot.
    """
    xp = squares.__array_namespace__()
    along = xp.zeros_like(squares)
    for direction in bases.swapaxes(0, 1).astype(squares.dtype):
        heights = direction @ states.T
        along += (heights - heights.diagonal()[:, None]) ** 2
    return xp.maximum(along, along.T) < _STEEP * squares


def changes_orientation(bases: np.ndarray, sampled: np.ndarray, near: Array) -> bool:
    """Whether (M, r, r) tangents at the sensors flip between neighbouring (M, r, p) patches."""
    alignment = np.linalg.det(bases[:, None] @ bases[near].mT)
    signs = np.sign(np.linalg.det(sampled))
    # Patches at a steep angle to each other say little about each other's orientation.
    return bool((alignment * signs[:, None] * signs[near] < -0.7).any())
