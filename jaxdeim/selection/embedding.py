"""Whether readings immerse and embed the manifold, as far as a few thousand samples can show."""

from typing import NamedTuple

import numpy as np

from jaxdeim.linalg.neighbors import pairwise_squares, smallest_in_rows

_CANDIDATES = 4  # far states with the nearest readings, which are tested for each state
_FAR = 1.8  # neighbourhood radii, of each of two states; nearer ones are the same place
_OVERLAP = 0.6  # the share of the way to its neighbours that a state stands for


class Branches(NamedTuple):
    """For each of M states, the c states far from it whose readings are nearest."""

    near: np.ndarray  # (M, k) its own neighbours on the manifold
    others: np.ndarray  # (M, c)
    confused: np.ndarray  # (M, c) whether the readings around the two overlap
    separation: np.ndarray  # (M, c) the distance of the readings over that of the states


def find_branches(
    squares: np.ndarray, readings: np.ndarray, dim: int, variance: float, radius: float = 0.0
) -> Branches:
    """Where the (M, d) readings of evenly spread states lie on top of each other.

    `squares` has the (M, M) squared distances between the states. The steps to a state's 2 `dim`
    neighbours span an ellipsoid of readings, which follows the manifold's slope and curvature.
    Noise of this `variance` thickens it. A positive `radius` puts one ball in the place of each
    ellipsoid, and then the mean slope says which states are far apart.
    """
    count, eps, readings = len(squares), np.finfo(readings.dtype).eps, readings.astype(float)
    distances, own = np.sqrt(squares), np.eye(count, dtype=bool)
    near = smallest_in_rows(np.where(own, np.inf, distances), min(2 * dim, count - 1))
    steps, spacing = readings[near] - readings[:, None], np.take_along_axis(distances, near, 1)
    stretch = spacing.sum() / (np.linalg.norm(steps, axis=2).sum() or np.inf)
    near_radii = _FAR * spacing[:, -1]
    if radius > 0:
        near_radii = np.full(count, max(near_radii.mean(), 1.5 * radius * stretch))
        steps = np.zeros_like(steps)
    # However sparse the samples, states half the diameter apart are not the same place.
    size = np.sqrt(squares.mean(1).max() - squares.mean() / 2)
    far = ~own & (distances > np.clip(near_radii[:, None] + near_radii, 0.04 * size, size))
    reading_squares = np.where(far, pairwise_squares(readings, readings), np.inf)
    others = smallest_in_rows(reading_squares, min(_CANDIDATES, count))
    exist = np.take_along_axis(far, others, 1)

    # Two states are confused if the step between their readings lies in their joint ellipsoid.
    axes = _OVERLAP * np.concatenate(np.broadcast_arrays(steps[:, None], steps[others]), axis=2)
    step, gram = (readings[others] - readings[:, None])[..., None], axes @ axes.mT
    thickness = 4 * variance + radius**2 + 16 * eps * (np.einsum("...ii", gram) + eps)
    along = np.linalg.solve(gram + thickness[..., None, None] * np.eye(gram.shape[-1]), axes @ step)
    across = ((step - axes.mT @ along) ** 2).sum((2, 3))
    inside = (along**2).sum((2, 3)) + across / thickness <= 1
    state_distances = np.where(exist, np.take_along_axis(distances, others, 1), 1)
    separation = np.where(exist, np.linalg.norm(step[..., 0], axis=2) / state_distances, np.inf)
    # Readings that lie as far apart as those of neighbours do are not confused.
    confused = exist & inside & (np.where(exist, separation, 0) * stretch < 0.5)
    return Branches(near, others, confused, separation)


def changes_orientation(bases: np.ndarray, sampled: np.ndarray, near: np.ndarray) -> bool:
    """Whether (M, r, r) tangents at the sensors flip between neighbouring (M, r, p) patches."""
    alignment = np.linalg.det(bases[:, None] @ bases[near].mT)
    signs = np.sign(np.linalg.det(sampled))
    # Patches at a steep angle to each other say little.
    return bool((alignment * signs[:, None] * signs[near] < -0.7).any())
