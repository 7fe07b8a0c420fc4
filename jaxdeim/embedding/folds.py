"""Folds that SimPQR cannot see: they fall between the patches, or a tangent smooths them over.

A fold reverses the orientation: the steps from a state to its neighbours turn one way in its patch,
and their readings turn the other way.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxdeim.embedding.overlap import Branches
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import einsum, matmul, safe_divide

# Neighbours show an orientation only if they see each direction as well as two at 60 degrees do.
_LEAST_SPAN = 2 * 0.5**2


def with_folds(
    branches: Branches,
    states: jax.Array,
    bases: jax.Array,
    readings: jax.Array,
    sampled_bases: jax.Array,
) -> Branches:
    """The same, but a state on a fold is also confused with the neighbour that it reads worst.

    Args:
        branches: of the readings.
        states, bases: (M, p) and (M, r, p), where an invalid patch is zero.
        readings, sampled_bases: (M, d) and (M, r, d), those two at the sensors.
    """

    def step_to(neighbors: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The unit steps along the patches, and what their readings say of that."""
        steps = take(states, neighbors) - states
        to_unit = safe_divide(1, jnp.linalg.norm(steps, axis=1, keepdims=True))
        read = einsum("mrd,md->mr", sampled_bases, take(readings, neighbors) - readings)
        return einsum("mrp,mp->mr", bases, steps) * to_unit, read * to_unit

    near = jnp.asarray(branches.near)
    along, read = (x.swapaxes(0, 1) for x in lax.map(step_to, near.T))
    # Each test takes only what passed the one before, since batches of LAPACK calls must not run at
    # once: see `linalg.triangular`.
    along = jnp.where(jnp.any(branches.confused, 1)[:, None, None], 0, along)
    spans_the_patch = jnp.linalg.eigvalsh(matmul(along.mT, along))[:, 0] > _LEAST_SPAN
    turning = jnp.where(spans_the_patch[:, None, None], matmul(along.mT, read), 0)
    is_folded = jnp.linalg.slogdet(turning)[0] < 0
    worst = jnp.take_along_axis(near, lax.argmin((along * read).sum(2), 1, jnp.int32)[:, None], 1)
    return Branches(
        near,
        jnp.hstack([branches.others, worst]),
        jnp.hstack([branches.confused, is_folded[:, None]]),
        jnp.pad(branches.separation, ((0, 0), (0, 1))),
    )
