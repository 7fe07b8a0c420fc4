"""Where to evaluate the equations: at the points where the decoder obeys them best.

A decoded state misses its equations by a defect, which least squares at the sensors turns into an
error in dz/dt. Near a shock or a front the state says most, but the defect is largest too. So the
sensors are chosen by that error itself, on states between the snapshots.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdeim.core.blocks import map_blocks, map_rows, sizes
from jaxdeim.core.types import Array
from jaxdeim.linalg.distances import nearest_among
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import einsum, matmul, small_matmul, total, ulp
from jaxdeim.rom.latent.charts import Chart
from jaxdeim.rom.latent.decoders import RegressedDecoder
from jaxdeim.rom.projection.least_squares import least_squares
from jaxdeim.rom.projection.sampled import Prior
from jaxdeim.rom.slicing.restriction import Restriction
from jaxdeim.sensing.selection import search
from jaxdeim.sensing.selection.rules import Pool

_PAIRS = 1024
_SWEEPS = 3
_STARTS = 2


@dataclass(frozen=True)
class RateError(search.Scored):
    """An objective for `search`: the RMS error of the state's velocity, over K states."""

    slopes: jax.Array  # (K, r, P) of each candidate, in units in which every rate is about 1
    defects: jax.Array  # (K, P)
    rate_offsets: jax.Array  # (K, r) the true rates less their mean, in those units
    pool: Pool

    def with_each(self, probes: Sequence[int]) -> np.ndarray:
        return np.asarray(
            _errors(self.slopes, self.defects, self.rate_offsets, self.pool.padded(probes)), float
        )


class Defects(NamedTuple):
    """The defects at the candidate sensors, and the rates that the snapshots imply."""

    objective: RateError
    rates: np.ndarray  # (K, r) dz/dt
    deviations: np.ndarray  # (r,) what a typical rate is
    speed: float  # the RMS of du/dt

    def choose(self, count: int, seed: int) -> tuple[np.ndarray, Prior]:
        """Sensors, and the prior on dz/dt that goes with their defects."""
        objective, pool, rng = self.objective, self.objective.pool, np.random.default_rng(seed)
        random_starts = [rng.permutation(len(pool))[:count].tolist() for _ in range(_STARTS)]
        probes = search.best_exchange(objective, pool, [[], *random_starts], count, _SWEEPS)
        noise = float(_typical_defect(objective.defects[:, np.array(probes)]))
        prior = Prior(np.median(self.rates, 0), noise / self.deviations, self.speed / noise)
        return pool.columns[probes], prior


