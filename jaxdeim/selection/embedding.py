"""Whether readings immerse and embed the manifold, as far as a few thousand samples can show.

They embed it if no two of its branches, which are parts that lie apart, have the same readings.
"""

from typing import NamedTuple

import numpy as np

from jaxdeim.linalg.neighbors import pairwise_squares, smallest_in_rows

_CANDIDATES = 4  # For each state, so many on other branches are tested: those read most alike.
_FAR = 1.8  # States are on different branches beyond this multiple of their two neighbourhoods.
_FINEST = 0.04  # States closer than this share of the manifold's radius are the same place.
_STEEP = 0.5  # A secant leaves a patch if less than this share of its square lies along it.
_OVERLAP = 0.6  # A state stands for this share of the way to its neighbours.


class Branches(NamedTuple):
    """For each of M states, the c states on other branches whose readings are nearest."""

    near: np.ndarray  # (M, k) its own neighbours on the manifold
    others: np.ndarray  # (M, c)
    confused: np.ndarray  # (M, c) whether the readings around the two overlap
    separation: np.ndarray  # (M, c) the distance of the readings over that of the states


def find_branches(
    squares: np.ndarray,
    readings: np.ndarray,
    dim: int,
    variance: float,
    radius: float = 0.0,
    transverse: np.ndarray | bool = False,
) -> Branches:
    """Where the (M, d) readings of evenly spread states lie on top of each other.

    The steps to a state's 2 `dim` neighbours span an ellipsoid of readings, which follows the
    manifold's slope and curvature. Two states are confused if their ellipsoids overlap.

    Args:
        squares: (M, M) squared distances between the states.
        readings: (M, d).
        dim: of the manifold.
        variance: of the noise, which thickens the ellipsoids.
        radius: if positive, a ball of this radius takes the place of each ellipsoid. The mean
            slope then says which states are far apart.
        transverse: (M, M) from `transverse_pairs`. Those are on different branches even if near.
    """
    count, eps, readings = len(squares), np.finfo(readings.dtype).eps, readings.astype(float)
    distances, is_self = np.sqrt(squares), np.eye(count, dtype=bool)
    near = smallest_in_rows(np.where(is_self, np.inf, distances), min(2 * dim, count - 1))
    steps, spacing = readings[near] - readings[:, None], np.take_along_axis(distances, near, 1)
    mean_amplification = spacing.sum() / (np.linalg.norm(steps, axis=2).sum() or np.inf)
    near_radii = _FAR * spacing[:, -1]
    if radius > 0:
        near_radii = np.full(count, max(near_radii.mean(), 1.5 * radius * mean_amplification))
        steps = np.zeros_like(steps)

    # However sparse the samples, states a whole radius of the manifold apart are not one place.
    manifold_radius = np.sqrt(squares.mean(1).max() - squares.mean() / 2)
    same_place = np.where(transverse, 0, near_radii[:, None] + near_radii)
    same_place = np.clip(same_place, _FINEST * manifold_radius, manifold_radius)
    on_other_branch = ~is_self & (distances > same_place)
    reading_squares = np.where(on_other_branch, pairwise_squares(readings, readings), np.inf)
    others = smallest_in_rows(reading_squares, min(_CANDIDATES, count))
    exist = np.take_along_axis(on_other_branch, others, 1)

    # The ellipsoids overlap if the step between their centres lies in the one that both span.
    axes = _OVERLAP * np.concatenate(np.broadcast_arrays(steps[:, None], steps[others]), axis=2)
    step, gram = (readings[others] - readings[:, None])[..., None], axes @ axes.mT
    thickness = 4 * variance + radius**2 + 16 * eps * (np.einsum("...ii", gram) + eps)
    along = np.linalg.solve(gram + thickness[..., None, None] * np.eye(gram.shape[-1]), axes @ step)
    across = ((step - axes.mT @ along) ** 2).sum((2, 3))
    overlap = (along**2).sum((2, 3)) + across / thickness <= 1

    state_distances = np.where(exist, np.take_along_axis(distances, others, 1), 1)
    separation = np.where(exist, np.linalg.norm(step[..., 0], axis=2) / state_distances, np.inf)
    # Readings that separate two states about as well as they do neighbours are not confused.
    confused = exist & overlap & (np.where(exist, separation, 0) * mean_amplification < 0.5)
    return Branches(near, others, confused, separation)


def transverse_pairs(states: np.ndarray, bases: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """(M, M) whether the secant between two (M, p) states leaves both of their (M, r, p) patches.

    A short secant within one branch lies along the tangents. So this finds branches that pass
    within a few spacings of each other, which their `squares` of distances alone cannot.
    """
    along = np.zeros_like(squares)
    for direction in bases.swapaxes(0, 1).astype(float):
        heights = direction @ states.T
        along += (heights - heights.diagonal()[:, None]) ** 2
    return np.maximum(along, along.T) < _STEEP * squares


def changes_orientation(bases: np.ndarray, sampled: np.ndarray, near: np.ndarray) -> bool:
    """Whether (M, r, r) tangents at the sensors flip between neighbouring (M, r, p) patches."""
    alignment = np.linalg.det(bases[:, None] @ bases[near].mT)
    signs = np.sign(np.linalg.det(sampled))
    # Patches at a steep angle to each other say little about each other's orientation.
    return bool((alignment * signs[:, None] * signs[near] < -0.7).any())
