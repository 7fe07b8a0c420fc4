"""The times, positions and triangles among a file's other arrays, known by name and size."""

import math
import re
from dataclasses import replace

import numpy as np

from jaxdeim.data.domain import Domain, as_positions
from jaxdeim.io.stored import Stored

TIMES = r"tt?|times?|tspan|t[-_]coord(inate)?s?"
POINTS = r"coord(inate)?s|points|nodes|positions|vertices|geometry|xyz?|mesh"
TRIANGLES = r"tri(angles)?|faces|cells|connectivity|elements|topology"
_AXES = {"x": "xx?|space", "y": "yy?", "z": "zz?"}
_VTK_TRIANGLE = 5


def is_called(pattern: str, name: str) -> bool:
    """Whether the last part of a name such as "mesh/points" matches, in any letter case."""
    return bool(re.fullmatch(pattern, re.split(r"[/.]", name)[-1], re.I))


def find(arrays: dict[str, Stored], pattern: str, *sizes: int) -> np.ndarray | None:
    """The one finite array with such a name and, if any are given, one of these sizes."""
    of_right_size = (k for k, x in arrays.items() if not sizes or math.prod(x.shape) in sizes)
    found = [name for name in of_right_size if is_called(pattern, name)]
    values = arrays[found[0]].whole().real if len(found) == 1 else None
    return values if values is not None and np.isfinite(values).all() else None


def times_and_domain(
    arrays: dict[str, Stored], name: str, shape: tuple[int, ...], fields: int, notes: list[str]
) -> tuple[np.ndarray | None, Domain]:
    """For the snapshots `name`, of this shape and so many fields. Hints are added to `notes`."""
    (m, *grid), point_count = shape, math.prod(shape[1:]) // fields
    times = find(arrays, TIMES, m)
    if times is not None:
        times = times.ravel()
    elif len(grid) == 1 and find(arrays, TIMES, point_count) is not None:
        notes.append(
            f"The file has {point_count} times, so {name} probably needs transposing (--transpose)."
        )

    points = find(arrays, POINTS, point_count, 2 * point_count, 3 * point_count)
    if points is not None and point_count in points.shape and points.ndim <= 2:
        return times, _mesh(as_positions(points, point_count), find(arrays, TRIANGLES), fields)

    points = find(arrays, POINTS) if fields == 1 else None
    if points is not None and point_count % max(points.shape) == 0:
        count = point_count // max(points.shape)
        notes.append(
            f"The file has {max(points.shape)} positions. If {name} is {count} fields on them, end "
            f"to end, pass --fields {count}."
        )
    return times, _from_axes(arrays, grid, fields)


def _mesh(points: np.ndarray, triangles: np.ndarray | None, fields: int) -> Domain:
    """Fields on some points, with the triangles if those number exactly these points."""
    domain = Domain().placed(points, len(points) * fields)
    if triangles is None or triangles.shape[1:] != (3,):
        return domain
    if triangles.max() - triangles.min() != len(points) - 1:
        return domain
    corners = triangles.astype(int) - int(triangles.min())  # MATLAB and Fortran count from 1.
    return replace(
        domain,
        points=np.pad(points, ((0, 0), (0, 3 - points.shape[1]))),
        cells=np.c_[np.full(len(triangles), 3), corners].ravel(),
        cell_types=np.full(len(triangles), _VTK_TRIANGLE),
    )


def _from_axes(arrays: dict[str, Stored], grid: list[int], fields: int) -> Domain:
    """Positions from arrays x, y and z, with a value for each point or for each line of a grid."""
    point_count = math.prod(grid) // fields
    # A length that two axes share would not say which of them an array belongs to.
    axis_lengths = [length for length in grid if grid.count(length) == 1 and fields == 1]
    columns = {}
    for axis, pattern in _AXES.items():
        values = find(arrays, f"{pattern}|{axis}[-_]coord(inate)?s?", point_count, *axis_lengths)
        if values is None:
            continue
        if values.size != point_count:
            along_its_axis = [length if length == values.size else 1 for length in grid]
            values = np.broadcast_to(values.reshape(along_its_axis), grid)
        if len(grid) == 1 or list(values.shape) == grid:
            columns[axis] = np.tile(values.ravel(), fields)
    positions = np.stack(list(columns.values()), 1).astype(float) if columns else None
    return Domain(positions, tuple(columns))
