"""What the estimators for scattered snapshots share: checks, the metric and neighbourhoods."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdeim.core import checks
from jaxdeim.core.blocks import map_rows
from jaxdeim.core.offsets import as_offsets, exact_origin, less_origin
from jaxdeim.core.status import Status, first_failure
from jaxdeim.core.types import Array, Indices, Scalar
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.neighbors import nearest, normalize, originals
from jaxdeim.linalg.products import matmul, safe_divide, ulp

# A direction with less than this share of the strongest one's singular value does not count.
# Gram matrices in float32 resolve little less, and both precisions should agree.
RANK_TOLERANCE = 2e-3
_TIE = 1e-6  # Distances that agree to this share, or to round-off, are equal.


class Inputs(NamedTuple):
    """An estimator's array arguments."""

    snapshots: jax.Array  # (m, n) less any origin
    alpha: jax.Array
    weights: jax.Array | None  # (n,)
    at: jax.Array | None  # (K,)
    origin: Array | None = None  # (n,)
    points: jax.Array | None = None  # (K, n) less that origin
    neighbors: jax.Array | None = None  # (m, k)


def check_inputs(
    given: Array,
    dim: int,
    alpha: Scalar,
    weights: Array | None,
    at: Indices | Array | None = None,
    points: Array | None = None,
    neighbors: Array | None = None,
) -> tuple[Inputs, int]:
    """Raise on whatever shapes and types alone show to be wrong."""
    snapshots, origin = as_offsets(given, "snapshots", "m, n")
    (m, n), dim = snapshots.shape, check_snapshots(snapshots, dim)
    if weights is not None:
        weights = checks.as_weights(weights, n, snapshots.dtype)
    if at is not None:
        at = jnp.asarray(checks.as_indices(at, "at", m), jnp.int32)
    alpha = checks.as_scalar(alpha, "alpha", snapshots.dtype)
    if points is not None:
        if at is not None:
            raise ValueError("Give at, for patches at some snapshots, or points, but not both.")
        points = less_origin(points, exact_origin(given, origin), "points", n, snapshots.dtype)
    if neighbors is not None:
        neighbors = jnp.asarray(neighbors)
        if neighbors.ndim != 2 or len(neighbors) != m or neighbors.dtype.kind not in "iu":
            raise ValueError(
                f"neighbors must be whole numbers of shape (m, k), with a row for each of the {m} "
                f"snapshots, but has shape {neighbors.shape} and type {neighbors.dtype}."
            )
        neighbors = neighbors.astype(jnp.int32)
    return Inputs(snapshots, alpha, weights, at, origin, points, neighbors), dim


def check_snapshots(snapshots: jax.Array, dim: int) -> int:
    """Require (m, n) snapshots that can have tangents of this dimension, and return that."""
    m, n = snapshots.shape
    if jnp.iscomplexobj(snapshots):
        raise ValueError(
            "snapshots is complex, but a manifold's tangents are real. Put the real and imaginary "
            "parts side by side, or use `fit`, which does that."
        )
    dim = checks.as_count(dim, "dim", 1, n, "the number of coordinates")
    if m <= dim:
        raise ValueError(
            f"{m} snapshots are too few to span {dim} directions. Pass more, or lower dim."
        )
    return dim


def neighbor_count(inputs: Inputs, given: int | None, default: int, least: int, why: str) -> int:
    """n_neighbors. By default it is the width of any `neighbors`, and shrinks for few snapshots."""
    m = len(inputs.snapshots)
    if m <= least:
        raise ValueError(f"{m} snapshots are too few: {why}. Pass more snapshots.")
    most, why = m - 1, f"{why}, and there are {m} snapshots"
    if inputs.neighbors is not None:
        width = inputs.neighbors.shape[1]
        default, most, why = width, min(most, width), f"{why} with {width} neighbors each"
    count = min(default, most) if given is None else given
    return checks.as_count(count, "n_neighbors", least, most, why)


class Neighborhoods(NamedTuple):
    """The snapshots around each of K sites, the nearest first. A site may be a snapshot too."""

    sites: jax.Array  # (K,) the numbers of snapshots, or (K, n) new points
    rows: jax.Array  # (K, w)
    exist: jax.Array  # (K, w) false in the places that are empty


