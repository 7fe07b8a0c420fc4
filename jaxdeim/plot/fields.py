"""One field, drawn on its line, grid or mesh."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxdeim.core.types import Record
from jaxdeim.data.domain import Domain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

LITERAL: dict = {"parse_math": False, "usetex": False}  # Names from files are never markup.
_MARK: dict = {"color": "crimson", "edgecolors": "white", "s": 50, "zorder": 3, "clip_on": False}
_BACKING = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
_FEW = 50  # Up to this many points are drawn one by one.
_MOST_LABELS = 12


class Canvas(NamedTuple):
    """Where a field's coordinates go on the page."""

    title: str
    span: slice  # of the state
    at: np.ndarray  # (points, 1 or 2)
    labels: list[str]  # of those axes
    grid: tuple[int, ...] | None = None  # if the points are a structured grid in the plane
    triangles: np.ndarray | None = None
    is_projected: bool = False  # whether a third axis was left out
    to_scale: bool = False

    @property
    def aspect(self) -> float:
        """Width over height."""
        return float(np.clip(np.divide(*np.ptp(self.at, axis=0)), 0.6, 5)) if self.to_scale else 1.5

    def draw(self, ax: "Axes", values: np.ndarray, **colours: Any) -> "ScalarMappable | None":
        """The field's part of a flat state. Returns what a colour bar would describe."""
        values = values[self.span]
        ax.set_xlabel(self.labels[0], **LITERAL)
        ax.set_ylabel([*self.labels, self.title][1], **LITERAL)
        if self.at.shape[1] == 1:
            order = np.argsort(self.at[:, 0], kind="stable")
            ax.plot(
                self.at[order, 0], values[order], color="0.2", marker="." * (len(order) <= _FEW)
            )
            return None
        x, y = self.at.T
        colours["rasterized"] = True
        if self.to_scale:
            ax.set_box_aspect(1 / self.aspect)
        if self.grid is not None:
            ax.set_facecolor("0.85")  # This shows through masked cells.
            return ax.pcolormesh(
                *(z.reshape(self.grid) for z in (x, y, values)),
                shading="gouraud" if len(x) > 1e5 else "nearest",
                **colours,
            )
        if self.triangles is not None:
            ax.margins(0)
            return ax.tripcolor(x, y, values, triangles=self.triangles, **colours)
        order = np.argsort(abs(values - np.nanmedian(values)))  # Extreme values are drawn last.
        size = np.clip(15000 / len(x), 2, 60)
        return ax.scatter(x[order], y[order], size, values[order], linewidths=0, **colours)

    def mark(self, ax: "Axes", sensors: np.ndarray, values: np.ndarray, names: list[str]) -> None:
        """Those sensors that read this field, with their names if there is room."""
        own = np.flatnonzero((sensors >= self.span.start) & (sensors < self.span.stop))
        x, y = np.c_[self.at, values[self.span]][sensors[own] - self.span.start, :2].T
        ax.scatter(x, y, **_MARK)
        across, up = ((z - z[:1]) / (np.ptp(z) or 1) if len(z) else z for z in (x, y))
        for i in range(len(x) if 0 < len(names) <= _MOST_LABELS else 0):
            # A label stands on the side that faces away from the nearest other sensor.
            nearest = np.argsort(np.hypot(across - across[i], up - up[i]))[:2][-1]
            offset = 0, -15 if (y[nearest], nearest) > (y[i], i) else 8
            style: Record = {
                "color": "crimson",
                "ha": "center",
                "bbox": _BACKING,
                "fontsize": 8,
            } | LITERAL
            ax.annotate(names[own[i]], (x[i], y[i]), offset, textcoords="offset points", **style)


def canvases(domain: Domain, shape: tuple[int, ...]) -> list[Canvas]:
    """One for each field of a state."""
    spans = domain.spans(math.prod(shape))
    return [
        _canvas(domain, shape, span, _with_unit(name or "state", unit))
        for name, unit, span in spans
    ]


def _with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit.replace('_', ' ')})" if unit else name


def _canvas(domain: Domain, shape: tuple[int, ...], span: slice, title: str) -> Canvas:
    """On the two longest axes of the positions or, without those, on the indices of the grid."""
    size = span.stop - span.start
    grid = next((shape[i:] for i in range(len(shape)) if math.prod(shape[i:]) == size), (size,))
    grid = tuple(length for length in grid if length > 1) or (1,)
    extents = [] if domain.positions is None else np.ptp(domain.positions[span], axis=0)
    axes = sorted(np.argsort(extents)[::-1][: min(np.count_nonzero(extents), 2)])
    if domain.positions is None or not axes or len(grid) > len(axes):
        if len(grid) == 1:
            return Canvas(title, span, np.arange(span.start, span.stop)[:, None], ["coordinate"])
        grid = size // grid[-1], grid[-1]  # Further axes are laid out one above the other.
        at = np.indices(grid).reshape(2, -1).T[:, ::-1]
        return Canvas(title, span, at, ["column", "row"], grid)
    if domain.axes[axes[0]].lower() in ("y", "lat", "latitude"):
        axes = axes[::-1]
    units = domain.axis_units or [""] * len(domain.axes)
    labels, triangles = [_with_unit(domain.axes[i], units[i]) for i in axes], None
    if domain.cells is not None and domain.points is not None and len(domain.points) == size:
        triangles = _triangles(domain.cells)
    at, planar = domain.positions[span][:, axes], len(grid) == 2
    is_projected = int(np.count_nonzero(extents)) > 2 and not planar and triangles is None
    return Canvas(
        title, span, at, labels, grid if planar else None, triangles, is_projected, len(axes) == 2
    )


def _triangles(cells: np.ndarray) -> np.ndarray | None:
    """Of a mesh that is all triangles or all quadrilaterals."""
    corners = int(cells[0])
    if (
        corners not in (3, 4)
        or len(cells) % (corners + 1)
        or (cells[:: corners + 1] != corners).any()
    ):
        return None
    nodes = cells.reshape(-1, corners + 1)[:, 1:]
    return nodes if corners == 3 else np.r_[nodes[:, :3], nodes[:, [0, 2, 3]]]
