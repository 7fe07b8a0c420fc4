"""How the SimPQR solution changes with gamma."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core.progress import progress
from jaxdeim.core.status import Status, enforce
from jaxdeim.factor.simpqr import Factorization, as_settings, as_source, factorize
from jaxdeim.factor.sources import Source
from jaxdeim.factor.stages import largest_gamma
from jaxdeim.linalg.products import ulp


def gamma_interval(bases: Any, gamma: Any, *, eps: Any = None) -> tuple[jax.Array, jax.Array]:
    """The interval (lower, upper) around `gamma` in which no stage of `simpqr` changes.

    The first interval starts at 0 and the last ends at infinity. Under `jit`, bad input gives NaN.
    """
    source = as_source(bases)
    result, interval = factorize(source, as_settings(source, gamma, eps), "auto", track=True)
    enforce(result.status)
    lower, upper = jnp.where(result.status <= Status.SHORT_OF_RANK, interval, jnp.nan)
    return lower, upper


def gamma_path(bases: Any, *, eps: Any = None) -> Iterator[tuple[float, float, Factorization]]:
    """Yield (lower, upper, factorization) for every solution of `simpqr`, by rising gamma.

    Each is computed when it is asked for. The intervals tile (0, infinity); one narrower than
    the round-off of the ratios cannot be told from its neighbours.
    """
    return _walk(as_source(bases), eps)


def _walk(source: Source, eps: Any) -> Iterator[tuple[float, float, Factorization]]:
    def solve(gamma: float) -> tuple[Factorization, float]:
        result, interval = factorize(source, as_settings(source, gamma, eps), "auto", track=True)
        return result, max(float(interval[1]), gamma)

    current, upper = solve(1 / source.shape[0])
    enforce(current.status)
    lower, step = 0.0, 8 * ulp(current.volumes)
    with progress(None, "gamma path") as bar:
        while upper < largest_gamma(current.volumes):
            # So close to a breakpoint round-off may still favour the old solution: step further.
            nudge, following = step, current
            while _same(following, current) and upper * (1 + nudge) < np.inf:
                following, next_upper = solve(upper * (1 + nudge))
                nudge *= 4
            if _same(following, current):
                break
            yield lower, upper, current
            bar.update()
            lower, upper, current = upper, next_upper, following
        yield lower, np.inf, current


def _same(a: Factorization, b: Factorization) -> bool:
    return np.array_equal(a.pivots, b.pivots) and np.array_equal(a.stages, b.stages)
