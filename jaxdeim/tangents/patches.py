"""What every tangent estimator returns."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Inexact, Integer

from jaxdeim.core.offsets import level_and_spread, resolution_status
from jaxdeim.core.spanned import Spanned
from jaxdeim.core.status import Status, first_failure, worst_of
from jaxdeim.core.types import Array
from jaxdeim.linalg.indexing import take


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Patches:
    """Tangent spaces at K points. Only the span of each basis has a meaning, or a derivative.

    Attributes:
        centers: (K, n) the points.
        bases: (K, r, n) orthonormal rows; zero where a patch is invalid. Those of `nldeim` are
            `Spanned`, with orthonormal modes, if they are too large to store.
        valid: (K,) false where the data spans fewer than r directions.
        status: a `Status`. After an error no patch is valid.
        errors: (K,) an estimate of each patch's largest angle with the true tangent space, in
            degrees and with no derivative; 90 where it is invalid. Only the estimators for
            scattered snapshots give it.
    """

    centers: Inexact[jax.Array, "K n"]
    bases: Inexact[jax.Array, "K r n"] | Spanned
    valid: Bool[jax.Array, " K"]
    status: Integer[jax.Array, ""] = field(default_factory=first_failure)
    errors: Float[jax.Array, " K"] | None = None


def zero_unless(valid: jax.Array, bases: jax.Array) -> tuple[jax.Array, jax.Array]:
    """(..., r, n) bases with the invalid ones zeroed, and the (...) flags.

    Estimators call it on each block of patches, because afterwards it would copy them all.
    """
    return jnp.where(valid[..., None, None], bases, 0), valid


def assemble(centers: jax.Array, bases: jax.Array, valid: jax.Array, status: jax.Array) -> Patches:
    """The result, which reports it if no patch is valid."""
    none = first_failure((~valid.any(), Status.NO_VALID_PATCH))
    return Patches(centers, bases, valid, worst_of(status, none))


def from_differences(
    snapshots: jax.Array,
    origin: Array | None,
    at: jax.Array | slice,
    found: tuple[jax.Array, jax.Array],
    status: jax.Array,
) -> Patches:
    """`assemble`, for the bases and flags `found` from differences of (m, n) snapshots."""
    centers = take(snapshots, at) if origin is None else take(snapshots, at) + origin[None]
    coarse = resolution_status(level_and_spread(snapshots))
    return assemble(centers, *found, worst_of(status, coarse))
