"""Pictures of a model. Each function draws on `ax`, or on a new figure, and returns the axes."""

from typing import Any

import numpy as np

from jaxdeim.core.columns import Columns
from jaxdeim.core.extras import require
from jaxdeim.core.sharding import to_host
from jaxdeim.core.streaming import memory_budget, on_disk
from jaxdeim.model.model import Model
from jaxdeim.model.report import ErrorCurve

__all__ = ["amplification", "error_curve", "readings", "sensors", "summary"]

_MARK = {"color": "crimson", "edgecolors": "white", "s": 60, "zorder": 3}
_BACKING = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
_TAG = {"color": "crimson", "ha": "center", "bbox": _BACKING}
_LITERAL = {"parse_math": False, "usetex": False}  # names from files are never markup
_MOST_POINTS = 5000


def sensors(model: Model, *, state: Any = None, positions: Any = None, ax: Any = None) -> Any:
    """The sensors on a state; by default, on each coordinate's standard deviation.

    A flat state is a line and a grid an image, with further axes laid out one above the other.
    With (n,) or (n, 2) `positions`, the coordinates are drawn there.
    """
    ax, n = _axes(ax), int(np.prod(model.shape))
    if state is None:
        variance = to_host(model.uncertainty.variance) * to_host(model.scale).astype(float) ** 2
        field = np.sqrt((variance + 0 * to_host(model.mean)).reshape(n, -1).sum(1))
    elif np.size(state) == n:
        values = np.abs(state) if np.iscomplexobj(state) else state
        field = np.ma.filled(np.ma.ravel(values) * 1.0, np.nan)
    else:
        raise ValueError(
            f"state must have the model's shape, {model.shape}, but has {np.shape(state)}."
        )
    what, chosen = "standard deviation" if state is None else "state", model.sensors
    grid = [length for length in model.shape if length > 1]
    if positions is None and len(grid) > 1:
        drawn = ax.imshow(
            field.reshape(-1, grid[-1]), origin="lower", aspect="auto", interpolation="nearest"
        )
        y, x = np.divmod(chosen, grid[-1])
    else:
        at = np.arange(n)[:, None] if positions is None else as_positions(positions, n)
        if at.shape[1] == 1:
            order, drawn = np.argsort(at[:, 0]), None
            ax.plot(at[order, 0], field[order], color="0.3", marker="." if n < 50 else None)
            ax.set(xlabel="coordinate" if positions is None else "position", ylabel=what)
            x, y = at[chosen, 0], field[chosen]
        else:
            drawn, (x, y) = ax.scatter(at[:, 0], at[:, 1], c=field, s=12), at[chosen, :2].T
    if drawn is not None:
        ax.figure.colorbar(drawn, ax=ax, label=what)
    ax.scatter(x, y, **_MARK)
    labels = _labels(model)
    for rank, i in enumerate(np.argsort(x)):  # neighbours alternate, so as not to overlap
        offset = 0, -16 if rank % 2 else 9
        ax.annotate(labels[i], (x[i], y[i]), offset, textcoords="offset points", **_TAG, **_LITERAL)
    ax.set_title("Sensors")
    return ax


def readings(model: Model, snapshots: Any, *, ax: Any = None) -> Any:
    """The snapshots in the first two sensors' coordinates, coloured by their order."""
    ax, array = _axes(ax), getattr(snapshots, "gridded", snapshots)
    columns = Columns(array if on_disk(array) else np.asanyarray(array), memory_budget(None))
    if columns.shape[1] != np.prod(model.shape):
        raise ValueError(
            f"snapshots has states of shape {array.shape[1:]}, but the model's is {model.shape}."
        )
    rows = np.arange(columns.shape[0])[:: -(-columns.shape[0] // _MOST_POINTS)]
    seen = columns.take(model.sensors[:2], rows).real
    labels = [f"sensor {label}" for label in _labels(model)[:2]]
    x, y = seen.T if len(labels) == 2 else (rows, seen[:, 0])
    ax.figure.colorbar(ax.scatter(x, y, c=rows, s=6), ax=ax, label="snapshot")
    ax.set_xlabel(labels[0] if len(labels) == 2 else "snapshot", **_LITERAL)
    ax.set_ylabel(labels[-1], **_LITERAL)
    ax.set_title("Readings" if model.report.embedded else "Readings (not embedded)")
    return ax


def amplification(model: Model, *, ax: Any = None) -> Any:
    """The share of the patches that stay within each amplification."""
    ax, values = _axes(ax), np.sort(model.report.amplification)
    finite = np.isfinite(values)
    ax.step(values[finite], (np.arange(len(values))[finite] + 1) / len(values), where="post")
    singular = "" if finite.all() else f" ({np.count_nonzero(~finite)} patches singular)"
    ax.set(xlabel="amplification of noise", ylabel="share of patches within it", ylim=(0, 1.02))
    ax.set_title("Amplification" + singular)
    if finite.any() and values[finite][-1] > 10 * values[0]:
        ax.set_xscale("log")
        ax.tick_params("x", which="minor", labelbottom=False)
    return ax


def error_curve(curve: ErrorCurve, *, ax: Any = None) -> Any:
    """The held-out error against the number of sensors, from `jaxdeim.error_curve`."""
    ax = _axes(ax)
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


def summary(
    model: Model, snapshots: Any, *, curve: ErrorCurve | None = None, positions: Any = None
) -> Any:
    """A figure with all of the above; the error curve only if it is given."""
    figure = require("matplotlib.figure", "plot", "Plotting").Figure((10, 7), layout="constrained")
    axes = figure.subplot_mosaic("ab;cd" if curve is not None else "aa;bc")
    sensors(model, positions=positions, ax=axes["a"])
    readings(model, snapshots, ax=axes["b"])
    amplification(model, ax=axes["c"])
    if curve is not None:
        error_curve(curve, ax=axes["d"])
    return figure


def as_positions(positions: Any, n: int) -> np.ndarray:
    """(n, axes) from an array that is either way round."""
    at = np.atleast_2d(np.asarray(positions, float))
    at = at if len(at) == n else at.T
    if at.ndim != 2 or len(at) != n or at.shape[1] > 3:
        raise ValueError(
            f"positions needs up to 3 numbers for each of {n} coordinates, but has shape "
            f"{np.shape(positions)}."
        )
    return at


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot", "Plotting").subplots(layout="constrained")[1]


def _labels(model: Model) -> list[str]:
    places = (", ".join(map(str, at)) for at in model.positions)
    return [name[:30] for name in model.sensor_names or places]
