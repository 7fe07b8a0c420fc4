import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from jaxdeim.sklearn import SensorSelector
from tests.references import pulse

STATES = pulse(np.linspace(0, 1, 60))


@pytest.mark.thorough
def test_a_grid_search_over_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), SensorSelector())
    search = GridSearchCV(
        pipeline, {"sensorselector__n_sensors": [1, 4]}, cv=KFold(2, shuffle=True, random_state=0)
    )
    best = search.fit(STATES).best_estimator_
    assert best[-1].get_support().sum() == 4
    np.testing.assert_allclose(best.inverse_transform(best.transform(STATES)), STATES, atol=0.01)
    scaled = best[0].transform(STATES)
    np.testing.assert_allclose(
        best[-1].predict(scaled[:, best[-1].selected_sensors]), scaled, atol=0.05
    )


def test_labelled_readings_are_matched_by_name():
    table = pd.DataFrame(STATES, columns=[f"tap{j}" for j in range(48)])
    selector = SensorSelector(options={"sensors": [30, 10, 20, 40]}).fit(table)
    readings = table[["tap40", "tap10", "tap30", "tap20"]]
    for method in (selector.predict, selector.inverse_transform):
        np.testing.assert_allclose(method(readings), STATES, atol=0.01)
    np.testing.assert_allclose(selector.predict(readings.iloc[9]), STATES[9], atol=0.01)


@pytest.mark.slow
def test_the_estimator_checks(monkeypatch):
    # They fit a hundred times and judge only the interface, so each fit learns very little.
    for name, value in {
        "regress.STEPS": 2,
        "regress._VALIDATED_ROWS": 8,
        "calibration._CALIBRATED_ROWS": 8,
    }.items():
        monkeypatch.setattr(f"jaxdeim.sensing.fitting.{name}", value)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # their data is no manifold
        check_estimator(SensorSelector(2, dim=1, options={"holdout": 0}))
