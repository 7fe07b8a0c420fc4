"""The worst amplification over patches, which `select` minimises and `max_amplification` bounds."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdeim.core.types import Array
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import abs2, einsum, ulp
from jaxdeim.sensing.selection import search
from jaxdeim.sensing.selection.rules import Pool

_MOST_ENUMERATED = 300  # Every set is tried if that takes at most so many greedy steps.
_SWEEPS = 8  # An exchange passes through its set at most this many times.
_MOST_EXCHANGED = 24  # Among more probes than this, exchanges gain little.


class WorstAmplification(NamedTuple):
    """An objective for `search`."""

    sampled: jax.Array  # (P, g, K, r) what each probe reads of each patch
    is_padding: Array  # (K, r) the rows that only pad a patch
    pool: Pool

    def value(self, probes: Sequence[int]) -> float:
        """The worst amplification of a set: its last probe is made the only one to add."""
        only = np.where(np.arange(len(self.pool)) == probes[-1], 1, np.inf)
        return self.best(probes[:-1], only)[1]

    def best(self, probes: Sequence[int], factors: np.ndarray) -> tuple[int, float]:
        """The probe to add that has the least loss times its factor, and that loss."""
        P, g, _, r = self.sampled.shape
        factors = np.pad(factors / factors.min(), (0, P - len(factors)), constant_values=np.inf)
        too_few, chosen = (len(probes) + 1) * g < r, self.pool.padded(probes)
        probe, value = _best(
            self.sampled, self.is_padding, chosen, factors.astype(np.float32), too_few
        )
        return int(probe), float(value)


def within_limits(
    objective: WorstAmplification,
    starts: Sequence[Sequence[int]],
    counts: tuple[int, int],
    limit: float | None,
) -> list[int]:
    """The fewest probes, within `counts`, that meet `limit`; with no limit, the best of all."""
    pool = objective.pool
    if limit is not None and not limit > 0:
        raise ValueError(f"max_amplification must be positive, but is {limit}.")
    if limit is not None and (floor := objective.value(range(len(pool)))) > limit:
        raise ValueError(
            f"max_amplification is {limit:g}, but all {len(pool)} candidate sensors together reach "
            f"only {floor:.4g}. Raise it, or forbid fewer coordinates."
        )
    most = min(counts[1], len(pool))
    latest = best = _optimize(objective, starts, counts[0])
    while len(latest) < most and (limit is None or objective.value(best) > limit):
        count = len(latest) + 1
        if count <= _MOST_EXCHANGED:
            latest = _optimize(objective, [latest, starts[0]], count)
        else:
            latest = search.grow(objective, pool, latest, count)
        best = min(best, latest, key=objective.value)
    if limit is not None and objective.value(best) > limit:
        cause = "n_sensors" if counts[0] == counts[1] and np.isinf(pool.max_cost) else "max_cost"
        raise ValueError(
            f"max_amplification is {limit:g}, but the best set found within {cause} reaches "
            f"{objective.value(best):.4g}. Raise one of the two."
        )
    return best


def _optimize(
    objective: WorstAmplification, starts: Sequence[Sequence[int]], count: int
) -> list[int]:
    """The best set that exchange finds from `starts`; of few sets, the best there is."""
    pool = objective.pool
    optional = [p for p in range(len(pool)) if p not in pool.required]
    prefix = count - len(pool.required) - 1
    found = [search.best_exchange(objective, pool, starts, count, _SWEEPS)]
    if prefix >= 0 and math.comb(len(optional), prefix) <= _MOST_ENUMERATED:
        prefixes = itertools.combinations(optional, prefix)
        found += [search.grow(objective, pool, start, count) for start in prefixes]
    return min(found, key=lambda probes: search.loss(objective, pool, probes))


@jax.jit
def _best(
    sampled: jax.Array, is_padding: jax.Array, probes: jax.Array, factors: jax.Array, too_few: Array
) -> tuple[jax.Array, jax.Array]:
    """The best probe to add, and its loss, without trying every probe on every patch.

    The loss on any one patch is a lower bound. So take the probe with the lowest bound, and raise
    all the bounds by its worst patch, until that patch is one that has already been used.
    """
    chosen, r = take(sampled, probes), sampled.shape[3]
    gram = einsum("pgka,pgkb->kab", chosen, chosen.conj())
    # A padding row gets an eigenvalue of its own, too large to be the smallest.
    large = 2 * abs2(chosen).sum((0, 1, 3)) + 2
    gram += jnp.where(is_padding[..., None] & np.eye(r, dtype=bool)[None], large[:, None, None], 0)

    def losses(gram: jax.Array, added: jax.Array) -> jax.Array:
        """1 / sigma_min, for many patches and one added probe, or the other way round."""
        gram = gram + einsum("xga,xgb->xab", added, added.conj())
        if r == 2:  # A batch of LAPACK calls would cost ten times as much as the formula.
            a, b = gram[:, 0, 0].real, gram[:, 1, 1].real
            spread = jnp.sqrt((a - b) ** 2 + 4 * abs2(gram[:, 0, 1]))
            values = jnp.stack([a + b - spread, a + b + spread], 1) / 2
        else:
            values = gram[:, 0].real if r == 1 else jnp.linalg.eigvalsh(gram)
        values = jnp.maximum(values, 4 * ulp(values) * values[:, -1:]) + ulp(values) ** 2
        # Too few probes leave every patch singular; volumes then still tell them apart.
        return jnp.where(too_few, jnp.exp(jnp.log(values).mean(1)), values[:, 0]) ** -0.5

    def tighten(carry: PyTree) -> PyTree:
        bounds, used_patches, *_ = carry
        probe = jnp.argmin(bounds * factors).astype(jnp.int32)
        each = losses(gram, sampled[probe].swapaxes(0, 1))
        k = jnp.argmax(each)
        bounds = jnp.maximum(bounds, losses(gram[k][None], sampled[:, :, k]))
        return bounds, used_patches.at[k].set(True), probe, each[k], used_patches[k]

    bounds = jnp.full(len(sampled), 1e-30, large.dtype)
    start = bounds, jnp.zeros(len(gram), bool), jnp.int32(0), bounds[0], jnp.bool_(False)
    _, _, probe, loss, _ = jax.lax.while_loop(lambda carry: ~carry[4], tighten, start)
    return probe, loss
