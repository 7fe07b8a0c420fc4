"""The best sensors for a count, an amplification or a cost: SimPQR, then exchange."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Integer

from jaxdeim.core.placement import any_placement
from jaxdeim.core.sharding import gathered, to_host
from jaxdeim.core.status import Status, enforce, first_failure
from jaxdeim.core.types import Groups, Indices, PerCoordinate
from jaxdeim.factor.simpqr import Bases, as_stack, factor_stack, most_used_first
from jaxdeim.factor.stacks import PatchStack, Product
from jaxdeim.factor.streamed import Streamed
from jaxdeim.linalg.products import abs2, matmul
from jaxdeim.sensing.selection.diagnostics import row_energies, sampled_amplification
from jaxdeim.sensing.selection.rules import Rules
from jaxdeim.sensing.selection.worst_case import WorstAmplification, within_limits

_RESTARTS = 12  # The exchange also starts from so many random sets.
_POOL_SIZE = 1024  # If there are many more probes, the search weighs only about this many.


@any_placement("bases")
def select(
    bases: Bases,
    n_sensors: int | None = None,
    *,
    max_amplification: float | None = None,
    required: Indices | None = None,
    forbidden: Indices | None = None,
    costs: PerCoordinate | None = None,
    max_cost: float | None = None,
    groups: Groups | None = None,
) -> Integer[np.ndarray, " d"]:
    """The sensors that minimise the worst amplification over (K, r, n) orthonormal patches.

    The search starts from SimPQR's pivots and exchanges them. It does not run under `jit`.

    Args:
        bases: as for `simpqr`.
        n_sensors: exactly this many sensors; with `groups`, this many probes.
        max_amplification: without a count, the fewest sensors found that stay within it.
        required, forbidden: lists of coordinates.
        costs: (n,) a probe costs the sum over its coordinates. Without `max_cost`, the search
            minimises amplification times cost.
        max_cost: a limit on the total. On its own, the best set that it buys.
        groups: lists of coordinates that one probe reads together. Others are probes of their own.

    Returns:
        The sensors.

    Raises:
        ValueError: if the rules cannot be met, or no set within them sees every patch.

    Examples:
        >>> sorted(jd.select(surface.bases, 2).tolist())
        [0, 9]
    """
    if n_sensors is None and max_amplification is None and max_cost is None:
        raise ValueError("Give n_sensors, max_amplification or max_cost.")
    stack = as_stack(bases)
    K, r, _ = stack.shape
    pivots = np.concatenate([shared_pivots(stack, gamma) for gamma in (1 / K, 1)])
    enforce(first_failure((not len(pivots), Status.NOTHING_TO_SELECT)))
    by_column, by_row = _column_energies(stack), to_host(row_energies(stack))
    padding = by_row == 0
    rules = Rules(by_column > 0, required, forbidden, costs, max_cost, groups)
    dim = int(r - padding.sum(1).min())
    if n_sensors is None:
        counts = rules.count_range(dim)
    else:
        counts = (rules.check_count(n_sensors, dim),) * 2
    pool = rules.pool(pivots, by_column, max(_POOL_SIZE, 2 * counts[0]))
    sampled = gathered(stack.columns(jnp.asarray(pool.columns)))
    by_probe = pool.by_probe(np.moveaxis(np.asarray(sampled), 2, 0))
    objective = WorstAmplification(jax.device_put(by_probe), padding, pool)
    rng = np.random.default_rng(0)
    starts = [pool.probes(pivots), [], *rng.integers(len(pool), size=(_RESTARTS, dim)).tolist()]
    probes = within_limits(objective, starts, counts, max_amplification)
    if jnp.isinf(sampled_amplification(sampled[..., pool.positions(probes)], by_row)).any():
        raise ValueError(
            f"No {len(probes)} sensors were found that see every direction of every patch. Raise "
            "n_sensors or max_cost, or forbid fewer coordinates."
        )
    return pool.columns[pool.positions(probes)]


def shared_pivots(stack: PatchStack, gamma: float) -> np.ndarray:
    """SimPQR's sensors, those that serve the most patches first; perhaps none."""
    result = factor_stack(stack, gamma, None, "pruned")
    if int(result.status) not in (Status.SHORT_OF_RANK, Status.NOTHING_TO_SELECT):
        enforce(result.status)
    return most_used_first(result.pivots)


def _column_energies(stack: PatchStack) -> np.ndarray:
    if isinstance(stack, Streamed):
        patches = (stack.patches(np.array([k]))[0] for k in range(stack.shape[0]))
        return functools.reduce(np.add, ((np.abs(patch) ** 2).sum(0) for patch in patches))
    return to_host(_column_energies_on_devices(stack))


@jax.jit
def _column_energies_on_devices(stack: Any) -> jax.Array:
    if not isinstance(stack, Product):
        return abs2(stack.values).sum((0, 1))
    # The triangle of all the patches' rows has the same column norms, in at most p rows.
    triangle = jnp.linalg.qr(stack.coefficients.reshape(-1, len(stack.values)), mode="r")
    return abs2(matmul(triangle, stack.values)).sum(0)
