"""A fitted model in the user's terms: as text, as JSON, and as a table of its sensors."""

from pathlib import Path

import numpy as np

from jaxdeim.data.snapshots import Snapshots
from jaxdeim.io.writing import as_text, atomically, csv_line
from jaxdeim.sensing.model.model import Model
from jaxdeim.sensing.model.report import NAME_WIDTH, aligned


def _numbers(model: Model, data: Snapshots) -> list[int]:
    """The sensors, as the file counts them."""
    return (model.sensors if data.numbers is None else data.numbers[model.sensors]).tolist()


def sensor_lines(model: Model, data: Snapshots) -> str:
    labels = []
    for number, sensor, index in zip(
        _numbers(model, data), model.sensors, model.positions.tolist(), strict=True
    ):
        label = (
            f"{number} at {tuple(index)}"
            if len(index) > 1 and data.positions is None
            else str(number)
        )
        label += f" ({''.join(filter(str.isprintable, data.names[sensor]))})" if data.names else ""
        if model.sensor_positions is not None:
            label += f": {model.domain.describe(sensor)}"
        elif data.fields:
            label += f" in {model.domain.field_of(sensor)}"
        labels.append(label)
    separator = ", " if model.sensor_positions is None else "\n" + " " * NAME_WIDTH
    return aligned([("sensors", separator.join(labels))])


def summary(model: Model, data: Snapshots) -> dict[str, object]:
    def number(value: float) -> float | None:  # JSON has no NaN or infinity.
        return float(value) if np.isfinite(value) else None

    report, ordered, at = model.report, np.sort(model.report.amplification), model.sensor_positions
    return {
        "sensors": _numbers(model, data),
        "names": None if data.names is None else model.sensor_names,
        "positions": model.positions.tolist() if len(model.shape) > 1 else None,
        "fields": [model.domain.field_of(j) for j in model.sensors]
        if model.domain.fields
        else None,
        "sensor_positions": None if at is None else at.tolist(),
        "axes": model.domain.axes,
        "units": data.units,
        "dim": model.dim,
        "verdict": report.verdict,
        "immersed": report.immersed,
        "embedded": report.embedded,
        "amplification": {
            "median": number(ordered[len(ordered) // 2]),
            "worst": number(ordered[-1]),
        },
        "heldout_error": number(report.heldout_error),
        "unseen_error": number(report.unseen_error),
        "linear_error": number(report.linear_error),
        "ridge_error": number(report.ridge_error),
        "unseen_ridge_error": number(report.unseen_ridge_error),
        "variation": number(report.variation),
        "errors_without": list(map(number, report.errors_without)) or None,
        "shape": list(data.gridded.shape),
        "notes": [*data.notes, *report.notes],
    }


def write_sensors(path: Path, model: Model, data: Snapshots) -> None:
    """A row for each sensor, in the order that readings take."""
    domain, units = model.domain, data.units
    axes = [f"{axis} ({units[axis]})" if axis in units else axis for axis in domain.axes]
    with atomically(path) as draft, draft.open("w", encoding="utf-8", newline="") as text:
        text.write(csv_line(["sensor", "name", "field", "unit", *map(as_text, axes)]))
        for number, j in zip(_numbers(model, data), model.sensors, strict=True):
            words = (
                data.names[j] if data.names else "",
                domain.field_of(j),
                units.get(domain.field_of(j), ""),
            )
            at = [] if domain.positions is None else domain.positions[j].tolist()
            text.write(csv_line([number, *map(as_text, words), *at]))
