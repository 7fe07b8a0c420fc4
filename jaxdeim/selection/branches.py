"""From an immersion to an embedding: a second SimPQR, on the directions between branches."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Integer, Num

from jaxdeim.core import checks
from jaxdeim.core.placement import any_placement
from jaxdeim.core.sharding import gathered
from jaxdeim.core.status import Status
from jaxdeim.core.types import Array, Indices, Number
from jaxdeim.factor.stacks import Dense
from jaxdeim.linalg.neighbors import nearest, squared_distances
from jaxdeim.linalg.products import abs2, matmul, safe_divide
from jaxdeim.linalg.sampling import thin
from jaxdeim.linalg.sketch import random_rows
from jaxdeim.selection.budget import shared_pivots
from jaxdeim.selection.embedding import Branches, find_branches

_MOST_SNAPSHOTS = 2048  # All their pairwise distances are formed.
_FEWEST_SNAPSHOTS = 20
_SKETCH_WIDTH = 32  # Snapshots are thinned by so many random projections.
_NEIGHBORS = 10  # The default radius is the usual distance to this many neighbours.


@any_placement()
def branch_sensors(
    snapshots: Num[Array, "m n"],
    sensors: Indices,
    *,
    radius: float | None = None,
    method: str = "clusters",
) -> Integer[np.ndarray, " extra"]:
    """The extra coordinates that tell apart states with the same readings; none if there are none.

    Snapshots whose readings lie within `radius` of each other are split into branches wherever
    the gap between them is more than the sampling and the manifold's slope explain.

    Args:
        snapshots: (m, n). At most 2,048 evenly spread ones are used.
        sensors: coordinates that immerse the manifold.
        radius: in units of the readings. By default, the median distance to the tenth nearest.
        method: "clusters" factors the differences between branches. "pca" factors the
            span of each ball's principal directions that have an RMS spread above twice the radius.

    Returns:
        The coordinates to add (Otto and Rowley, section 4).

    Raises:
        ValueError: if the snapshots are too few, or the radius does not suit them.

    Examples:
        >>> jd.branch_sensors(jd.datasets.spiral(turns=2).snapshots, [0, 1]).tolist()
        [2]
    """
    if method not in ("clusters", "pca"):
        raise ValueError(f'method must be "clusters" or "pca", but is {method!r}.')
    points, sensors = _checked_sample(snapshots, sensors, radius)
    chosen = list(sensors)
    while len(chosen) < points.shape[1]:
        branches = _branches(points, chosen, len(sensors), radius)
        if not branches.confused.any():
            break
        is_unread = ~np.isin(np.arange(points.shape[1]), chosen)
        if method == "clusters":
            stack = _differences(points, branches)
        else:
            stack = _principal_directions(points, branches, is_unread, radius or 0.0)
        extra = shared_pivots(Dense(jnp.where(is_unread[None, None], stack, 0)), 0.5 / len(stack))
        if not extra.size:
            raise ValueError("No branch spreads over twice the radius. Lower it.")
        chosen += extra.tolist()
    return np.array(chosen[len(sensors) :], np.int64)


@any_placement()
def branch_noise(
    snapshots: Num[Array, "m n"], sensors: Indices, extra: Indices, *, radius: float | None = None
) -> float:
    """The size of a reading error below which `sensors` and `extra` keep the branches apart.

    That is half the least distance, in those readings, between snapshots on different branches of
    `sensors` alone, or infinity if there are no branches.

    Args:
        snapshots, sensors, radius: as for `branch_sensors`.
        extra: from `branch_sensors`.

    Returns:
        The size, in the units of the readings.

    Raises:
        ValueError: as `branch_sensors` does.

    Examples:
        >>> round(jd.branch_noise(jd.datasets.spiral(turns=2).snapshots, [0, 1], [2]), 1)
        0.5
    """
    points, sensors = _checked_sample(snapshots, sensors, radius)
    both = np.union1d(sensors, checks.as_indices(extra, "extra", points.shape[1], empty=True))
    branches, readings = _branches(points, sensors, len(sensors), radius), points[:, both]
    gaps = jnp.linalg.norm(readings[branches.others] - readings[:, None], axis=2)
    return float(jnp.where(branches.confused, gaps, jnp.inf).min() / 2)


def _checked_sample(
    snapshots: Array, sensors: Indices, radius: float | None
) -> tuple[jax.Array, np.ndarray]:
    """Distinct, evenly spread snapshots less their mean, and the checked sensors."""
    if not isinstance(snapshots, jax.Array):
        if np.ma.is_masked(snapshots):
            snapshots = np.ma.filled(snapshots * 1.0, np.nan)
        snapshots = np.asarray(snapshots)
    checks.check_shape(snapshots.shape, "snapshots", "m, n")
    snapshots = snapshots.astype(checks.float_dtype(snapshots.dtype, "snapshots"))
    with np.errstate(invalid="ignore"):  # A large offset would cost digits in the cast.
        points = gathered(checks.as_floats(snapshots - snapshots[:1], "snapshots"))
    if not jnp.isfinite(points).all():
        raise ValueError(Status.NOT_FINITE.message)
    if radius is not None and not 0 < radius < np.inf:
        raise ValueError(f"radius must be positive and finite, but is {radius}.")
    sketches = _real(points)
    if sketches.shape[1] > _SKETCH_WIDTH:
        projection = random_rows(0, sketches.shape[1], _SKETCH_WIDTH, sketches.dtype)
        sketches = matmul(sketches, projection)
    round_off, every_row = 1e-6 * float(abs(sketches).max()), np.ones(len(points), bool)
    points = points[thin(sketches, every_row, _MOST_SNAPSHOTS, _MOST_SNAPSHOTS, round_off).picks]
    if len(points) <= _FEWEST_SNAPSHOTS:
        raise ValueError(
            f"{len(points)} distinct snapshots are too few to show branches. Pass over "
            f"{_FEWEST_SNAPSHOTS}."
        )
    return points - points.mean(0)[None], checks.as_indices(sensors, "sensors", points.shape[1])


def _real(x: jax.Array) -> jax.Array:
    return jnp.concatenate([x.real, x.imag], 1) if jnp.iscomplexobj(x) else x


def _branches(
    points: jax.Array, sensors: Sequence[int] | np.ndarray, dim: int, radius: float | None
) -> Branches:
    readings, index = _real(points[:, np.array(sensors)]), jnp.arange(len(points))
    squares = np.median(nearest(readings, readings, _NEIGHBORS, index)[1], axis=0)
    if radius is None:
        radius = float(squares[-1] ** 0.5)
    elif squares[0] > radius**2:
        raise ValueError(
            f"Most readings have no other within radius = {radius:g}, so branches would be missed. "
            "Raise it, or leave it out."
        )
    # The dimension is unknown, but sensors that immerse are at least as many.
    dim = min(dim, _FEWEST_SNAPSHOTS // 4)
    states = _real(points)
    between = np.asarray(jax.jit(squared_distances)(states, states), float)
    return find_branches(between, np.asarray(readings), dim, 0.0, radius)


@jax.jit
def _differences(points: jax.Array, branches: Branches) -> jax.Array:
    """(M, 1, n) the unit step from each state to another branch, or zero."""
    first = jnp.take_along_axis(branches.others, branches.confused.argmax(1)[:, None], 1)
    steps = jnp.where(
        jnp.any(branches.confused, 1)[:, None, None], points[first] - points[:, None], 0
    )
    return safe_divide(steps, jnp.linalg.norm(steps, axis=2, keepdims=True).astype(steps.dtype))


@jax.jit
def _principal_directions(
    points: jax.Array, branches: Branches, is_unread: Array, radius: Number
) -> jax.Array:
    """(M, c, n) the wide principal directions of each state and those confused with it."""
    steps = jnp.where(branches.confused[..., None], points[branches.others] - points[:, None], 0)
    squares_at_sensors = jnp.where(is_unread[None, None], 0, abs2(steps)).sum(2)
    at_sensors = jnp.sqrt(squares_at_sensors).max(1, keepdims=True)
    _, values, rows = jnp.linalg.svd(steps, full_matrices=False)
    # Two equal branches spread about their mean by half the step between them.
    spread = values / jnp.sqrt(4 * jnp.maximum(branches.confused.sum(1, keepdims=True), 1))
    is_wide = spread > 2 * jnp.maximum(at_sensors, radius)
    return jnp.where(is_wide[..., None], rows, 0)
