"""Single panels. Each function draws on `ax`, or on a new figure, and returns the axes."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxdeim.core.columns import Columns
from jaxdeim.core.extras import require
from jaxdeim.core.sharding import to_host
from jaxdeim.core.streaming import Sliceable, memory_budget, on_disk
from jaxdeim.data.snapshots import Data, as_snapshots
from jaxdeim.plot.fields import LITERAL, canvases
from jaxdeim.sensing.model.model import Model
from jaxdeim.sensing.model.report import ErrorCurve

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 5000


def sensors(
    model: Model,
    *,
    state: ArrayLike | None = None,
    positions: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The sensors on a state, as a line, an image or a mesh.

    Args:
        model: from `fit`.
        state: by default, each coordinate's standard deviation.
        positions: (n, axes) of the coordinates. By default, the model's, if it has one field.
        ax: where to draw.

    Returns:
        The axes.

    Raises:
        ValueError: if the state or the positions do not fit the model.

    Examples:
        >>> jd.plot.sensors(model, state=snapshots[40]).get_title()
        'Sensors'
    """
    ax, n = axes_or_new(ax), math.prod(model.shape)
    if state is None:
        variance = to_host(model.uncertainty.variance) * to_host(model.scale).astype(float) ** 2
        field = np.sqrt((variance + 0 * to_host(model.mean)).reshape(n, -1).sum(1))
    elif np.size(state) == n:
        field = magnitudes(np.ma.filled(np.ma.ravel(state) * 1.0, np.nan))
    else:
        raise ValueError(
            f"state must have the model's shape, {model.shape}, but has {np.shape(state)}."
        )
    whole = replace(
        model.domain, fields=(("standard deviation" if state is None else "state", n),), units=()
    )
    whole = replace(whole, positions=None) if len(model.domain.fields) > 1 else whole
    canvas = canvases(whole.placed(positions, n), model.shape)[0]
    if (drawn := canvas.draw(ax, field)) is not None:
        ax.figure.colorbar(drawn, ax=ax, label=canvas.title)
    canvas.mark(ax, model.sensors, field, sensor_labels(model))
    ax.set_title("Sensors")
    return ax


def readings(model: Model, snapshots: Data, *, ax: "Axes | None" = None) -> "Axes":
    """The snapshots in the first two sensors' coordinates, coloured by their order.

    Args:
        model: from `fit`.
        snapshots: as for `fit`.
        ax: where to draw.

    Returns:
        The axes.

    Raises:
        ValueError: if the snapshots do not fit the model.

    Examples:
        >>> jd.plot.readings(model, snapshots).get_title()
        'Readings'
    """
    ax, columns = axes_or_new(ax), Columns(as_states(model, snapshots), memory_budget(None))
    rows = np.arange(columns.shape[0])[:: -(-columns.shape[0] // _MOST_POINTS)]
    seen = columns.take(model.sensors[:2], rows).real
    labels = [f"sensor {label}" for label in sensor_labels(model)[:2]]
    x, y = seen.T if len(labels) == 2 else (rows, seen[:, 0])
    ax.figure.colorbar(ax.scatter(x, y, c=rows, s=6), ax=ax, label="snapshot")
    ax.set_xlabel(labels[0] if len(labels) == 2 else "snapshot", **LITERAL)
    ax.set_ylabel(labels[-1], **LITERAL)
    ax.set_title("Readings" if model.report.embedded else "Readings (not embedded)")
    return ax


def amplification(model: Model, *, ax: "Axes | None" = None) -> "Axes":
    """The share of the patches that stay within each amplification.

    Args:
        model: from `fit`.
        ax: where to draw.

    Returns:
        The axes.

    Examples:
        >>> jd.plot.amplification(model).get_title()
        'Amplification'
    """
    ax, values = axes_or_new(ax), np.sort(model.report.amplification)
    finite = np.isfinite(values)
    ax.step(values[finite], (np.arange(len(values))[finite] + 1) / len(values), where="post")
    singular = "" if finite.all() else f" ({np.count_nonzero(~finite)} patches singular)"
    ax.set(xlabel="amplification of noise", ylabel="share of patches within it", ylim=(0, 1.02))
    ax.set_title("Amplification" + singular)
    if finite.any() and values[finite][-1] > 10 * values[0]:
        ax.set_xscale("log")
        ax.tick_params("x", which="minor", labelbottom=False)
    return ax


def error_curve(curve: ErrorCurve, *, ax: "Axes | None" = None) -> "Axes":
    """The held-out error against the number of sensors, beside that of linear Q-DEIM.

    Args:
        curve: from `jaxdeim.error_curve`.
        ax: where to draw.

    Returns:
        The axes.

    Examples:
        >>> curve = jd.ErrorCurve([2, 3], [0.1, 0.01], [0.8, 0.6])
        >>> jd.plot.error_curve(curve).get_ylabel()
        'held-out error'
    """
    ax = axes_or_new(ax)
    ax.semilogy(curve.counts, curve.errors, "o-", color="crimson", label="jaxdeim")
    ax.semilogy(curve.counts, curve.linear_errors, "s--", color="0.4", label="linear Q-DEIM")
    ax.set(
        xlabel="sensors",
        ylabel="held-out error",
        xticks=curve.counts,
        title="Error against the count",
    )
    ax.legend()
    return ax


def as_states(model: Model, snapshots: Data) -> Sliceable:
    """The array of the snapshots, if they fit the model."""
    array = as_snapshots(snapshots).gridded
    array = array if on_disk(array) else np.asanyarray(array)
    if math.prod(array.shape[1:]) != math.prod(model.shape):
        raise ValueError(
            f"snapshots has states of shape {array.shape[1:]}, but the model's is {model.shape}."
        )
    return array


def magnitudes(values: np.ndarray) -> np.ndarray:
    """Real values as they are, and the modulus of complex ones."""
    return np.abs(values) if np.iscomplexobj(values) else values


def sensor_labels(model: Model) -> list[str]:
    return [name[:30] for name in model.sensor_names or map(str, model.sensors)]


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot", "Plotting").subplots(layout="constrained")[1]
