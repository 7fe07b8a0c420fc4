"""The best sensors for a count, an amplification or a cost: SimPQR, then exchange."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core.sharding import to_host
from jaxdeim.core.status import Status, enforce
from jaxdeim.factor.simpqr import as_settings, as_source, factorize
from jaxdeim.factor.sources import Source, Streamed
from jaxdeim.linalg.products import abs2
from jaxdeim.selection import search
from jaxdeim.selection.diagnostics import row_energies, sample
from jaxdeim.selection.objectives import WorstAmplification
from jaxdeim.selection.rules import Pool, Rules

_RESTARTS = 12


def select(
    bases: Any,
    n_sensors: int | None = None,
    *,
    max_amplification: float | None = None,
    required: Any = None,
    forbidden: Any = None,
    costs: Any = None,
    max_cost: float | None = None,
    groups: Any = None,
) -> np.ndarray:
    """The sensors that minimise the worst amplification over (K, r, n) orthonormal patches.

    The search starts from SimPQR's pivots and exchanges them. It runs on the host, not under `jit`.

    Args:
        bases: as for `simpqr`.
        n_sensors: exactly this many sensors; with `groups`, this many probes.
        max_amplification: without a count, the fewest sensors found that stay within it.
        required, forbidden: lists of coordinates.
        costs: (n,) a probe costs the sum over its coordinates. Without `max_cost`, the search
            minimises amplification times cost.
        max_cost: a limit on the total. On its own, the best set that it buys.
        groups: lists of coordinates that one probe reads together. Others are probes of their own.
    """
    if n_sensors is None and max_amplification is None and max_cost is None:
        raise ValueError("Give n_sensors, max_amplification or max_cost.")
    source = as_source(bases)
    K, r, _ = source.shape
    pivots = np.concatenate([shared_pivots(source, gamma, strict=True) for gamma in (1 / K, 1)])
    energy, padding = _column_energies(source), to_host(row_energies(source)) == 0
    rules = Rules(energy > 0, required, forbidden, costs, max_cost, groups)
    dim = int(r - padding.sum(1).min())
    if n_sensors is None:
        counts = rules.count_range(dim)
    else:
        counts = (rules.check_count(n_sensors, dim),) * 2
    pool = rules.pool(pivots, energy, counts[0])
    sampled = to_host(sample(source, jnp.asarray(pool.columns)))[..., None]
    objective = WorstAmplification(sampled.astype(np.result_type(sampled, float)), pool, padding)
    rng = np.random.default_rng(0)
    starts = [pool.probes(pivots), [], *rng.integers(len(pool), size=(_RESTARTS, dim)).tolist()]
    probes = within_limits(objective, pool, starts, counts, max_amplification)
    if objective.singular(probes):
        raise ValueError(
            f"No {len(probes)} sensors were found that see every direction of every patch. Raise "
            "n_sensors or max_cost, or forbid fewer coordinates."
        )
    return pool.columns[pool.positions(probes)]


def shared_pivots(source: Source, gamma: float, strict: bool = False) -> np.ndarray:
    """SimPQR's sensors, those that serve the most patches first; perhaps none, unless `strict`."""
    result, _ = factorize(source, as_settings(source, gamma, None), "pruned", track=False)
    if strict and result.status != Status.SHORT_OF_RANK:
        enforce(result.status)
    pivots = np.asarray(result.pivots)
    columns, uses = np.unique(pivots[pivots >= 0], return_counts=True)
    return columns[np.argsort(-uses, kind="stable")]


def within_limits(
    objective: WorstAmplification,
    pool: Pool,
    starts: Sequence[Sequence[int]],
    counts: tuple[int, int],
    limit: float | None,
) -> list[int]:
    """The fewest probes, within `counts`, that meet `limit`; with no limit, the best of all."""
    if limit is not None and not limit > 0:
        raise ValueError(f"max_amplification must be positive, but is {limit}.")
    floor = objective.value(range(len(pool)))
    if limit is not None and floor > limit:
        raise ValueError(
            f"max_amplification is {limit:g}, but all {len(pool)} candidate sensors together reach "
            f"only {floor:.4g}. Raise it, or forbid fewer coordinates."
        )
    most, best = min(counts[1], len(pool)), search.optimize(objective, pool, starts, counts[0])
    latest = best
    while len(latest) < most and (limit is None or objective.value(best) > limit):
        count = len(latest) + 1
        if count <= 2 * _RESTARTS:
            latest = search.optimize(objective, pool, [latest, starts[0]], count)
        else:  # exchanges gain little among so many
            latest = search.grow(objective, pool, latest, count)
        best = min(best, latest, key=objective.value)
    if limit is not None and objective.value(best) > limit:
        cause = "n_sensors" if counts[0] == counts[1] and np.isinf(pool.max_cost) else "max_cost"
        raise ValueError(
            f"max_amplification is {limit:g}, but the best set found within {cause} reaches "
            f"{objective.value(best):.4g}. Raise one of the two."
        )
    return best


def _column_energies(source: Any) -> np.ndarray:
    if isinstance(source, Streamed):
        patches = (source.patches(np.array([k]))[0] for k in range(source.shape[0]))
        return functools.reduce(np.add, ((np.abs(patch) ** 2).sum(0) for patch in patches))
    return to_host(jax.jit(lambda x: abs2(x).sum((0, 1)))(source.wide))
