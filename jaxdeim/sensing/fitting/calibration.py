"""The model's regression: on every snapshot, with its standard deviations calibrated."""

import jax
import numpy as np

from jaxdeim.sensing.fitting.learner import Learner
from jaxdeim.sensing.fitting.split import Split
from jaxdeim.sensing.fitting.validation import CrossValidation
from jaxdeim.sensing.recovery.learning import Settings, calibrated_settings
from jaxdeim.sensing.recovery.regression import Regression
from jaxdeim.sensing.recovery.trend import detrend

_CALIBRATED_ROWS = 256  # in each of the two tests


def final_regression(
    tests: CrossValidation, split: Split, readings: np.ndarray, noise: np.ndarray
) -> tuple[Regression, np.ndarray]:
    """The regression from (m, d) readings, and (d,) margins for the warning on wild readings.

    A margin is how far a valid reading may lie from the nearest training one, apart from noise.
    """
    rows = split.distinct
    shrunk = tests.recovery.with_training_rows(rows)
    settings = _calibrate(shrunk.learner, tests)
    unpadded_metric = jax.device_put(np.asarray(settings.metric)[: readings.shape[1]])
    settings = settings._replace(metric=unpadded_metric)

    inputs, targets = jax.device_put((readings[rows], shrunk.basis.coordinates[rows]))
    targets, slope = detrend(inputs, targets, noise.astype(inputs.dtype), np.ones(len(rows), bool))
    regression = Regression(inputs, targets, settings, slope, shrunk.shrinkage(readings))

    nearest = tests.between.kriging.rows[:, 0]
    widest_gaps = abs(readings[tests.between.rows] - readings[nearest]).max(0)
    return regression, np.maximum(np.ptp(readings[rows], axis=0) / 2, 2 * widest_gaps)


def _calibrate(learner: Learner, tests: CrossValidation) -> Settings:
    """Settings whose deviations cover the errors both between snapshots and on unseen blocks."""
    # Selection flatters the training rows, but the held-out ones may be few: half come from each.
    held, train = np.split(np.arange(len(tests.between.rows)), [tests.held_count])
    halves = (np.random.default_rng(0).permutation(x if len(x) else train) for x in (held, train))
    sample = np.concatenate([np.resize(x, _CALIBRATED_ROWS // 2) for x in halves])
    both = tests.between.kriging, tests.unseen.kriging
    ratios = np.concatenate([x.ratios[sample] for x in both])
    distances = np.concatenate([x.distances[sample] for x in both])
    return calibrated_settings(learner.parameters, learner.examples, ratios, distances)
