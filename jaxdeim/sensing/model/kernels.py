"""The compiled programs behind the methods of a `Model`."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdeim.core.blocks import block_length, map_blocks, sizes
from jaxdeim.core.compiling import quick_jit
from jaxdeim.linalg.distances import nearest_among
from jaxdeim.linalg.products import matmul, safe_sqrt
from jaxdeim.sensing.model.format_1 import Blend, Kernel, Uncertainty
from jaxdeim.sensing.recovery.local import Local
from jaxdeim.sensing.recovery.missing import from_present
from jaxdeim.sensing.recovery.regression import Regression, estimates, variances

Recovery = Regression | Local | Kernel | Blend


def _in_blocks(
    method: Callable[..., jax.Array], parameters: PyTree, scaled: jax.Array, work: int
) -> jax.Array:
    """`method(parameters, readings)` for the finite readings; the rest give NaN."""
    dtype = np.result_type(scaled.dtype, jax.tree.leaves(parameters)[0].dtype)
    parameters, scaled = jax.tree.map(lambda x: x.astype(dtype), (parameters, scaled))
    finite = jnp.isfinite(scaled).all(1, keepdims=True)
    length = block_length(sizes().rows, work, len(scaled))
    result = map_blocks(functools.partial(method, parameters), jnp.where(finite, scaled, 0), length)
    return jnp.where(finite, result, jnp.nan)


@quick_jit()
def distance_from_training(
    recovery: Regression, margins: jax.Array, scaled: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """How far each of (B, d) readings lies from the nearest training one.

    The first result is (B, d), in units of each sensor's margin. The second is (B,), in units of
    the usual distance between neighbouring snapshots.
    """
    margins, settings = margins[None] + 1e-6, recovery.settings
    points, scaled = recovery.inputs / margins, scaled.astype(margins.dtype) / margins

    def block(queries: jax.Array) -> jax.Array:
        # The distances from a very wild reading would all round to the same number.
        within = jnp.clip(queries, points.min(0)[None], points.max(0)[None])
        return queries - points[nearest_among(points, within, 1, True)[0][:, 0]]

    offsets = map_blocks(block, scaled, sizes().queries)
    gaps = jnp.linalg.norm(matmul(offsets * margins, settings.metric), axis=1)
    return abs(offsets), gaps / jnp.exp(settings.knots[1])


@quick_jit(0)
def states_from(
    skip: bool,
    recovery: Recovery,
    scaled: jax.Array,
    mean: jax.Array,
    scale: jax.Array,
    modes: jax.Array,
) -> jax.Array:
    """(B, n) states from (B, d) scaled readings."""
    if isinstance(recovery, Regression):
        coordinates = estimates(recovery, scaled, skip)
        coordinates = jnp.where(_unread(scaled, skip), 0, coordinates)
    else:
        coordinates = _in_blocks(type(recovery).predict, recovery, scaled, recovery.work)
    states = mean[None] + scale[None] * matmul(coordinates.astype(modes.dtype), modes)
    return states.astype(scaled.dtype)


def _unread(scaled: jax.Array, skip: bool) -> jax.Array:
    """With no reading at all, the state is the snapshots' mean, with their variance."""
    return skip & jnp.isnan(scaled).all(1, keepdims=True)


@quick_jit(0)
def deviations_from(
    skip: bool,
    recovery: Recovery,
    errors: PyTree,
    scaled: jax.Array,
    mean: jax.Array,
    scale: jax.Array,
    modes: jax.Array,
) -> jax.Array:
    """(B, n) standard deviations of those states. `errors` is the model's `uncertainty`."""
    if isinstance(recovery, Regression):
        squares = variances(recovery, scaled, modes, skip).astype(modes.dtype) + errors.lost[None]
        squares = jnp.where(_unread(scaled, skip), errors.variance[None], squares)
    else:
        method = functools.partial(Uncertainty.variances, modes=modes)
        squares = _in_blocks(method, errors, scaled, len(mean) // 16)
    spread = scale[None] * safe_sqrt(squares).astype(scale.dtype)
    unknown = jnp.isnan(mean[None]) | jnp.isnan(squares)
    return jnp.where(unknown, jnp.nan, spread).astype(scaled.dtype)


@quick_jit()
def completed(
    recovery: Regression, states: jax.Array, mean: jax.Array, scale: jax.Array, modes: jax.Array
) -> jax.Array:
    """(B, n) states, with their NaN entries filled."""
    known = recovery.targets
    known = known if recovery.slope is None else known + matmul(recovery.inputs, recovery.slope)
    centred = (states.astype(mean.dtype) - mean[None]) / scale[None]
    found = from_present(centred, known, modes, jnp.full(len(states), -1, jnp.int32))
    filled = (mean[None] + scale[None] * matmul(found, modes)).astype(states.dtype)
    return jnp.where(jnp.isnan(states), filled, states)
