"""The objective of `fit`'s search: the squared error to expect of a state, given its readings.

A secant is the difference of two states. Each of A evenly spread states, the anchors, has k of
them, the rows of X. Most lead to its neighbours, and so span its patch with the curvature. The
others lead to the distant states whose readings are most like its own. Let Y hold what the sensors
read of those secants, divided by the smallest change that a reading can resolve. Then the best
linear estimate of a secant from its readings leaves the squared error

    trace(X^T (I + Y Y^T / k)^-1 X).

One more reading changes Y Y^T by rank one, so one batched product scores every candidate. The
numbers of anchors and candidates are bounded whatever the data, so this is NumPy.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxdeim.linalg.distances import pairwise_squares, smallest_in_rows
from jaxdeim.sensing.selection import search
from jaxdeim.sensing.selection.rules import Pool

_ANCHORS = 256
_SECANTS = 16
_NEAR_SECANTS = 10  # These always lead to neighbours. The others are replaced in turn.
# A reading is taken to resolve these shares of its spread, in turn.
_RESOLUTIONS = 0.001, 0.01, 0.1
_ROUNDS = 2  # Each start gets this many rounds of exchange at each resolution.
_SWAPS = 16  # A round tries at most this many swaps.
_SMALLEST_SPREAD = 0.01  # A reading that varies less than this share of the usual is no finer.


class ProbeReadings(NamedTuple):
    """M evenly spread states, and what each of P probes reads of them."""

    states: np.ndarray  # (M, s) coordinates in which distances are the errors that matter
    readings: np.ndarray  # (M, P, g) padded with zeros where a probe reads fewer than g numbers
    noise: np.ndarray  # (P, g) standard deviations


@dataclass(frozen=True)
class ExpectedError(search.Scored):
    """The square root of the objective, summed over the anchors, for a fixed set of secants."""

    gram: np.ndarray  # (A, k, k) X X^T
    Y: np.ndarray  # (g, A, k, P) every candidate's g columns of Y, divided by the root of k

    def with_each(self, probes: Sequence[int]) -> np.ndarray:
        chosen = np.concatenate(self.Y[..., list(probes)], axis=2)
        inverse = np.linalg.inv(np.eye(self.gram.shape[1]) + chosen @ chosen.mT)
        error_so_far = np.einsum("akl,akl->a", inverse, self.gram)[:, None]

        # Sherman and Morrison's formula adds the g readings of every candidate, one after another.
        errors = error_so_far
        earlier_updates: list[tuple[np.ndarray, np.ndarray]] = []
        for y in self.Y:
            update = inverse @ y
            for direction, denominator in earlier_updates:
                update -= direction * (_column_products(direction, y) / denominator)[:, None]
            denominator = 1 + np.maximum(_column_products(update, y), 0)
            errors = errors - _column_products(update, self.gram @ update) / denominator
            earlier_updates.append((update, denominator))
        round_off = np.finfo(float).eps * abs(error_so_far)
        return np.sqrt(np.maximum(errors, round_off).sum(0))


def _column_products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(A, P) inner products of the matching columns of two (A, k, P) stacks."""
    return np.einsum("akp,akp->ap", a, b)


def proposals(
    table: ProbeReadings, pool: Pool, starts: Sequence[Sequence[int]], count: int, spare: int
) -> Iterator[list[int]]:
    """Sets of `count` probes: each start, and what exchange makes of it at several resolutions.

    There are too many secants between distant states to weigh them all. So each round of exchange
    first gives every anchor the one that the present set of probes sees worst.
    """
    states = table.states.astype(float)
    squared_lengths = pairwise_squares(states[:_ANCHORS], states)
    secant_ends = _nearest_others(squared_lengths)

    def objective(resolved: np.ndarray) -> search.Scored:
        whole = _expected_error(states, resolved, secant_ends)
        return search.WithSpare(whole) if spare else whole

    on_near_secants = objective(_in_resolved_steps(table, _RESOLUTIONS[1]))
    grown = [search.grow(on_near_secants, pool, start, count) for start in starts]
    yield from grown

    # Among many sensors each swap gains little, and one round is enough.
    resolutions, rounds = (_RESOLUTIONS, _ROUNDS) if count <= 2 * _SWAPS else (_RESOLUTIONS[1:2], 1)
    rounds_done = 0
    for resolution in resolutions:
        resolved = _in_resolved_steps(table, resolution)
        for probes in grown:
            for _ in range(rounds):
                replaced = _NEAR_SECANTS + rounds_done % (_SECANTS - _NEAR_SECANTS)
                rounds_done += 1
                # With a spare, each round takes another probe to have failed.
                working = np.roll(probes, rounds_done)[spare:]
                readings = resolved[:, working].reshape(len(resolved), -1)
                errors = squared_lengths / (1 + pairwise_squares(readings[:_ANCHORS], readings))
                secant_ends[:, replaced] = errors.argmax(1)
                probes = search.exchange(objective(resolved), pool, probes, count, _SWAPS)
                yield probes


def _expected_error(states: np.ndarray, resolved: np.ndarray, ends: np.ndarray) -> ExpectedError:
    """The objective on the secants from each of the first A states to the (A, k) others."""
    X = states[ends] - states[: len(ends), None]
    by_reading = np.moveaxis(resolved, 2, 0) / _SECANTS**0.5
    Y = np.stack([values[ends] - values[: len(ends), None] for values in by_reading])
    return ExpectedError(X @ X.mT, Y)


def _in_resolved_steps(table: ProbeReadings, resolution: float) -> np.ndarray:
    """(M, P, g) readings, divided by what the noise and the `resolution` let one tell apart."""
    readings = table.readings - table.readings.mean(0, float)
    variances = np.square(readings).mean(0)
    usual_variance = (variances**2).sum() / (variances.sum() or 1)
    variances += _SMALLEST_SPREAD**2 * usual_variance + 1e-30
    return readings / np.sqrt((2 * table.noise) ** 2 + resolution**2 * variances)


def _nearest_others(squared_distances: np.ndarray) -> np.ndarray:
    """(A, k) each anchor's nearest states. If there are too few, the anchor itself fills up."""
    anchor_count, state_count = squared_distances.shape
    found = smallest_in_rows(squared_distances, min(_SECANTS + 1, state_count))[:, 1:]
    anchors = np.arange(anchor_count)[:, None]
    return np.hstack([found, anchors.repeat(_SECANTS - found.shape[1], 1)])
