import itertools

import numpy as np
import pytest

import jaxdeim as jd
from tests.references import literal_simpqr, patches


def outcome(bases, gamma):
    return np.stack(literal_simpqr(bases, gamma, 1e-6)[:2]).tolist()


@pytest.mark.parametrize("shape", [(8, 2, 6), (70, 2, 30)])  # one for each scorer
def test_the_path_has_exact_breakpoints_and_skips_nothing(shape, compilations):
    bases = patches(*shape, sparse=0.2)
    walk = jd.gamma_path(bases, eps=1e-6)
    path = [next(walk)]
    compilations.clear()
    path += itertools.islice(walk, 25)
    assert not compilations
    assert path[0][0] == 0
    assert shape[0] > 8 or path[-1][1] == np.inf
    for (_, upper, before), (lower, _, after) in itertools.pairwise(path):
        assert upper == lower
        assert not np.array_equal([before.pivots, before.stages], [after.pivots, after.stages])
    for lower, upper, f in path:
        for gamma in (max(lower, 1e-4) * (1 + 1e-8), min(upper, 1e6) * (1 - 1e-8)):
            assert outcome(bases, gamma) == np.stack([f.pivots, f.stages]).tolist()


@pytest.mark.exact
@pytest.mark.parametrize("gamma", [0.4, 1.3, 4.0])
def test_an_interval_ends_where_the_solution_changes(gamma):
    bases = patches(70, 2, 30, seed=1)
    lower, upper = map(float, jd.gamma_interval(bases, gamma, eps=1e-6))
    here = outcome(bases, gamma)
    assert outcome(bases, lower * (1 + 1e-8)) == here == outcome(bases, upper * (1 - 1e-8))
    assert outcome(bases, lower * (1 - 1e-8)) != here != outcome(bases, upper * (1 + 1e-8))
