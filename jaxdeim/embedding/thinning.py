"""An even sample of the snapshots, of fixed shape.

Snapshots lie along trajectories and pile up on attractors. Their nearest neighbours then lie on one
line, and show too few directions. Farthest-point sampling spreads them evenly, and stopping it
sooner widens the neighbourhoods until they reach the next trajectory.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdeim.core.blocks import map_rows
from jaxdeim.core.offsets import level_and_spread
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import matmul, safe_divide, safe_sqrt
from jaxdeim.linalg.sampling import thin
from jaxdeim.linalg.sketch import random_rows

MOST_STATES = 2048  # The search for branches forms all the distances between so many.
_SKETCH_WIDTH = 32  # Wider snapshots are thinned by so many random projections.
_SAME = 1e-6  # Snapshots that differ by less than this share of the spread are one state.
_PROBES = 128  # Each scale is judged on so many neighbourhoods.
_NEARLY_AS_CLEAR = 0.8  # A finer scale is preferred if its gap is this share of the best.


class EvenSample(NamedTuple):
    """Snapshots in farthest-point order, so that the first few are evenly spread too."""

    rows: jax.Array  # (M,) their rows; a slot that is not in use repeats the first
    used: jax.Array  # (M,) true for the leading slots
    sketches: jax.Array  # (M, w) which nearly keep their distances, in units of the spread

    def first(self, count: jax.Array) -> "EvenSample":
        """With no more than `count` slots in use."""
        used = self.used & (jnp.arange(len(self.rows), dtype=jnp.int32) < count)
        return self._replace(rows=jnp.where(used, self.rows, self.rows[0]), used=used)


def even_sample(snapshots: jax.Array, most: int) -> EvenSample:
    """Up to `most` distinct ones of (m, n) finite, real snapshots."""
    snapshots = lax.stop_gradient(snapshots)
    (m, n), scale = snapshots.shape, safe_divide(1, level_and_spread(snapshots)[1])
    projection = None
    if n > _SKETCH_WIDTH:
        projection = random_rows(0, n, _SKETCH_WIDTH, snapshots.dtype) / _SKETCH_WIDTH**0.5

    def sketch(row: jax.Array) -> jax.Array:
        offset = (take(snapshots, row) - snapshots[0]) * scale
        return offset if projection is None else matmul(offset, projection)

    sketches, most = map_rows(sketch, jnp.arange(m, dtype=jnp.int32), n), min(most, m)
    order = thin(sketches, jnp.ones(m, bool), most, most, _SAME * abs(sketches).max()).order
    rows = jnp.where(order >= 0, order, order[0].clip(0))
    return EvenSample(rows, order >= 0, take(sketches, rows))


def clearest_count(sample: EvenSample, dim: int) -> jax.Array:
    """How many of the sample to use: about as many as still show `dim` directions clearly.

    Local PCA shows them by a gap after its first `dim` singular values. Noise and single
    trajectories close the gap at fine scales, and curvature closes it at coarse ones.
    """
    points, M, k = sample.sketches, len(sample.rows), 6 * dim + 1
    # Each scale has half the points of the one before, and the last has a few neighbourhoods.
    scales = max(int(np.log2(M / (4 * k))), 0) + 1
    if scales == 1:
        return jnp.int32(M)
    distinct = sample.used.sum(dtype=jnp.int32)
    counts = jnp.maximum(distinct >> jnp.arange(scales, dtype=jnp.int32), distinct.clip(max=4 * k))

    def gap(count: jax.Array) -> jax.Array:
        # The probes come from all through the order, since its first points lie at the edges.
        probes = take(points, jnp.arange(_PROBES, dtype=jnp.int32) * count // _PROBES)
        squares = ((probes[:, None] - points[None]) ** 2).sum(2).astype(jnp.float32)
        squares = jnp.where(jnp.arange(M, dtype=jnp.int32)[None] < count, squares, jnp.inf)
        neighbors = take(points, lax.top_k(-squares, k)[1])
        neighbors -= neighbors.mean(1, keepdims=True)
        values = safe_sqrt(jnp.linalg.eigvalsh(matmul(neighbors, neighbors.mT)))[:, ::-1]
        return safe_divide(values[:, dim - 1] - values[:, dim], values[:, 0]).mean()

    gaps = lax.map(gap, counts)
    return take(counts, lax.argmax(gaps >= _NEARLY_AS_CLEAR * gaps.max(), 0, jnp.int32))
