"""The filter and the smoother along one series of observations."""

from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdeim.core.batches import scan_in_chunks
from jaxdeim.core.types import Array
from jaxdeim.sensing.recovery.ensemble import Belief, Filter, Moments, assimilate, revise

Observations = tuple[Array, Array]  # (T, e + k) values, and how complete each is


def observe(readings: Array, windows: Array, estimates: Array) -> Observations:
    """From (T, e) readings, their (T, w) windows, and the (T, k) estimates made from those."""
    xp = namespace(readings, estimates)
    share = xp.mean(xp.isfinite(windows).astype(readings.dtype), axis=1, keepdims=True)
    values = xp.hstack([readings, estimates.astype(readings.dtype)])
    weights = xp.hstack([xp.ones_like(readings), xp.broadcast_to(share, estimates.shape)])
    present = xp.isfinite(values)
    return xp.where(present, values, 0), xp.where(present, weights, 0)


def filtered(
    model: Filter,
    start: Belief,
    observations: Observations,
    keep: Callable[[Moments, Belief], PyTree],
) -> PyTree:
    """What `keep` takes of the moments and the belief after each observation."""
    return scan_in_chunks(assimilate, model, start, observations, lambda found: keep(*found))


def smoothed(moments: Moments) -> tuple[Array, Array]:
    """(T, s) means and (T, s, s) covariances given all the observations, from the filter's."""
    last = moments.mean[-1], moments.covariance[-1]
    if len(moments.mean) == 1:
        return moments.mean, moments.covariance
    backward = jax.tree.map(lambda x: x[::-1], moments)
    pairs = jax.tree.map(lambda x: x[1:], backward), jax.tree.map(lambda x: x[:-1], backward)
    earlier = scan_in_chunks(revise, None, last, pairs, lambda found: found)
    xp = namespace(*earlier)
    return jax.tree.map(lambda rest, end: xp.concatenate([rest[::-1], end[None]]), earlier, last)


def namespace(*arrays: Array) -> ModuleType:
    """NumPy for arrays on the host, where a new length costs no compilation, and else JAX."""
    return np if all(isinstance(x, np.ndarray) for x in arrays) else jnp
