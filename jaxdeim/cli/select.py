"""`jaxdeim select`."""

import argparse
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from jaxdeim import plot
from jaxdeim.cli.destinations import check_outputs, check_suffix
from jaxdeim.cli.options import expand, fit_options
from jaxdeim.core.checks import as_count
from jaxdeim.core.extras import require
from jaxdeim.fitting.front import curve_of, finish
from jaxdeim.fitting.manifold import prepare
from jaxdeim.io.models import read_header, save
from jaxdeim.io.snapshots import Snapshots, read_array, read_snapshots
from jaxdeim.io.writing import atomically
from jaxdeim.model.model import Model


def run(args: argparse.Namespace) -> None:
    """Read, fit, write and print."""
    check_outputs([args.out, args.plot], [Path(args.file), args.positions])
    check_suffix(args.plot, (".png", ".pdf", ".svg", ".jpg"))
    occupied = args.out is not None and args.out.exists() and args.out.stat().st_size
    if occupied and read_header(args.out) is None:
        raise ValueError(
            f"{args.out} exists and is not a jaxdeim model, so it is left alone. Choose another "
            "name."
        )
    if args.plot is not None:
        require("matplotlib", "plot", "--plot")
    data = read_snapshots(
        args.file,
        var=args.var or None,
        transpose=args.transpose,
        drop_columns=expand(args.drop_columns),
        stream=True,
    )
    positions = None
    if args.positions is not None:
        positions = plot.as_positions(read_array(args.positions).values, math.prod(data.grid_shape))
    options = fit_options(args, data)
    try:
        if args.sensors is not None:
            as_count(args.sensors, "--sensors")
        manifold = prepare(data, **options)
        model = finish(manifold, args.sensors, limit=args.max_amplification)
    except ValueError as error:
        raise ValueError(f"{error} ({data.notes[0]})") from None
    if args.out is not None:
        save(model, args.out)
    numbers = (model.sensors if data.numbers is None else data.numbers[model.sensors]).tolist()
    text = json.dumps(_summary(model, data, numbers)) if args.json else _text(model, data, numbers)
    print(text, flush=True)
    if args.plot is not None:
        curve = curve_of(manifold, None, model) if model.report.n_heldout else None
        with atomically(args.plot) as draft:
            plot.summary(model, data, curve=curve, positions=positions).savefig(draft, dpi=100)


def _text(model: Model, data: Snapshots, numbers: list[int]) -> str:
    labels = list(map(str, numbers))
    if len(model.shape) > 1:
        labels = [
            f"{label} at {tuple(at)}"
            for label, at in zip(labels, model.positions.tolist(), strict=True)
        ]
    if data.names is not None:
        names = ("".join(filter(str.isprintable, name)) for name in model.sensor_names or ())
        labels = [f"{label} ({name})" for label, name in zip(labels, names, strict=True)]
    if data.fields:
        fields = np.searchsorted(
            np.cumsum([size for _, size in data.fields]), model.sensors, side="right"
        )
        labels = [
            f"{label} in {data.fields[f][0]}" for label, f in zip(labels, fields, strict=True)
        ]
    verdict, *checks = str(model.report).splitlines()
    found = f"{'sensors:':<17}{', '.join(labels)}", f"{'dimension:':<17}{model.dim}"
    return "\n".join([verdict, *found, *checks, "", *data.notes])


def _summary(model: Model, data: Snapshots, numbers: list[int]) -> dict[str, Any]:
    def number(value: Any) -> float | None:  # JSON has no NaN or infinity
        return float(value) if np.isfinite(value) else None

    report, ordered = model.report, np.sort(model.report.amplification)
    return {
        "sensors": numbers,
        "names": None if data.names is None else model.sensor_names,
        "positions": model.positions.tolist() if len(model.shape) > 1 else None,
        "dim": model.dim,
        "verdict": report.verdict,
        "immersed": report.immersed,
        "embedded": report.embedded,
        "amplification": {
            "median": number(ordered[len(ordered) // 2]),
            "worst": number(ordered[-1]),
        },
        "heldout_error": number(report.heldout_error),
        "unseen_error": number(report.unseen_error),
        "linear_error": number(report.linear_error),
        "shape": list(data.gridded.shape),
        "notes": [*data.notes, *report.notes],
    }
