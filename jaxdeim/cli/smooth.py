"""`jaxdeim smooth`."""

import argparse
from typing import cast

from jaxdeim.cli.estimates import clock, draw, read_inputs, write_outputs
from jaxdeim.sensing.model.tracker import Tracker


def run(args: argparse.Namespace) -> None:
    """Rebuild each state from all the readings, the later ones too."""
    tracker, model, readings = read_inputs(args)
    estimate = cast(Tracker, tracker).smooth(readings.values, times=clock(readings))
    write_outputs(args, model, estimate.mean, estimate.std, readings.times)
    if args.plot is not None:
        draw(args, model, ("smoothed", estimate, clock(readings)))
    print(*readings.notes, sep="\n", end="\n" * bool(readings.notes))
