"""The picture that answers "does it work?"."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxdeim.core.extras import require
from jaxdeim.core.sharding import to_host
from jaxdeim.data.snapshots import Data
from jaxdeim.plot.charts import as_states, error_curve, magnitudes, sensor_labels
from jaxdeim.plot.fields import LITERAL, Canvas, canvases
from jaxdeim.sensing.model.model import Model
from jaxdeim.sensing.model.report import ErrorCurve

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_FIELDS = 8
_WIDE = 2.5  # From this aspect ratio on, the panels lie one above the other.


def summary(
    model: Model,
    snapshots: Data,
    *,
    curve: ErrorCurve | None = None,
    positions: ArrayLike | None = None,
) -> "Figure":
    """A held-out state, its reconstruction and their difference, for each field.

    Args:
        model: from `fit`.
        snapshots: those that it was fitted to. The state is then the held-out one of median error,
            rebuilt without itself or its run. Of other snapshots, the middle one is shown.
        curve: from `jaxdeim.error_curve`, to be drawn beside them.
        positions: (n, axes) of the coordinates, if the model has none.

    Returns:
        A matplotlib figure. It shows the first eight fields that are not zero.

    Raises:
        ValueError: if the snapshots or the positions do not fit the model.

    Examples:
        >>> jd.plot.summary(model, snapshots).savefig("summary.png")
    """
    states, example = as_states(model, snapshots), model.description.example
    row = example.row if example and example.row < states.shape[0] else states.shape[0] // 2
    truth = np.ma.filled(np.asanyarray(states[row : row + 1,]) * 1.0, np.nan).ravel()
    seen = np.asarray(model.description.scaled(truth[model.sensors], True)[0])[0]
    # The readings show whether these are the snapshots that the stored example came from.
    if example and np.all(np.isclose(seen, example.readings, 1e-4, 1e-5) | np.isnan(seen)):
        scaled = example.coordinates @ to_host(model.modes)
        flat = to_host(model.mean) + to_host(model.scale) * scaled
        rebuilt = flat[::2] + 1j * flat[1::2] if model.description.is_complex else flat
        which = "Held-out snapshot"
    else:
        missing = "skip" if np.isnan(seen).any() else "raise"
        rebuilt = np.ravel(model.reconstruct(truth[model.sensors], missing=missing))
        which = "Snapshot"
    truth = truth if model.description.is_complex else truth.real
    panels = {
        f"{which} {row}": truth,
        f"Rebuilt from {len(model.sensors)} sensors": rebuilt,
        "Difference": rebuilt - truth,
    }
    panels = {title: magnitudes(values) for title, values in panels.items()}

    fields = canvases(model.domain.placed(positions, truth.size), model.shape)
    fields = ([x for x in fields if np.nan_to_num(truth[x.span]).any()] or fields)[:_MOST_FIELDS]
    wide = fields[0].aspect > _WIDE
    height = 3 * (7.5 / fields[0].aspect + 0.7) if wide else 3 / fields[0].aspect + 1.1
    widths = [9.5 if wide else 12, 3.8][: 1 + (curve is not None)]
    size = sum(widths), height * len(fields) + 0.5
    figure = require("matplotlib.figure", "plot", "Plotting").Figure(size, layout="constrained")
    figure.suptitle(model.report.verdict, fontsize=10, wrap=True, **LITERAL)
    sides = figure.subfigures(1, len(widths), width_ratios=widths, squeeze=False)[0]
    axes = sides[0].subplots(*((3 * len(fields), 1) if wide else (len(fields), 3))).reshape(-1, 3)
    for canvas, three in zip(fields, axes, strict=True):
        _compare(model, canvas, list(three), panels)
    if curve is not None:
        ax = error_curve(curve, ax=sides[1].subplots())
        ax.set_box_aspect(0.8)
    return figure


def _compare(
    model: Model, canvas: Canvas, axes: list["Axes"], panels: dict[str, np.ndarray]
) -> None:
    truth, _, difference = (np.ma.masked_invalid(x[canvas.span]) for x in panels.values())
    same, reach = {"vmin": truth.min(), "vmax": truth.max()}, abs(difference).max() or 1
    colours = same, same, {"vmin": -reach, "vmax": reach, "cmap": "RdBu_r"}
    for i, (ax, (title, values)) in enumerate(zip(axes, panels.items(), strict=True)):
        if (drawn := canvas.draw(ax, values, **colours[i])) is not None:
            bar = ax.figure.colorbar(drawn, cax=ax.inset_axes((1.02, 0, 0.05 / canvas.aspect, 1)))
            bar.set_label(canvas.title, **LITERAL)
        canvas.mark(ax, model.sensors, values, sensor_labels(model) * (i == 1))
        ax.set_title(f"{title} (projected)" if canvas.is_projected else title, fontsize=10)
    axes[1].set_ylim(axes[0].get_ylim())
