"""The report against errors that are measured on states which `fit` never had."""

import functools
import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxdeim as jd
from experiments.benchmarks import problems
from jaxdeim.sensing.fitting.problem import check_problem
from jaxdeim.sensing.fitting.split import split
from tests.references import pulse, true_error

pytestmark = pytest.mark.thorough

X = np.linspace(0, 1, 48, endpoint=False)
PULSE = pulse(np.linspace(0, 1, 120))


def wave(phases):
    return np.exp(4 * np.cos(2 * np.pi * (X[None] - np.asarray(phases)[:, None])))


def split_of(states, holdout=0.2, trajectories=None):
    sketches = states @ np.random.default_rng(0).normal(size=(states.shape[1], 16))
    return split(sketches, holdout, trajectories, 0)


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(("drift", "jitter"), [(0, 0), (1e-5, 0), (0, 1e-6), (0, 0.1)])
def test_repeats_lie_on_neither_side_of_the_split(drift, jitter, shuffled):
    rng = np.random.default_rng(1)
    steps = rng.permutation(240) if shuffled else np.arange(240)
    states = wave(steps * (1 + drift) / 40) + jitter * rng.normal(size=(240, 48))
    assert sorted(steps[split_of(states).distinct] % 40) == list(range(40))


@pytest.mark.parametrize("period", [5, 9])
def test_the_noisy_repeats_of_a_short_period_stay_on_one_side(period):
    states = wave(np.arange(200) / period) + 0.05 * np.random.default_rng(0).normal(size=(200, 48))
    rows = split_of(states)
    assert len(rows.held)
    assert not set(rows.held % period) & set(rows.train % period)


def test_a_small_signal_on_set_points_is_kept_and_its_groups_are_held_out_whole():
    rng = np.random.default_rng(0)
    points = rng.integers(16, size=240)
    states = wave(points / 16) + 0.1 * np.sin(7 * X[None] + 2.4 * np.arange(240)[:, None])
    rows = split_of(states)
    assert len(rows.distinct) == 240
    assert not set(points[rows.held]) & set(points[rows.train])


def test_a_decay_to_a_steady_state_is_no_set_of_repeats():
    rows = split_of(pulse(np.exp(-np.linspace(0, 8, 240))))
    assert len(np.unique(rows.groups[rows.distinct])) == len(rows.distinct) > 200


def test_series_runs_and_draws_are_told_apart():
    times = np.linspace(0, 1, 40)
    runs = split_of(np.concatenate([pulse(times, w) for w in (0.1, 0.3, 0.2, 0.4, 0.15)]))
    assert (runs.kind, runs.blocks.tolist()) == ("run", np.arange(5).repeat(40).tolist())
    assert not np.isin(runs.held % 40, [0, 39]).any()
    assert split_of(PULSE).kind == "stretch"
    two = split_of(np.concatenate([pulse(times, 0.1), pulse(times, 0.3)]))
    assert (two.kind, sorted(two.ends)) == ("stretch", [0, 39, 40, 79])
    assert split_of(np.random.default_rng(0).permutation(PULSE)).kind == "region"


