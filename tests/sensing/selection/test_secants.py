import numpy as np
import pytest

from jaxdeim.sensing.selection import search
from jaxdeim.sensing.selection.rules import Rules
from jaxdeim.sensing.selection.secants import ExpectedError


@pytest.mark.parametrize("groups", [None, [[0, 1, 2], [5, 6]]])
def test_every_swap_is_scored_as_the_formula_has_it(groups):
    rng = np.random.default_rng(0)
    secants, read = rng.normal(size=(5, 6, 4)), 3 * rng.normal(size=(12, 5, 6))
    pool = Rules(np.ones(12, bool), groups=groups).pool([], np.ones(12), 100)
    seen = np.moveaxis(pool.by_probe(read[pool.columns]), 0, 3)
    objective = ExpectedError(secants @ secants.swapaxes(1, 2), seen)

    def literal(probes):
        y = np.moveaxis(read[pool.columns[pool.positions(probes)]], 0, 2)
        left = np.linalg.solve(np.eye(6)[None] + y @ y.swapaxes(1, 2), secants)
        return np.sqrt(np.vdot(secants, left))

    chosen = search.exchange(objective, pool, [0], 3, 100)
    assert objective.value(chosen) == pytest.approx(literal(chosen))
    swaps = ({*chosen, j} - {i} for i in chosen for j in range(len(pool)) if j not in chosen)
    assert literal(chosen) <= 1.001 * min(literal(list(swap)) for swap in swaps)
