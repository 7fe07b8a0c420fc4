"""Regression from some of the inputs: readings that are missing, and states with gaps."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core.blocks import block_length, map_blocks, sizes
from jaxdeim.linalg import triangular
from jaxdeim.linalg.distances import nearest_among
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import matmul, safe_divide, ulp
from jaxdeim.sensing.recovery.kriging import krige
from jaxdeim.sensing.recovery.learning import Hyperparameters

_SEARCHED_MODES = 32  # Only so many leading modes decide which snapshots are neighbours.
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

    Each is kriged from the snapshots that are nearest in the values that it has. `own` gives the
    snapshot that each state is, which is then left out, or -1.
    """
    m, leading = len(coordinates), coordinates[:, :_SEARCHED_MODES]
    variogram = jax.tree.map(jnp.asarray, Hyperparameters.initial(1, modes.dtype).variogram())

    def one(state: jax.Array, own: jax.Array) -> jax.Array:
        masked_modes = jnp.where(jnp.isnan(state)[None], 0, modes)
        state, first_modes = jnp.nan_to_num(state), masked_modes[:_SEARCHED_MODES]

        # In these coordinates, distances count only the values that are present.
        values, axes = jnp.linalg.eigh(jax.lax.stop_gradient(matmul(first_modes, first_modes.T)))
        roots = jnp.sqrt(jnp.maximum(values, ulp(values)))
        points = matmul(leading, axes * roots[None])
        query = matmul(matmul(first_modes, state), axes) / roots
        others = jnp.arange(m, dtype=own.dtype)[None] != own
        rows, exist = nearest_among(points, query[None], min(_NEIGHBORS, m), others)

        # Among those few neighbours, kriging can afford every present value as an input.
        targets = take(coordinates, rows[0])
        near = matmul(targets, masked_modes)
        scale = safe_divide(1, jnp.sqrt((points**2).sum(1).mean()))
        found = krige(variogram, near * scale, targets, state[None] * scale, 0 * scale, exist)
        estimate = jax.tree.map(lambda x: x[0], found).estimate(targets)
        return jnp.where(masked_modes.any(), estimate, coordinates.mean(0))

    length = block_length(sizes().distances, modes.size + leading.size, sizes().queries)
    return map_blocks(lambda block: jax.vmap(one)(*block), (states, own), length)
