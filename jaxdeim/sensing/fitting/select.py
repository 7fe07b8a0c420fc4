"""Step 4, select: a few sets of sensors, from SimPQR and Q-DEIM, improved by exchange.

The search works on probes. A probe is one coordinate, or a group that is always read together.

Its objective is that of `selection/secants.py`, at three resolutions. Of over 1,024 coordinates it
weighs SimPQR's and Q-DEIM's picks and about 500 others. For `max_amplification`, the same exchange
runs on the worst amplification.
"""

import functools
import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core.blocks import bucket, padded, resized, sizes
from jaxdeim.core.compiling import unoptimised_jit
from jaxdeim.core.progress import progress
from jaxdeim.core.sharding import Layout, layout_of, to_host
from jaxdeim.core.status import warn
from jaxdeim.core.threads import one_blas_thread
from jaxdeim.core.types import Array
from jaxdeim.factor.algorithm import simultaneous_pivots
from jaxdeim.factor.deim import leading_pivots, qdeim
from jaxdeim.factor.pivoted_qr import column_norms
from jaxdeim.factor.simpqr import as_settings, most_used_first
from jaxdeim.factor.stacks import Dense, Product
from jaxdeim.sensing.fitting.compress import Basis
from jaxdeim.sensing.fitting.geometry import branches, noise_weights, sample_patches
from jaxdeim.sensing.fitting.linearise import Linearisation
from jaxdeim.sensing.fitting.problem import Problem
from jaxdeim.sensing.selection.budget import shared_pivots
from jaxdeim.sensing.selection.rules import Pool
from jaxdeim.sensing.selection.secants import ProbeReadings, proposals
from jaxdeim.sensing.selection.siting import Impossible
from jaxdeim.sensing.selection.worst_case import WorstAmplification, within_limits

_POOL_SIZE = 512  # If there are many more probes, the search weighs only about this many.
_MOST_EXTRA = 8  # An embedding may take this many sensors beyond Whitney's bound of 2 dim + 1.
_MOST_FOR_A_COST = 24  # If only max_cost is given, up to this many sensors are tried.


class SensorSet(NamedTuple):
    """A candidate for the model's sensors."""

    sensors: np.ndarray
    cost_factor: float = 1.0  # Its error is multiplied by this when sets are compared.


@one_blas_thread
def select(
    problem: Problem,
    basis: Basis,
    linearised: Linearisation,
    count: int | None,
    max_amplification: float | None = None,
    history: np.ndarray | None = None,
) -> list[SensorSet]:
    """Sets of `count` probes that obey the problem's rules. Sensors that are given are one set.

    With neither a `count` nor a limit on the cost, the sets are the smallest found that embed.
    A tracker passes an (m, lags) `history`: for each snapshot, the rows that its sensors have read.
    """
    if problem.sensors is not None:
        return [SensorSet(problem.sensors)]
    rules, parts = problem.rules, problem.features.parts
    if count is None:
        fewest, most = rules.count_range(linearised.dim if history is None else 1, parts)
    else:  # A dimension that was only estimated is no reason to refuse a count.
        fewest = most = rules.check_count(count, problem.patches.dim or 1, parts)

    # The search starts twice: from SimPQR's pivots, filled up with Q-DEIM's, and from Q-DEIM's.
    by_simpqr = simpqr_sensors(problem, basis, linearised)
    by_qdeim = qdeim_features(basis.modes, fewest * parts) // parts
    by_either = np.r_[by_simpqr, by_qdeim]
    pool = rules.pool(
        by_either, _signal_variance(problem, basis, linearised), max(_POOL_SIZE, fewest)
    )
    starts = [pool.probes(by_either)[: max(len(by_simpqr), fewest)], pool.probes(by_qdeim)]
    most = min(most, len(pool))

    # A limit on the amplification sets the least count, and gives a third start that meets it.
    worst = None
    if max_amplification is not None:
        worst = _worst_amplification(
            linearised, basis.modes_at(problem.features.of(pool.columns)), pool
        )
        starts.insert(0, within_limits(worst, starts, (fewest, most), max_amplification))
        fewest = len(starts[0])

    table = _probe_readings(problem, basis, linearised, pool, history)
    search = _Search(
        linearised, table, pool, starts, rules.spare, worst, max_amplification or np.inf
    )
    if count is not None:
        sets = search.sets_of(count)
    elif worst is None and np.isfinite(rules.max_cost):  # A few dear probes may beat many cheap.
        counts = np.geomspace(fewest, max(fewest, min(most, _MOST_FOR_A_COST)), 4).round()
        sets = [probes for count in np.unique(counts) for probes in search.sets_of(int(count))]
    else:
        most = min(most, max(2 * linearised.dim + 1 + _MOST_EXTRA, fewest))
        sets = search.smallest_embedding(range(fewest, most + 1))
    if search.refusals and not sets:
        raise search.refusals[0]
    return [SensorSet(pool.columns[pool.positions(x)], pool.cost_factor(x)) for x in sets]


