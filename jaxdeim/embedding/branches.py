"""From an immersion to an embedding: a second SimPQR, on the directions between branches."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Integer, Num, PyTree

from jaxdeim.core import checks
from jaxdeim.core.offsets import as_offsets, level_and_spread, resolution_status
from jaxdeim.core.placement import any_placement
from jaxdeim.core.status import Status, enforce, first_failure, worst_of
from jaxdeim.core.types import Array, Indices, Number
from jaxdeim.embedding.folds import with_folds
from jaxdeim.embedding.overlap import Branches, find_branches, transverse_pairs
from jaxdeim.embedding.states import States
from jaxdeim.embedding.thinning import MOST_STATES, even_sample
from jaxdeim.factor.simpqr import Factorization, factor_stack, most_used_first
from jaxdeim.linalg.distances import pairwise_squares
from jaxdeim.linalg.neighbors import nearest
from jaxdeim.linalg.products import abs2, adjoint, matmul, safe_divide, safe_sqrt, ulp

_FEWEST_SNAPSHOTS = 20
_NEIGHBORS = 10  # The default radius is the usual distance to this many neighbours.
_MOST_ROUNDS = 16  # of looking for branches, and adding coordinates
_FEWEST_CHANNELS = 16  # Under jit the readings have at least this width, whatever their number.


def separate_branches(
    points: jax.Array, states: States, bases: jax.Array, used: jax.Array, sensors: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The (n,) mask `sensors` with the branch coordinates added, and a status. It can be traced.

    The (M, n) points are evenly spread where they are `used`, and have the `bases` of `states`.
    """
    points, bases, used = points[:MOST_STATES], bases[:MOST_STATES], used[:MOST_STATES]
    dim, n = bases.shape[1], points.shape[1]
    # In these units squares stay in range, and round-off is judged against the spread.
    scale = safe_divide(1, level_and_spread(points)[1])
    coordinates = states.coordinates[:MOST_STATES]
    states = states._replace(coordinates=(coordinates - coordinates[:1]) * scale)
    squares = pairwise_squares(states.coordinates, states.coordinates)
    has_patch = (bases != 0).any((1, 2))
    transverse = transverse_pairs(states.coordinates, bases, squares)
    transverse &= has_patch[:, None] & has_patch[None]

    def branches_of(sensors: jax.Array) -> Branches:
        # Sensors beyond the last channel are added to the others. If sums embed, the sensors do.
        channels = min(n, max(_FEWEST_CHANNELS, 4 * dim))
        channel = jnp.where(sensors, jnp.cumsum(sensors, dtype=jnp.int32) % channels, -1)
        wiring = jax.nn.one_hot(channel, channels, dtype=points.dtype)
        readings = matmul(points, wiring)
        readings = (readings - readings[:1]) * scale
        branches = find_branches(squares, readings, dim, transverse=transverse, used=used)
        sampled_bases = matmul(
            bases, wiring if states.modes is None else matmul(states.modes, wiring)
        )
        return with_folds(branches, states.coordinates, bases, readings, sampled_bases)

    def add_coordinates(carry: tuple) -> tuple:
        sensors, branches, rounds, _ = carry
        extra = _branch_pivots(states, branches, ~sensors).selected
        return sensors | extra, branches_of(sensors | extra), rounds + 1, extra.any()

    def goes_on(carry: tuple) -> jax.Array:
        _, branches, rounds, has_added = carry
        return branches.confused.any() & has_added & (rounds < _MOST_ROUNDS)

    start = sensors, branches_of(sensors), jnp.int32(0), sensors.any()
    sensors, branches, _, _ = lax.while_loop(goes_on, add_coordinates, start)
    of_modes = states.status(points, scale, branches.near[:, 0], used)
    of_branches = first_failure((jnp.any(branches.confused), Status.NOT_EMBEDDED))
    return sensors, worst_of(of_modes, of_branches)


