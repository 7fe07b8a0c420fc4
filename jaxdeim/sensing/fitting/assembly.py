"""After the five steps: test the regression, and put the model and its report together."""

from dataclasses import replace

import jax
import numpy as np

from jaxdeim.core.threads import one_blas_thread
from jaxdeim.sensing.fitting import errors
from jaxdeim.sensing.fitting.calibration import final_regression
from jaxdeim.sensing.fitting.compress import Basis, truncation_error
from jaxdeim.sensing.fitting.features import Features
from jaxdeim.sensing.fitting.geometry import examine, local_recovery
from jaxdeim.sensing.fitting.linearise import Linearisation
from jaxdeim.sensing.fitting.notes import notes_on
from jaxdeim.sensing.fitting.problem import Problem
from jaxdeim.sensing.fitting.select import qdeim_features
from jaxdeim.sensing.fitting.split import Split
from jaxdeim.sensing.fitting.validation import ShrunkLearner, cross_validate, tested_rows
from jaxdeim.sensing.model.model import Model, Spread
from jaxdeim.sensing.model.readings import Description, Example
from jaxdeim.sensing.model.report import Report

_NOISE_MARGIN = 5  # A valid reading may be off by this many standard deviations of its noise.


@one_blas_thread
def assemble(
    problem: Problem,
    split: Split,
    basis: Basis,
    linearised: Linearisation,
    sensors: np.ndarray,
    shrunk: ShrunkLearner,
) -> Model:
    """Measure the errors on the held-out snapshots, and then give the regression all of them."""
    features, own = problem.features, problem.features.of(sensors)
    readings, modes, noise = features.read(sensors), basis.modes_at(own), problem.noise[own]

    # The report starts with the checks on the geometry. It has errors only if rows were held out.
    geometry = examine(linearised, basis.coordinates, readings, modes, noise)
    of_readings, of_states = (features.unit * x for x in geometry.closest_distances)
    geometry = geometry._replace(closest_distances=(of_readings, of_states))
    report = Report(
        *geometry,
        heldout_error=np.nan,
        linear_error=np.nan,
        n_heldout=len(split.held),
        notes=(),
        coordinate_errors=np.full(len(features.screening.varies), np.nan),
        unseen_kind=split.kind,
        variation=variation(features, basis),
    )
    tests, example = cross_validate(shrunk, split), None
    if len(split.held):
        measured = errors.measure(tests, split)
        report = _with_errors(report, measured, problem, split, sensors, shrunk)
        row = measured.median_row
        example = Example(row, readings[row], measured.median_estimate)
    notes = *linearised.notes, *notes_on(problem, split, basis, sensors, report)
    description = Description(
        sensors=sensors.astype(np.int64),
        dim=linearised.dim,
        shape=features.grid,
        is_complex=features.parts == 2,
        names=problem.labelling.names,
        origin=np.asarray(features.origin[own]),
        gains=1 / features.scale[own],
        report=replace(report, notes=notes),
        domain=problem.labelling.domain,
        example=example,
    )

    def on_device(*arrays: np.ndarray) -> list[jax.Array]:
        return [jax.device_put(x.astype(features.dtype)) for x in arrays]

    recovery, margins = final_regression(tests, split, readings, noise)
    mean, scale = on_device(features.origin + features.scale * basis.mean, features.scale)
    margins += _NOISE_MARGIN * noise
    spread = Spread(*on_device(basis.variance, basis.lost, margins, noise))
    local = local_recovery(linearised, basis.coordinates, readings, modes)
    return Model(description, mean, scale, basis.modes, recovery, local, spread)


def _with_errors(
    report: Report,
    measured: errors.Errors,
    problem: Problem,
    split: Split,
    sensors: np.ndarray,
    shrunk: ShrunkLearner,
) -> Report:
    """The report, with the errors that were `measured` on held-out snapshots, and Q-DEIM's."""
    features, basis = problem.features, shrunk.basis
    rows = tested_rows(split)
    by_qdeim = qdeim_features(basis.modes, len(features.of(sensors)))
    readings = features.read_features(by_qdeim, rows)
    of_qdeim = errors.qdeim_error(basis, rows, readings, by_qdeim, problem.noise[by_qdeim])

    def with_floor(error: float) -> float:
        return float(np.hypot(error, error_floor(problem, basis)))

    n = len(features.screening.varies)
    squares = measured.features.reshape(n, features.parts).sum(1)
    variance = basis.variance.reshape(n, features.parts).sum(1)
    by_coordinate = np.sqrt(squares / np.where(variance > 0, variance, np.inf))

    growth = np.zeros(0)
    if problem.rules.spare:
        probes = problem.rules.probe_of_coordinate[sensors]
        working = (probes[:, None] != probes[None]).repeat(features.parts, 1)
        growth = errors.growth_without(shrunk.learner, split, working)
    return replace(
        report,
        heldout_error=with_floor(measured.heldout),
        unseen_error=with_floor(measured.unseen),
        ridge_error=with_floor(measured.ridge),
        unseen_ridge_error=with_floor(measured.unseen_ridge),
        linear_error=with_floor(of_qdeim),
        coordinate_errors=np.where(features.screening.masked, np.nan, by_coordinate),
        errors_without=tuple((with_floor(measured.heldout) * growth).tolist()),
    )


def variation(features: Features, basis: Basis) -> float:
    """The RMS distance of a coordinate from its mean, in the user's weighted units."""
    counted = features.is_weighted[:: features.parts] & ~features.screening.masked
    mean_square = basis.variance[features.is_weighted].sum() / counted.sum()
    return features.unit * float(np.sqrt(mean_square))


def error_floor(problem: Problem, basis: Basis) -> float:
    """The error that no test sees: of the modes that were dropped, and of gaps that were filled."""
    truncation = truncation_error(problem.features, basis)
    return float(np.hypot(truncation, problem.labelling.filling.error))
