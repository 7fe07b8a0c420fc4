"""One sensor sees a travelling wave only through its past."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxdeim as jd
from jaxdeim.cli import main
from jaxdeim.sensing.model.screening import without_stuck_readings
from tests.references import pulse, wave

NOISE = 0.01


@pytest.fixture(scope="module")
def case():
    rng = np.random.default_rng(0)
    tracker = jd.track(
        [wave(rng, 28 + i % 5) for i in range(16)],
        n_sensors=1,
        noise=NOISE,
        times=[0.5 * np.arange(28 + i % 5) for i in range(16)],
    )
    truth = np.stack([wave(rng, 48) for _ in range(4)])
    return tracker, truth, truth[..., tracker.sensors] + NOISE * rng.normal(size=(4, 48, 1))


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def test_the_past_fixes_what_one_reading_cannot(case):
    tracker, truth, series = case
    report, states, spread = tracker.report, tracker.reconstruct(series), tracker.std(series)
    late = np.s_[:, report.lags[-1] :]
    assert error(states[late], truth[late]) < 0.1
    # A few held-out runs cannot show a rare gap in the training runs, which decides the error of a
    # run that meets it. So the report is held to the median run.
    errors = [error(*pair) for pair in zip(states[late], truth[late], strict=True)]
    assert np.median(errors) < 2 * report.heldout_error
    assert error(tracker.model.reconstruct(series), truth) > 0.5
    assert report.instant_error > 5 * report.heldout_error
    assert "a new run" in str(report)
    assert np.mean((abs(states - truth) <= 2 * spread)[late]) > 0.85
    assert spread[:, 0].mean() > 5 * spread[late].mean()


def test_the_deviations_cover_most_errors_while_the_window_fills(case):
    tracker, rng = case[0], np.random.default_rng(1)
    truth = np.stack([wave(rng, tracker.report.lags[-1]) for _ in range(64)])
    series = truth[..., tracker.sensors] + NOISE * rng.normal(size=(*truth.shape[:2], 1))
    cover = np.mean(abs(tracker.reconstruct(series) - truth) <= 2 * tracker.std(series), (0, 2))
    assert cover.mean() > 0.85
    # `std` is calibrated only from the step at which the window is full. Before that the ensemble
    # can narrow too soon, so 85% does not hold at every step, and a few runs cannot measure it.
    assert cover.min() > 2 / 3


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


def test_smoothing_gains_from_later_readings_and_a_forecast_knows_its_error(case):
    tracker, rng = case[0], np.random.default_rng(1)
    truth = np.stack([wave(rng, 48) for _ in range(16)])
    series = truth[..., tracker.sensors] + NOISE * rng.normal(size=(16, 48, 1))
    smooth, ahead = tracker.smooth(series), tracker.forecast(series[:, :36], 12)
    assert tracker.report.method == "filter"
    assert error(smooth.mean, truth) < error(tracker.reconstruct(series), truth) / 1.5
    assert error(ahead.mean, truth[:, 36:]) < 0.1
    for found, right in [(smooth, truth), (ahead, truth[:, 36:])]:
        assert np.mean(abs(found.mean - right) <= 2 * found.std) > 0.85
    assert ahead.std[:, -1].mean() > ahead.std[:, 0].mean()


def test_series_of_new_lengths_compile_nothing(case, compilations):
    tracker, _, series = case
    for length in (40, 3, 17, 48):
        before = len(compilations)
        y = series[: length % 3 + 1, :length]
        tracker.reconstruct(y), tracker.std(y), tracker.smooth(y), tracker.forecast(y, length)
        assert length == 40 or len(compilations) == before
    assert tracker.reconstruct(series[:, :0]).shape == (4, 0, 24)


def test_a_wild_reading_is_named_and_taken_as_missing(case):
    tracker, _, series = case
    wild, missing = (np.where(np.arange(48)[:, None] == 30, x, series[0]) for x in (-9999, np.nan))
    with pytest.warns(UserWarning, match=f"first reading 30, .* sensor {tracker.sensors[0]},"):
        states = tracker.reconstruct(wild)
    np.testing.assert_array_equal(states, tracker.reconstruct(missing))


def test_a_stuck_sensor_is_named_and_taken_as_missing(case):
    tracker, _, series = case
    stuck = np.concatenate([series[0], np.repeat(series[0, -1:], 96, 0)])
    with pytest.warns(UserWarning, match=f"repeat .* sensor {tracker.sensors[0]},.* stuck"):
        states = tracker.reconstruct(stuck)
    silent = (np.where(np.arange(144)[:, None] < end, stuck, np.nan) for end in range(49, 96))
    assert any(np.array_equal(states, tracker.reconstruct(x)) for x in silent)
    traced = jax.jit(lambda x: without_stuck_readings(tracker.model, x))(stuck[None])
    assert np.isnan(traced[0, 96:]).all() and not np.isnan(traced[0, :49]).any()
    # Readings that are only rounded coarsely repeat too, and draw no warning.
    tracker.reconstruct(np.round(series, 1))


def test_an_unknown_option_is_named():
    with pytest.raises(TypeError, match="track has no option 'inputs'"):
        jd.track(np.zeros((4, 9, 5)), n_sensors=1, inputs=None)


def test_rows_that_are_missing_or_reversed_are_placed_by_their_times(case):
    tracker, _, series = case
    kept = np.flatnonzero(np.arange(48) % 12 < 9)[::-1]
    with pytest.warns(UserWarning, match="were sorted .* 9 steps of 0.5 have no reading"):
        states = tracker.reconstruct(pd.DataFrame(series[0, kept], 7 + 0.5 * kept))
    holed = np.where(np.arange(48)[:, None] % 12 < 9, series[0], np.nan)
    np.testing.assert_allclose(states, np.asarray(tracker.reconstruct(holed))[kept], atol=1e-9)

    twice = np.stack([series[0], series[1]], 1).reshape(96, 1)
    with pytest.warns(UserWarning, match="2 interleaved"):
        ahead = tracker.forecast(twice, 3, times=0.25 * np.arange(96))
    np.testing.assert_allclose(ahead.mean, tracker.forecast(series[1], 3).mean, atol=1e-9)


def test_smooth_and_forecast_at_the_command_line(case, tmp_path, monkeypatch):
    tracker, _, series = case
    monkeypatch.chdir(tmp_path)
    jd.save(tracker, "tracker.npz")
    times = pd.Index(0.5 * np.arange(48), name="time")
    pd.DataFrame(series[0], times, tracker.sensors).to_csv("r.csv")
    files = ["tracker.npz", "r.csv", "--std", "std.npy", "--plot", "band.png", "--out"]
    assert main(["smooth", *files, "mean.npy"]) == 0
    np.testing.assert_allclose(np.load("mean.npy"), tracker.smooth(series[0]).mean, atol=1e-9)
    assert main(["forecast", *files, "ahead.nc", "--steps", "4", "--coordinate", "3"]) == 0
    assert jd.read_snapshots("ahead.nc").times.tolist() == [24, 24.5, 25, 25.5]
    np.testing.assert_allclose(np.load("std.npy"), tracker.forecast(series[0], 4).std, atol=1e-9)


@pytest.mark.slow
def test_of_two_runs_one_is_held_out_whole():
    x, steps = np.linspace(0, 6.28, 24)[None], np.arange(150)[:, None]
    slow, fast, new = (
        h * np.exp(np.cos(x - c * steps)) for h, c in [(0.8, 0.2), (1.2, 0.3), (1, 0.15)]
    )
    tracker = jd.track([slow, fast], sensors=[3, 9], noise=0.02)
    miss = (tracker.reconstruct(new[:, tracker.sensors]) - new)[50:]
    assert tracker.report.unseen_kind == "run"
    assert np.sqrt(np.mean(miss**2)) < 2 * tracker.report.heldout_error * tracker.report.variation


@pytest.mark.slow
def test_where_the_past_is_useless_the_report_says_so():
    rng = np.random.default_rng(0)
    tracker = jd.track(pulse(rng.random(240)), sensors=[10, 20, 30, 40])
    assert tracker.report.lags == (0,)
    assert tracker.report.unseen_kind == "stretch"
    assert "does not help" in str(tracker.report)
    assert "New runs are untested" in str(tracker.report)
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
