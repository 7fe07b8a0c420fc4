"""What the estimators for scattered snapshots share: checks, the metric and neighbourhoods."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdeim.core import checks
from jaxdeim.core.offsets import as_offsets
from jaxdeim.core.status import Status, first_failure
from jaxdeim.core.types import Array, Indices, Scalar
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.neighbors import nearest, normalize, originals
from jaxdeim.linalg.products import safe_divide

# A direction with less than this share of the strongest one's singular value does not count.
# Gram matrices in float32 resolve little less, and both precisions should agree.
RANK_TOLERANCE = 2e-3


class Inputs(NamedTuple):
    """An estimator's array arguments."""

    snapshots: jax.Array  # (m, n) less any origin
    alpha: jax.Array
    weights: jax.Array | None  # (n,)
    at: jax.Array | None  # (K,)
    origin: Array | None = None  # (n,)


def check_inputs(
    snapshots: Array, dim: int, alpha: Scalar, weights: Array | None, at: Indices | Array | None
) -> tuple[Inputs, int]:
    """Raise on whatever shapes and types alone show to be wrong."""
    snapshots, origin = as_offsets(snapshots, "snapshots", "m, n")
    (m, n), dim = snapshots.shape, check_snapshots(snapshots, dim)
    if weights is not None:
        weights = checks.as_weights(weights, n, snapshots.dtype)
    if at is not None:
        at = jnp.asarray(checks.as_indices(at, "at", m), jnp.int32)
    alpha = checks.as_scalar(alpha, "alpha", snapshots.dtype)
    return Inputs(snapshots, alpha, weights, at, origin), dim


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


def neighbor_count(given: int | None, default: int, least: int, m: int, why: str) -> int:
    """n_neighbors; the default shrinks for few snapshots."""
    if m <= least:
        raise ValueError(f"{m} snapshots are too few: {why}. Pass more snapshots.")
    if given is None:
        return min(default, m - 1)
    return checks.as_count(
        given, "n_neighbors", least, m - 1, f"{why}, and there are {m} snapshots"
    )


class Cloud(NamedTuple):
    """Snapshots made safe to compute with. A duplicate stands for its first occurrence."""

    snapshots: jax.Array  # (m, n)
    shift: jax.Array  # (1, n)
    scale: jax.Array  # zero if the snapshots are not finite
    weights: jax.Array  # (n,) at most 1
    alpha: jax.Array
    original: jax.Array  # (m,) each point's first occurrence
    at: jax.Array  # (K,) the snapshots that get a patch
    status: jax.Array

    @staticmethod
    def of(inputs: Inputs) -> "Cloud":
        snapshots, alpha, weights, at, _ = inputs
        m, n = snapshots.shape
        weights = jnp.ones(n, snapshots.dtype) if weights is None else weights
        at = jnp.arange(m, dtype=jnp.int32) if at is None else at
        finite = jnp.isfinite(snapshots).all()
        metric_is_valid = checks.are_weights(weights) & jnp.isfinite(alpha) & (alpha > 0)
        shift, scale = (jnp.where(finite, x, 0) for x in normalize(snapshots))
        weights = safe_divide(weights, jax.lax.stop_gradient(weights.max()))
        weights = jnp.where(metric_is_valid, weights, 1)
        status = first_failure(
            (~finite, Status.NOT_FINITE),
            (~metric_is_valid, Status.BAD_METRIC),
            (scale == 0, Status.NO_VARIATION),
            (((at < 0) | (at >= m)).any(), Status.BAD_INDEX),
        )
        alpha, at = jnp.where(metric_is_valid, alpha, 1), jnp.clip(at, 0, m - 1)
        cloud = Cloud(snapshots, shift, scale, weights, alpha, at, at, status)
        return cloud._replace(original=originals(cloud.scaled(snapshots)))

    def scaled(self, rows: jax.Array) -> jax.Array:
        """Rows of the snapshots, shifted and scaled. They are not stored, to save a whole copy."""
        return jnp.where(self.scale > 0, rows - self.shift, 0) * self.scale

    @property
    def copies(self) -> jax.Array:
        """(m,) whether each point repeats an earlier one."""
        return self.original != jnp.arange(len(self.snapshots), dtype=jnp.int32)

    def neighbors(self, centres: jax.Array, k: int) -> tuple[jax.Array, jax.Array]:
        """(K, k) neighbours of some points, and which exist: there may be too few distinct ones."""
        weights = self.scale * self.weights
        found, squares = nearest(self.snapshots, None, k, centres, self.copies, weights)
        return found, jnp.isfinite(squares)

    def offsets(self, centre: jax.Array, others: jax.Array) -> jax.Array:
        """(k, n) from one point to others."""
        start = self.scaled(take(self.snapshots, centre)[None])
        return self.scaled(take(self.snapshots, others)) - start
