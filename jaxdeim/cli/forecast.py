"""`jaxdeim forecast`."""

import argparse
from typing import cast

import numpy as np

from jaxdeim.cli.estimates import clock, draw, read_inputs, write_outputs
from jaxdeim.sensing.model.clock import times_ahead
from jaxdeim.sensing.model.tracker import Tracker


def run(args: argparse.Namespace) -> None:
    """Predict the states after the latest reading."""
    loaded, model, readings = read_inputs(args)
    tracker, values, times = cast(Tracker, loaded), readings.values, clock(readings)
    estimate, report = tracker.forecast(values, args.steps, times=times), tracker.report
    ahead = None if times is None else times_ahead(times, args.steps, report.interval, report.dated)
    write_outputs(args, model, estimate.mean, estimate.std, ahead)
    if args.plot is not None:
        past = tracker.reconstruct(values, times=times), tracker.std(values, times=times)
        if ahead is None:
            times, ahead = np.split(np.arange(len(values) + args.steps), [len(values)])
        draw(args, model, ("estimate", past, times), ("forecast", estimate, ahead))
    print(*readings.notes, sep="\n", end="\n" * bool(readings.notes))