@jax.jit
def _branch_pivots(
    states: States, branches: Branches, is_unread: jax.Array, radius: Number | None = None
) -> Factorization:
    """SimPQR of the steps between branches or, given a `radius`, of their principal directions."""
    points = states.coordinates
    if radius is None:
        directions = _differences(points, branches)
    else:
        directions = _principal_directions(points, branches, is_unread, radius)
    # At this gamma each coordinate separates as many of them as it can.
    return factor_stack(states.as_stack(directions, is_unread), 0.5 / len(points))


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
    chosen, n = list(sensors), points.shape[1]
    while len(chosen) < n:
        branches = _branches(points, np.array(chosen), len(sensors), radius)
        if not branches.confused.any():
            break
        is_unread, least = ~np.isin(np.arange(n), chosen), radius or 0.0
        found = _branch_pivots(
            States(points, None), branches, is_unread, least if method == "pca" else None
        )
        if not found.selected.any():
            raise ValueError("No branch spreads over twice the radius. Lower it.")
        chosen += most_used_first(found.pivots).tolist()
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
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((snapshots, sensors, radius))):
        raise ValueError(
            "The number of branch coordinates depends on the data, so this cannot run under jit, "
            "vmap or grad. Call jd.nldeim there, which gives them as a mask."
        )
    if np.ma.is_masked(snapshots):
        snapshots = np.ma.filled(snapshots * 1.0, np.nan)
    points, _ = as_offsets(snapshots, "snapshots", "m, n")
    if not jnp.isfinite(points).all():
        raise ValueError(Status.NOT_FINITE.message)
    if radius is not None and not 0 < radius < np.inf:
        raise ValueError(f"radius must be positive and finite, but is {radius}.")
    enforce(resolution_status(level_and_spread(points)))
    rows, used, _ = jax.device_get(_even_sample(points))
    if used.sum() <= _FEWEST_SNAPSHOTS:
        raise ValueError(
            f"{used.sum()} distinct snapshots are too few to show branches. Pass over "
            f"{_FEWEST_SNAPSHOTS}."
        )
    points = points[rows[used]]
    return points - points.mean(0)[None], checks.as_indices(sensors, "sensors", points.shape[1])


@jax.jit
def _even_sample(points: jax.Array) -> PyTree:
    return even_sample(_real(points), MOST_STATES)


def _real(x: jax.Array) -> jax.Array:
    return jnp.concatenate([x.real, x.imag], 1) if jnp.iscomplexobj(x) else x


def _branches(points: jax.Array, sensors: np.ndarray, dim: int, radius: float | None) -> Branches:
    readings, index = _real(points[:, sensors]), jnp.arange(len(points))
    squares = np.median(nearest(readings, readings, _NEIGHBORS, index)[1], axis=0)
    if radius is None:
        radius = float(squares[-1] ** 0.5)
    elif squares[0] > radius**2:
        raise ValueError(
            f"Most readings have no other within radius = {radius:g}, so branches would be missed. "
            "Raise it, or leave it out."
        )
    # The dimension is unknown, but sensors that immerse are at least as many.
    return _within_radius(_real(points), readings, min(dim, _FEWEST_SNAPSHOTS // 4), radius)


@functools.partial(jax.jit, static_argnums=2)
def _within_radius(states: jax.Array, readings: jax.Array, dim: int, radius: Number) -> Branches:
    return find_branches(pairwise_squares(states, states), readings, dim, radius=radius)


def _differences(points: jax.Array, branches: Branches) -> jax.Array:
    """(M, 1, n) the unit step from each state to another branch, or zero."""
    first = lax.argmax(branches.confused, 1, jnp.int32)[:, None]
    first = jnp.take_along_axis(branches.others, first, 1)
    steps = jnp.where(
        jnp.any(branches.confused, 1)[:, None, None], points[first] - points[:, None], 0
    )
    return safe_divide(steps, jnp.linalg.norm(steps, axis=2, keepdims=True).astype(steps.dtype))


def _principal_directions(
    points: jax.Array, branches: Branches, is_unread: Array, radius: Number
) -> jax.Array:
    """(M, c, n) the wide principal directions of each state and those confused with it."""
    steps = jnp.where(branches.confused[..., None], points[branches.others] - points[:, None], 0)
    squares_at_sensors = jnp.where(is_unread[None, None], 0, abs2(steps)).sum(2)
    at_sensors = jnp.sqrt(squares_at_sensors).max(1, keepdims=True)
    # CUDA would take the SVDs of such long matrices one by one. Their Gram matrices are tiny.
    squares, vectors = jnp.linalg.eigh(matmul(steps, adjoint(steps)))
    values = safe_sqrt(jnp.where(squares > 16 * ulp(squares) * squares[:, -1:], squares, 0))
    rows = matmul(adjoint(vectors), steps) * safe_divide(1, values)[..., None].astype(steps.dtype)
    # Two equal branches spread about their mean by half the step between them.
    spread = values / jnp.sqrt(4 * jnp.maximum(branches.confused.sum(1, keepdims=True), 1))
    is_wide = spread > 2 * jnp.maximum(at_sensors, radius)
    return jnp.where(is_wide[..., None], rows, 0)
