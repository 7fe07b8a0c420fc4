"""From the planes that an estimator finds among scattered snapshots, to `Patches`."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxdeim.core.blocks import map_rows
from jaxdeim.core.status import Status, first_failure, worst_of
from jaxdeim.linalg.products import matmul
from jaxdeim.linalg.subspace import orthonormalize
from jaxdeim.tangents.cloud import Cloud, Inputs, Neighborhoods
from jaxdeim.tangents.errors import patch_error
from jaxdeim.tangents.patches import Patches, from_differences, zero_unless

_MOSTLY_NOISE = 30  # degrees, as in the message of `Status.NOISY`

# From one neighbourhood and its (w, n) offsets to (r, w) combinations, and whether they are valid.
Plane = Callable[[Neighborhoods, jax.Array], tuple[jax.Array, jax.Array]]


def patches_at(
    inputs: Inputs, cloud: Cloud, neighborhoods: Neighborhoods, plane: Plane, error_degree: int
) -> Patches:
    """A patch for each neighbourhood, with its error from a polynomial of `error_degree`."""

    def patch(near: Neighborhoods) -> tuple[jax.Array, jax.Array, jax.Array]:
        offsets = cloud.offsets(near)
        combinations, valid = plane(near, offsets)
        basis, lengths = orthonormalize(matmul(combinations, offsets))
        valid &= (cloud.status == Status.OK) & (lengths > 0).all()
        if inputs.points is not None:
            # A point that is farther from its neighbours than they reach is not on the manifold.
            steps = jnp.where(near.exist[:, None], offsets - offsets[:1], 0)
            valid &= cloud.squares(offsets)[0] <= cloud.squares(steps).max()
        error = patch_error(offsets, near.exist, basis, combinations, error_degree)
        return *zero_unless(valid, basis), jnp.where(valid, error, 90)

    w, n = neighborhoods.rows.shape[1], cloud.snapshots.shape[1]
    bases, valid, errors = map_rows(patch, neighborhoods, w * (n + min(w, 64)))
    at = slice(None) if inputs.at is None else jnp.clip(inputs.at, 0, len(cloud.snapshots) - 1)
    found = from_differences(inputs.snapshots, inputs.origin, at, (bases, valid), cloud.status)
    if inputs.points is not None:
        origin = 0 if inputs.origin is None else inputs.origin[None]
        found = replace(found, centers=inputs.points + origin)
    is_noisy = 2 * (valid & (errors > _MOSTLY_NOISE)).sum() > valid.sum()
    status = worst_of(found.status, first_failure((is_noisy, Status.NOISY)))
    return replace(found, status=status, errors=errors)
