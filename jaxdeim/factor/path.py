"""How the SimPQR solution changes with gamma."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxdeim.core.placement import any_placement
from jaxdeim.core.progress import progress
from jaxdeim.core.status import Status, enforce
from jaxdeim.core.types import Scalar
from jaxdeim.factor.algorithm import gamma_limits
from jaxdeim.factor.methods import with_levels
from jaxdeim.factor.pruned.stages import Pivots
from jaxdeim.factor.simpqr import Bases, Factorization, Solution, as_settings, as_stack, factorize
from jaxdeim.factor.stacks import PatchStack
from jaxdeim.linalg.products import ulp


@any_placement("bases")
def gamma_interval(
    bases: Bases, gamma: Scalar, *, eps: Scalar | None = None
) -> tuple[Float[jax.Array, ""], Float[jax.Array, ""]]:
    """The interval (lower, upper) around `gamma` in which no stage of `simpqr` changes.

    The first interval starts at 0 and the last ends at infinity. Under `jit`, bad input gives NaN.

    Args:
        bases, gamma, eps: as for `simpqr`.

    Returns:
        Both ends (Otto and Rowley, section 3.3).

    Raises:
        ValueError: as `simpqr` does.

    Examples:
        >>> lower, upper = jd.gamma_interval(surface.bases, 0.5)
        >>> bool(lower <= 0.5 <= upper)
        True
    """
    stack = as_stack(bases)
    result, interval, _ = factorize(*with_levels(stack), as_settings(stack, gamma, eps), True)
    enforce(result.status)
    lower, upper = jnp.where(result.status <= Status.SHORT_OF_RANK, interval, jnp.nan)
    return lower, upper


def gamma_path(
    bases: Bases, *, eps: Scalar | None = None
) -> Iterator[tuple[float, float, Factorization]]:
    """Yield (lower, upper, factorization) for every solution of `simpqr`, by rising gamma.

    Each is computed when it is asked for, from the first stage that differs from the one before.
    The intervals tile (0, infinity); one narrower than the round-off of the ratios cannot be told
    from its neighbours.

    Args:
        bases, eps: as for `simpqr`.

    Returns:
        An iterator over the solutions (Otto and Rowley, section 3.3).

    Raises:
        ValueError: as `simpqr` does.

    Examples:
        >>> lower, upper, first = next(jd.gamma_path(surface.bases))
        >>> lower, len(first.sensors)
        (0.0, 2)
    """
    return _solutions(_checked(bases), eps)


@any_placement("bases")
def _checked(bases: Bases) -> PatchStack:
    return as_stack(bases)


@any_placement("bases")
def _solve(bases: PatchStack, gamma: float, eps: Scalar | None, last: Solution | None) -> Solution:
    """At a higher gamma than the `last`, whose stages are kept for as long as they hold there."""
    settings, unset = as_settings(bases, gamma, eps), np.full(bases.shape[:2], -1, np.int32)
    known = Pivots._make([unset, unset, np.zeros(unset.shape, settings.gamma.dtype)])
    if last is not None:
        before = Pivots(last.factorization.pivots, last.factorization.stages, last.upper_gammas)
        holds = np.asarray(last.upper_gammas) > gamma
        known = jax.tree.map(lambda old, none: np.where(holds, old, none), before, known)
    return factorize(*with_levels(bases), settings, True, known)


def _solutions(
    bases: PatchStack, eps: Scalar | None
) -> Iterator[tuple[float, float, Factorization]]:
    gamma = 1 / bases.shape[0]
    current = _solve(bases, gamma, eps, None)
    enforce(current.factorization.status)
    lower, upper = 0.0, max(float(np.asarray(current.interval)[1]), gamma)
    with progress(None, "gamma path") as bar:
        while upper < gamma_limits(bases.shape[0], current.interval)[1]:
            # So close to a breakpoint round-off may still favour the old solution: step further.
            margin, following = 8 * ulp(current.interval), current
            while _same(following, current) and upper * (1 + margin) < np.inf:
                gamma, margin = upper * (1 + margin), 4 * margin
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
