import itertools
import math

import numpy as np
import pytest

import jaxdeim as jd
from jaxdeim.sensing.selection import worst_case
from tests.references import patches, worst_amplification

BASES = jd.datasets.surface_10d().bases


def optimum(sets):
    return min(worst_amplification(BASES, s) for s in sets)


@pytest.mark.parametrize("seed", range(3))
def test_the_search_nears_the_exhaustive_optimum_where_select_does_not_enumerate(seed):
    bases, sets = patches(12, 2, 20, seed), np.array(list(itertools.combinations(range(20), 4)))
    assert math.comb(20, 3) > worst_case._MOST_ENUMERATED
    smallest = np.linalg.svd(bases[:, :, sets].swapaxes(1, 2), compute_uv=False).min((0, 2))
    assert worst_amplification(bases, jd.select(bases, 4)) <= 1.05 / smallest.max()


@pytest.mark.parametrize("d", range(2, 10))
def test_select_reaches_the_exhaustive_optimum_of_a_small_problem(d):
    sensors = jd.select(BASES, d)
    assert len(set(sensors)) == d
    assert worst_amplification(BASES, sensors) <= 1.05 * optimum(
        itertools.combinations(range(10), d)
    )


def test_no_single_exchange_improves_a_larger_problem():
    bases = patches(40, 3, 25)
    chosen = jd.select(bases, 6).tolist()
    rivals = (set(chosen) - {i} | {j} for i in chosen for j in range(25) if j not in chosen)
    assert worst_amplification(bases, chosen) <= 1.001 * min(
        worst_amplification(bases, r) for r in rivals
    )


def test_an_amplification_in_place_of_a_count():
    sensors = jd.select(BASES, max_amplification=2)
    assert (
        worst_amplification(BASES, sensors)
        <= 2
        < optimum(itertools.combinations(range(10), len(sensors) - 1))
    )


def test_required_forbidden_and_groups():
    sensors = jd.select(BASES, 4, required=[5], forbidden=[0])
    sets = (s for s in itertools.combinations(range(1, 10), 4) if 5 in s)
    assert 5 in sensors
    assert 0 not in sensors
    assert worst_amplification(BASES, sensors) == pytest.approx(optimum(sets))
    assert sorted(jd.select(BASES, 2, groups=[[1, 2], [3, 4]])) == [1, 2, 3, 4]


def test_costs():
    costs = np.r_[5, np.ones(8), 5]
    sets = (
        s
        for d in (2, 3, 4)
        for s in itertools.combinations(range(10), d)
        if costs[list(s)].sum() <= 4
    )
    assert worst_amplification(BASES, jd.select(BASES, costs=costs, max_cost=4)) == pytest.approx(
        optimum(sets)
    )
    assert 9 not in jd.select(BASES, 3, costs=np.r_[np.ones(9), 1e3])


@pytest.mark.parametrize(
    ("count", "options", "words"),
    [
        (1, {}, "dimension 2 needs at least 2"),
        (11, {}, "only 10"),
        (None, {}, "Give n_sensors"),
        (2, {"required": [1, 2, 3]}, "3 are required"),
        (
            3,
            {"required": [1], "forbidden": [2], "groups": [[1, 2]]},
            "required, but it or one in its group",
        ),
        (3, {"costs": 1, "max_cost": 2}, "buys at most 2"),
        (2, {"max_amplification": 2}, "within n_sensors"),
        (None, {"max_amplification": 0.5}, "together reach only 1"),
        (2, {"groups": [[1, 2], [2, 3]]}, "more than once"),
        (2, {"forbidden": [0, 5, 6, 7, 8, 9, 3, 4]}, "every direction"),
    ],
)
def test_constraints_that_cannot_be_met(count, options, words):
    with pytest.raises(ValueError, match=words):
        jd.select(BASES, count, **options)
