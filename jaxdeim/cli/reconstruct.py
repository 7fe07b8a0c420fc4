"""`jaxdeim reconstruct`."""

import argparse

import numpy as np

from jaxdeim.cli.estimates import clock, draw, read_inputs, write_outputs
from jaxdeim.sensing.model.tracker import Tracker


def run(args: argparse.Namespace) -> None:
    """Rebuild a state from each row of readings."""
    loaded, model, readings = read_inputs(args)
    values, times, notes = readings
    tracks = isinstance(loaded, Tracker)
    # A row with no reading keeps its place. Only a tracker has anything to say about it.
    empty = np.isnan(values).all(1) & (not tracks)
    if empty.all():
        raise ValueError(f"{args.readings.name} holds no readings of the sensors.")
    if empty.any():
        notes.append(
            f"{empty.sum()} rows have no readings, first row {empty.argmax()}. Their states are "
            "NaN."
        )
    values[empty] = values[empty.argmin()]
    options = {"times": clock(readings)} if tracks else {"missing": args.missing}
    mean = np.array(loaded.reconstruct(values, **options))
    std = np.array(loaded.std(values, **options)) if args.std or args.plot else mean
    mean[empty] = std[empty] = np.nan
    write_outputs(args, model, mean, std, times)
    if args.plot is not None:
        draw(args, model, ("estimate", (mean, std), clock(readings)))
    print(*notes, sep="\n", end="\n" * bool(notes))
