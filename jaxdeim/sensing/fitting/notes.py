"""The notes in a report: what `fit` left out or filled in, and what the user should change."""

import numpy as np

from jaxdeim.core.status import warn
from jaxdeim.sensing.fitting.compress import Basis, truncation_error
from jaxdeim.sensing.fitting.errors import FEWEST_TESTS
from jaxdeim.sensing.fitting.problem import Problem
from jaxdeim.sensing.fitting.split import Split
from jaxdeim.sensing.model.report import Report, lost_coordinates


def notes_on(
    problem: Problem, split: Split, basis: Basis, sensors: np.ndarray, report: Report
) -> list[str]:
    """A sentence or two on each finding. One that makes the model useless is also a warning."""
    features, (names, _, filling, clocklike) = problem.features, problem.labelling
    notes, repeats = [], features.shape[0] - len(split.distinct)
    if repeats:
        notes.append(f"{repeats} snapshots repeat others, or nearly so, and were left out.")
    if 0 < len(split.held) < FEWEST_TESTS and not split.held_is_listed:
        notes.append(
            f"Only {len(split.held)} snapshots were held out, so the errors are rough, and are "
            "given as no less than those of ridge regression. Add snapshots."
        )
    groups = len(np.unique(split.groups[split.distinct]))
    if not split.runs_are_named and groups < len(split.distinct):
        notes.append(
            f"The snapshots form {groups} tight groups, which were held out whole. The errors are "
            "those of a state between the groups; within a group they are smaller."
        )
    if not basis.complete:
        notes.append(
            f"Memory limits the model to {len(basis.modes)} POD modes, which alone leave an error "
            f"of {truncation_error(features, basis):.2g}. Raise `memory`, or pass fewer "
            "snapshots."
        )
    lost = lost_coordinates(report.coordinate_errors, report.heldout_error)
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
