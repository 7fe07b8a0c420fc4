"""A saved model in use: batches of any size, labelled readings, and the answers that it gave."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray

import jaxdeim as jd
from jaxdeim.sensing.model.matching import in_order_of
from tests.references import pulse

STORED = Path(__file__).parents[2] / "storage/format_2"


def answers(tracker, series, cloudy):
    """Of every method, for (times, d) readings with gaps and (times, n) states with gaps."""
    model, whole = tracker.model, np.where(np.isnan(series), np.nanmean(series, 0), series)
    return {
        "reconstruct": model.reconstruct(series, missing="skip"),
        "std": model.std(series, missing="skip"),
        "decode": model.decode(whole, np.array([3, 9])),
        "complete": model.complete(jax.device_put(cloudy)),
        "scores": model.diagnose(series).scores,
        "tracked": tracker.reconstruct(jax.device_put(series)),
        "tracked_std": tracker.std(series),
    }


def test_a_stored_tracker_gives_its_answers_and_new_batch_sizes_compile_nothing(compilations):
    tracker, stored = jd.load(STORED / "waves.npz"), np.load(STORED / "waves_answers.npz")
    series, cloudy = stored["series"], stored["cloudy"]
    for count in (len(series), 2, 7, 33):
        for name, found in answers(tracker, series[:count], cloudy[:count]).items():
            if name != "decode" or count == len(series):  # Its gaps were filled by the mean.
                np.testing.assert_allclose(found, stored[name][:count], atol=1e-7, err_msg=name)
        assert count == len(series) or not compilations
        compilations.clear()
    stepped = jax.lax.scan(tracker.step, tracker.start(), series)[1]
    np.testing.assert_allclose(stepped, stored["tracked"], atol=1e-7)


FIRST_ANSWER = """
import jax, numpy as np, jaxdeim as jd
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
snapshots = np.exp(-((np.linspace(0, 1, 48) - np.linspace(0.1, 0.9, 120)[:, None]) / 0.2) ** 2)
model = jd.fit(snapshots, n_sensors=3)
model.reconstruct(snapshots[:, model.sensors])
print(sum(name.endswith("backend_compile_duration") for name in events))
"""


def test_a_first_answer_takes_few_programs():
    done = subprocess.run([sys.executable, "-c", FIRST_ANSWER], capture_output=True, check=True)
    assert 0 < int(done.stdout) <= 35


SENSORS, NAMES, PLACES = np.array([4, 1, 3]), list("abcdef"), np.arange(6.0)[:, None] / 4


@pytest.mark.parametrize(
    "readings",
    [
        pd.Series({"b": 1, "d": 3, "e": 4}),
        pd.DataFrame([[3, 4, 1]], columns=["D", " e", "b "]),
        pd.DataFrame([range(6)], columns=NAMES),
        pd.DataFrame([[1, 3, 4]], columns=[1, 3, 4]),
        pd.DataFrame([[4, 1, 3]]),
        xarray.DataArray([[1, 4, 3]], {"time": [0], "tap": ["b", "e", "d"]}),
        xarray.DataArray([1, 3, 4], {"x": [0.25, 0.75, 1.0]}),
    ],
)
def test_labels_are_matched(readings):
    assert np.ravel(in_order_of(readings, SENSORS, NAMES, PLACES)).tolist() == [4, 1, 3]


def test_labels_that_do_not_match_are_never_passed_in_silence():
    for labels in (["e", "b", "dd"], ["e", "b", "b"], ["e", "b", "a"]):
        with pytest.raises(ValueError, match="needs each of"):
            in_order_of(pd.Series([4, 1, 3], labels), SENSORS, NAMES, None)
    for names in (NAMES, None):
        with pytest.warns(UserWarning, match="taken in order"):
            in_order_of(pd.Series([4, 1, 3], ["x", "y", "z"]), SENSORS, names, None)


def test_a_wild_value_is_named():
    snapshots = pulse(np.linspace(0, 1, 120))
    snapshots[77, 5] = 1e7
    with pytest.raises(ValueError, match=r"Snapshots \[77\] lie"):
        jd.fit(snapshots, n_sensors=3)


def test_a_wrong_gain_on_every_sensor_draws_a_warning():
    model = jd.fit(pulse(np.linspace(0, 1, 120)), sensors=[10, 20, 30, 40])
    readings = pulse(np.linspace(0.02, 0.98, 50))[:, model.sensors]
    model.reconstruct(readings)
    with pytest.warns(UserWarning, match="fit no state"):
        model.reconstruct(1.3 * readings)