@dataclass
class _Search:
    """The exchange search, for any number of probes. A set is a list of the pool's probes."""

    linearised: Linearisation
    table: ProbeReadings
    pool: Pool
    starts: list[list[int]]
    spare: int
    amplification: WorstAmplification | None
    max_amplification: float
    refusals: list[Impossible] = field(default_factory=list)  # of counts that break the rules

    def sets_of(self, count: int) -> list[list[int]]:
        """The distinct sets that the search finds within the limit on amplification."""
        found = proposals(self.table, self.pool, self.starts, count, self.spare)
        try:
            sets = {frozenset(x): sorted(x) for x in progress(found, f"choosing {count} sensors")}
        except Impossible as error:
            self.refusals.append(error)
            return []
        if self.amplification is None:
            return list(sets.values())
        return [x for x in sets.values() if self.amplification.value(x) <= self.max_amplification]

    def smallest_embedding(self, counts: range) -> list[list[int]]:
        """The sets that embed, at the lowest count that has any. Failing that, the largest sets."""
        sets: list[list[int]] = []
        for count in counts:
            sets = self.sets_of(count) or sets
            if embedding := list(filter(self._embeds, sets)):
                return embedding
        if sets:
            warn(
                f"No embedding was found with up to {len(sets[0])} sensors: the data may be noisy "
                "or too sparsely sampled. Give n_sensors, and judge the count by the held-out "
                "error."
            )
        return sets

    def _embeds(self, probes: list[int]) -> bool:
        """Whether no two distant states are confused, even after a probe fails if one is spare."""
        for working in map(list, itertools.combinations(probes, len(probes) - self.spare)):
            readings = self.table.readings[:, working].reshape(len(self.linearised.rows), -1)
            if branches(
                self.linearised, readings, self.table.noise[working].ravel()
            ).confused.any():
                return False
        return True


def simpqr_sensors(problem: Problem, basis: Basis, linearised: Linearisation) -> np.ndarray:
    """SimPQR's pivots among the allowed coordinates, those that serve the most patches first."""
    rules, parts, modes = problem.rules, problem.features.parts, basis.modes
    is_allowed = rules.allowed[rules.probe_of_coordinate].repeat(parts)
    column_weights = (is_allowed * noise_weights(problem.noise)).astype(modes.dtype)

    # The (K, r, n) patches are `bases @ modes`. Patches and columns of zeros change nothing, and
    # let one compiled program serve many data sets.
    bases = padded(
        linearised.bases * linearised.placed[:, None, None], bucket(len(linearised.rows), 256)
    )
    K, _, width = bases.shape
    is_sharded = layout_of(modes) is not None
    n = modes.shape[1] if is_sharded else bucket(modes.shape[1], 256)
    gamma = 0.5 / K  # This is so small that every stage serves as many patches as it can.
    if K * n <= sizes().sort_below and not is_sharded:
        patches = jax.device_put(bases @ padded(np.asarray(modes) * column_weights, width, n))
        settings = as_settings(Dense(patches), gamma, None)
        pivots = most_used_first(_simultaneous_pivots(patches, settings).pivots)
    else:  # The patches are too large to be formed all at once.
        stack = Product(jnp.asarray(bases), _weighted_modes(modes, column_weights, width, n))
        pivots = shared_pivots(stack, gamma)
    return np.array(list(dict.fromkeys(pivots // parts)), int)


_simultaneous_pivots = unoptimised_jit()(simultaneous_pivots)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _weighted_modes(modes: jax.Array, column_weights: Array, count: int, n: int) -> jax.Array:
    return resized(modes * column_weights[None], count, n)


def qdeim_features(modes: jax.Array, count: int) -> np.ndarray:
    """The `count` features that Q-DEIM picks for as many leading modes."""
    count = min(count, modes.shape[1])
    if count > len(modes):
        return to_host(qdeim(modes, n_sensors=count))
    rows = min(bucket(count, 16), len(modes))
    return to_host(_qdeim_of_leading(modes, np.int32(count), rows, layout_of(modes)))[:count]


@unoptimised_jit(2, 3)
def _qdeim_of_leading(
    modes: jax.Array, count: jax.Array, rows: int, layout: Layout | None
) -> jax.Array:
    """The `rows` beyond `count` are set to zero, so that one program serves many counts."""
    leading = jnp.where(jnp.arange(rows, dtype=jnp.int32)[:, None] < count, modes[:rows], 0)
    return leading_pivots(leading, column_norms(leading), count, jnp.ones((), modes.dtype), layout)


def _signal_variance(problem: Problem, basis: Basis, linearised: Linearisation) -> np.ndarray:
    """(n,) how much each coordinate varies in training, relative to the noise of its reading."""
    variance = basis.mean_squares(basis.coordinates[linearised.train])
    return (variance * noise_weights(problem.noise) ** 2).reshape(-1, problem.features.parts).sum(1)


def _worst_amplification(
    linearised: Linearisation, modes: np.ndarray, pool: Pool
) -> WorstAmplification:
    """The objective that `max_amplification` bounds, given the modes at the pool's features."""
    tangents = np.moveaxis(sample_patches(linearised, modes), 2, 0)
    K = bucket(len(linearised.rows), 256)
    is_padding = ~padded(linearised.placed, K)[:, None].repeat(linearised.dim, 1)
    by_probe = pool.by_probe(padded(tangents, len(tangents), K))
    return WorstAmplification(jax.device_put(by_probe), is_padding, pool)


def _probe_readings(
    problem: Problem,
    basis: Basis,
    linearised: Linearisation,
    pool: Pool,
    history: np.ndarray | None,
) -> ProbeReadings:
    """The sampled states, and what each probe of the pool reads of them."""
    features = problem.features
    rows = linearised.rows[:, None] if history is None else history[linearised.rows]
    readings = features.read(pool.columns, rows.ravel()).reshape(*rows.shape, -1)
    readings = pool.by_probe(readings.T.reshape(-1, len(rows)))
    noise = pool.by_probe(problem.noise[features.of(pool.columns)].repeat(rows.shape[1]))
    # One empty probe stands for adding none. Only compiled programs need the rest of the padding.
    probes = slice(len(pool) + 1)
    by_state = np.ascontiguousarray(np.moveaxis(readings[probes], 2, 0))
    return ProbeReadings(basis.summary[linearised.rows], by_state, noise[probes])
