import numpy as np
import pandas as pd
import pytest

from jaxdeim.sensing.model.clock import schedule, times_ahead, times_of_series
from jaxdeim.sensing.tracking.training_runs import join


@pytest.mark.parametrize(
    ("times", "phases", "steps", "words"),
    [
        ([0, 2, 8, 10], [0, 0, 0, 0], [0, 1, 4, 5], "2 steps of 2 have no reading"),
        ([6, 4, 2, 0], [0, 0, 0, 0], [3, 2, 1, 0], "were sorted"),
        ([0, 1, 2, 3], [0, 1, 0, 1], [0, 0, 1, 1], "2 interleaved series"),
        ([0, 3, 6, 9], [0, 1, 0, 1], [0, 1, 3, 4], "2 interleaved series"),
        ([0, 4, 8, 12], [0, 0, 0, 0], [0, 2, 4, 6], "were bridged"),
    ],
)
def test_readings_are_put_on_the_trackers_steps(times, phases, steps, words):
    with pytest.warns(UserWarning, match=words):
        found = schedule(times, 4, 2.0, False)
    assert (found.phases.tolist(), found.steps.tolist()) == (phases, steps)


@pytest.mark.parametrize(
    ("times", "words"),
    [
        ([0, 2, 2, 4], "same time"),
        ([0, 2, 4.6, 7.1], "Resample"),
        ([0, 2, np.nan, 6], "Time 2 is missing"),
        ([0, 2, 4], "has 4 readings"),
        ([0, 2, 4, 2e9], "long gaps"),
    ],
)
def test_times_that_cannot_be_used(times, words):
    with pytest.raises(ValueError, match=words):
        schedule(times, 4, 2.0, False)


def test_months_and_a_jittery_clock_are_even_steps():
    months = pd.date_range("2020-01-01", periods=30, freq="MS")
    runs = join(pd.DataFrame(np.ones((30, 2)), months), None, None)[1]
    assert runs.dated
    assert runs.interval == pytest.approx(30.4 * 86400, rel=0.01)
    assert runs.age.tolist() == list(range(30))
    assert schedule(months[5:], 25, runs.interval, True) is None
    assert schedule([0, 2.1, 3.9, 6], 4, 2.0, False) is None
    hours = np.array(["2024-01-01T00", "2024-01-01T01"], "M8[s]")
    assert times_ahead(hours, 2, 3600.0, True)[-1] == np.datetime64("2024-01-01T03")


def test_no_step_is_learnt_across_a_gap_and_a_reversed_run_is_turned():
    states = np.arange(12.0).reshape(6, 2)
    assert join(states, None, [0, 1, 2, 7, 8, 9])[1].age.tolist() == [0, 1, 2, 0, 1, 2]
    with pytest.warns(UserWarning, match="newest first"):
        data, runs = join(states, None, -np.arange(6) / 2)
    assert (data.gridded[0, 0], runs.interval) == (10, 0.5)


def test_an_index_that_only_counts_rows_is_no_clock():
    assert times_of_series(pd.DataFrame(np.ones((4, 1)))[::2]) is None
    assert times_of_series(pd.DataFrame(np.ones((2, 1)), [0.0, 0.5])).tolist() == [0, 0.5]