@pytest.mark.parametrize(
    "phases",
    [np.arange(120) * (1 + 1e-5) / 40, np.arange(120) / 40 + np.arange(120) // 40 / 400],
    ids=["periods that repeat", "periods that nearly do"],
)
def test_the_heldout_error_is_the_error_between_samples(phases):
    models = (jd.fit(wave(phases), sensors=[0, 16, 32], seed=seed) for seed in range(3))
    ratios = [x.report.heldout_error / true_error(x, wave(np.linspace(0, 1, 300))) for x in models]
    # A factor of two holds only for some seeds. The error of 1e-6 is extrapolated from one that is
    # over ten times as large, and the ratio lies between 0.4 and 3, with the seed and the CPU.
    assert all(1 / 4 < ratio < 4 for ratio in ratios)


def test_a_jump_in_a_series_is_not_taken_for_a_gap_to_fill():
    model = jd.fit(np.vstack([PULSE[:50], PULSE[70:] + 5]), sensors=[10, 20, 30, 40])
    halfway = pulse(np.linspace(0, 1, 239)[1::2])
    assert true_error(model, np.vstack([halfway[:49], halfway[70:] + 5])) < 1e-4
    assert model.report.heldout_error < 1e-4


def test_the_unseen_error_and_the_deviations_are_those_of_what_comes_next():
    def lorenz_96(t, x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    times = np.linspace(10, 30, 720)
    run = solve_ivp(lorenz_96, (0, 30), np.sin(np.arange(16.0)), t_eval=times, rtol=1e-8).y.T
    model, later = jd.fit(run[:250], sensors=[0, 4, 8, 12]), run[300:]
    with pytest.warns(UserWarning, match="far from all"):
        model.reconstruct(later[:, model.sensors] + np.array([[0, 40, 0, 0]]))
    assert model.report.heldout_error < 0.01
    assert 0.5 < model.report.unseen_error / true_error(model, later) < 2
    assert str(model.report).startswith("verdict:         Use with care")
    assert "on a new stretch" in model.report.verdict
    readings = later[:, model.sensors]
    with warnings.catch_warnings(action="ignore"):  # The run leaves the range of its first part.
        miss = np.asarray(model.reconstruct(readings)) - later
    assert np.mean(abs(miss) <= 2 * model.std(readings)) > 0.85
    line = line_through(run[:250, model.sensors], run[:250])
    assert np.linalg.norm(miss) < 1.03 * np.linalg.norm(line.predict(readings) - later)


def line_through(readings, states):
    ridge = make_pipeline(StandardScaler(), RidgeCV(np.geomspace(1e-3, 1e2, 6)))
    return ridge.fit(readings, states)


@pytest.mark.filterwarnings("ignore:The data does not look like", "ignore:.* lie far from all")
@pytest.mark.filterwarnings("ignore:The array was taken as")  # Its mean varies mostly in time.
@pytest.mark.parametrize("seed", range(4))
def test_a_series_that_drifts_is_followed_no_worse_than_by_a_line(seed):
    states, sensors = problems.seasonal_field(np.random.default_rng(seed), 750), [0, 13, 26, 39]
    train, later = states[:250], states[260:]
    model = jd.fit(train, sensors=sensors)
    ours, line = (
        np.linalg.norm(estimate(later[:, sensors]) - later)
        for estimate in (model.reconstruct, line_through(train[:, sensors], train).predict)
    )
    assert ours < 1.03 * line


def test_runs_that_start_afresh_are_not_shrunk_as_if_they_drifted():
    def runs(times, widths):
        return np.concatenate([pulse(times, width) for width in widths])

    times, widths, sensors = np.linspace(0, 1, 119), np.linspace(0.1, 0.4, 5), [10, 20, 30, 40]
    train = runs(times[::2], widths)
    model, line = jd.fit(train, sensors=sensors), line_through(train[:, sensors], train)
    assert model.report.unseen_kind == "run"

    def error_over_the_lines(truth):
        miss = np.asarray(model.reconstruct(truth[:, sensors])) - truth
        return np.linalg.norm(miss) / np.linalg.norm(line.predict(truth[:, sensors]) - truth)

    assert error_over_the_lines(runs(times[1::2], widths)) < 0.3
    assert error_over_the_lines(runs(times[1::2], (widths[1:] + widths[:-1]) / 2)) < 1


def test_the_error_on_what_comes_next_is_no_less_than_on_the_last_stretch():
    # The last fifth has an offset that no sensor sees, so the error of its forecast is known.
    offset = np.where(np.arange(48) < 8, 0.02, 0)
    states = pulse(0.5 + 0.3 * np.sin(np.linspace(0, 40, 120)))
    states[96:] += offset[None]
    report = jd.fit(states, sensors=[16, 24, 32]).report
    assert report.unseen_kind == "stretch"
    # The mean over all five stretches would be little over half of it.
    assert report.unseen_error * report.variation > 0.9 * np.sqrt(np.mean(offset**2))


def test_far_beyond_all_that_validation_tested_the_estimate_is_that_of_a_line():
    def states(parameters):
        waves = np.cos(np.pi * np.arange(1, 4)[:, None] * np.linspace(0, 1, 48)[None])
        return parameters @ waves + 0.2 * np.sin(4 * parameters @ waves)

    rng = np.random.default_rng(0)
    train, inside = states(rng.random((250, 3))), states(rng.random((100, 3)))
    outside = states(3 + rng.random((100, 3)))
    model = jd.fit(train, sensors=[0, 16, 32, 47])
    line = line_through(train[:, model.sensors], train)

    def error_over_the_lines(truth):
        readings = truth[:, model.sensors]
        with warnings.catch_warnings(action="ignore"):  # These readings lie far from the training.
            miss = np.asarray(model.reconstruct(readings)) - truth
        return np.linalg.norm(miss) / np.linalg.norm(line.predict(readings) - truth)

    assert error_over_the_lines(inside) < 0.5
    assert error_over_the_lines(outside) < 1.03


def test_the_report_gives_the_error_in_the_units_of_the_data_beside_that_of_a_line():
    model = jd.fit(300 + 20 * PULSE, sensors=[10, 20, 30], noise=0.2)
    report, readings = model.report, 300 + 20 * PULSE[:, model.sensors]
    assert report.variation == pytest.approx(20 * np.sqrt(PULSE.var(0).mean()), rel=0.01)
    assert f"an error of {report.unseen_error * report.variation:.2g} (" in report.verdict
    assert f"a linear estimate errs by {100 * report.unseen_ridge_error:.0f}%" in report.verdict
    miss = RidgeCV([1e-3]).fit(readings, PULSE).predict(readings) - PULSE
    line = np.sqrt(np.mean(miss**2) / PULSE.var(0).mean())
    assert report.ridge_error == pytest.approx(line, rel=0.1)
    assert report.heldout_error < report.ridge_error / 4


def test_a_handful_of_snapshots_claims_no_more_than_a_line():
    report = jd.fit(pulse(np.random.default_rng(0).random(13)), dim=1, sensors=[10, 20, 30]).report
    assert report.heldout_error >= report.ridge_error
    assert any("errors are rough" in note for note in report.notes)


@functools.cache
def dense_model():
    return jd.fit(PULSE, n_sensors=3, names=[f"tap{j}" for j in range(48)])


def test_deviations_are_of_the_size_of_the_errors_on_exact_data():
    model, states = dense_model(), pulse(np.linspace(0.01, 0.99, 300))
    readings = states[:, model.sensors]
    miss, spread = abs(model.reconstruct(readings) - states), model.std(readings)
    assert np.mean(miss <= 2 * spread) > 0.85
    assert np.median(spread) < 5 * np.median(miss)


def test_a_dense_sweep_is_trusted_between_its_snapshots_but_not_beyond_its_end():
    model, beyond = jd.fit(PULSE, sensors=[10, 20, 30]), pulse(np.linspace(1.05, 1.15, 12))
    with warnings.catch_warnings(action="ignore"):  # These readings lie far from the training.
        assert true_error(model, beyond) > 0.25
    assert model.report.verdict.startswith("Use with care")
    assert "Between the snapshots, expect" in model.report.verdict
    shuffled = jd.fit(np.random.default_rng(0).permutation(PULSE), sensors=model.sensors)
    assert shuffled.report.verdict.startswith("Trust this model")


def test_a_wild_reading_warns_and_names_its_sensor():
    model = dense_model()
    readings, sensor = PULSE[:6, model.sensors], model.sensors[1]
    readings[4, 1] = -9999
    with pytest.warns(
        UserWarning, match=rf"1 of 6 .* reading 4, .* sensor {sensor} \(tap{sensor}\)\."
    ):
        model.reconstruct(readings)


def two_fields(scale):
    a, b = np.random.default_rng(0).uniform(0, 1, (2, 120))
    return np.c_[pulse(a)[:, ::2], scale * pulse(b)[:, ::2]]


def test_a_lost_field_is_named_with_the_remedy():
    report = jd.fit(two_fields(1e-7), n_sensors=3).report
    assert report.coordinate_errors[:24].max() < 0.1 < 0.7 < report.coordinate_errors[24:].min()
    assert any("24-47" in note and "weights" in note for note in report.notes)
    assert "24 coordinates are lost" in report.verdict


@pytest.mark.slow
def test_zero_weights_choose_for_the_rest_and_everything_is_rebuilt():
    weights = np.r_[np.zeros(24), np.ones(24)]
    model = jd.fit(two_fields(1), n_sensors=3, weights=weights)
    assert model.sensors.min() >= 24
    assert model.report.heldout_error < 0.02
    whole = jd.fit(PULSE, n_sensors=3, weights=weights)
    assert true_error(whole, pulse(np.linspace(0.3, 0.99, 300))) < 0.02


def test_noise_may_be_given_for_each_sensor():
    sensors, noise = [30, 10, 20], np.array([0.001, 0.05, 0.01])
    everywhere = np.full(48, 0.01)
    everywhere[sensors] = noise
    short, long = (jd.fit(PULSE, sensors=sensors, noise=x).report for x in (noise, everywhere))
    assert short.heldout_error == long.heldout_error > 1e-3


def test_a_transposed_array_warns():
    with pytest.warns(UserWarning, match="48 snapshots of 120 coordinates.* transpose"):
        check_problem(PULSE.T, sensors=[0])


def test_a_limit_on_the_modes_is_named():
    states = PULSE + 0.01 * np.random.default_rng(0).normal(size=PULSE.shape)
    model = jd.fit(states, dim=1, sensors=[10, 20, 30], memory="170kB")
    assert len(model.modes) < 48
    assert any(
        f"Memory limits the model to {len(model.modes)} POD" in x for x in model.report.notes
    )


@pytest.mark.slow
def test_the_error_curve_holds_the_errors_of_fit_and_of_qdeim():
    held = np.arange(2, 118, 5)
    curve = jd.error_curve(PULSE, counts=[2, 4], noise=0.01, holdout=held)
    train = np.delete(PULSE, held, 0)
    assert (
        curve.errors[1] == jd.fit(PULSE, n_sensors=4, noise=0.01, holdout=held).report.heldout_error
    )
    assert curve.errors[1] < curve.errors[0] < curve.linear_errors[0]
    mean = train.mean(0)
    modes = np.linalg.svd(train - mean)[2][:2]
    sensors, test = np.asarray(jd.qdeim(modes)), PULSE[held] - mean[None]
    miss = test[:, sensors] @ np.linalg.inv(modes[:, sensors]) @ modes - test
    expected = np.linalg.norm(miss) / np.linalg.norm(test)
    assert curve.linear_errors[0] == pytest.approx(expected, rel=0.02)  # the rest is the noise
