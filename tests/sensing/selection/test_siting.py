import itertools

import numpy as np
import pytest

import jaxdeim as jd
from jaxdeim.sensing.selection.siting import Impossible, Siting
from tests.references import pulse

PULSE, X = pulse(np.linspace(0, 1, 120)), np.linspace(0, 1, 48)


def test_every_rule_holds_in_one_search():
    costs, left = 1 + (np.arange(48) % 3 == 0), lambda at: at[:, 0] < 0.5
    rules = {"required": [[X[44]]], "forbidden": range(8, 12), "costs": costs, "max_cost": 4}
    quotas = [(left, 3, None), (range(5), None, 1)]
    model = jd.fit(PULSE, n_sensors=4, positions=X, min_distance=0.15, quotas=quotas, **rules)
    at = np.sort(model.sensor_positions[:, 0])
    assert np.diff(at).min() >= 0.15
    assert at[2] < 0.5
    assert at[3] == X[44]
    assert costs[model.sensors].sum() == 4
    assert not np.isin(model.sensors, range(8, 12)).any()


@pytest.mark.parametrize("seed", range(8))
def test_a_set_is_found_exactly_when_one_exists(seed):
    rng = np.random.default_rng(seed)
    at, region = rng.random((10, 2)), rng.random(10) < 0.4

    def obeys(chosen):
        gaps = (np.linalg.norm(at[i] - at[j]) for i, j in itertools.combinations(chosen, 2))
        return min(gaps) >= 0.4 and region[list(chosen)].sum() >= 2

    siting = Siting.of(10, at, 0.4, [(region, 2, None)])
    if any(map(obeys, itertools.combinations(range(10), 4))):
        assert obeys(siting.solve(4, [], [], None, np.inf))
    else:
        with pytest.raises(Impossible):
            siting.solve(4, [], [], None, np.inf)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"min_distance": 0.4, "quotas": [(range(9), 0, 3)]}, "meet min_distance = 0.4\\. "),
        ({"min_distance": 0.2, "quotas": [(range(5), 2, None)]}, "quota 0 .* and min_distance"),
        ({"min_distance": 0.2, "positions": None}, "needs `positions`"),
        ({"required": [[7.5]]}, "Check its units"),
        ({"required": ["inlet"]}, "0 coordinates have that name"),
    ],
)
def test_rules_that_cannot_be_met_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        jd.fit(PULSE, n_sensors=4, **{"positions": X} | options)
