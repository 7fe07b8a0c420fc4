"""Greedy growth and exchange of sensors, under the user's rules.

An objective scores every candidate at once. Only the order of the swaps is decided here.
"""

import abc
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from jaxdeim.sensing.selection.rules import Pool


class Objective(Protocol):
    """A loss on sets of probes, in the units of an error or an amplification."""

    def value(self, probes: Sequence[int]) -> float: ...

    def best(self, probes: Sequence[int], factors: np.ndarray) -> tuple[int, float]:
        """The probe to add that gives the lowest value times its factor, and that value."""


class Scored(abc.ABC):
    """An objective that scores every probe at once."""

    @abc.abstractmethod
    def with_each(self, probes: Sequence[int]) -> np.ndarray:
        """The value with each probe added; the last is that of adding none."""

    def value(self, probes: Sequence[int]) -> float:
        return float(self.with_each(probes[:-1])[probes[-1]])

    def best(self, probes: Sequence[int], factors: np.ndarray) -> tuple[int, float]:
        values = self.with_each(probes)[: len(factors)]
        probe = int(np.argmin(values * factors))
        return probe, float(values[probe])


@dataclass(frozen=True)
class WithSpare(Scored):
    """The RMS of an objective over the loss of each probe in turn."""

    whole: Scored

    def with_each(self, probes: Sequence[int]) -> np.ndarray:
        with_none_lost = self.whole.with_each(probes)
        squares = np.full_like(with_none_lost, with_none_lost[-1] ** 2)  # The added one is lost.
        for i in range(len(probes)):
            squares += self.whole.with_each([*probes[:i], *probes[i + 1 :]]) ** 2
        # Without the small last term, every choice of a first probe would tie.
        return np.sqrt(squares / (len(probes) + 1)) + 1e-3 * with_none_lost


def _factors(pool: Pool, chosen: Sequence[int], count: int) -> np.ndarray:
    """What multiplies the loss of adding each probe; infinite where the rules forbid it."""
    return np.where(pool.open_to(chosen, count), pool.cost_factors(chosen), np.inf)


def grow(objective: Objective, pool: Pool, start: Sequence[int], count: int) -> list[int]:
    """`count` probes: the required ones, as much of `start` as the rules allow, then the best."""
    chosen: list[int] = []
    for probe in pool.required:
        if not pool.siting.open_to(chosen, count)[probe]:
            return pool.completed(start, count)
        chosen.append(probe)
    for probe in start:
        if len(chosen) < count and pool.open_to(chosen, count)[probe]:
            chosen.append(probe)
    while len(chosen) < count:
        factors = _factors(pool, chosen, count)
        if np.isinf(factors).all():
            return pool.completed(chosen, count)
        chosen.append(objective.best(chosen, factors)[0])
    return chosen


def exchange(
    objective: Objective, pool: Pool, start: Sequence[int], count: int, most_swaps: int
) -> list[int]:
    """Grow `start`, and then try in turn to replace each probe by the best other."""
    chosen = grow(objective, pool, start, count)
    lowest, optional = loss(objective, pool, chosen), range(len(pool.required), count)
    tried_since_last_gain = 0
    for slot in itertools.islice(itertools.cycle(optional[::-1]), most_swaps):
        others = chosen[:slot] + chosen[slot + 1 :]
        probe, value = objective.best(others, _factors(pool, others, count))
        swapped = [*others[:slot], probe, *others[slot:]]
        value *= pool.cost_factor(swapped)
        tried_since_last_gain += 1
        if value < lowest * (1 - 1e-4):
            chosen, lowest, tried_since_last_gain = swapped, value, 1
        if tried_since_last_gain == len(optional):
            break
    return chosen


def best_exchange(
    objective: Objective, pool: Pool, starts: Sequence[Sequence[int]], count: int, sweeps: int
) -> list[int]:
    """The best set that `exchange` reaches from any of the `starts`, in so many sweeps."""
    sets = (exchange(objective, pool, start, count, sweeps * count) for start in starts)
    return min(sets, key=lambda probes: loss(objective, pool, probes))


def loss(objective: Objective, pool: Pool, probes: Sequence[int]) -> float:
    """What the search minimises: the objective, times the cost if that has no limit."""
    return objective.value(probes) * pool.cost_factor(probes)