def measure_defects(chart: Chart, states: np.ndarray, rhs: Restriction, pool: Pool) -> Defects:
    """Halfway between pairs of snapshots. `rhs` has the equations at the `pool`'s coordinates."""
    pairs, P = _pairs(chart), len(pool)
    indices = np.r_[pool.columns, rhs.stencil]
    decode = chart.decoder.sampled(chart.pod, indices)[0]

    def linearized(z: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jacfwd(lambda z: tuple(jnp.split(decode(z), [P])), has_aux=True)(z)

    def at_midpoint(pair: PyTree) -> tuple[jax.Array, ...]:
        t, z = (jnp.concatenate([x, x.mean(0, keepdims=True)]) for x in pair[:2])
        slopes, values = jax.vmap(linearized)(z)
        sampled_rates = jax.vmap(rhs)(t, values.at[:2].set(pair[2]))
        rates = jax.vmap(least_squares)(slopes[:2].mT, sampled_rates[:2]).solution
        defect = sampled_rates[2] - matmul(slopes[2], rates.mean(0))
        if isinstance(chart.decoder, RegressedDecoder):
            # It is exact at the snapshots, so a defect there only shows that their args differed.
            defect -= (sampled_rates[:2] - einsum("ipr,ir->ip", slopes[:2], rates)).mean(0)
        return slopes[2].T, defect, rates.mean(0), (sampled_rates[0] ** 2).mean()

    times = np.zeros(pairs.shape) if chart.times is None else chart.times[pairs]
    tests = times.astype(states.dtype), chart.latents[pairs], states[pairs[..., None], rhs.stencil]
    found = jax.jit(lambda tests: map_rows(at_midpoint, tests, max(len(indices), 1 << 15)))(tests)
    slopes, defects, rates, squares = map(np.asarray, found)
    if not all(np.isfinite(x).all() for x in (slopes, defects, rates)) or not rates.any():
        raise ValueError(
            "f is NaN or infinite at some snapshots or at their decoded states, or it moves none "
            "of them. Pass the f and the args that made the snapshots."
        )
    spans = np.ptp(chart.latents, axis=0)
    deviations = spans * np.median(np.linalg.norm(rates / spans[None], axis=1))
    rate_offsets = (rates - np.median(rates, 0)[None]) / deviations[None]
    speed = float(np.sqrt(squares.mean()))
    # Round-off keeps any equation from being exact.
    defects = np.copysign(abs(defects) + ulp(defects) ** 0.5 * speed, defects)
    parts = slopes * deviations[None, :, None], defects
    padded = (jnp.moveaxis(pool.by_probe(np.moveaxis(x, -1, 0))[:, 0], 0, -1) for x in parts)
    objective = RateError(next(padded), next(padded), jnp.asarray(rate_offsets), pool)
    return Defects(objective, rates, deviations, speed)


def _pairs(chart: Chart) -> np.ndarray:
    """(K, 2) some snapshots, each with a near one: of another run, if the latents follow runs."""
    m = len(chart.latents)
    rows = np.random.default_rng(0).permutation(m)[:_PAIRS]
    has_runs = chart.runs is not None and chart.runs.any()
    by_run = has_runs and not getattr(chart.decoder, "leading", 0)
    groups = chart.runs if by_run else np.arange(m)
    scaled = chart.latents / np.ptp(chart.latents, axis=0)[None]
    near = np.asarray(_two_nearest(scaled, rows, groups))
    return np.c_[rows, near[np.arange(len(rows)), np.arange(len(rows)) % 2]]


@jax.jit
def _two_nearest(points: jax.Array, rows: jax.Array, groups: jax.Array) -> jax.Array:
    """Each of another group, so that a run's neighbours on both sides are found."""

    def block(rows: jax.Array) -> jax.Array:
        others = take(groups, rows)[:, None] != groups[None]
        first = nearest_among(points, take(points, rows), 1, others)[0]
        others &= take(groups, first) != groups[None]
        second, exists = nearest_among(points, take(points, rows), 1, others)
        return jnp.hstack([first, jnp.where(exists, second, first)])

    return map_blocks(block, rows, sizes().queries)


def _typical_defect(defects: jax.Array) -> jax.Array:
    """The size of a typical one of (K, P) defects. Columns of zeros are padding."""
    return abs(defects).mean(0).sum() / jnp.maximum(defects.any(0).sum(), 1).astype(defects.dtype)


@jax.jit
def _errors(
    slopes: jax.Array, defects: jax.Array, rate_offsets: jax.Array, probes: Array
) -> jax.Array:
    """(P,) the objective with each candidate added to `probes`, by Sherman and Morrison."""

    def dot(a: jax.Array, b: jax.Array) -> jax.Array:
        return total((a * b).swapaxes(0, 1))

    chosen, chosen_defects = slopes[..., probes], defects[:, probes]
    metric, gram = (matmul(x, x.mT) for x in (slopes, chosen))
    of_chosen, of_all = _typical_defect(chosen_defects), _typical_defect(defects)
    ridge = jnp.where(chosen_defects.any(), of_chosen, of_all) ** 2
    ridges = ridge + 8 * ulp(gram) * jnp.trace(gram, axis1=1, axis2=2)[:, None, None]
    inverse = jnp.linalg.inv(gram + ridges * np.eye(gram.shape[1], dtype=gram.dtype)[None])

    # The bias of the estimated rates, with the chosen sensors and then with each candidate too.
    right_side = matmul(chosen, chosen_defects[..., None]) - ridge * rate_offsets[..., None]
    old_bias, gains = matmul(inverse, right_side), small_matmul(inverse, slopes)
    damping = 1 / (1 + dot(gains, slopes))
    bias = old_bias + gains * (damping * (defects - dot(slopes, old_bias)))[:, None]

    # The prior fits these states, but the sensors must also serve where it does not.
    weighted = small_matmul(metric, gains)
    variance = (matmul(metric, inverse) * inverse).sum((1, 2))[:, None]
    variance += damping**2 * dot(weighted, gains) * dot(gains, gains)
    variance -= 2 * damping * dot(weighted, small_matmul(inverse, gains))
    squares = dot(bias, small_matmul(metric, bias)) + ridge**2 * jnp.maximum(variance, 0)
    return jnp.sqrt(matmul(jnp.ones(len(squares), squares.dtype), squares) / len(squares))
