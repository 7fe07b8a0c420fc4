"""From an immersion to an embedding: a second SimPQR, on the directions between branches."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from jaxdeim.core import checks
from jaxdeim.core.blocks import padded
from jaxdeim.core.status import Status
from jaxdeim.factor.sources import Dense
from jaxdeim.linalg.neighbors import nearest_others
from jaxdeim.linalg.sampling import thin
from jaxdeim.selection.budget import shared_pivots

_POINTS = 2048
_BALLS = 512
_NEIGHBORS = 10  # that set the default radius, and the spacing of the snapshots

Ball = list[np.ndarray]  # the snapshots with like readings, in clusters that lie apart


def branch_sensors(
    snapshots: Any, sensors: Any, *, radius: float | None = None, method: str = "clusters"
) -> np.ndarray:
    """The extra coordinates that tell apart states with the same readings; none if there are none.

    Snapshots whose readings lie within `radius` of each other are split into branches wherever
    the gap between them is more than the sampling and the manifold's slope explain.

    Args:
        snapshots: (m, n). At most 2,048 evenly spread ones are used.
        sensors: coordinates that immerse the manifold.
        radius: in units of the readings. By default, the median distance to the tenth nearest.
        method: "clusters" factors the differences of the branches' centres. "pca" factors the
            span of each ball's principal directions that have an RMS spread above twice the radius.
    """
    if method not in ("clusters", "pca"):
        raise ValueError(f'method must be "clusters" or "pca", but is {method!r}.')
    points, sensors = _prepare(snapshots, sensors, radius)
    chosen = list(sensors)
    while len(chosen) < points.shape[1]:
        balls, reach = _branches(points, chosen, radius)
        if not balls:
            break
        stack = _differences(balls) if method == "clusters" else _spans(balls, reach)
        stack[..., chosen] = 0
        extra = shared_pivots(Dense(jnp.asarray(padded(stack, 0, 64))), 0.5 / len(stack))
        if not extra.size:
            raise ValueError(f"No branch spreads over twice the radius, {reach:.3g}. Lower it.")
        chosen += extra.tolist()
    return np.array(chosen[len(sensors) :], np.int64)


def branch_noise(snapshots: Any, sensors: Any, extra: Any, *, radius: float | None = None) -> float:
    """The size of a reading error below which `sensors` and `extra` keep the branches apart.

    That is half the least distance, in those readings, between snapshots on different branches of
    `sensors` alone, or infinity if there are no branches. Arguments are as for `branch_sensors`.
    """
    points, sensors = _prepare(snapshots, sensors, radius)
    both = np.union1d(sensors, checks.as_indices(extra, "extra", points.shape[1], empty=True))
    balls, _ = _branches(points, sensors, radius)
    pairs = (pair for ball in balls for pair in itertools.combinations(ball, 2))
    gaps = (cdist(_real(a[:, both]), _real(b[:, both])).min() for a, b in pairs)
    return float(min(gaps, default=np.inf) / 2)


def _prepare(snapshots: Any, sensors: Any, radius: float | None) -> tuple[np.ndarray, np.ndarray]:
    points = np.asarray(snapshots)
    checks.check_shape(points.shape, "snapshots", "m, n")
    checks.working_dtype(points.dtype, "snapshots")
    if np.ma.is_masked(snapshots) or not np.isfinite(points).all():
        raise ValueError(Status.NOT_FINITE.message)
    if radius is not None and not 0 < radius < np.inf:
        raise ValueError(f"radius must be positive and finite, but is {radius}.")
    points = points.astype(np.result_type(points, float))
    points = points[thin(_real(points), _POINTS)]
    if len(points) <= 2 * _NEIGHBORS:
        raise ValueError(
            f"{len(points)} distinct snapshots are too few to show branches. Pass over "
            f"{2 * _NEIGHBORS}."
        )
    return points - points.mean(0), checks.as_indices(sensors, "sensors", points.shape[1])


def _real(x: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(x).view(float)


def _branches(points: np.ndarray, sensors: Any, radius: float | None) -> tuple[list[Ball], float]:
    """The balls that hold more than one branch, and their radius."""
    states, readings = _real(points), _real(points[:, sensors])
    near, spacing = (x[:, :_NEIGHBORS] for x in nearest_others(states))
    seen = np.linalg.norm(readings[near] - readings[:, None], axis=2)
    stretch = np.median(spacing / np.maximum(seen, 1e-12 * spacing), axis=1)
    alike, distances = nearest_others(readings)
    least = 0.0
    if radius is None:
        radius = float(np.median(distances[:, _NEIGHBORS - 1]))
        # Where snapshots pile up, as on a limit cycle, their spacing would resolve mere wiggles.
        least = 0.1 * np.linalg.norm(states, axis=1).max()
    elif np.median(distances[:, 0]) > radius:
        raise ValueError(
            f"Most readings have no other within radius = {radius:g}, so branches would be missed. "
            "Raise it, or leave it out."
        )
    balls = []
    for i in range(min(len(points), _BALLS)):
        members = np.r_[i, alike[i, distances[i] <= radius]]
        reach = min(radius, distances[i, -1])
        sampling, slope = np.median(spacing[members, -1]), np.median(stretch[members])
        gap = max(least, 2 * sampling, 3 * reach * slope)
        count, labels = connected_components(cdist(states[members], states[members]) <= gap)
        if count > 1:
            balls.append([points[members[labels == label]] for label in range(count)])
    return balls, radius


def _differences(balls: list[Ball]) -> np.ndarray:
    pairs = (pair for ball in balls for pair in itertools.combinations(ball, 2))
    vectors = np.array([a.mean(0) - b.mean(0) for a, b in pairs])
    return (vectors / np.linalg.norm(vectors, axis=1, keepdims=True))[:, None]


def _spans(balls: list[Ball], radius: float) -> np.ndarray:
    spans = []
    for members in map(np.concatenate, balls):
        _, values, rows = np.linalg.svd(members - members.mean(0), full_matrices=False)
        spans.append(rows[values / np.sqrt(len(members)) > 2 * radius])
    rank = max(1, *map(len, spans))
    return np.array([np.pad(rows, [(0, rank - len(rows)), (0, 0)]) for rows in spans])
