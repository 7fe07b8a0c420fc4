"""`jaxdeim inspect`."""

import argparse
import json
import math

import numpy as np

from jaxdeim.cli.options import read_input
from jaxdeim.cli.results import aligned


def run(args: argparse.Namespace) -> None:
    """Show how a file is understood, without fitting."""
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
    print(
        *(aligned(key, value) for key, value in found.items() if value), "", *data.notes, sep="\n"
    )
