"""Labelled values, put in the order of the coordinates to which they belong."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdeim.core.status import warn
from jaxdeim.data.domain import Domain

_SHOWN = 8  # A message lists at most this many labels.
_SAME_POSITION = 1e-5  # Positions within this share of an axis's length are the same.


def in_order_of(
    values: Any,
    coordinates: np.ndarray,
    names: Sequence[str] | None,
    positions: np.ndarray | None = None,
    argument: str = "readings",
) -> Any:
    """Match the labels on the last axis of a pandas or xarray object. Anything else is kept.

    A label may be the name of a coordinate, its number, or its position if there is only one axis.
    `names` and `positions` are those of all the coordinates, and `argument` is for the messages.
    """
    index = _last_index(values)
    if index is None:
        return values
    labels, count = list(map(str, index)), len(coordinates)
    spellings = [[names[j] for j in coordinates]] if names else []
    if labels == list(map(str, range(count))) and not (names and set(spellings[0]) == set(labels)):
        return values  # pandas numbers the columns of a table that has no labels.
    spellings.append(list(map(str, coordinates)))
    if positions is not None and positions.shape[1] == 1:
        spellings.append([str(float(x)) for x in positions[coordinates, 0]])

    for wanted in spellings:
        if labels == wanted:  # This order is right even if some names repeat.
            return values
        for simplify in (str, _plain):
            given, keys = list(map(simplify, labels)), list(map(simplify, wanted))
            occurrences, column_of = Counter(given), {x: i for i, x in enumerate(given)}
            if len(set(keys)) == count and all(occurrences[key] == 1 for key in keys):
                return np.asarray(values)[..., [column_of[key] for key in keys]]

    if names and set(map(_plain, labels)) & set(map(_plain, names)):
        raise ValueError(
            f"{argument} has the labels {_listing(labels)}, but needs each of "
            f"{_listing(spellings[0])} once. Correct the labels, or pass a plain array in that "
            "order."
        )
    if len(labels) == count:
        warn(
            f"The labels of {argument}, {_listing(labels)}, are not {_listing(spellings[0])}, so "
            "the values are taken in order. Pass a plain array if that is what you mean."
        )
    return values


def in_grid_order(
    states: Any, shape: tuple[int, ...], names: Sequence[str] | None, domain: Domain
) -> Any:
    """Whole states, with a table's columns or an xarray object's axes as in the snapshots."""
    if len(domain.dims) == len(shape) and hasattr(states, "dims"):
        states = _on_the_axes_of(domain, shape, states)
    if len(shape) > 1 or (domain.dims and not names):
        return states
    return in_order_of(states, np.arange(shape[0]), names, domain.positions, "states")


def _on_the_axes_of(domain: Domain, shape: tuple[int, ...], states: Any) -> Any:
    if not set(domain.dims) <= set(states.dims):
        warn(
            f"states has the axes {states.dims}, and not {domain.dims}, so the values are taken in "
            "order. Pass a plain array if that is what you mean."
        )
        return states
    states = states.transpose(..., *domain.dims)
    for axis, name in enumerate(domain.dims):
        if name in domain.axes and name in states.indexes:
            on_grid = np.asarray(domain.positions)[:, domain.axes.index(name)].reshape(shape)
            line = np.moveaxis(on_grid, axis, 0).reshape(shape[axis], -1)[:, 0]
            tolerance = _SAME_POSITION * np.ptp(line)
            try:
                states = states.sortby(name).sel({name: line}, "nearest", tolerance)
            except KeyError:
                raise ValueError(
                    f"states lies on other points of {name} than the snapshots do. Interpolate it "
                    "to their grid."
                ) from None
    return states


def _last_index(values: Any) -> Any:
    if hasattr(values, "axes") and hasattr(values, "iloc"):
        return values.axes[-1]
    dims = getattr(values, "dims", None)
    return values.indexes.get(dims[-1]) if isinstance(dims, tuple) and dims else None


def _plain(label: str) -> str:
    return label.strip().casefold()


def _listing(labels: list[str]) -> str:
    return f"{labels[:_SHOWN]}" + " and more" * (len(labels) > _SHOWN)
