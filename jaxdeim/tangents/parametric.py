"""Tangents of a manifold whose parameters are known."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Num, Real

from jaxdeim.core import checks
from jaxdeim.core.blocks import map_rows
from jaxdeim.core.offsets import as_offsets
from jaxdeim.core.placement import any_placement
from jaxdeim.core.status import Status, concrete, enforce, first_failure
from jaxdeim.core.types import Array
from jaxdeim.linalg.products import ulp
from jaxdeim.linalg.subspace import orthonormalize
from jaxdeim.tangents.patches import Patches, assemble, from_differences, zero_unless


@any_placement("snapshots")
def from_grid(
    snapshots: Num[Array, "*grid n"], *, parameters: Sequence[Array] | None = None
) -> Patches:
    """Tangents of (*grid, n) snapshots by second-order differences along each axis of the grid.

    `parameters` lists each axis's values, which may be unevenly spaced. Patches are in C order.

    Args:
        snapshots: with an axis for each parameter.
        parameters: by default, evenly spaced.

    Returns:
        `Patches`, one at each snapshot.

    Raises:
        ValueError: if an argument has the wrong shape or a value that is not finite.

    Examples:
        >>> jd.tangents.from_grid(snapshots).bases.shape
        (120, 1, 48)
    """
    snapshots, origin = as_offsets(snapshots, "snapshots")
    *grid, n = snapshots.shape or (0,)
    if not grid or min(grid) < 2 or len(grid) > n:
        raise ValueError(
            f"snapshots must have shape (*grid, n), with at least 2 points along each of at most n "
            f"axes of the grid, but has shape {snapshots.shape}. Drop any axis of length 1."
        )
    parameters = [np.arange(length) for length in grid] if parameters is None else parameters
    if [np.shape(values) for values in parameters] != [(length,) for length in grid]:
        raise ValueError(f"parameters needs one list of values for each axis, of lengths {grid}.")
    # Differences are taken before any cast, which would round off large values such as dates.
    steps = [
        checks.as_floats(v[1:] - v[:-1], "parameters", dtype=jnp.finfo(snapshots.dtype).dtype)
        for v in map(_as_array, parameters)
    ]
    patches = _from_grid(snapshots, origin, steps)
    enforce(patches.status)
    return patches


def _as_array(values: Array) -> Array:
    return values if isinstance(values, jax.Array) else np.asarray(values, float)


@jax.jit
def _from_grid(snapshots: jax.Array, origin: Array | None, steps: list[jax.Array]) -> Patches:
    n, finite = snapshots.shape[-1], jnp.isfinite(snapshots).all()
    sorted_axes = [jnp.isfinite(h).all() & ((h > 0).all() | (h < 0).all()) for h in steps]
    monotone = jnp.stack(sorted_axes).all()
    states = jnp.where(finite, snapshots, 0)
    slopes = [
        _difference(states, jnp.where(monotone, h, 1).astype(states.dtype), axis).reshape(-1, n)
        for axis, h in enumerate(steps)
    ]
    states = states.reshape(-1, n)
    bases, valid = jax.vmap(_span)(jnp.stack(slopes, 1), 2 * ulp(states) * jnp.abs(states).max(1))
    status = first_failure((~finite, Status.NOT_FINITE), (~monotone, Status.BAD_GRID))
    found = zero_unless(valid & (status == Status.OK), bases)
    return from_differences(snapshots.reshape(-1, n), origin, slice(None), found, status)


def _difference(states: jax.Array, steps: jax.Array, axis: int) -> jax.Array:
    """The slope of the parabola through three points, times the local step."""
    states = jnp.moveaxis(states, axis, 0)
    h = steps.reshape(-1, *[1] * (states.ndim - 1))
    slopes = (states[1:] - states[:-1]) / h
    if len(slopes) == 1:
        return jnp.moveaxis(jnp.concatenate([slopes * h] * 2), 0, axis)
    second_differences = (slopes[1:] - slopes[:-1]) / (h[1:] + h[:-1])
    first, last = (
        slopes[:1] - h[:1] * second_differences[:1],
        slopes[-1:] + h[-1:] * second_differences[-1:],
    )
    derivative = jnp.concatenate([first, slopes[:-1] + h[:-1] * second_differences, last])
    return jnp.moveaxis(derivative * jnp.concatenate([h[:1], h]), 0, axis)


@any_placement()
def from_decoder(decode: Callable[[jax.Array], jax.Array], latents: Real[Array, "K r"]) -> Patches:
    """Tangents of `decode(z) -> (n,)` at (K, r) `latents`, by forward-mode autodiff.

    Args:
        decode: any function that JAX can differentiate.
        latents: the points that get a patch.

    Returns:
        `Patches`.

    Raises:
        ValueError: if the decoder's state is not flat, or not finite.

    Examples:
        >>> jd.tangents.from_decoder(lambda z: jnp.r_[z, z**2], centres).bases.shape
        (120, 1, 2)
    """
    latents = checks.as_floats(latents, "latents", "K, r")
    state = jax.eval_shape(decode, latents[0])
    if len(state.shape) != 1 or state.shape[0] < latents.shape[1]:
        raise ValueError(
            f"decode must return a flat state of at least r = {latents.shape[1]} coordinates, but "
            f"returns shape {state.shape}. Flatten it, and check that latents is (K, r)."
        )

    def patch(z: jax.Array) -> tuple[jax.Array, ...]:
        with jax.default_matmul_precision("highest"):
            jacobian, centre = jax.jacfwd(lambda z: (decode(z),) * 2, has_aux=True)(z)
        finite = jnp.isfinite(jacobian).all() & jnp.isfinite(centre).all()
        slopes = jnp.where(finite, jacobian.T, 0)
        return centre, *_span(slopes, 8 * ulp(slopes) * jnp.abs(slopes).max()), finite

    def run(latents: jax.Array) -> Patches:
        centers, bases, valid, finite = map_rows(patch, latents, state.size * latents.shape[1])
        status = first_failure((~finite.all(), Status.NOT_FINITE))
        return assemble(centers, *zero_unless(valid & finite.all(), bases), status)

    patches = jax.jit(run)(latents)
    if concrete(patches.status) == Status.NOT_FINITE:
        raise ValueError(
            "decode or its derivative is NaN or infinite at some of the latents. Leave those out."
        )
    enforce(patches.status)
    return patches


def _span(slopes: jax.Array, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
    """An orthonormal basis, and whether each slope adds a direction above round-off."""
    basis, lengths = orthonormalize(slopes)
    return basis, (lengths > noise + ulp(lengths) ** 0.5 * jnp.abs(slopes).max(1)).all()
