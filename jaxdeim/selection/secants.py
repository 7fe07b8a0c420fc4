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

from jaxdeim.core.blocks import padded
from jaxdeim.core.compiling import quick_jit
from jaxdeim.linalg.neighbors import pairwise_squares, smallest_in_rows
from jaxdeim.linalg.products import einsum, matmul, total, ulp
from jaxdeim.selection import search
from jaxdeim.selection.rules import Pool

_ANCHORS = 256
_SECANTS = 16
_NEAR = 10  # of the secants, which always go to neighbours
_RESOLUTIONS = 0.001, 0.01, 0.1  # of a reading, over its spread
_ROUNDS = 2
_SWAPS = 16  # tried in a round. Among many sensors each gains little, and one round serves
_SMALLEST_SPREAD = 0.01  # of a typical spread: a reading that varies less is resolved no finer


class ProbeReadings(NamedTuple):
    """At most about a thousand evenly spread states, and what each probe reads of them."""

    states: np.ndarray  # (M, s) their distances are the errors that matter
    readings: np.ndarray  # (M, P, g) with zeros for a probe that reads fewer than g numbers
    noise: np.ndarray  # (P, g)


@dataclass(frozen=True)
class ExpectedError(search.Scored):
    """The root of the objective, on fixed secants."""

    gram: jax.Array  # (A, k, k) X X^T
    Y: jax.Array  # (g, A, k, P) every candidate's columns of Y, over the root of k
    pool: Pool

    def with_each(self, probes: Sequence[int]) -> np.ndarray:
        return np.asarray(_errors(self.gram, self.Y, self.pool.padded(probes)), float)


def expected_error(
    states: np.ndarray, resolved: np.ndarray, partners: np.ndarray, pool: Pool
) -> ExpectedError:
    """The objective on the secants from each of the first A states to its (A, k) `partners`."""
    secants, Y = (x[partners] - x[: len(partners), None] for x in (states, resolved))
    # Anchors without secants add nothing, and let one compiled program serve few states too.
    gram, Y = padded(secants @ secants.mT, _ANCHORS), padded(Y, _ANCHORS)
    Y = np.moveaxis(Y, 3, 0) / _SECANTS**0.5
    return ExpectedError(jax.device_put(gram), jax.device_put(Y), pool)


def proposals(
    table: ProbeReadings, pool: Pool, starts: Sequence[Sequence[int]], count: int, spare: int
) -> Iterator[list[int]]:
    """Sets of `count` probes: each start, and what exchange makes of it at several resolutions.

    Far secants are too many to weigh, so each search first adds those that its start confuses.
    """
    squared_gaps = pairwise_squares(table.states[:_ANCHORS], table.states)
    partners, turn = _nearest(squared_gaps), 0

    def objective(resolved: np.ndarray) -> search.Scored:
        whole = expected_error(table.states, resolved, partners, pool)
        return search.WithSpare(whole) if spare else whole

    first = objective(_resolved(table, _RESOLUTIONS[1]))
    grown = [search.grow(first, pool, start, count) for start in starts]
    yield from grown
    is_small = count <= 2 * _SWAPS
    for resolution in _RESOLUTIONS if is_small else _RESOLUTIONS[1:2]:
        resolved = _resolved(table, resolution)
        for probes in grown:
            for _ in range(_ROUNDS if is_small else 1):
                slot, turn = _NEAR + turn % (_SECANTS - _NEAR), turn + 1
                working = np.roll(probes, turn)[spare:]
                readings = resolved[:, working].reshape(len(resolved), -1)
                # Each anchor gets the state whose secant alone would leave the largest error.
                errors = squared_gaps / (1 + pairwise_squares(readings[:_ANCHORS], readings))
                partners[:, slot] = errors.argmax(1)
                probes = search.exchange(objective(resolved), pool, probes, count, _SWAPS)
                yield probes


def _resolved(table: ProbeReadings, resolution: float) -> np.ndarray:
    """The readings over what can be told apart: the noise, and a share of their spread."""
    readings = table.readings - table.readings.mean(0)
    variances = np.square(readings, dtype=float).mean(0)
    variances += _SMALLEST_SPREAD**2 * (variances**2).sum() / (variances.sum() or 1) + 1e-30
    sigma = np.sqrt((2 * table.noise) ** 2 + resolution**2 * variances)
    return readings / sigma.astype(readings.dtype)


def _nearest(squares: np.ndarray) -> np.ndarray:
    """(A, k) each anchor's nearest others; the anchor itself where there are no more."""
    found = smallest_in_rows(squares, min(_SECANTS + 1, squares.shape[1]))[:, 1:]
    anchors = np.arange(len(squares))[:, None]
    return np.hstack([found, anchors.repeat(_SECANTS - found.shape[1], 1)])


@quick_jit()
def _errors(gram: jax.Array, Y: jax.Array, probes: jax.Array) -> jax.Array:
    """(P,) the root of the objective, with each probe added to `probes`."""
    chosen, identity = Y[..., probes], np.eye(gram.shape[1], dtype=gram.dtype)[None]
    known = einsum("gakp,galp->akl", chosen, chosen)
    ridge = 1 + 8 * ulp(known) * jnp.trace(known, axis1=1, axis2=2)[:, None, None]
    unexplained = jnp.linalg.inv(known / ridge + identity)
    residuals = matmul(unexplained[None], Y)
    if len(Y) == 1:  # Sherman and Morrison's update
        weights, gains = (
            total((residuals[0] * x).swapaxes(0, 1)) for x in (Y[0], matmul(gram, residuals[0]))
        )
        gains /= ridge[:, 0] + jnp.maximum(weights, 0)
    else:  # and Woodbury's, for a probe with several readings
        weights = einsum("gakp,hakp->apgh", Y, residuals)
        weights += ridge[..., None] * np.eye(len(Y), dtype=gram.dtype)[None, None]
        overlaps = einsum("gakp,hakp->apgh", residuals, matmul(gram[None], residuals))
        gains = jnp.trace(jnp.linalg.solve(weights, overlaps), axis1=2, axis2=3)
    errors = (unexplained * gram).sum((1, 2))[:, None]
    return jnp.sqrt(jnp.maximum(errors - gains, ulp(errors) * errors).sum(0))
