"""The locally linear formula, x = x_k + U_k (P^T U_k)^+ (y - P^T x_k), and the choice of k.

The nearest readings are a poor guide where the sensors see one direction far better than another:
they may be those of a distant state. So a patch is also judged by the step that it would take.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdeim.core.compiling import quick_jit
from jaxdeim.core.spanned import Spanned
from jaxdeim.core.types import Array
from jaxdeim.factor.simpqr import as_stack
from jaxdeim.linalg.householder import eliminate
from jaxdeim.linalg.products import einsum, matmul, safe_divide
from jaxdeim.tangents import Patches

# Readings that leave a patch count as a step along a direction with this share of the usual squared
# gain. From 0.001 to 0.01 the errors on the public files are about the same.
_THICKNESS = 0.003


class SampledPatches(NamedTuple):
    """The patches at the d sensors."""

    readings: jax.Array  # (K, d) P^T x_k
    bases: jax.Array  # (K, r, d) the transposes of P^T U_k
    inverses: jax.Array  # (K, d, r) the transposes of (P^T U_k)^+


@quick_jit()
def at_sensors(patches: Patches, sensors: jax.Array) -> SampledPatches:
    """What the formula needs of each patch, for (d,) sensors."""
    bases = as_stack(patches).columns(sensors)
    r, d = bases.shape[1:]
    # CUDA takes the SVDs of wide matrices one by one, so these are reduced to triangles first.
    columns = jnp.pad(bases.mT, ((0, 0), (0, max(r - d, 0)), (0, 0)))
    of_triangles = jnp.linalg.pinv(jax.vmap(lambda x: eliminate(x, r)[:r])(columns))
    inverses = matmul(matmul(bases.mT, of_triangles), of_triangles.mT)
    return SampledPatches(patches.centers[:, sensors], bases, inverses)


@quick_jit()
def locally_linear(patches: Patches, sampled: SampledPatches, readings: Array) -> jax.Array:
    """(B, n) states from (B, d) readings."""
    offsets = jnp.asarray(readings, sampled.readings.dtype)[:, None] - sampled.readings[None]
    k = _closest_patches(*lax.stop_gradient((offsets, sampled)), patches.valid)
    along = einsum(
        "bd,bdr->br", offsets[jnp.arange(len(k), dtype=jnp.int32), k], sampled.inverses[k]
    )
    if isinstance(bases := patches.bases, Spanned):
        in_modes = einsum("br,brp->bp", along, jnp.asarray(bases.coefficients)[k])
        return patches.centers[k] + matmul(in_modes, bases.modes)
    return patches.centers[k] + einsum("br,brn->bn", along, bases[k])


def _closest_patches(offsets: jax.Array, sampled: SampledPatches, valid: jax.Array) -> jax.Array:
    """(B,) patches, for the (B, K, d) offsets of some readings from those of each."""
    offsets *= safe_divide(1, abs(offsets).max((1, 2), keepdims=True))  # Squares stay in range.
    along = einsum("bkd,kdr->bkr", offsets, sampled.inverses)
    across = offsets - einsum("bkr,krd->bkd", along, sampled.bases)
    usual_gain = (sampled.bases**2).sum() / valid.sum().astype(offsets.dtype)
    steps = (along**2).sum(2) + (across**2).sum(2) / (_THICKNESS * usual_gain)
    # Tangents have errors, so a patch whose readings are distant may claim a short step by chance.
    scores = steps * jnp.linalg.norm(offsets, axis=2)
    return lax.argmin(jnp.where(valid[None], scores, jnp.inf), 1, jnp.int32)
