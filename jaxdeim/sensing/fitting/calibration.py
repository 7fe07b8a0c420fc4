"""The model's regression: on every snapshot, with its standard deviations calibrated."""

import jax
import numpy as np

from jaxdeim.sensing.fitting.errors import tested_rows
from jaxdeim.sensing.fitting.learner import Learner
from jaxdeim.sensing.fitting.shrinkage import ShrunkLearner
from jaxdeim.sensing.fitting.split import Split
from jaxdeim.sensing.recovery.learning import Settings, calibrated_settings
from jaxdeim.sensing.recovery.regression import Regression
from jaxdeim.sensing.recovery.trend import detrend

_CALIBRATED_ROWS = 256  # in each of the two tests


def final_regression(
    shrunk: ShrunkLearner, split: Split, readings: np.ndarray, noise: np.ndarray
) -> tuple[Regression, np.ndarray]:
    """The regression from (m, d) readings, and (d,) margins for the warning on wild readings.

    A margin is how far a valid reading may lie from the nearest training one, apart from noise.
    """
    rows = split.distinct
    shrunk = shrunk.with_training_rows(rows)
    settings, tested, nearest = _calibrate(shrunk.learner, split)
    unpadded_metric = jax.device_put(np.asarray(settings.metric)[: readings.shape[1]])
    settings = settings._replace(metric=unpadded_metric)

    inputs, targets = jax.device_put((readings[rows], shrunk.basis.coordinates[rows]))
    targets, slope = detrend(inputs, targets, noise.astype(inputs.dtype), np.ones(len(rows), bool))
    regression = Regression(inputs, targets, settings, slope, shrunk.shrinkage(readings))

    widest_gaps = abs(readings[tested] - readings[nearest]).max(0)
    return regression, np.maximum(np.ptp(readings[rows], axis=0) / 2, 2 * widest_gaps)


def _calibrate(learner: Learner, split: Split) -> tuple[Settings, np.ndarray, np.ndarray]:
    """Settings whose deviations cover the errors both between snapshots and on unseen blocks.

    Also gives the rows of the first of those tests, and the nearest neighbour of each.
    """
    rng = np.random.default_rng(0)
    # Selection flatters the training rows, but the held-out ones may be few: half come from each.
    sources = tested_rows(split) if len(split.held) else split.train, split.interior(split.train)

    def half_from(rows: np.ndarray) -> np.ndarray:
        return np.resize(rng.permutation(rows), _CALIBRATED_ROWS // 2)

    near_rows = np.concatenate([half_from(rows) for rows in sources])
    far_rows = np.concatenate([half_from(split.deep_in_blocks(rows)) for rows in sources])
    between = learner.leave_out(near_rows, split.validation_groups()[0])[0]
    unseen = learner.leave_out(far_rows, split.blocks)[0]
    ratios = np.concatenate([between.ratios, unseen.ratios])
    distances = np.concatenate([between.distances, unseen.distances])
    settings = calibrated_settings(learner.parameters, learner.examples, ratios, distances)
    return settings, near_rows, np.asarray(between.rows)[:, 0]
