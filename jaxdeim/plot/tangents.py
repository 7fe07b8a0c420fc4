"""Tangent patches on their snapshots, as in the paper's figures."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxdeim.core.blocks import padded
from jaxdeim.core.checks import as_count, as_indices
from jaxdeim.core.extras import require
from jaxdeim.core.spanned import Spanned
from jaxdeim.core.types import Record
from jaxdeim.linalg.sampling import evenly, evenly_spread
from jaxdeim.tangents import Patches

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 5000
_CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])


def patches(
    patches: Patches,
    *,
    color: ArrayLike | None = None,
    label: str | None = None,
    coordinates: ArrayLike | None = None,
    n_patches: int = 40,
    ax: "Axes | None" = None,
) -> "Axes":
    """The centers as dots, and some evenly spread patches as lines or squares on them.

    Args:
        patches: from any estimator. Of each, the first two directions are drawn.
        color: (K,) a number for each, such as an eigenfunction. By default, their errors.
        label: of the colour bar.
        coordinates: two or three to plot. By default all of up to three, or three POD coordinates.
        n_patches: how many are drawn.
        ax: where to draw. For three coordinates it needs `projection="3d"`.

    Returns:
        The axes.

    Raises:
        ValueError: if the patches are complex, or the other arguments do not fit them.

    Examples:
        >>> jd.plot.patches(jd.tangents.from_grid(snapshots), color=centres[:, 0]).get_xlabel()
        'POD 0'
    """
    require("matplotlib", "plot", "Plotting")
    from matplotlib.figure import Figure

    K = len(patches.valid)
    if color is None and patches.errors is not None:
        color, label = patches.errors, label or "estimated error (degrees)"
    if color is not None and np.shape(color) != (K,):
        raise ValueError(
            f"color needs a number for each of the {K} patches, not {np.shape(color)}."
        )
    shown = evenly(np.arange(K), min(K, _MOST_POINTS))
    centers = np.asarray(patches.centers[shown])
    axes, names = _view(centers, coordinates)
    points = centers @ axes.T

    projection = "3d" if len(axes) == 3 else None
    ax = ax or Figure((6, 4.5), layout="constrained").add_subplot(projection=projection)
    if (ax.name == "3d") != (len(axes) == 3):
        raise ValueError(
            'Three coordinates need axes with projection="3d", and two need flat ones.'
        )
    values = None if color is None else np.asarray(color)[shown]
    style: Record = {"c": values, "s": 5, "linewidths": 0}
    dots = ax.scatter(*points.T, **style)
    if values is not None:
        ax.figure.colorbar(dots, ax=ax, shrink=0.7, pad=0.12).set_label(
            label or "", parse_math=False
        )

    valid = np.flatnonzero(np.asarray(patches.valid)[shown])
    if len(valid):
        count = as_count(n_patches, "n_patches")
        sample = evenly_spread((points - points.mean(0)).astype(np.float32), count, among=valid)
        radii = sample.radii[np.isfinite(sample.radii)]
        size = 0.35 * radii.min(initial=np.ptp(points, axis=0).max() / 4)
        slopes = _slopes(patches, shown[sample.picks], axes)
        for centre, rows in zip(points[sample.picks], size * slopes, strict=True):
            outline = centre + _CORNERS[[0, 1, 2, 3, 0], : len(rows)] @ rows
            ax.plot(*outline.T, color="crimson", linewidth=1, zorder=5)
    ax.set(**{f"{axis}label": name for axis, name in zip("xyz", names, strict=False)})
    ax.set_aspect("equal")
    ax.locator_params(nbins=4)
    return ax


def _view(centers: np.ndarray, coordinates: ArrayLike | None) -> tuple[np.ndarray, list[str]]:
    """The (2 or 3, n) directions that are plotted, and their names."""
    n = centers.shape[1]
    if np.iscomplexobj(centers) or n < 2:
        raise ValueError("Only real patches in two or more coordinates can be drawn.")
    if coordinates is None and n > 3:
        sample = evenly(centers, min(len(centers), 256)) - centers.mean(0)
        modes = np.linalg.svd(padded(sample, max(len(sample), 3)), full_matrices=False)[2]
        return modes[:3], [f"POD {i}" for i in range(3)]
    chosen = as_indices(np.arange(n) if coordinates is None else coordinates, "coordinates", n)
    if len(chosen) not in (2, 3):
        raise ValueError(f"coordinates must list two or three, but lists {len(chosen)}.")
    return 1.0 * (chosen[:, None] == np.arange(n)), [f"coordinate {j}" for j in chosen]


def _slopes(patches: Patches, picks: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """(picks, 1 or 2, axes) the first rows of some bases, as they are seen."""
    if isinstance(patches.bases, Spanned):
        coefficients, modes = patches.bases.coefficients, patches.bases.modes
        return np.asarray(coefficients[picks, :2]) @ (np.asarray(modes) @ axes.T)
    return np.asarray(patches.bases[picks, :2]) @ axes.T
