"""Held-out snapshots steer no choice. Otherwise the report's errors would flatter the model."""

import jax
import numpy as np
import pytest

import jaxdeim as jd
from jaxdeim.sensing.fitting.compress import compress
from jaxdeim.sensing.fitting.linearise import linearise
from jaxdeim.sensing.fitting.problem import check_problem
from jaxdeim.sensing.fitting.regress import regress
from jaxdeim.sensing.fitting.select import select
from jaxdeim.sensing.fitting.split import split
from tests.references import pulse

pytestmark = pytest.mark.thorough

PULSE, HELD = pulse(np.linspace(0, 1, 120)), np.arange(3, 120, 5)


def spoilt(array):
    changed = np.array(array)
    changed[HELD] += array.std() * np.random.default_rng(0).normal(size=changed[HELD].shape)
    return changed


def test_spoilt_held_out_snapshots_raise_the_error_and_leave_the_sensors():
    tampered = PULSE.copy()
    tampered[HELD] += 0.3 * np.random.default_rng(0).normal(size=(len(HELD), 1)) * PULSE[HELD[::-1]]
    clean, dirty = (jd.fit(x, n_sensors=3, noise=0.01, holdout=HELD) for x in (PULSE, tampered))
    assert dirty.report.heldout_error > 5 * clean.report.heldout_error
    np.testing.assert_array_equal(dirty.sensors, clean.sensors)
    assert (dirty.dim, dirty.report.closest_pair) == (clean.dim, clean.report.closest_pair)


def test_the_leading_modes_are_those_of_the_training_snapshots():
    train, features = np.delete(np.arange(120), HELD), check_problem(spoilt(PULSE)).features
    basis, mean = compress(features, train), PULSE[train].mean(0)
    np.testing.assert_allclose(features.origin + features.scale * basis.mean, mean, atol=1e-12)
    modes = np.linalg.svd(PULSE[train] - mean[None])[2]
    np.testing.assert_allclose(abs(basis.modes[:8] @ modes[:8].T), np.eye(8), atol=1e-8)


def series_on_no_manifold():
    """Wide enough that the search draws a pool, and rough enough that the knots are searched."""
    amplitudes = np.random.default_rng(1).normal(size=(120, 10)).cumsum(0) / np.arange(1, 11)[None]
    return amplitudes @ np.cos(np.arange(10)[:, None] * np.linspace(0, np.pi, 1100)[None])


@pytest.mark.filterwarnings("ignore:The data does not look like")
@pytest.mark.parametrize("snapshots", [PULSE, series_on_no_manifold()], ids=["curve", "rough"])
def test_held_out_snapshots_reach_neither_selection_nor_recovery(snapshots):
    """Every choice is compared to the last bit.

    Two whole fits cannot be, since their PODs round differently and Adam magnifies that. So the
    rows are spoilt after the POD, which has a test of its own.
    """
    problem = check_problem(snapshots, holdout=HELD)
    rows = split(problem.sketches, HELD, None, 0)
    basis = compress(problem.features, rows.train)

    def choices(problem, basis):
        atlas = linearise(basis.coordinates, problem.sketches, rows.train, problem.patches)
        sets = select(problem, basis, atlas, 3)
        sensors, regression = regress(problem, rows, basis, sets)
        learnt = regression.learner.parameters, regression.penalty, regression.knots
        return atlas, sets, sensors, learnt

    expected = choices(problem, basis)
    problem.features.columns = check_problem(spoilt(snapshots)).features.columns
    problem = problem._replace(sketches=spoilt(problem.sketches))
    of_each_row = {x: spoilt(getattr(basis, x)) for x in ("coordinates", "summary", "samples")}
    of_all_rows = {x: np.full_like(basis.variance, np.nan) for x in ("variance", "lost")}
    found = choices(problem, basis._replace(**of_each_row, **of_all_rows))
    jax.tree.map(np.testing.assert_array_equal, found, expected)
