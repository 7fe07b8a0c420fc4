"""A model for given sensors: its recovery, its uncertainty and its report."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core.sharding import to_host
from jaxdeim.fitting.geometry import MOST_POINTS
from jaxdeim.fitting.study import Study
from jaxdeim.linalg.products import matmul
from jaxdeim.linalg.sampling import thin
from jaxdeim.model.model import Description, Model
from jaxdeim.model.report import Report
from jaxdeim.recovery import uncertainty, validation
from jaxdeim.recovery.local import Local
from jaxdeim.recovery.training import States, Training
from jaxdeim.selection.diagnostics import sampled_amplification

_CENTRES = 1200


def assemble(study: Study, sensors: np.ndarray) -> Model:
    """Choose a recovery by validation, test it on the held-out snapshots, then refit it to all."""
    data, split, geometry = study.data, study.split, study.geometry
    features, raw = data.features(sensors), data.read(sensors)
    gains = study.gains(sensors, raw[study.spread])
    readings, noise = raw * gains, study.noise[features] * gains
    outcome = _validate(study, readings[study.spread], noise)

    def train(rows: np.ndarray, spread: np.ndarray) -> validation.Recovery:
        rest = np.random.default_rng(study.seed).permutation(np.setdiff1d(rows, spread))
        order = np.r_[spread, rest]
        training = Training(States(data.coordinates[order], len(spread)), readings[order], noise)
        return next(validation.train(training, [outcome.setting], _CENTRES))[1]

    recovery, spread, errors = train(split.train, study.spread), study.spread, (np.nan, np.nan)
    if len(split.held):
        errors = _heldout_errors(study, recovery, readings[split.held], noise)
        everything = np.union1d(split.train, split.held)
        spread = everything[thin(data.coordinates[everything, :64], MOST_POINTS)]
        recovery = train(everything, spread)

    placed = geometry.placed
    centres, bases = geometry.atlas.points[placed], geometry.atlas.bases[placed]
    sampled = bases @ data.modes_at(sensors)
    local = Local.of(readings[geometry.rows[placed]], sampled * gains, centres, bases)
    report = _report(study, sensors, raw, sampled, errors)
    about = Description(
        sensors.astype(np.int64),
        geometry.dim,
        data.shape,
        data.parts == 2,
        study.names,
        data.mean[features],
        gains / data.scale[features],
        report,
    )
    errors_nearby = _uncertainty(study, outcome, readings[spread], noise)
    arrays = data.mean, data.scale, data.modes, recovery, local, errors_nearby
    return Model(about, *jax.tree.map(lambda x: jnp.asarray(x, data.modes.dtype), arrays))


def _validate(study: Study, readings: np.ndarray, noise: np.ndarray) -> validation.Outcome:
    """Screen every recovery cheaply, then give the best of each kind the whole test."""
    quick = study.validator(folds=10, most_tests=200, centres=600, modes=32)
    screened = quick.run(readings, noise, validation.all_settings(noise))
    finalists = [outcome.setting for outcome in validation.best_of_each_kind(screened)]
    whole = study.validator(folds=10, most_tests=600, centres=_CENTRES, modes=None)
    return whole.run(readings, noise, finalists)[0]


def _heldout_errors(
    study: Study, recovery: Any, readings: np.ndarray, noise: np.ndarray
) -> tuple[float, float]:
    """Of the recovery, and of linear Q-DEIM with as many readings."""
    data, held, rng = study.data, study.split.held, np.random.default_rng(study.seed + 1)
    mean = data.coordinates[study.split.train].mean(0)
    states, lost = data.coordinates[held] - mean, data.lost[held].sum()
    noisy = readings + noise * rng.normal(size=readings.shape)
    ours = validation.predict(recovery, noisy, float) - mean

    features, basis = study.linear(len(noise))
    coordinates, part = np.divmod(features, data.parts)
    pick = data.parts * np.arange(len(features)) + part
    modes = data.modes_at(coordinates)[:, pick]
    seen = np.nan_to_num(data.read(coordinates, held)[:, pick]) - mean @ modes
    seen += study.noise[features] * rng.normal(size=seen.shape)
    linear = seen @ np.linalg.pinv(basis @ modes) @ basis

    def relative(answer: np.ndarray) -> float:
        return float(np.sqrt((((answer - states) ** 2).sum() + lost) / ((states**2).sum() + lost)))

    return relative(ours), relative(linear)


def _report(
    study: Study,
    sensors: np.ndarray,
    raw: np.ndarray,
    sampled: np.ndarray,
    errors: tuple[float, float],
) -> Report:
    data, geometry = study.data, study.geometry
    verdict = study.judge(sensors, raw[study.spread])
    i, j = sorted(geometry.rows[verdict.pairs[0]].tolist())
    seen, apart = (float(data.unit * np.linalg.norm(x[i] - x[j])) for x in (raw, data.coordinates))
    notes = list(geometry.notes)
    lost = np.sqrt(data.lost.mean() / data.variance.sum())
    if lost > 1e-3:
        notes.append(
            f"The model keeps {len(data.modes)} POD modes, which alone leave an error of "
            f"{lost:.2g}."
        )
    amplification = np.asarray(sampled_amplification(sampled, np.ones(sampled.shape[:2])), float)
    return Report(
        verdict.immersed,
        verdict.embedded,
        amplification,
        (i, j),
        (seen, apart),
        *errors,
        len(study.split.held),
        tuple(notes),
    )


def _uncertainty(
    study: Study, outcome: validation.Outcome, support: np.ndarray, noise: np.ndarray
) -> uncertainty.Uncertainty:
    data = study.data
    rows, anchors, errors = uncertainty.sample_errors(outcome)
    pattern = _column_squares(errors / (np.linalg.norm(errors) or 1.0), data.modes)
    kept = _column_squares(data.coordinates, data.modes)
    lost = np.maximum(data.variance - kept / len(data.coordinates), 0) * data.lost.any()
    lost += (np.finfo(np.float32).eps * 8) ** 2 * data.variance
    spacing = uncertainty.support_spacing(support, noise)
    draft = uncertainty.Uncertainty(anchors, errors, support, spacing, pattern, data.variance, lost)
    varying = np.flatnonzero(data.varies)
    columns = varying[:: -(-len(varying) // 512)]
    return uncertainty.calibrate(draft, rows, data.modes_at(columns), data.features(columns))


def _column_squares(coordinates: np.ndarray, modes: jax.Array) -> np.ndarray:
    """The squared column norms of `coordinates @ modes`, without forming that product."""
    values, axes = np.linalg.eigh(coordinates.T @ coordinates)
    factor = np.sqrt(np.maximum(values, 0))[:, None] * axes.T
    blocks = np.pad(factor, [(0, -len(factor) % 16), (0, 0)]).reshape(-1, 16, len(modes))
    result = np.zeros(modes.shape[1])
    for block in blocks.astype(modes.dtype):
        result += to_host(_squares(block, modes))
    return result


@jax.jit
def _squares(rows: jax.Array, modes: jax.Array) -> jax.Array:
    return (matmul(rows, modes) ** 2).sum(0)
