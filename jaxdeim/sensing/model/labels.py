"""States as pandas and xarray objects."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxdeim.core.extras import require
from jaxdeim.data.domain import Domain
from jaxdeim.sensing.model.readings import Description


def labelled(about: Description, states: Any, readings: Any) -> Any:
    """Of the kind that the model was fitted to, with the index or the times of the readings."""
    states, index = np.asarray(states), getattr(readings, "index", None)
    if getattr(readings, "ndim", 0) == 2 and getattr(readings, "dims", None):
        index = readings.get_index(readings.dims[0])
    index = None if callable(index) or np.ndim(readings) != 2 else index
    if states.ndim > len(about.shape) + 1:
        raise ValueError("labelled takes one reading, or a row of them for each state.")
    if about.names is not None and len(about.shape) == 1 and not about.domain.dims:
        pandas = require("pandas", "tables", "A labelled table")
        if states.ndim == 1:
            return pandas.Series(states, about.names)
        return pandas.DataFrame(states, index, list(about.names))
    data = as_dataset(about.domain, about.shape, states.reshape(-1, *about.shape), index)
    data = data.squeeze(next(iter(data.dims))) if states.shape == about.shape else data
    return data if len(data) > 1 else next(iter(data.values()))


def as_dataset(
    domain: Domain, shape: tuple[int, ...], states: np.ndarray, times: ArrayLike | None
) -> Any:
    """An xarray Dataset of (m, *shape) states, with a variable for each field."""
    xarray, spans = require("xarray", "netcdf", "A labelled array"), domain.spans(math.prod(shape))
    flat, time_name = states.reshape(len(states), -1), getattr(times, "name", None) or "time"
    fields_share_a_grid = len({span.stop - span.start for *_, span in spans}) == 1
    grid = shape[1:] if len(spans) > 1 and len(shape) > 1 else shape if len(spans) == 1 else (-1,)
    default = ["point"] if len(grid) == 1 else [f"axis_{i}" for i in range(len(grid))]
    dims, data = list(domain.dims if len(domain.dims) == len(grid) else default), {}
    for name, unit, span in spans:
        own_dims = dims if fields_share_a_grid else [f"{name}_point"]
        values = flat[:, span].reshape(len(flat), *grid)
        data[name.replace("/", "_") or "states"] = (
            [time_name, *own_dims],
            values,
            {"units": unit} if unit else {},
        )
    coordinates: dict[str, object] = {} if times is None else {time_name: np.asarray(times)}
    for i, axis in enumerate(
        domain.axes if domain.positions is not None and fields_share_a_grid else ()
    ):
        values, own_dims = np.asarray(domain.positions)[spans[0][2], i].reshape(grid), dims
        if axis in dims:
            values, own_dims = values[tuple(slice(None) if d == axis else 0 for d in dims)], [axis]
        unit = domain.axis_units[i] if domain.axis_units else ""
        coordinates[axis] = own_dims, values, {"units": unit} if unit else {}
    return xarray.Dataset(data, coordinates)
