"""The model for a set of sensors and what was learnt for them, with its report."""

from typing import Any

import jax
import numpy as np

from jaxdeim.core.status import warn
from jaxdeim.core.threads import one_blas_thread
from jaxdeim.fitting import errors
from jaxdeim.fitting.atlas import Atlas
from jaxdeim.fitting.data import Basis, Features
from jaxdeim.fitting.geometry import examine, local_recovery
from jaxdeim.fitting.learner import Learner
from jaxdeim.fitting.problem import Problem
from jaxdeim.fitting.selecting import qdeim_features
from jaxdeim.fitting.shrinkage import ShrunkLearner, shrink
from jaxdeim.fitting.splits import Split
from jaxdeim.model.model import Model, Spread
from jaxdeim.model.readings import Description, Example
from jaxdeim.model.report import Report, lost_coordinates
from jaxdeim.recovery.regression import Regression
from jaxdeim.recovery.trend import detrend


@one_blas_thread
def assemble(
    problem: Problem,
    split: Split,
    basis: Basis,
    atlas: Atlas,
    sensors: np.ndarray,
    learner: Learner,
) -> Model:
    """Measure the errors on the held-out snapshots, and then give the recovery all of them."""
    features, own = problem.features, problem.features.of(sensors)
    readings, modes, noise = features.read(sensors), basis.modes_at(own), problem.noise[own]
    shrunk = shrink(learner, split, basis)

    geometry = examine(atlas, basis.coordinates, readings, modes, noise)
    seen, apart = geometry.closest_distances
    geometry = geometry._replace(closest_distances=(seen * features.unit, apart * features.unit))
    measured = _measure(problem, split, sensors, shrunk)
    example = measured.pop("example", None)
    notes = *atlas.notes, *_notes(problem, split, basis, sensors, measured)
    description = Description(
        sensors=sensors.astype(np.int64),
        dim=atlas.dim,
        shape=features.grid,
        is_complex=features.parts == 2,
        names=problem.labelling.names,
        origin=np.asarray(features.origin[own]),
        gains=1 / features.scale[own],
        report=Report(*geometry, notes=notes, **measured),
        domain=problem.labelling.domain,
        example=example and Example(example[0], readings[example[0]], example[1]),
    )

    def on_device(*arrays: np.ndarray) -> list[jax.Array]:
        return [jax.device_put(x.astype(features.dtype)) for x in arrays]

    recovery, margins = final_regression(shrunk, split, readings, noise)
    mean, scale = on_device(features.origin + features.scale * basis.mean, features.scale)
    spread = Spread(*on_device(basis.variance, basis.lost, margins + 5 * noise, noise))
    local = local_recovery(atlas, basis.coordinates, readings, modes)
    return Model(description, mean, scale, basis.modes, recovery, local, spread)


def final_regression(
    shrunk: ShrunkLearner, split: Split, readings: np.ndarray, noise: np.ndarray
) -> tuple[Regression, np.ndarray]:
    """The regression on every snapshot, and how far from its nearest a valid reading may lie."""
    settings, pairs = errors.calibrate(shrunk.learner, split)
    metric = jax.device_put(np.asarray(settings.metric)[: readings.shape[1]])
    rows = split.distinct
    inputs, targets = jax.device_put((readings[rows], shrunk.basis.coordinates[rows]))
    targets, slope = detrend(inputs, targets, noise.astype(inputs.dtype), np.ones(len(rows), bool))
    shrinkage = shrunk.with_training_rows(rows).shrinkage(readings)
    gaps = abs(readings[pairs[0]] - readings[pairs[1]]).max(0)
    margins = np.maximum(np.ptp(readings[rows], axis=0) / 2, 2 * gaps)
    return Regression(inputs, targets, settings._replace(metric=metric), slope, shrinkage), margins


