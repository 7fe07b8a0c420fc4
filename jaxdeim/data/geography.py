"""Positions on the globe, and the areas that coordinates stand for."""

import re
from collections.abc import Sequence

import numpy as np

from jaxdeim.core.extras import require

EARTH_RADIUS = 6371.0  # km, the mean


def axis_named(start: str, axes: Sequence[str]) -> int | None:
    """Which of the axes is the latitude, for a `start` of "lat", or the longitude, for "lon"."""
    pattern = rf"(x|nav_|grid_)?{start}(g|g?itude)?(_\w+)?"
    return next((i for i, axis in enumerate(axes) if re.fullmatch(pattern, axis, re.I)), None)


def offsets(positions: np.ndarray, point: np.ndarray, axes: Sequence[str]) -> np.ndarray:
    """(n, axes) from a point to the positions, with longitudes the short way round."""
    steps, longitude = positions - point[None], axis_named("lon", axes)
    if longitude is not None:
        steps[:, longitude] = (steps[:, longitude] + 180) % 360 - 180
    return steps


def in_straight_lines(
    distance: str, positions: np.ndarray | None, axes: Sequence[str]
) -> tuple[float, np.ndarray]:
    """A great-circle distance like "500km" as a chord, and the positions as points in space."""
    found = re.fullmatch(r"\s*(\d+\.?\d*(?:e\d+)?)\s*km\s*", distance, re.I)
    if found is None:
        raise ValueError(
            f"min_distance is {distance!r}, but must be a number in the units of the positions, or "
            'like "500km".'
        )
    latitude, longitude = (_radians(x, positions, axes, "A distance in km") for x in ("lat", "lon"))
    ring = np.cos(latitude)
    points = np.c_[ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)]
    return 2 * float(np.sin(min(float(found[1]) / EARTH_RADIUS, np.pi) / 2)), points


def latitude_areas(positions: np.ndarray | None, axes: Sequence[str]) -> np.ndarray:
    """(n,) the relative areas of the cells of an even grid of latitudes and longitudes."""
    return np.cos(_radians("lat", positions, axes, "Weighting by latitude")).clip(0)


def grid_areas(positions: np.ndarray, axes: Sequence[str]) -> np.ndarray:
    """(n,) the relative sizes of the cells of a rectilinear grid, on the globe or not."""
    areas, lines = np.ones(len(positions)), 1
    for i, column in enumerate(positions.T):
        values, index = np.unique(column, return_inverse=True)
        steps, lines = np.diff(values), lines * len(values)
        if i == axis_named("lon", axes) and len(steps) and steps.max() > 180:
            steps[steps.argmax()] = np.median(steps)  # The region lies across the wrap.
        if len(steps):
            areas *= ((np.r_[steps[0], steps] + np.r_[steps, steps[-1]]) / 2)[index]
    if lines > len(positions):
        raise ValueError(
            "Weighting by area needs a mesh or a rectilinear grid, but the positions are "
            "scattered. Give the square roots of the areas as weights."
        )
    return areas if axis_named("lat", axes) is None else areas * latitude_areas(positions, axes)


def mesh_areas(
    points: np.ndarray, cells: np.ndarray, cell_types: np.ndarray, sizes: Sequence[int]
) -> np.ndarray:
    """The length, area or volume of each cell, or each point's share, for fields of these sizes."""
    pyvista = require("pyvista", "meshes", "Weighting by area")
    mesh = pyvista.UnstructuredGrid(cells, cell_types, points)
    measured = mesh.compute_cell_sizes()
    of_cells = next(abs(x) for k in ("Volume", "Area", "Length") if (x := measured[k]).any())
    corners = mesh.GetCells()
    counts, ids = np.diff(corners.GetOffsetsArray()), np.asarray(corners.GetConnectivityArray())
    of_points = np.bincount(ids, (of_cells / counts).repeat(counts), len(points))
    return np.concatenate([of_points if size == len(points) else of_cells for size in sizes])


def _radians(start: str, positions: np.ndarray | None, axes: Sequence[str], use: str) -> np.ndarray:
    axis = axis_named(start, axes)
    if positions is None or axis is None:
        raise ValueError(
            f"{use} needs positions in degrees with an axis named {start}, but the axes are "
            f"{list(axes)}. Read the snapshots from a file or an xarray object that has them."
        )
    return np.radians(positions[:, axis])
