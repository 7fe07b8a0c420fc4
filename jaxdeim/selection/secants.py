"""The objective of `fit`'s search: the squared error to expect of a state, given its readings.

Each anchor state has k secants, the rows of X. Most go to its neighbours, and span its patch with
the curvature. The others go to the far states whose readings are most like its own. If Y is what
the sensors read of them, over what a reading can resolve, then the best linear estimate leaves

    trace(X^T (I + Y Y^T / k)^-1 X).

A sensor changes Y Y^T by rank one, so one batched product scores every candidate.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core.compiling import quick_jit
from jaxdeim.core.types import Array, Number
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.neighbors import nearest_among, squared_distances
from jaxdeim.linalg.products import einsum, matmul, total, ulp
from jaxdeim.selection import search
from jaxdeim.selection.rules import Pool

_ANCHORS = 256
_SECANTS = 16
_NEAR = 10  # of the secants, which always go to neighbours
_RESOLUTIONS = 0.001, 0.01, 0.1  # of a reading, over its spread
_ROUNDS = 2
_SWAPS = 16  # tried in a round. Among many sensors each gains little, and one round serves
_FAINT = 0.01  # of a typical spread: a reading that varies less is resolved no finer


class Table(NamedTuple):
    """Evenly spread states, and what each candidate probe reads of them."""

    states: jax.Array  # (M, s) their distances are the errors that matter
    readings: jax.Array  # (M, P, g) with zeros for a probe that reads fewer than g numbers
    noise: jax.Array  # (P, g)
    live: Array  # (M,) false for padding


@dataclass(frozen=True)
class ExpectedError(search.Scored):
    """The root of the objective, on fixed secants."""

    gram: jax.Array  # (A, k, k) X X^T
    seen: jax.Array  # (g, A, k, P) every candidate's columns of Y, over the root of k
    pool: Pool

    def with_each(self, probes: Sequence[int]) -> np.ndarray:
        return np.asarray(_errors(self.gram, self.seen, self.pool.padded(probes)), float)


def expected_error(table: Table, partners: Array, resolution: float, pool: Pool) -> ExpectedError:
    """The objective on the secants from each anchor to its (A, k) `partners`."""
    gram, seen = _secants(table, partners, resolution)
    return ExpectedError(gram, seen, pool)


def proposals(
    table: Table, pool: Pool, starts: Sequence[Sequence[int]], count: int, spare: int
) -> Iterator[list[int]]:
    """Sets of `count` probes: each start, and what exchange makes of it at several resolutions.

    Far secants are too many to weigh, so each search first adds those that its start confuses.
    """
    partners, turn = np.array(_nearest(table)), 0

    def objective(resolution: float) -> search.Scored:
        whole = expected_error(table, partners, resolution, pool)
        return search.WithSpare(whole) if spare else whole

    grown = [search.grow(objective(_RESOLUTIONS[1]), pool, start, count) for start in starts]
    yield from grown
    few = count <= 2 * _SWAPS
    for resolution in _RESOLUTIONS if few else _RESOLUTIONS[1:2]:
        for probes in grown:
            for _ in range(_ROUNDS if few else 1):
                slot, turn = _NEAR + turn % (_SECANTS - _NEAR), turn + 1
                alive = np.roll(probes, turn)[spare:].tolist()
                partners[:, slot] = _most_confused(table, pool.padded(alive), resolution)
                probes = search.exchange(objective(resolution), pool, probes, count, _SWAPS)
                yield probes


def _resolved(table: Table, resolution: Number) -> jax.Array:
    """The readings over what can be told apart: the noise, and a share of their spread."""
    share = table.live.astype(table.noise.dtype) / table.live.sum().astype(table.noise.dtype)
    readings = table.readings.reshape(len(share), -1)
    readings -= matmul(share, readings)[None]
    variances = matmul(share, readings**2)
    variances += _FAINT**2 * (variances**2).sum() / variances.sum() + ulp(share) ** 4
    sigma = jnp.sqrt((2 * table.noise.ravel()) ** 2 + resolution**2 * variances)
    return (readings / sigma[None]).reshape(table.readings.shape)


@quick_jit()
def _nearest(table: Table) -> jax.Array:
    """(A, k) each anchor's nearest others; the anchor itself where there are no more."""
    index = jnp.arange(len(table.live), dtype=jnp.int32)
    anchors = index[:_ANCHORS, None]
    allowed = table.live[None] & (index[None] != anchors)
    found, exist = nearest_among(table.states, table.states[:_ANCHORS], _SECANTS, allowed)
    return jnp.where(exist, found, anchors)


@quick_jit()
def _most_confused(table: Table, probes: jax.Array, resolution: Number) -> jax.Array:
    """(A,) for each anchor, the state whose secant alone would leave the largest error."""
    seen = _resolved(table, resolution)[:, probes].reshape(len(table.live), -1)
    apart, read = (squared_distances(x[:_ANCHORS], x) for x in (table.states, seen))
    return jax.lax.argmax(jnp.where(table.live[None], apart / (1 + read), -1), 1, jnp.int32)


@quick_jit()
def _secants(table: Table, partners: jax.Array, resolution: Number) -> tuple[jax.Array, jax.Array]:
    def steps(x: jax.Array) -> jax.Array:
        return take(x, partners) - x[: len(partners), None]

    secants = jnp.where(table.live[: len(partners), None, None], steps(table.states), 0)
    seen = steps(_resolved(table, resolution)) / partners.shape[1] ** 0.5
    return einsum("aks,als->akl", secants, secants), jnp.moveaxis(seen, 3, 0)


@quick_jit()
def _errors(gram: jax.Array, seen: jax.Array, probes: jax.Array) -> jax.Array:
    """(P,) the root of the objective, with each probe added to `probes`."""
    chosen, identity = seen[..., probes], np.eye(gram.shape[1], dtype=gram.dtype)[None]
    known = einsum("gakp,galp->akl", chosen, chosen)
    ridge = 1 + 8 * ulp(known) * jnp.trace(known, axis1=1, axis2=2)[:, None, None]
    unexplained = jnp.linalg.inv(known / ridge + identity)
    left = matmul(unexplained[None], seen)
    if len(seen) == 1:  # Sherman and Morrison's update
        weights, gains = (
            total((left[0] * x).swapaxes(0, 1)) for x in (seen[0], matmul(gram, left[0]))
        )
        gains /= ridge[:, 0] + jnp.maximum(weights, 0)
    else:  # and Woodbury's, for a probe with several readings
        weights = einsum("gakp,hakp->apgh", seen, left)
        weights += ridge[..., None] * np.eye(len(seen), dtype=gram.dtype)[None, None]
        overlaps = einsum("gakp,hakp->apgh", left, matmul(gram[None], left))
        gains = jnp.trace(jnp.linalg.solve(weights, overlaps), axis1=2, axis2=3)
    errors = (unexplained * gram).sum((1, 2))[:, None]
    return jnp.sqrt(jnp.maximum(errors - gains, ulp(errors) * errors).sum(0))
