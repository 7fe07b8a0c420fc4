"""Masks and weights that come apart from the snapshots, laid on the snapshots' coordinates."""

import math
from typing import Any

import numpy as np

from jaxdeim.data import geography
from jaxdeim.data.domain import Domain
from jaxdeim.data.points import matching_order
from jaxdeim.data.snapshots import domain_of


def area_weights(kind: str, domain: Domain, n: int) -> np.ndarray:
    """(n,) with which a squared error is an integral: the roots of the areas, with RMS 1."""
    spans = [span for *_, span in domain.spans(n)]
    if kind == "latitude":
        areas = geography.latitude_areas(domain.positions, domain.axes)
    elif kind != "area":
        raise ValueError(f'weights must be numbers, "area" or "latitude", but is {kind!r}.')
    elif domain.points is not None and domain.cells is not None and domain.cell_types is not None:
        sizes = [span.stop - span.start for span in spans]
        areas = geography.mesh_areas(domain.points, domain.cells, domain.cell_types, sizes)
    elif domain.positions is not None:
        areas = np.concatenate(
            [geography.grid_areas(domain.positions[x], domain.axes) for x in spans]
        )
    else:
        raise ValueError("Weighting by area needs positions. Give them (--positions).")
    return np.sqrt(areas / areas.mean())


def on_grid(values: Any, name: str, domain: Domain, shape: tuple[int, ...]) -> np.ndarray:
    """(n,) from an array for the grid, for one of its fields, or for some of its axes.

    An xarray object is matched by its coordinates, which may be in another order or range.
    """
    n = math.prod(shape)
    if hasattr(values, "dims") and domain.positions is not None:
        labelled = values.squeeze()
        own = domain_of(labelled, labelled.dims)
        axes = [i for axis in own.axes if (i := _same_axis(axis, domain)) is not None]
        if own.positions is not None and len(own.axes) == len(axes) >= labelled.ndim:
            return _by_position(labelled, name, own, domain.positions[:, axes])
    array = np.squeeze(np.asarray(values))
    if array.ndim < 2 and array.size in (1, n):
        return np.broadcast_to(array, n)
    # A flat array may be one field. Otherwise its axes are found among the grid's by their lengths.
    sizes = {size for _, size in domain.fields}
    if array.ndim == 1 and sizes == {array.size}:
        return np.tile(array, n // array.size)
    if array.ndim > 1 and array.shape == shape[-array.ndim :]:
        return np.broadcast_to(array, shape).ravel()
    with_shape = np.shape(values)
    lengths = zip(with_shape, shape, strict=False)
    if len(with_shape) == len(shape) and all(own in (1, full) for own, full in lengths):
        return np.broadcast_to(np.asarray(values), shape).ravel()
    if array.ndim == 1 and shape.count(array.size) == 1:
        along_its_axis = array.reshape([s if s == array.size else 1 for s in shape])
        return np.broadcast_to(along_its_axis, shape).ravel()
    raise ValueError(
        f"{name} has shape {with_shape}, which does not fit snapshots of shape {shape}. Give a "
        "value for each coordinate, or an array with an axis of length 1 where it does not vary."
    )


def _same_axis(name: str, domain: Domain) -> int | None:
    for start in ("lat", "lon"):
        if geography.axis_named(start, [name]) is not None:
            return geography.axis_named(start, domain.axes)
    return domain.axes.index(name) if name in domain.axes else None


def _by_position(values: Any, name: str, own: Domain, positions: np.ndarray) -> np.ndarray:
    origin = np.full(positions.shape[1], 1e-3)  # The wrap then falls between the lines of a grid.
    wanted, index = np.unique(
        geography.offsets(positions, origin, own.axes), axis=0, return_inverse=True
    )
    order = matching_order(wanted, geography.offsets(np.asarray(own.positions), origin, own.axes))
    if order is None:
        raise ValueError(
            f"{name} lies on other points of {', '.join(own.axes)} than the snapshots do. "
            "Interpolate it to their grid."
        )
    return np.ravel(values.values)[order[index.ravel()]]