class Cloud(NamedTuple):
    """Snapshots made safe to compute with. A duplicate stands for its first occurrence."""

    snapshots: jax.Array  # (m, n)
    scale: jax.Array  # zero if the snapshots are not finite
    weights: jax.Array  # (n,) at most 1
    alpha: jax.Array
    original: jax.Array  # (m,) each point's first occurrence
    listed: jax.Array | None  # (m, k) the user's neighbours
    status: jax.Array

    @staticmethod
    def of(inputs: Inputs) -> "Cloud":
        snapshots, alpha, weights, at, _, points, listed = inputs
        m, n = snapshots.shape
        weights = jnp.ones(n, snapshots.dtype) if weights is None else weights
        finite = jnp.isfinite(snapshots).all() & (points is None or jnp.isfinite(points).all())
        metric_is_valid = checks.are_weights(weights) & jnp.isfinite(alpha) & (alpha > 0)
        shift, scale = (jnp.where(finite, x, 0) for x in normalize(snapshots))
        weights = safe_divide(weights, jax.lax.stop_gradient(weights.max()))
        status = first_failure(
            (~finite, Status.NOT_FINITE),
            (~metric_is_valid, Status.BAD_METRIC),
            (scale == 0, Status.NO_VARIATION),
            (at is not None and ((at < 0) | (at >= m)).any(), Status.BAD_INDEX),
            (listed is not None and ~_are_neighbors(listed), Status.BAD_NEIGHBORS),
        )
        weights, alpha = (jnp.where(metric_is_valid, x, 1) for x in (weights, alpha))
        original = originals(jnp.where(finite, snapshots - shift, 0) * scale)
        listed = None if listed is None else jnp.clip(listed, 0, m - 1)
        return Cloud(snapshots, scale, weights, alpha, original, listed, status)

    @property
    def copies(self) -> jax.Array:
        """(m,) whether each point repeats an earlier one."""
        return self.original != jnp.arange(len(self.snapshots), dtype=jnp.int32)

    def neighborhoods(self, inputs: Inputs, k: int) -> Neighborhoods:
        """The k + 1 snapshots around each place that gets a patch."""
        if inputs.points is not None:
            return self.around(inputs.points, k + 1)
        sites = self.sites(inputs.at)
        if inputs.at is None:
            rows, exist = (take(x, sites) for x in self.neighbors(None, k))
        else:
            rows, exist = self.neighbors(sites, k)
        return with_own(sites, rows, exist)

    def sites(self, at: jax.Array | None) -> jax.Array:
        """The snapshots that stand for those `at` some indices, or for all."""
        return self.original if at is None else self.original.at[at].get(mode="clip")

    def neighbors(self, centres: jax.Array | None, k: int) -> tuple[jax.Array, jax.Array]:
        """(K, k) other snapshots near some or all of them, and which of those exist."""
        own = jnp.arange(len(self.snapshots), dtype=jnp.int32) if centres is None else centres
        if self.listed is None:
            metric = self.scale * self.weights
            rows, squares = nearest(self.snapshots, None, k + 1, centres, self.copies, metric)
            return self._without_ties(own, rows, squares, k)
        rows = take(self.listed[:, :k], own)
        return rows, (rows != own[:, None]) & ~take(self.copies, rows)

    def around(self, points: jax.Array, count: int) -> Neighborhoods:
        """The `count` snapshots around each of some new points."""
        searched, metric = min(count + 1, len(self.snapshots)), self.scale * self.weights
        rows, squares = nearest(self.snapshots, points, searched, None, self.copies, metric)
        return Neighborhoods(points, *self._without_ties(rows[:, 0], rows, squares, count))

    def _without_ties(
        self, near: jax.Array, rows: jax.Array, squares: jax.Array, k: int
    ) -> tuple[jax.Array, jax.Array]:
        """The first k neighbours, of which those as far away as the next one do not exist.

        On a lattice, round-off would otherwise decide among them.
        """
        distances = jnp.sqrt(jnp.pad(squares, [(0, 0), (0, 1)], constant_values=jnp.inf))
        snapshots, metric = jax.lax.stop_gradient((self.snapshots, self.scale * self.weights))
        sizes = map_rows(lambda i: jnp.linalg.norm(take(snapshots, i) * metric), near, len(metric))
        round_off = ulp(squares) * sizes
        is_tied = distances[:, :k] >= ((1 - _TIE) * distances[:, k] - round_off)[:, None]
        is_tied &= ~is_tied[:, k // 2, None]  # Half of them are too many to lose.
        return rows[:, :k], jnp.isfinite(squares[:, :k]) & ~is_tied

    def offsets(self, near: Neighborhoods) -> jax.Array:
        """(w, n) from one site to its snapshots, scaled. They are zero in the empty places."""
        start = near.sites if near.sites.ndim else take(self.snapshots, near.sites)
        half_steps = take(self.snapshots, near.rows) / 2 - start[None] / 2  # They cannot overflow.
        return jnp.where(near.exist[:, None] & (self.scale > 0), half_steps, 0) * (2 * self.scale)

    def squares(self, offsets: jax.Array) -> jax.Array:
        """(w,) the squared lengths of some offsets, in the metric."""
        return matmul(offsets**2, self.weights**2)


def with_own(sites: jax.Array, rows: jax.Array, exist: jax.Array) -> Neighborhoods:
    """Those of some snapshots, with each put before its (K, k) neighbours."""
    return Neighborhoods(
        sites,
        jnp.hstack([sites[:, None], rows]),
        jnp.pad(exist, [(0, 0), (1, 0)], constant_values=True),
    )


def _are_neighbors(listed: jax.Array) -> jax.Array:
    ordered, own = jnp.sort(listed), jnp.arange(len(listed), dtype=listed.dtype)[:, None]
    repeats = (ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] != own)
    return (listed >= 0).all() & (listed < len(listed)).all() & ~repeats.any()
