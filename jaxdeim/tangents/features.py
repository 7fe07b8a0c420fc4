"""Tangents of features of the state, so that the selection is among those."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Inexact

from jaxdeim.core.blocks import map_rows
from jaxdeim.core.placement import any_placement
from jaxdeim.core.spanned import Spanned
from jaxdeim.core.status import concrete
from jaxdeim.linalg.products import matmul
from jaxdeim.tangents.patches import Patches


@any_placement()
def of_features(
    patches: Patches, g: Callable[[jax.Array], jax.Array]
) -> Inexact[jax.Array, "K r q"]:
    """The slopes of q features `g(x)`, such as bond angles or averages, along each patch.

    `simpqr` and `select` then pick features in place of coordinates. They favour steep ones, so
    give the features comparable slopes, or divide each by the standard deviation of its readings.

    Args:
        patches: from any estimator.
        g: from an (n,) state to (q,) features. JAX must be able to differentiate it.

    Returns:
        (K, r, q), zero where a patch is invalid.

    Raises:
        ValueError: if the features are not flat, or their slopes are not finite. Under `jit`, such
            slopes stay as they are, and `simpqr` reports them.

    Examples:
        >>> jd.tangents.of_features(jd.tangents.from_grid(snapshots), jnp.cumsum).shape
        (120, 1, 48)
    """
    if not isinstance(patches, Patches):
        raise ValueError(
            "of_features needs an estimator's Patches, since it uses their centers too."
        )
    features = jax.eval_shape(g, patches.centers[0])
    if len(getattr(features, "shape", ())) != 1:
        raise ValueError(f"g must return one flat array of features, but returns {features}.")

    def run(patches: Patches) -> jax.Array:
        bases = patches.bases

        def slopes(patch: tuple[jax.Array, jax.Array, jax.Array]) -> jax.Array:
            centre, basis, valid = patch
            basis = matmul(basis, bases.modes) if isinstance(bases, Spanned) else basis
            with jax.default_matmul_precision("highest"):
                along = jax.vmap(lambda row: jax.jvp(g, (centre,), (row,))[1])(basis)
            return jnp.where(valid, along, 0)

        stored = bases.coefficients if isinstance(bases, Spanned) else bases
        _, r, n = bases.shape
        return map_rows(slopes, (patches.centers, stored, patches.valid), r * max(n, features.size))

    found = jax.jit(run)(patches)
    is_finite = concrete(jnp.isfinite(found).all((0, 1)))
    if is_finite is not None and not is_finite.all():
        raise ValueError(
            f"The slope of feature {is_finite.argmin()} is NaN or infinite at some centers. Leave "
            "out that feature, or those patches."
        )
    return found
