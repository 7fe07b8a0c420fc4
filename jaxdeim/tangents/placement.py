"""Placing more patches where the manifold curves more."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Integer

from jaxdeim.core.checks import as_count
from jaxdeim.core.placement import any_placement
from jaxdeim.core.spanned import Spanned
from jaxdeim.core.types import Number
from jaxdeim.linalg.products import abs2, adjoint, matmul, safe_divide
from jaxdeim.linalg.sampling import Traversal, farthest
from jaxdeim.tangents.patches import Patches


@any_placement()
def place(
    patches: Patches, *, n_patches: int | None = None, tolerance: float | None = None
) -> Integer[np.ndarray, " picks"]:
    """Indices of valid patches that cover the others, the most needed first.

    Two patches are as far apart as the sines of their principal angles (as a root sum of
    squares), with their distance over the data's diameter added in the same way. Picks are
    therefore dense where tangents turn quickly, and sparse but even where the manifold is flat.

    Args:
        patches: from any estimator.
        n_patches: stop at this many.
        tolerance: stop once every patch is within this many degrees of a picked one.

    Returns:
        Indices into the patches.

    Raises:
        ValueError: if neither limit is given.

    Examples:
        >>> len(jd.tangents.place(jd.tangents.from_grid(snapshots), n_patches=10))
        10
    """
    if n_patches is None and tolerance is None:
        raise ValueError("Give n_patches, tolerance, or both.")
    if tolerance is not None and not 0 < tolerance < 90:
        raise ValueError(f"A patch tolerance is in degrees, between 0 and 90, but is {tolerance}.")
    K = len(patches.valid)
    count = K if n_patches is None else min(K, as_count(n_patches, "n_patches"))
    radius = np.sin(np.radians(tolerance or 0))
    # Orthonormal modes keep the angles between patches.
    bases = patches.bases.coefficients if isinstance(patches.bases, Spanned) else patches.bases
    traversal = _farthest_patches(patches.centers, bases, patches.valid, count, radius)
    return traversal.picks.astype(np.int64)


@jax.jit
def _farthest_patches(
    centres: jax.Array, bases: jax.Array, valid: jax.Array, count: Number, radius: Number
) -> Traversal:
    K, r, n = bases.shape
    centres = jnp.where(valid[:, None], centres - centres.mean(0, where=valid[:, None])[None], 0)
    centres *= safe_divide(0.5, jnp.linalg.norm(centres, axis=1).max()).astype(centres.dtype)
    squared_norms = abs2(centres).sum(1)

    def squared_distances_to(k: jax.Array) -> jax.Array:
        overlaps = abs2(matmul(bases.reshape(-1, n), adjoint(bases[k]))).reshape(K, -1)
        squared_sines = r - overlaps.sum(1)  # summed over the principal angles
        products = matmul(centres, centres[k].conj()).real
        return squared_sines + (squared_norms + squared_norms[k] - 2 * products)

    return farthest(squared_distances_to, valid, K, count, radius)
