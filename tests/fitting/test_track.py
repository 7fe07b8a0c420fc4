"""One sensor sees a travelling wave only through its past."""

import jax
import numpy as np
import pytest

import jaxdeim as jd
from tests.references import pulse, wave

NOISE = 0.01


@pytest.fixture(scope="module")
def case():
    rng = np.random.default_rng(0)
    tracker = jd.track([wave(rng, 28 + i % 5) for i in range(16)], n_sensors=1, noise=NOISE)
    truth = np.stack([wave(rng, 48) for _ in range(4)])
    return tracker, truth, truth[..., tracker.sensors] + NOISE * rng.normal(size=(4, 48, 1))


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def test_the_past_fixes_what_one_reading_cannot(case):
    tracker, truth, series = case
    report, states, spread = tracker.report, tracker.reconstruct(series), tracker.std(series)
    late = np.s_[:, report.lags[-1] :]
    assert error(states[late], truth[late]) < min(0.1, 2 * report.heldout_error)
    assert error(tracker.model.reconstruct(series), truth) > 0.5
    assert report.instant_error > 5 * report.heldout_error
    assert "a new run" in str(report)
    inside = abs(states - truth) <= 2 * spread
    assert min(inside[late].mean(), inside[:, :3].mean()) > 0.85
    assert spread[:, 0].mean() > 5 * spread[late].mean()


def test_steps_use_only_the_past_and_survive_gaps(case, tmp_path):
    tracker, truth, series = case
    series = np.where((np.arange(48) % 9 == 4)[None, :, None], np.nan, series)
    states = tracker.reconstruct(series)
    assert error(states[:, 24:], truth[:, 24:]) < 0.2
    scan = jax.jit(jax.vmap(lambda y: jax.lax.scan(tracker.step, tracker.start(), y)[1]))
    np.testing.assert_allclose(scan(series), states, atol=1e-6)
    jd.save(tracker, tmp_path / "tracker.npz")
    loaded = jd.load(tmp_path / "tracker.npz")
    assert loaded.report == tracker.report
    np.testing.assert_array_equal(loaded.reconstruct(series), states)
    with pytest.raises(ValueError, match="use `step`"):
        tracker.reconstruct(series[0, 0])


@pytest.mark.slow
def test_where_the_past_is_useless_the_report_says_so():
    rng = np.random.default_rng(0)
    tracker = jd.track(pulse(rng.random(240)), sensors=[10, 20, 30, 40])
    assert tracker.report.lags == (0,)
    assert tracker.report.unseen_kind == "stretch"
    assert "does not help" in str(tracker.report)
    series = pulse(rng.random(6))[:, tracker.sensors]
    np.testing.assert_allclose(tracker.reconstruct(series), tracker.model.reconstruct(series))


@pytest.mark.slow
def test_a_small_but_steady_gain_from_the_past_is_kept():
    """Of an unseen variance of 1 + 0.4^2, the last reading explains 0.4^2: 7% of the error."""
    read, hidden = np.random.default_rng(0).normal(size=(2, 40, 81))
    runs = np.stack([read[:, 1:], 0.4 * read[:, :-1], hidden[:, 1:]], axis=2)
    with pytest.warns(UserWarning, match="does not look like a low-dimensional manifold"):
        tracker = jd.track(runs[:20], sensors=[0], noise=0.05)
    assert 1 in tracker.report.lags
    truth, series = runs[20:], runs[20:, :, :1]
    gain = error(tracker.reconstruct(series), truth) / error(
        tracker.model.reconstruct(series), truth
    )
    assert gain == pytest.approx(1.16**-0.5, abs=0.04)


def test_runs_of_different_states_are_refused():
    with pytest.raises(ValueError, match="one shape"):
        jd.track([np.ones((9, 4)), np.ones((9, 5))])
