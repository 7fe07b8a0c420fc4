"""`jaxdeim inspect`."""

import argparse
import dataclasses
import json
import math
from pathlib import Path

import numpy as np

from jaxdeim.cli.options import read_input
from jaxdeim.cli.results import sensor_lines, summary
from jaxdeim.data.snapshots import Snapshots
from jaxdeim.sensing.model.model import Model
from jaxdeim.sensing.model.report import aligned
from jaxdeim.sensing.model.tracker import Tracker
from jaxdeim.storage.archive import ROM_FORMAT, read_header
from jaxdeim.storage.models import read_model


def run(args: argparse.Namespace) -> None:
    """Show how a file of snapshots is understood, or what a saved model holds."""
    path = Path(args.file).expanduser()
    header = read_header(path) if path.is_file() else None
    if header is not None and header["format"] == ROM_FORMAT:
        report = header["report"]
        print(json.dumps(report) if args.json else aligned(report.items()))
    elif header is not None:
        _show_model(read_model(path)[0], args.json)
    else:
        _show_snapshots(args)


def _show_model(saved: Model | Tracker, as_json: bool) -> None:
    model = saved.model if isinstance(saved, Tracker) else saved
    # An empty set of snapshots carries the labels, as the file that was fitted did.
    about = model.description
    labels = Snapshots(np.empty((0, *model.shape)), about.names, domain=about.domain)
    if as_json:
        tracked = dataclasses.asdict(saved.report) if isinstance(saved, Tracker) else {}
        found = summary(model, labels) | {"shape": list(model.shape)} | tracked
        print(json.dumps(found | {"verdict": saved.report.verdict}))
        return
    print(sensor_lines(model, labels), aligned([("shape", model.shape)]), sep="\n")
    print(aligned([("dimension", model.dim)]), saved.report, sep="\n")


def _show_snapshots(args: argparse.Namespace) -> None:
    data = read_input(args)
    domain, times, runs = data.domain, data.times, data.trajectories
    ranges = (
        []
        if data.positions is None
        else np.c_[data.positions.min(0), data.positions.max(0)].tolist()
    )
    found = {
        "snapshots": data.gridded.shape[0],
        "shape": list(data.grid_shape),
        "coordinates": math.prod(data.grid_shape),
        "type": data.gridded.dtype.name,
        "runs": None if runs is None else len(np.unique(runs)),
        "times": None if times is None else [str(times[0]), str(times[-1])],
        "fields": dict(domain.fields) or None,
        "names": data.names,
        "positions": dict(zip(domain.axes, ranges, strict=True)) or None,
        "units": data.units or None,
        "cells": None if domain.cell_types is None else len(domain.cell_types),
    }
    if args.json:
        print(json.dumps(found | {"notes": data.notes}))
        return
    names = [repr(name) for name in data.names or ()]
    found |= {
        "shape": data.grid_shape,
        "times": times is not None and f"{times[0]} to {times[-1]}",
        "fields": ", ".join(f"{name} ({size})" for name, size in domain.fields),
        "names": ", ".join(names if len(names) <= 8 else [*names[:6], "...", names[-1]]),
        "positions": ", ".join(
            f"{k} from {a:.4g} to {b:.4g}" for k, (a, b) in zip(domain.axes, ranges, strict=True)
        ),
        "units": ", ".join(f"{name} in {unit}" for name, unit in data.units.items()),
    }
    print(aligned((key, value) for key, value in found.items() if value), "", *data.notes, sep="\n")
