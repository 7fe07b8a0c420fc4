"""Greedy growth and exchange of sensors, under any objective and the user's rules."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from jaxdeim.selection.objectives import Objective
from jaxdeim.selection.rules import Pool

_EXHAUSTIVE_STEPS = 300
_SWEEPS = 8


def factors(pool: Pool, chosen: Sequence[int], count: int) -> np.ndarray:
    """What multiplies the loss of adding each probe; infinite where the rules forbid it."""
    return np.where(pool.open_to(chosen, count), pool.prices(chosen), np.inf)


def grow(objective: Objective, pool: Pool, start: Sequence[int], count: int) -> list[int]:
    """`count` probes: the required ones, as much of `start` as the rules allow, then the best."""
    chosen = list(pool.required)
    for probe in start:
        if len(chosen) < count and pool.open_to(chosen, count)[probe]:
            chosen.append(probe)
    while len(chosen) < count:
        chosen.append(objective.best(chosen, factors(pool, chosen, count)))
    return chosen


def loss(objective: Objective, pool: Pool, probes: Sequence[int]) -> float:
    """The objective of a set, at its price."""
    return objective.value(probes) * pool.price(probes)


def exchange(objective: Objective, pool: Pool, start: Sequence[int], count: int) -> list[int]:
    """Grow `start`, then replace one probe at a time by the best other until none helps."""
    chosen = grow(objective, pool, start, count)
    current, free = loss(objective, pool, chosen), range(len(pool.required), count)
    settled = 0
    for slot in itertools.islice(itertools.cycle(free), _SWEEPS * len(free)):
        others = chosen[:slot] + chosen[slot + 1 :]
        best = objective.best(others, factors(pool, others, count))
        trial = [*others[:slot], best, *others[slot:]]
        value, settled = loss(objective, pool, trial), settled + 1
        if value < current * (1 - 1e-4):
            chosen, current, settled = trial, value, 1
        if settled == len(free):
            break
    return chosen


def optimize(
    objective: Objective, pool: Pool, starts: Sequence[Sequence[int]], count: int
) -> list[int]:
    """The best set that exchange finds from `starts`; of few sets, the best there is."""
    optional = [p for p in range(len(pool)) if p not in pool.required]
    prefix = count - len(pool.required) - 1
    found = [exchange(objective, pool, start, count) for start in starts]
    if prefix >= 0 and math.comb(len(optional), prefix) <= _EXHAUSTIVE_STEPS:
        found += [grow(objective, pool, s, count) for s in itertools.combinations(optional, prefix)]
    return min(found, key=lambda probes: loss(objective, pool, probes))
