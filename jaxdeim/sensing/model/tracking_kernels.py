"""The compiled programs behind the methods of a `Tracker` that use its filter."""

import functools

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxdeim.core.compiling import quick_jit
from jaxdeim.linalg.products import matmul, safe_sqrt
from jaxdeim.sensing.model.model import Model
from jaxdeim.sensing.recovery.ensemble import Filter
from jaxdeim.sensing.recovery.regression import Regression, estimates


@quick_jit(0)
def window_estimates(rank: int, recovery: Regression, windows: jax.Array) -> jax.Array:
    """(B, rank) leading POD coordinates from (B, w) windows, in which NaN is missing."""
    return estimates(recovery, windows, True)[:, :rank]


@functools.partial(jax.jit, static_argnames="dtype")
def decoded_means(model: Model, ensemble: Filter, means: jax.Array, dtype: DTypeLike) -> jax.Array:
    """(B, s) means of the members -> (B, *shape) states."""
    features = matmul(means[:, : ensemble.rank], model.modes[: ensemble.rank])
    states = (model.mean[None] + model.scale[None] * features).astype(dtype)
    return model.description.joined(states).reshape(len(means), *model.shape)


@functools.partial(jax.jit, static_argnames="dtype")
def decoded_deviations(
    model: Model, ensemble: Filter, use: int, covariances: jax.Array, dtype: DTypeLike
) -> jax.Array:
    """(B, s s) flat covariances -> (B, *shape) standard deviations, calibrated for one `use`."""
    k, s, modes = ensemble.rank, ensemble.prior.shape[1], model.modes[: ensemble.rank]

    def variances(covariance: jax.Array) -> jax.Array:
        return (matmul(covariance.reshape(s, s)[:k, :k], modes) * modes).sum(0).clip(0)

    squares = jax.lax.map(variances, covariances) + ensemble.residual_variance[None]
    spread = ensemble.std_factors[use] * model.scale[None] * safe_sqrt(squares)
    spread = jnp.where(jnp.isnan(model.mean)[None], jnp.nan, spread).astype(dtype)
    return jnp.abs(model.description.joined(spread)).reshape(len(squares), *model.shape)
