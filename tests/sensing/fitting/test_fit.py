import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxdeim as jd
from tests.references import central_difference, pulse, true_error

SURFACE = jd.datasets.surface_10d(m=600).snapshots
PULSE = pulse(np.linspace(0, 1, 120))
UNSEEN = pulse(np.random.default_rng(0).uniform(0.02, 0.98, 300))


@functools.cache
def pulse_model(noise=None):
    return jd.fit(PULSE, n_sensors=4, noise=noise)


def test_the_surface_is_embedded_by_its_two_parameters():
    model = jd.fit(SURFACE)
    assert (model.dim, model.sensors.tolist()) == (2, [0, 9])
    assert model.report.immersed
    assert model.report.embedded
    assert "Dimension 2 was estimated" in str(model.report)
    unseen = jd.datasets.surface_10d(seed=1).snapshots
    assert true_error(model, unseen) < 0.01
    assert model.report.linear_error > 0.5
    local = model.reconstruct(unseen[:, [0, 9]], method="local")
    assert np.median(np.linalg.norm(local - unseen, axis=1)) < 0.05


def loop(angles):
    """Its first two coordinates draw a figure of eight, whose strands cross 0.2 apart."""
    harmonics = np.arange(1, 5)[None]
    return np.cos(angles[:, None] * harmonics + harmonics - 1) / harmonics**2


@pytest.mark.parametrize("m", [50, 100, pytest.param(250, marks=pytest.mark.slow)])
def test_a_closed_loop_never_gets_one_sensor(m):
    """Nor the two that cross, though among 50 snapshots their strands pass within two spacings."""
    snapshots = loop(np.linspace(0, 2 * np.pi, m, endpoint=False) + 0.01)
    model, unseen = jd.fit(snapshots, dim=1), loop(np.linspace(0, 2 * np.pi, 500))
    assert 2 <= len(model.sensors) <= 3
    assert model.report.embedded
    assert model.report.heldout_error < 0.02
    assert abs(model.reconstruct(unseen[:, model.sensors]) - unseen).max() < 0.02
    assert not jd.fit(snapshots, dim=1, sensors=[0, 1]).report.embedded


def test_the_report_says_no():
    folded = jd.fit(SURFACE, sensors=[5, 7])
    assert not folded.report.immersed
    assert not folded.report.embedded
    spiral = jd.datasets.spiral(m=600, turns=2).snapshots
    report = jd.fit(spiral, sensors=[0, 1]).report
    assert report.immersed
    assert not report.embedded
    step = np.subtract(*spiral[list(report.closest_pair)])
    assert abs(step[2]) == pytest.approx(1, abs=0.05)
    assert report.closest_distances == pytest.approx(
        (np.linalg.norm(step[:2]), np.linalg.norm(step))
    )


def test_ambiguous_readings_have_a_large_deviation():
    spiral = jd.datasets.spiral(m=600, turns=1.5).snapshots
    spread = jd.fit(spiral, sensors=[0, 1]).std([[-0.6, 0.0], [0.6, 0.0]])[:, 2]
    assert spread[0] > 0.25 > 10 * spread[1]


def test_deviations_cover_the_errors_and_grow_off_the_manifold():
    model, rng = pulse_model(0.01), np.random.default_rng(2)
    readings = UNSEEN[:, model.sensors] + 0.01 * rng.normal(size=(len(UNSEEN), 4))
    spread = model.std(readings)
    assert 0.9 < np.mean(abs(model.reconstruct(readings) - UNSEEN) <= 2 * spread) < 0.99
    assert model.std(readings + 1).mean() > 10 * spread.mean()
    assert model.report.heldout_error == pytest.approx(true_error(model, UNSEEN, 0.01), rel=0.5)


def test_noise_steers_the_selection():
    noise = np.where(np.arange(PULSE.shape[1]) % 2, 0.003, 0.3)
    assert (jd.fit(PULSE, n_sensors=3, noise=noise).sensors % 2 == 1).all()


