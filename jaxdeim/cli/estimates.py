"""What `reconstruct`, `smooth` and `forecast` share: their files, and the picture of a band."""

import argparse
from collections.abc import Sequence

import numpy as np

from jaxdeim import plot
from jaxdeim.cli.destinations import PICTURES, check_outputs, check_suffix
from jaxdeim.core.checks import as_indices
from jaxdeim.core.extras import require
from jaxdeim.core.status import warn
from jaxdeim.core.types import Array
from jaxdeim.data.domain import locate
from jaxdeim.io.readings import Readings, read_readings
from jaxdeim.io.states import STATE_SUFFIXES, write_states
from jaxdeim.io.writing import atomically
from jaxdeim.plot.fields import LITERAL
from jaxdeim.sensing.model.model import Model
from jaxdeim.sensing.model.tracker import Tracker
from jaxdeim.storage.models import load


def read_inputs(args: argparse.Namespace) -> tuple[Model | Tracker, Model, Readings]:
    """Check the outputs, and read what was saved, its model for one reading, and the readings."""
    check_outputs([args.out, args.std, args.plot], [args.model, args.readings])
    for path in (args.out, args.std):
        check_suffix(path, STATE_SUFFIXES)
    check_suffix(args.plot, PICTURES)
    if args.plot is not None:
        require("matplotlib", "plot", "--plot")
    loaded = load(args.model)
    model = loaded.model if isinstance(loaded, Tracker) else loaded
    if args.command != "reconstruct" and not isinstance(loaded, Tracker):
        raise ValueError(
            f"{args.model.name} holds a model for one reading at a time, which cannot "
            f"{args.command}. Make a tracker with `jaxdeim track`."
        )
    _coordinate(args, model)
    layout = {"time_column": args.time_column, "header_rows": args.header_rows}
    readings = read_readings(args.readings, model.description, args.var, args.transpose, **layout)
    if isinstance(loaded, Tracker) and readings.times is not None and clock(readings) is None:
        warn(
            "The readings' times could not be read, so the rows are taken as they come, one "
            "interval apart. Write dates like 2024-03-01 12:00."
        )
    return loaded, model, readings


def clock(readings: Readings) -> np.ndarray | None:
    """The readings' times, unless they are only text."""
    return None if readings.times is None or readings.times.dtype.kind == "U" else readings.times


def write_outputs(
    args: argparse.Namespace, model: Model, mean: Array, std: Array, times: np.ndarray | None
) -> None:
    for path, states in ((args.out, mean), (args.std, std)):
        if path is not None:
            write_states(path, np.asarray(states), model.description, times)
            print(f"Wrote {len(states)} states of shape {model.shape} to {path}.")


def draw(
    args: argparse.Namespace, model: Model, *parts: tuple[str, Sequence[Array], np.ndarray | None]
) -> None:
    """Write the picture of some estimates, each given with a label before and its times after."""
    j, ax = _coordinate(args, model), None
    for label, estimate, times in parts:
        order = np.argsort(times) if times is not None else slice(None)
        mean, std = (np.asarray(x)[order] for x in estimate)
        ax = plot.band(
            (mean, std), j, times=None if times is None else times[order], label=label, ax=ax
        )
    assert ax is not None
    ax.set_ylabel(f"coordinate {model.description.label(j)}", **LITERAL)
    with atomically(args.plot) as draft:
        ax.figure.savefig(draft, dpi=100)  # type: ignore[union-attr]


def _coordinate(args: argparse.Namespace, model: Model) -> int:
    """The one that was asked for, or else the one that varies most and is no sensor."""
    n = int(np.prod(model.shape))
    if args.coordinate is not None:
        given = int(args.coordinate) if args.coordinate.isdecimal() else args.coordinate
        found = locate([given], "--coordinate", model.description.names, None)
        return int(as_indices(found, "--coordinate", n)[0])
    variances = np.asarray(model.uncertainty.variance).reshape(n, -1).sum(1)
    return int(np.where(np.isin(np.arange(n), model.sensors), 0, variances).argmax())
