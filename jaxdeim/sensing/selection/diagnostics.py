"""How well given sensors see each patch."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxdeim.core import checks
from jaxdeim.core.placement import any_placement
from jaxdeim.core.types import Indices
from jaxdeim.factor.simpqr import Bases, as_stack
from jaxdeim.factor.stacks import PatchStack
from jaxdeim.factor.streamed import Streamed
from jaxdeim.linalg.householder import eliminate
from jaxdeim.linalg.products import adjoint, matmul, safe_divide, ulp
from jaxdeim.linalg.triangular import upper_inverse


@any_placement("bases")
def amplification(bases: Bases, sensors: Indices) -> Float[jax.Array, " K"]:
    """(K,) how much each patch magnifies an error in the readings: 1 / sigma_min(U_k[:, sensors]).

    `bases` is (K, r, n), with orthonormal rows; zero rows are left out. The result is infinite
    where the sensors miss a direction, and 0 for an all-zero patch. Under `jit`, bad input gives
    NaN. It is differentiable in `bases`.

    Args:
        bases: as for `simpqr`.
        sensors: flat indices.

    Returns:
        A factor for each patch, of at least 1.

    Raises:
        ValueError: if an argument has the wrong shape or a value that is not finite.

    Examples:
        >>> jd.amplification(np.array([[[0.6, 0.8]]]), [1]).round(2).tolist()
        [1.25]
    """
    stack = as_stack(bases)
    sensors = jnp.asarray(checks.as_indices(sensors, "sensors", stack.shape[2]))
    energies = row_energies(stack)
    checks.check_finite(energies, "bases")
    in_range = ((sensors >= 0) & (sensors < stack.shape[2])).all()
    result = sampled_amplification(stack.columns(sensors), energies)
    return jnp.where(in_range & jnp.isfinite(energies).all(1), result, jnp.nan)


def row_energies(stack: PatchStack) -> jax.Array:
    """(K, r) squared norms of the patches' rows, as constants."""
    if isinstance(stack, Streamed):
        return stack.row_energies()
    return _energies(jax.lax.stop_gradient(stack))


@jax.jit
def _energies(stack: PatchStack) -> jax.Array:
    return stack.row_energies()


@jax.jit
def sampled_amplification(sampled: jax.Array, energies: jax.Array) -> jax.Array:
    """From (K, r, d) columns at the sensors, and the (K, r) squared norms of the whole rows."""
    r = sampled.shape[1]
    norms = jnp.sqrt(energies.sum(1))  # (K,) each patch's Frobenius norm
    # A padding row gets a column of its own, too large to be the smallest singular value.
    diagonal = jnp.where(energies > 0, 0, 2 * norms[:, None])
    padding = diagonal[..., None] * jnp.eye(r, dtype=norms.dtype)[None]
    augmented = jnp.concatenate([sampled, padding.astype(sampled.dtype)], axis=2)
    triangles = jax.vmap(lambda patch: eliminate(patch.T, r)[:r])(augmented)
    triangles *= safe_divide(1, norms)[:, None, None].astype(sampled.dtype)

    # CUDA takes a batch of SVDs above 32 x 32 one by one, but not one of eigenvalue problems. The
    # Gram matrix of a triangle would lose its smallest singular value, so take that of its inverse.
    limit = 1 / (2 * r * ulp(norms))
    is_regular = abs(upper_inverse(jax.lax.stop_gradient(triangles))).max((1, 2)) < limit
    identity = jnp.eye(r, dtype=sampled.dtype)[None]
    inverses = upper_inverse(jnp.where(is_regular[:, None, None], triangles, identity))
    largest = jnp.sqrt(jnp.linalg.eigvalsh(matmul(inverses, adjoint(inverses)))[:, -1])
    if_singular = jnp.where(norms > 0, jnp.inf, norms)
    return jnp.where(is_regular & (largest < limit), safe_divide(largest, norms), if_singular)
