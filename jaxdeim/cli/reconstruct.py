"""`jaxdeim reconstruct`."""

import argparse

import numpy as np

from jaxdeim.cli.destinations import check_outputs, check_suffix
from jaxdeim.io.models import load
from jaxdeim.io.readings import read_readings
from jaxdeim.io.states import STATE_SUFFIXES, write_states
from jaxdeim.model.tracker import Tracker


def run(args: argparse.Namespace) -> None:
    """Rebuild a state from each row of readings."""
    check_outputs([args.out, args.std], [args.model, args.readings])
    for path in (args.out, args.std):
        check_suffix(path, STATE_SUFFIXES)
    loaded = load(args.model)
    tracks = isinstance(loaded, Tracker)
    about = (loaded.model if isinstance(loaded, Tracker) else loaded).description
    readings, times, notes = read_readings(args.readings, about, args.var, args.transpose)
    # A row with no reading keeps its place. Only a tracker has anything to say about it.
    empty = np.isnan(readings).all(1) & (not tracks)
    if empty.all():
        raise ValueError(f"{args.readings.name} holds no readings of the sensors.")
    if empty.any():
        notes.append(
            f"{empty.sum()} rows have no readings, first row {empty.argmax()}. Their states are "
            "NaN."
        )
    readings[empty] = readings[empty.argmin()]
    options = {} if tracks else {"missing": args.missing}
    for path, function in ((args.out, loaded.reconstruct), (args.std, loaded.std)):
        if path is not None:
            states = np.array(function(readings, **options))
            states[empty] = np.nan
            write_states(path, states, about, times)
            print(f"Wrote {len(readings)} states of shape {about.shape} to {path}.")
    print(*notes, sep="\n", end="\n" * bool(notes))
