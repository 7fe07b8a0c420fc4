"""Sensors that die or drift, and states with gaps."""

import functools
import operator

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxdeim as jd
from jaxdeim.sensing.fitting.problem import check_problem
from tests.references import pulse, true_error

PULSE, NOISE = pulse(np.linspace(0, 1, 120)), 0.01
UNSEEN = pulse(np.random.default_rng(0).uniform(0.02, 0.98, 300))


@functools.cache
def model():
    return jd.fit(PULSE, n_sensors=4, noise=NOISE, spare=1)


def readings():
    return UNSEEN[:, model().sensors] + NOISE * np.random.default_rng(1).normal(size=(300, 4))


def error(states):
    return np.linalg.norm(states - UNSEEN) / np.linalg.norm(UNSEEN - UNSEEN.mean(0)[None])


@pytest.mark.slow
def test_skipping_a_sensor_is_nearly_a_refit_without_it():
    for lost, reported in enumerate(model().report.errors_without):
        seen = np.where(np.arange(4)[None] == lost, np.nan, readings())
        states, spread = (f(seen, missing="skip") for f in (model().reconstruct, model().std))
        refit = jd.fit(PULSE, sensors=np.delete(model().sensors, lost), noise=NOISE)
        # Both get the same noise, since a few unlucky readings decide these errors.
        assert error(states) < 1.5 * error(refit.reconstruct(np.delete(seen, lost, 1)))
        assert reported / 2 < error(states) < min(2 * reported, 0.1)
        assert np.mean(abs(states - UNSEEN) <= 2 * spread) > 0.85
        assert spread.mean() > model().std(readings()).mean()


def test_each_row_may_miss_other_sensors_under_jit():
    seen = readings()[:6]
    seen[np.arange(4), np.arange(4)] = seen[5] = np.nan
    skip = functools.partial(model().reconstruct, missing="skip")
    states = jax.jit(skip)(seen)
    np.testing.assert_allclose(states[:5], UNSEEN[:5], atol=0.15)
    np.testing.assert_allclose(states[4], model().reconstruct(readings()[:6])[4], atol=1e-9)
    np.testing.assert_allclose(states[5], PULSE.mean(0), atol=0.05)
    with pytest.raises(ValueError, match='missing="skip"'):
        model().reconstruct(seen)


@pytest.mark.slow
def test_a_drifting_sensor_is_named():
    many = jd.fit(PULSE, sensors=np.arange(4, 48, 6), noise=NOISE)
    seen = UNSEEN[:64, many.sensors] + NOISE * np.random.default_rng(1).normal(size=(64, 8))
    assert many.diagnose(seen).consistent.mean() > 0.95
    seen[:, 3] += 0.3
    found = many.diagnose(seen)
    assert found.consistent.mean() < 0.2
    assert np.mean(found.suspect == 22) > 0.6
    assert np.isin(found.suspect, [22, -1]).mean() > 0.95
    with pytest.warns(UserWarning, match="Sensor 22 disagrees"):
        many.reconstruct(seen)


def test_gaps_in_states_are_filled_and_the_rest_is_kept():
    gaps = np.random.default_rng(0).random(UNSEEN.shape) < 0.3
    filled = np.asarray(model().complete(np.where(gaps, np.nan, UNSEEN)))
    np.testing.assert_array_equal(filled[~gaps], UNSEEN[~gaps])
    assert error(filled) < 0.003


def test_snapshots_may_have_gaps_that_move():
    """The report is not held to a factor of two here. A few gaps at the ends of the series, which
    nothing surrounds, decide the error, and no hidden value can stand for those.
    """
    rng = np.random.default_rng(0)
    cloudy = np.where(rng.random(PULSE.shape) < 0.3, np.nan, PULSE)
    fitted = jd.fit(cloudy, sensors=[10, 20, 30, 40])
    assert true_error(fitted, UNSEEN) < 0.02
    assert "filled in" in str(fitted.report)
    with pytest.raises(ValueError, match="at most 50%"):
        jd.fit(np.where(rng.random(PULSE.shape) < 0.7, np.nan, PULSE))


def test_labels_go_in_and_come_back(tmp_path):
    grid = {"lat": 5.0 * np.arange(6) - 10, "lon": 5.0 * np.arange(8)}
    days = pd.date_range("2001-01-01", periods=120)
    field = xr.DataArray(PULSE.reshape(-1, 6, 8), {"day": days, **grid}, name="t2m")
    field = field.assign_attrs(units="K").transpose("lat", "day", "lon")
    jd.save(jd.fit(field, sensors=[[-5, 10], [0, 20.4], [5, 30], [15, 0]]), tmp_path / "m.npz")
    fitted = jd.load(tmp_path / "m.npz")
    assert fitted.sensors.tolist() == [10, 20, 30, 40]
    assert fitted.domain.describe(10) == "t2m at 5 S, 10 E"
    states = fitted.reconstruct(pd.DataFrame(PULSE[:, fitted.sensors], days), labelled=True)
    xr.testing.assert_allclose(states.rename(time="day").transpose(*field.dims), field, atol=1e-2)
    assert (states.name, states.units) == ("t2m", "K")
    cloudy = field.where(field.lon != 15).isel(day=[7, 70])
    expected = fitted.complete(cloudy.transpose("day", "lat", "lon").values)
    np.testing.assert_array_equal(fitted.complete(cloudy.sortby("lat", ascending=False)), expected)
    with pytest.raises(ValueError, match="other points of lon"):
        fitted.complete(cloudy.assign_coords(lon=cloudy.lon + 1))

    table = pd.DataFrame(PULSE, days, [f"tap{j}" for j in range(48)])
    fitted = jd.fit(table, sensors=["TAP10", "tap20", "tap30", "tap40"])
    states = fitted.reconstruct(table.rename(columns=str.upper).iloc[:, ::-1], labelled=True)
    pd.testing.assert_frame_equal(states, table, atol=1e-2)
    gappy = table.iloc[[7, 70], ::-1].assign(tap5=np.nan)
    np.testing.assert_allclose(fitted.complete(gappy), PULSE[[7, 70]], atol=1e-2)


def test_options_for_each_coordinate_are_matched_by_name():
    table = pd.DataFrame(PULSE, columns=[f"tap{j}" for j in range(48)])
    rising = pd.Series(1.0 + np.arange(48), table.columns)
    options = {"noise": rising, "weights": rising, "costs": rising, "forbidden": rising > 40}
    expected = check_problem(PULSE, **{name: x.to_numpy() for name, x in options.items()})
    found = check_problem(table, **{name: x[::-1] for name, x in options.items()})
    for part in ("noise", "features.scale", "rules.costs", "rules.allowed"):
        np.testing.assert_array_equal(*map(operator.attrgetter(part), (found, expected)))

    by_sensor = check_problem(table, sensors=[30, 4], noise=rising[["tap4", "tap30"]])
    np.testing.assert_allclose((by_sensor.noise * by_sensor.features.scale)[[4, 30]], [5, 31])
    with pytest.raises(ValueError, match="weights has the labels"):
        check_problem(table, weights=rising.rename({"tap4": "tab4"}))
