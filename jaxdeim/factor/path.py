"""How the SimPQR solution changes with gamma."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core.placement import any_placement
from jaxdeim.core.progress import progress
from jaxdeim.core.status import Status, enforce
from jaxdeim.factor.simpqr import Factorization, Solution, as_settings, as_source, factorize
from jaxdeim.factor.stages import Record, largest_gamma
from jaxdeim.factor.streamed import Streamed
from jaxdeim.linalg.products import ulp


@any_placement("bases")
def gamma_interval(bases: Any, gamma: Any, *, eps: Any = None) -> tuple[jax.Array, jax.Array]:
    """The interval (lower, upper) around `gamma` in which no stage of `simpqr` changes.

    The first interval starts at 0 and the last ends at infinity. Under `jit`, bad input gives NaN.
    """
    source = as_source(bases)
    result, interval, _ = factorize(source, as_settings(source, gamma, eps), "auto", track=True)
    enforce(result.status)
    lower, upper = jnp.where(result.status <= Status.SHORT_OF_RANK, interval, jnp.nan)
    return lower, upper


def gamma_path(bases: Any, *, eps: Any = None) -> Iterator[tuple[float, float, Factorization]]:
    """Yield (lower, upper, factorization) for every solution of `simpqr`, by rising gamma.

    Each is computed when it is asked for, from the first stage that differs from the one before.
    The intervals tile (0, infinity); one narrower than the round-off of the ratios cannot be told
    from its neighbours.
    """
    return _walk(_checked(bases), eps)


@any_placement("bases")
def _checked(bases: Any) -> Any:
    source: Any = as_source(bases)
    return source if isinstance(source, Streamed) else source.wide


@any_placement("bases")
def _solve(bases: Any, gamma: float, eps: Any, last: Solution | None) -> Solution:
    """At a higher gamma than the `last`, whose stages are kept for as long as they hold there."""
    source = as_source(bases)
    settings, unset = as_settings(source, gamma, eps), np.full(source.shape[:2], -1, np.int32)
    known = Record(unset, unset, np.zeros(unset.shape, settings.gamma.dtype))
    if last is not None:
        before = Record(last.factorization.pivots, last.factorization.stages, last.uppers)
        holds = np.asarray(last.uppers) > gamma
        known = jax.tree.map(lambda old, none: np.where(holds, old, none), before, known)
    return factorize(source, settings, "auto", True, known)


def _walk(bases: Any, eps: Any) -> Iterator[tuple[float, float, Factorization]]:
    gamma = 1 / bases.shape[0]
    current = _solve(bases, gamma, eps, None)
    enforce(current.factorization.status)
    lower, upper = 0.0, max(float(np.asarray(current.interval)[1]), gamma)
    with progress(None, "gamma path") as bar:
        while upper < largest_gamma(current.interval):
            # So close to a breakpoint round-off may still favour the old solution: step further.
            nudge, following = 8 * ulp(current.interval), current
            while _same(following, current) and upper * (1 + nudge) < np.inf:
                gamma, nudge = upper * (1 + nudge), 4 * nudge
                following = _solve(bases, gamma, eps, current)
            if _same(following, current):
                break
            yield lower, upper, current.factorization
            bar.update()
            lower, upper = upper, max(float(np.asarray(following.interval)[1]), gamma)
            current = following
        yield lower, np.inf, current.factorization


def _same(first: Solution, second: Solution) -> bool:
    a, b = first.factorization, second.factorization
    return np.array_equal(a.pivots, b.pivots) and np.array_equal(a.stages, b.stages)
