"""Where a state's coordinates lie, and what they measure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxdeim.data.geography import offsets

_COMPASS = {"lat": "NS", "latitude": "NS", "lon": "EW", "longitude": "EW"}


@dataclass(frozen=True, eq=False)
class Domain:
    """The physical side of the n coordinates. Whatever is not known is empty or None.

    Attributes:
        positions: (n, axes).
        axes, axis_units: a name and a unit for each column of the positions.
        fields, units: the variables, each with its number of coordinates; and their units.
        dims: the names of the grid's axes, if it came from NetCDF or xarray.
        points, cells, cell_types: a mesh, as VTK lists it. A field has a value for each point or
            for each cell.
    """

    positions: np.ndarray | None = None
    axes: tuple[str, ...] = ()
    axis_units: tuple[str, ...] = ()
    fields: tuple[tuple[str, int], ...] = ()
    units: tuple[str, ...] = ()
    dims: tuple[str, ...] = ()
    points: np.ndarray | None = None
    cells: np.ndarray | None = None
    cell_types: np.ndarray | None = None

    def spans(self, n: int) -> list[tuple[str, str, slice]]:
        """The name, the unit and the coordinates of each field; one nameless if none is known."""
        names, sizes = zip(*(self.fields or [("", n)]), strict=True)
        ends, units = np.cumsum(sizes).tolist(), self.units or [""] * len(names)
        spans = (slice(end - size, end) for size, end in zip(sizes, ends, strict=True))
        return list(zip(names, units, spans, strict=True))

    def placed(self, positions: ArrayLike | None, n: int) -> "Domain":
        """The same, with other positions if any are given."""
        if positions is None:
            return self
        at = as_positions(positions, n)
        return replace(self, positions=at, axes=tuple("xyz"[: at.shape[1]]), axis_units=())

    def field_of(self, coordinate: int) -> str:
        return next((name for name, _, span in self.spans(0) if coordinate < span.stop), "")

    def describe(self, coordinate: int) -> str:
        """Like "u at x = 0.31, y = 0.02" or "t2m at 10 N, 15 E"; empty if nothing is known."""
        if self.positions is None:
            return self.field_of(coordinate)
        units, places = self.axis_units or [""] * len(self.axes), []
        for axis, unit, value in zip(self.axes, units, self.positions[coordinate], strict=True):
            sides = _COMPASS.get(axis.lower())
            plain = f"{axis} = {value:.4g} {unit}".strip()
            places.append(f"{abs(value):.4g} {sides[int(value < 0)]}" if sides else plain)
        return f"{self.field_of(coordinate)} at {', '.join(places)}".strip()


def as_positions(positions: ArrayLike, n: int) -> np.ndarray:
    """(n, axes) from an array that is either way round, on the grid, or for one of equal fields."""
    at = np.atleast_2d(np.asarray(positions, float))
    at = at.reshape(-1, at.shape[-1])
    at = at.T if len(at) != n and len(at) < at.shape[1] else at
    if n % len(at) or at.shape[1] > 3 or not np.isfinite(at).all():
        raise ValueError(
            f"positions needs up to 3 finite numbers for each of {n} coordinates, but has shape "
            f"{np.shape(positions)}."
        )
    return np.tile(at, (n // len(at), 1))


def locate(
    sensors: Any,
    option: str,
    names: Sequence[str] | None,
    positions: np.ndarray | None,
    axes: Sequence[str] = (),
) -> Any:
    """Coordinates from their numbers, their names in any letter case, or (d, axes) positions.

    A position stands for every field at the nearest point.
    """
    if sensors is None or isinstance(sensors, range | set | frozenset) or not np.size(sensors):
        return sensors
    given = np.asarray(sensors)
    if given.dtype.kind in "US":
        return [_named(item, option, names or ()) for item in sensors]
    if positions is None or (given.dtype.kind != "f" and given.ndim < 2):
        return sensors
    if given.size % positions.shape[1]:
        raise ValueError(f"{option} needs {positions.shape[1]} numbers for each position.")
    found: list[int] = []
    for point in given.reshape(-1, positions.shape[1]):
        distances = np.linalg.norm(offsets(positions, point, axes), axis=1)
        nearest = positions[distances.argmin()]
        others = np.linalg.norm(offsets(positions, nearest, axes), axis=1)
        # Between coordinates, the nearest is no farther off than its own neighbours are.
        if not distances.min() <= np.unique(others)[: 2 * len(point) + 1].max():
            raise ValueError(
                f"{option} lists the position {point.tolist()}, but the nearest coordinate is at "
                f"{nearest.tolist()}. Check its units and the order of its axes."
            )
        found += np.flatnonzero(others == 0).tolist()
    return found


def _named(item: int | str, option: str, names: Sequence[str]) -> int:
    if not isinstance(item, str):
        return item
    exact = [j for j, name in enumerate(names) if name == item]
    matches = exact or [j for j, name in enumerate(names) if name.casefold() == item.casefold()]
    if len(matches) != 1:
        raise ValueError(
            f"{option} lists {item!r}, but {len(matches)} coordinates have that name. Give its "
            "number, or pass `names`."
        )
    return matches[0]
