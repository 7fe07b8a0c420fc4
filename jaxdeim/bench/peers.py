"""The jobs as one would write them without this library, in plain JAX or with LAPACK."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax

_NEIGHBORS = 12
_DISTANCES = 1 << 22  # in a block, or else those of 256 queries


def plain_simpqr(bases: jax.Array, gamma: float, eps: float) -> jax.Array:
    """(K, r) the pivots of real patches, by the paper's sort and by projections."""
    K, r, _ = bases.shape

    def stage(carry: tuple) -> tuple:
        residuals, pivots, _ = carry
        taken, c = (pivots >= 0).sum(1), sum(residuals[:, i] ** 2 for i in range(r))
        usable = (c > eps) & (taken < r)[:, None]
        theta = jnp.where(usable, jnp.sqrt(c / jnp.max(c, 1, keepdims=True)), 0)
        # Positive floats sort like their bits, which XLA compares several times faster.
        bits = jnp.sort(-theta.T.view(jnp.int32), stable=False)
        ordered = (-bits).view(jnp.float32)
        objective = jnp.arange(1, K + 1)[None] / usable.sum(0).max() + gamma * ordered
        objective = jnp.where(ordered > 0, objective, 0)
        j = objective.max(1).argmax()
        members = usable[:, j] & (theta[:, j] >= ordered[j, objective[j].argmax()])
        column = residuals[:, :, j, None]
        unit = jnp.where(members[:, None, None], column * lax.rsqrt(column.mT @ column), 0)
        residuals -= unit * sum(unit[:, i, None] * residuals[:, i, None] for i in range(r))
        pivots = jnp.where(members[:, None] & (jnp.arange(r)[None] == taken[:, None]), j, pivots)
        return residuals, pivots, members.any() & (pivots < 0).any()

    return lax.while_loop(lambda carry: carry[2], stage, (bases, jnp.full((K, r), -1), True))[1]


def lapack_qdeim(basis: np.ndarray) -> np.ndarray:
    """(r,) the pivots of xGEQP3."""
    return scipy.linalg.qr(basis, mode="r", pivoting=True, check_finite=False)[1][: len(basis)]


def method_of_snapshots(snapshots: jax.Array, rank: int) -> jax.Array:
    """(rank, n) POD modes from the Gram matrix, which loses those below the root of round-off."""
    centred = snapshots - snapshots.mean(0, keepdims=True)
    squares, vectors = jnp.linalg.eigh(centred @ centred.T)
    return (vectors[:, -rank:] * lax.rsqrt(squares[None, -rank:])).T[::-1] @ centred


def linear_sensors(snapshots: np.ndarray, count: int) -> np.ndarray:
    """(count, n) the map from Q-DEIM's readings to the centred states, by POD."""
    centred = snapshots - snapshots.mean(0)
    leading = len(centred) - count, len(centred) - 1
    modes = scipy.linalg.eigh(centred @ centred.T, subset_by_index=leading)[1].T @ centred
    modes /= np.linalg.norm(modes, axis=1, keepdims=True)
    return np.linalg.solve(modes[:, lapack_qdeim(modes)], modes)


def local_pca(snapshots: jax.Array, dim: int) -> jax.Array:
    """(m, dim, n) the leading principal directions of each snapshot's nearest neighbours."""
    fixed = lax.stop_gradient(snapshots - snapshots.mean(0, keepdims=True))
    half_squares = (fixed**2).sum(1) / 2

    def nearest(query: jax.Array) -> jax.Array:
        return lax.top_k(fixed @ query - half_squares, _NEIGHBORS)[1]

    near = snapshots[lax.map(nearest, fixed, batch_size=max(_DISTANCES // len(fixed), 256))]
    near -= near.mean(1, keepdims=True)
    rows = jnp.linalg.eigh(near @ near.mT)[1][..., -dim:].mT @ near
    return rows / jnp.linalg.norm(rows, axis=2, keepdims=True)
