"""Regression from some of the inputs: readings that are missing, and states with gaps."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core.blocks import block_length, map_blocks, sizes
from jaxdeim.linalg import triangular
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.neighbors import nearest_among
from jaxdeim.linalg.products import matmul, safe_divide, ulp
from jaxdeim.recovery.kriging import krige
from jaxdeim.recovery.learning import Hyperparameters

_SEARCHED = 32  # leading modes, which decide who is a neighbour
_NEIGHBORS = 48


def substitution(covariance: jax.Array, present: jax.Array) -> jax.Array:
    """(d, d) from centred inputs to the same, with the absent ones estimated from the others.

    Applied to a query and to the training inputs alike, it leaves a regression on what is present.
    """
    scales = safe_divide(1, jnp.sqrt(covariance.diagonal())) * present.astype(covariance.dtype)
    identity = np.eye(len(present), dtype=covariance.dtype)
    correlation = scales[:, None] * covariance * scales[None] + ulp(scales) ** 0.5 * identity
    inverse = triangular.solve(correlation, triangular.cholesky(correlation), jnp.diag(scales))
    return jnp.where(present[None], identity, scales[:, None] * matmul(inverse, covariance))


@jax.jit
def from_present(
    states: jax.Array, coordinates: jax.Array, modes: jax.Array, own: jax.Array
) -> jax.Array:
    """(q, p) POD coordinates for (q, n) centred states with NaN in their gaps.

    Each is kriged from the snapshots that are nearest where it is present, other than its `own`.
    """
    m, leading = len(coordinates), coordinates[:, :_SEARCHED]
    variogram = jax.tree.map(jnp.asarray, Hyperparameters.initial(1, modes.dtype).variogram())

    def one(state: jax.Array, own: jax.Array) -> jax.Array:
        seen = jnp.where(jnp.isnan(state)[None], 0, modes)
        state, head = jnp.nan_to_num(state), seen[:_SEARCHED]
        values, axes = jnp.linalg.eigh(jax.lax.stop_gradient(matmul(head, head.T)))
        roots = jnp.sqrt(jnp.maximum(values, ulp(values)))
        points = matmul(leading, axes * roots[None])
        query = matmul(matmul(head, state), axes) / roots
        others = jnp.arange(m, dtype=own.dtype)[None] != own
        rows, exist = nearest_among(points, query[None], min(_NEIGHBORS, m), others)
        targets = take(coordinates, rows[0])
        near = matmul(targets, seen)
        scale = safe_divide(1, jnp.sqrt((points**2).sum(1).mean()))
        found = krige(variogram, near * scale, targets, state[None] * scale, 0 * scale, exist)
        estimate = jax.tree.map(lambda x: x[0], found).estimate(targets)
        return jnp.where(seen.any(), estimate, coordinates.mean(0))

    length = block_length(sizes().distances, modes.size + leading.size, sizes().queries)
    return map_blocks(lambda block: jax.vmap(one)(*block), (states, own), length)