def _measure(
    problem: Problem, split: Split, sensors: np.ndarray, shrunk: ShrunkLearner
) -> dict[str, Any]:
    """The fields of the report that come from held-out snapshots."""
    features, basis = problem.features, shrunk.basis
    n = len(features.screening.varies)
    fields: dict[str, Any] = {
        "n_heldout": len(split.held),
        "unseen_kind": split.kind,
        "variation": variation(features, basis),
    }
    if not len(split.held):
        blank = dict.fromkeys(("heldout_error", "linear_error"), np.nan)
        return fields | blank | {"coordinate_errors": np.full(n, np.nan)}

    found, rows = errors.measure(shrunk, split), errors.tested_rows(split)
    picked = qdeim_features(basis.modes, len(sensors) * features.parts)
    readings = features.read_features(picked, rows)
    relative = {
        "heldout_error": found.heldout,
        "unseen_error": found.unseen,
        "ridge_error": found.ridge,
        "unseen_ridge_error": found.unseen_ridge,
        "linear_error": errors.qdeim_error(basis, rows, readings, picked, problem.noise[picked]),
    }
    floor = error_floor(problem, basis)
    fields |= {name: float(np.hypot(error, floor)) for name, error in relative.items()}
    squares, variance = (x.reshape(n, -1).sum(1) for x in (found.features, basis.variance))
    shares = np.sqrt(squares / np.where(variance > 0, variance, np.inf))
    fields["coordinate_errors"] = np.where(features.screening.masked, np.nan, shares)
    if problem.rules.spare:
        probes = problem.rules.probe_of_coordinate[sensors]
        working = (probes[:, None] != probes[None]).repeat(features.parts, 1)
        factors = errors.growth_without(shrunk.learner, split, working)
        fields["errors_without"] = tuple((fields["heldout_error"] * factors).tolist())
    return fields | {"example": found.example}


def variation(features: Features, basis: Basis) -> float:
    """The RMS distance of a coordinate from its mean, in the user's weighted units."""
    counted = features.is_weighted[:: features.parts] & ~features.screening.masked
    return features.unit * float(
        np.sqrt(basis.variance[features.is_weighted].sum() / counted.sum())
    )


def error_floor(problem: Problem, basis: Basis) -> float:
    """The error that no test sees: of the modes that were dropped, and of gaps that were filled."""
    truncation = _truncation_error(problem.features, basis)
    return float(np.hypot(truncation, problem.labelling.filling.error))


def _truncation_error(features: Features, basis: Basis) -> float:
    """The error that the modes alone leave."""
    return float(
        np.sqrt(basis.lost[features.is_weighted].sum() / basis.variance[features.is_weighted].sum())
    )


def _notes(
    problem: Problem, split: Split, basis: Basis, sensors: np.ndarray, measured: dict[str, Any]
) -> list[str]:
    features, (names, _, filling, clocklike) = problem.features, problem.labelling
    notes, repeats = [], features.shape[0] - len(split.distinct)
    if repeats:
        notes.append(f"{repeats} snapshots repeat others, or nearly so, and were left out.")
    if 0 < len(split.held) < errors.FEWEST_TESTS and not split.listed:
        notes.append(
            f"Only {len(split.held)} snapshots were held out, so the errors are rough, and are "
            "given as no less than those of ridge regression. Add snapshots."
        )
    groups = len(np.unique(split.units[split.distinct]))
    if not split.labelled and groups < len(split.distinct):
        notes.append(
            f"The snapshots form {groups} tight groups, which were held out whole. The errors are "
            "those of a state between the groups; within a group they are smaller."
        )
    if not basis.complete:
        notes.append(
            f"Memory limits the model to {len(basis.modes)} POD modes, which alone leave an error "
            f"of {_truncation_error(features, basis):.2g}. Raise `memory`, or pass fewer snapshots."
        )
    lost = lost_coordinates(measured["coordinate_errors"], measured["heldout_error"])
    if len(lost):
        notes.append(
            f"{len(lost)} coordinates are lost, with errors over half their own spread: "
            f"{_listing(lost, names)}. If they matter, raise their `weights` (one over each "
            "field's standard deviation, or --weights balance), and add sensors."
        )
    for j in np.intersect1d(sensors, clocklike):
        notes.append(
            f"Sensor {j} rises like a clock or an index. If it is one, this model is useless: "
            "leave that column out with drop_columns (--drop-columns)."
        )
        warn(notes[-1])
    if filling.share:
        notes.append(
            f"{filling.share:.2%} of the values were filled in, with an error of "
            f"{filling.error:.2g}."
        )
    return notes


def _listing(coordinates: np.ndarray, names: tuple[str, ...] | None) -> str:
    """The longest few ranges, like "0, 80-159"."""
    ranges = np.split(coordinates, np.flatnonzero(np.diff(coordinates) > 1) + 1)
    shown = sorted(sorted(ranges, key=len, reverse=True)[:6], key=min)
    dash, label = ("-", str) if names is None else (" to ", names.__getitem__)
    text = ", ".join(dash.join(map(label, sorted({span[0], span[-1]}))) for span in shown)
    return text + " and others" * (len(ranges) > len(shown))