@pytest.mark.parametrize("noise", [None, 0.01])
def test_reconstruct_under_jit_vmap_and_grad(noise):
    model = pulse_model(noise)
    readings = UNSEEN[:6, model.sensors]
    expected = model.reconstruct(readings)
    np.testing.assert_allclose(jax.jit(jax.vmap(model.reconstruct))(readings), expected, atol=1e-9)
    np.testing.assert_allclose(jax.jit(jd.Model.reconstruct)(model, readings), expected, atol=1e-9)
    np.testing.assert_allclose(
        model.decode(readings, np.array([[3, 9]])), expected[:, None, [3, 9]], atol=1e-9
    )
    assert model.reconstruct(readings.astype(np.float32)).dtype == np.float32

    def loss(y):
        return jnp.sin(model.reconstruct(y)).sum()

    at_a_centre, direction = PULSE[40, model.sensors], np.array([1.0, -2, 0.5, 1])
    slope = central_difference(loss, at_a_centre, direction, 1e-5)
    assert jax.grad(loss)(at_a_centre) @ direction == pytest.approx(slope, rel=1e-4)


def test_a_dead_sensor_is_named_or_gives_nan():
    model = pulse_model()
    readings = UNSEEN[:6, model.sensors]
    readings[1, 2] = np.nan
    with pytest.raises(ValueError, match=f"Reading 1 .* sensor {model.sensors[2]}"):
        model.reconstruct(readings)
    for function in (model.reconstruct, model.std):
        assert np.isnan(jax.jit(function)(readings)).mean(1).tolist() == [0, 1, 0, 0, 0, 0]
    with pytest.raises(ValueError, match="4 sensors"):
        model.reconstruct(UNSEEN)


@pytest.mark.slow
def test_whole_trajectories_give_the_honest_error():
    runs = np.concatenate(
        [pulse(np.linspace(0, 1, 60), width) for width in np.linspace(0.1, 0.4, 5)]
    )
    options = {"dim": 2, "sensors": [10, 20, 30, 40]}
    whole = jd.fit(runs, trajectories=np.arange(5).repeat(60), **options).report
    assert whole.n_heldout == 60
    # Four fixed sensors confuse narrow pulses even within a run, so the two errors need not lie
    # far apart. The smaller must never flatter. A few confused snapshots decide it, and whether
    # those are held out depends on the seed, so the order of the two holds only for a typical seed.
    halfway, reported = np.linspace(0, 1, 119)[1::2], []
    new = np.concatenate([pulse(halfway, width) for width in np.linspace(0.1, 0.4, 5)])
    for seed in range(5):
        model = jd.fit(runs, **options, seed=seed)
        miss = np.linalg.norm(model.reconstruct(new[:, model.sensors]) - new)
        reported.append(model.report.heldout_error)
        assert miss / np.linalg.norm(new - runs.mean(0)[None]) < 2 * reported[-1]
    assert np.median(reported) < whole.heldout_error


@pytest.mark.slow
def test_constraints_and_limits():
    costs = np.r_[np.full(25, 1.0), np.full(23, 3.0)]
    groups = [[j, j + 1] for j in range(0, 48, 2)]
    model = jd.fit(
        PULSE,
        n_sensors=3,
        required=[7],
        forbidden=range(8, 16),
        groups=groups,
        costs=costs,
        max_cost=10,
    )
    assert {6, 7} <= set(model.sensors)
    assert not set(model.sensors) & set(range(8, 16))
    assert len(model.sensors) == 6
    assert costs[model.sensors].sum() <= 10
    limited = jd.fit(PULSE, max_amplification=3)
    assert limited.report.amplification.max() <= 3
    assert limited.report.embedded


def test_max_cost_alone_buys_the_best_set_within_it():
    costs = np.where(np.arange(48) % 2, 1.0, 10.0)
    model = jd.fit(PULSE, noise=0.01, costs=costs, max_cost=4)
    assert costs[model.sensors].tolist() == [1, 1, 1, 1]
    assert model.report.heldout_error < 1.3 * pulse_model(0.01).report.heldout_error


def test_weights_balance_fields():
    fields = np.hstack([1e5 * PULSE[:, :1] * np.ones(8), PULSE[:, 8:]])
    model = jd.fit(fields, n_sensors=4, weights=np.r_[np.full(8, 1e-5), np.ones(40)])
    assert abs(model.reconstruct(fields[:, model.sensors]) - fields)[:, 8:].max() < 1e-2


