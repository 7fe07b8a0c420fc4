"""Labelled readings, put in the order of the sensors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdeim.core.status import warn


def in_sensor_order(
    readings: Any, sensors: np.ndarray, names: Sequence[str] | None, positions: np.ndarray | None
) -> Any:
    """Match the labels on the last axis of a pandas or xarray object. Anything else is kept.

    A label may be the name of a coordinate, its number, or its position if there is only one axis.
    `names` and `positions` are those of all the coordinates.
    """
    index = _last_index(readings)
    if index is None:
        return readings
    labels, count = list(map(str, index)), len(sensors)
    accepted = [[names[j] for j in sensors]] if names else []
    if labels == list(map(str, range(count))) and not (names and set(accepted[0]) == set(labels)):
        return readings  # pandas numbers the columns of a table that has no labels.
    accepted.append(list(map(str, sensors)))
    if positions is not None and positions.shape[1] == 1:
        accepted.append([str(float(x)) for x in positions[sensors, 0]])
    for wanted in accepted:
        for simplify in (str, _plain):
            known, keys = list(map(simplify, labels)), list(map(simplify, wanted))
            if len(set(keys)) == count and all(known.count(key) == 1 for key in keys):
                return np.asarray(readings)[..., list(map(known.index, keys))]
    if names and set(map(_plain, labels)) & set(map(_plain, names)):
        raise ValueError(
            f"readings has the labels {labels[: count + 4]}, but needs each of {accepted[0]} "
            "once. Correct the labels, or pass a plain array in that order."
        )
    if len(labels) == count:
        warn(
            f"The labels of the readings, {labels}, are not those of the sensors, {accepted[0]}, "
            "so they are taken in order. Pass a plain array if that is what you mean."
        )
    return readings


def _last_index(readings: Any) -> Any:
    if hasattr(readings, "axes") and hasattr(readings, "iloc"):
        return readings.axes[-1]
    dims = getattr(readings, "dims", None)
    return readings.indexes.get(dims[-1]) if isinstance(dims, tuple) and dims else None


def _plain(label: str) -> str:
    return label.strip().casefold()
