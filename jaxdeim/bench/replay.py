"""Checks of pivots. Round-off may break a near-tie either way, so they are replayed."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core.types import Array
from jaxdeim.factor.simpqr import Factorization

_COLUMNS = 512  # The replay sorts the pivots and about so many other columns, evenly spread.


@jax.jit
@jax.default_matmul_precision("highest")
def largest_residuals(patch: jax.Array, pivots: jax.Array) -> jax.Array:
    """(r,) C, the largest squared residual in an (r, n) patch before each of its pivots."""
    rotated = jnp.linalg.qr(patch[:, pivots])[0].T @ patch

    def add_row(below: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        return below + row**2, (below + row**2).max()

    return jax.lax.scan(add_row, jnp.zeros_like(patch[0]), rotated, reverse=True)[1]


def qdeim_shortfall(basis: jax.Array, sensors: jax.Array) -> float:
    """The largest share by which a pivot's squared residual falls short of the best column's."""
    triangle = np.linalg.qr(np.asarray(basis[:, sensors], float))[1]
    return float(1 - (triangle.diagonal() ** 2 / largest_residuals(basis, sensors)).min())


def simpqr_shortfall(bases: Array, found: Factorization, gamma: float, eps: float) -> float:
    """The most by which a stage's objective misses that of a column which NumPy sorts."""
    pivots, stages, n = np.asarray(found.pivots), np.asarray(found.stages), bases.shape[2]
    if (pivots < 0).any():
        return np.inf
    largest = np.asarray(jax.lax.map(lambda x: largest_residuals(*x), (bases, pivots)), float)
    columns = np.union1d(pivots, np.arange(0, n, max(n // _COLUMNS, 1)))
    work, worst = np.array(bases[:, :, columns], float), 0.0
    for stage in range(stages.max() + 1):
        unfinished = (stages >= stage).any(1)
        work, pivots, stages, largest = (x[unfinished] for x in (work, pivots, stages, largest))
        members, j = (stages == stage).any(1), np.searchsorted(columns, pivots[stages == stage][0])
        c = np.einsum("krn,krn->nk", work, work, order="C")
        theta = np.sqrt(c * (c > eps) / largest[np.arange(len(work)), (stages < stage).sum(1)])
        best = np.sort(theta)[:, ::-1].max(0)
        best, sizes = best[best > 0], np.flatnonzero(best > 0) + 1
        # A column that is not replayed may serve more patches, so S_max is any count from here up.
        s_max = np.arange(len(best), len(work) + 1)[:, None]
        gains = (sizes - members.sum()) / s_max + gamma * (best - theta[j, members].min())
        worst = max(worst, gains.max(1).min())
        unit = work[members, :, j, None] / np.sqrt(c[j, members, None, None])
        work[members] -= unit * (unit * work[members]).sum(1, keepdims=True)
    return worst