@pytest.mark.parametrize("masking", ["nan", "masked array", "marker", "xarray"])
def test_grids_keep_their_shape_and_masked_cells_come_back_as_nan(masking):
    land = (np.arange(48) % 7 == 0).reshape(6, 8)
    states = np.where(land, np.nan, PULSE.reshape(-1, 6, 8))
    if masking == "marker":
        with pytest.warns(UserWarning, match="marker"):
            model = jd.fit(np.nan_to_num(states, nan=1.797e308), n_sensors=4)
    else:
        wrap = {"nan": np.asarray, "masked array": np.ma.masked_invalid, "xarray": xr.DataArray}[
            masking
        ]
        model = jd.fit(wrap(states), n_sensors=4)
    assert not land[tuple(model.positions.T)].any()
    readings = states.reshape(120, -1)[:, model.sensors]
    np.testing.assert_allclose(model.reconstruct(readings), states, atol=1e-2)
    np.testing.assert_array_equal(np.isnan(model.std(readings[0])), land)


def test_complex_states_are_read_by_whole_probes():
    def wave(t):
        return pulse(t) * np.exp(4j * t[:, None])

    model = jd.fit(wave(np.linspace(0, 1, 120)), n_sensors=2)
    assert len(model.sensors) == 2
    assert true_error(model, wave(np.linspace(0.013, 0.98, 31))) < 0.01


def test_a_large_offset_survives_single_precision():
    with jax.enable_x64(False):
        model = jd.fit(PULSE * 1e-3 + 300, sensors=[10, 20, 30, 40])
        assert model.report.heldout_error < 1e-2
        assert model.reconstruct(PULSE[:, model.sensors] * 1e-3 + 300).dtype == np.float32


@pytest.mark.parametrize(
    "states",
    [
        np.tile(PULSE, (3, 1)),
        np.round(PULSE * 3e4).astype(">i2"),
        PULSE + 1e-9j,
        np.vstack([PULSE[:50], PULSE[70:] + 5]),
        pd.DataFrame(PULSE, columns=[f"p{j}" for j in range(48)]),
    ],
    ids=["duplicates", "big-endian integers", "negligible imaginary part", "pieces", "pandas"],
)
def test_data_as_people_have_it(states):
    model = jd.fit(states, sensors=[10, 20, 30, 40])
    assert model.dim == 1
    assert model.report.heldout_error < 0.02
    assert model.report.n_heldout <= 24
    assert not model.description.is_complex
    assert not isinstance(states, pd.DataFrame) or model.sensor_names == (
        "p10",
        "p20",
        "p30",
        "p40",
    )


def test_noise_is_not_taken_for_a_manifold():
    with pytest.warns(UserWarning, match="does not look like"):
        model = jd.fit(np.random.default_rng(0).normal(size=(100, 30)), n_sensors=2)
    assert not model.report.embedded
    assert model.report.heldout_error > 0.85


def with_entry(value):
    states = PULSE.copy()
    states[5, 7] = value
    return states


@pytest.mark.parametrize(
    ("states", "options", "words"),
    [
        (with_entry(np.nan) * (1 + 1j), {}, "Coordinate 7 is NaN .* snapshot 5"),
        (with_entry(np.inf), {}, "Coordinate 7 is infinite"),
        (with_entry(1e20), {}, "1e\\+20, which looks like an undeclared marker"),
        (with_entry(-9999), {}, "undeclared marker"),
        (PULSE[:4], {}, "Too few snapshots"),
        (PULSE[0], {}, "2 axes"),
        (PULSE * 0, {}, "are the same"),
        (PULSE, {"noise": [1, 2]}, "one for each coordinate"),
        (PULSE, {"n_sensors": 49}, "only 48"),
        (PULSE, {"sensors": [1], "forbidden": [2]}, "leave out forbidden"),
        (PULSE, {"estimator": "pca"}, "estimator must be"),
        (PULSE, {"memory": "100kB"}, "needs about"),
    ],
)
def test_refusals(states, options, words):
    with pytest.raises((ValueError, MemoryError), match=words):
        jd.fit(states, **options)


def test_very_few_snapshots_are_not_called_embedded():
    with pytest.warns(UserWarning, match="sparsely sampled"):
        assert not jd.fit(PULSE[::15], n_sensors=1).report.embedded
