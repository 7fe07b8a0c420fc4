"""The points at which each patch evaluates f, and the weights that turn those values into dz/dt.

f is sampled on every patch. SimPQR factors the K subspaces that the samples span, and a patch's
pivots are its points. The weights are a least-squares fit to the Galerkin projection of f.
"""

from typing import NamedTuple

import equinox
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdeim.core.progress import progress
from jaxdeim.core.types import Array
from jaxdeim.factor.simpqr import simpqr
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import matmul, safe_divide, ulp
from jaxdeim.linalg.sampling import evenly
from jaxdeim.linalg.sketch import random_rows
from jaxdeim.linalg.subspace import whitening_of
from jaxdeim.rom.atlas.bases import LocalBases
from jaxdeim.rom.atlas.cover import Cover
from jaxdeim.rom.atlas.runs import Runs, select_args
from jaxdeim.rom.states import Rate

PROBES = 8  # So many random combinations measure the part of f that points out of a patch.
GAMMA = 1.0  # SimPQR's: a patch shares a pivot that is nearly as good as its own best
_POINTS_PER_DIMENSION = 2
_SAMPLES_PER_POINT = 3
_FEWEST_SAMPLES = 128
_PERTURBATION = 0.3  # f is sampled up to this many standard deviations of z off the snapshots.
_CANDIDATES = 8192
_WEAKEST = 1e-6  # A singular value of the samples gets a point down to this share of the largest.


class Quadrature(NamedTuple):
    """`f[points[k]] @ weights[k]` is dz/dt in patch k, and then the probes of what is left of f."""

    points: np.ndarray  # (K, d); a patch that needs fewer repeats one, with no weight
    weights: np.ndarray  # (K, d, r + PROBES)


class _Samples(NamedTuple):
    """The states on one patch at which f is evaluated in full."""

    t: np.ndarray
    z: np.ndarray
    args: PyTree


def fit_quadrature(
    rate: Rate, runs: Runs, sketch: np.ndarray, cover: Cover, local: LocalBases, seed: int
) -> Quadrature:
    """Choose the points of all patches together, and fit each patch's weights."""
    (K, r, n), rng = local.bases.shape, np.random.default_rng(seed)
    d = min(_POINTS_PER_DIMENSION * r, n)
    count = max(_SAMPLES_PER_POINT * d, _FEWEST_SAMPLES)
    samples = [_draw(runs, sketch, cover, local, k, count, rng) for k in range(K)]
    patches = local.centres, local.bases

    candidates = np.arange(n)
    if n > _CANDIDATES:  # Each patch draws some, in proportion to their leverage.
        drawn = []
        for k in progress(range(K), "finding candidates"):
            some = select_args(samples[k], np.arange(0, count, _SAMPLES_PER_POINT))
            leverage = np.asarray(_leverage(rate, *patches, np.array(k), some))
            keys, per_patch = -leverage / rng.exponential(size=n), _CANDIDATES // K
            drawn.append(np.argpartition(keys, per_patch)[:per_patch])
        candidates = np.unique(drawn)

    values, targets = [], []
    for k in progress(range(K), "sampling f"):
        found = _evaluate(rate, *patches, np.array(k), samples[k], candidates)
        at_candidates, projected, finite = map(np.asarray, found)
        if finite.mean() < 0.5:
            raise ValueError(
                "f gives NaN or infinity at most states next to the snapshots. Check it on a "
                "snapshot with that run's args, and clip what must stay positive inside f."
            )
        values.append(at_candidates[finite])
        targets.append(projected[finite])

    subspaces = np.stack([_row_space(x, d) for x in values])
    if not subspaces.any():
        raise ValueError("f is zero at every snapshot, so it cannot have made these runs.")
    subspaces = subspaces[:, subspaces.any((0, 2))]
    pivots = np.asarray(simpqr(subspaces, gamma=GAMMA).pivots)
    pivots = pivots[:, : (pivots >= 0).sum(1).max()]
    weights = np.zeros((*pivots.shape, r + PROBES))
    for k, taken in enumerate(pivots >= 0):
        at_points = values[k][:, pivots[k, taken]].astype(float)
        weights[k, taken] = np.linalg.lstsq(at_points, targets[k], rcond=ulp(subspaces))[0]
    return Quadrature(candidates[np.where(pivots >= 0, pivots, pivots.max())], weights)


def _draw(
    runs: Runs,
    sketch: np.ndarray,
    cover: Cover,
    local: LocalBases,
    k: int,
    count: int,
    rng: np.random.Generator,
) -> _Samples:
    """Members of patch k with their own times and args, moved a little, as a solution will be."""
    members = cover.members[k]
    z = local.coordinates(k, sketch[members])
    chosen = evenly(np.arange(len(members)), count)
    amplitudes = _PERTURBATION * rng.uniform(size=(count, 1))
    z = z[chosen] + amplitudes * z.std(0) * rng.normal(size=(count, z.shape[1]))
    rows, dtype = members[chosen], runs.layout.real
    times = np.concatenate(runs.times)[rows]
    return _Samples(times.astype(dtype), z.astype(dtype), runs.args_of(runs.run_of_row[rows]))


def _rates(
    rate: Rate, centre: jax.Array, basis: jax.Array, samples: _Samples
) -> tuple[jax.Array, jax.Array]:
    """(samples, n) f, with zero rows where it is not finite; and which rows are."""
    arrays, constants = equinox.partition(samples.args, equinox.is_array)

    def one_sample(sample: tuple[jax.Array, jax.Array, PyTree]) -> tuple[jax.Array, jax.Array]:
        t, state, args = sample
        values = rate(t, centre + state, equinox.combine(args, constants))
        finite = jnp.isfinite(values).all()
        return jnp.where(finite, values, 0), finite

    return jax.lax.map(one_sample, (samples.t, matmul(samples.z, basis), arrays))


@equinox.filter_jit
def _leverage(
    rate: Rate, centres: jax.Array, bases: jax.Array, k: Array, samples: _Samples
) -> jax.Array:
    """(n,) the squared norm of each column, in an orthonormal basis of the samples of f."""
    values, _ = _rates(rate, centres[k], bases[k], samples)
    values = safe_divide(values, abs(values).max())
    directions = matmul(whitening_of(matmul(values, values.T)).T, values)
    return matmul(jnp.ones(len(directions), values.dtype), directions**2)


@equinox.filter_jit
def _evaluate(
    rate: Rate, centres: jax.Array, bases: jax.Array, k: Array, samples: _Samples, candidates: Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """For each sample: f at the candidates, what the weights should give, and if f is finite."""
    values, finite = _rates(rate, centres[k], bases[k], samples)
    probes = random_rows(0, values.shape[1], PROBES, values.dtype) / PROBES**0.5
    projected = matmul(values, bases[k].T)
    residual_probes = matmul(values, probes) - matmul(projected, matmul(bases[k], probes))
    return take(values, slice(None), candidates), jnp.hstack([projected, residual_probes]), finite


def _row_space(values: np.ndarray, most: int) -> np.ndarray:
    """(most, columns) the leading right singular vectors, with zero rows in place of round-off."""
    precise = values.astype(float)
    squares, vectors = np.linalg.eigh(precise @ precise.T)
    floor = max(_WEAKEST, 4 * ulp(values)) ** 2 * squares[-1]
    kept = np.flatnonzero(squares > floor)[::-1][:most]
    basis = np.zeros((most, values.shape[1]), values.dtype)
    basis[: len(kept)] = (vectors[:, kept] / np.sqrt(squares[kept])).T @ precise
    return basis
