"""`jaxdeim track`."""

import argparse
import dataclasses
import json

from jaxdeim.cli import results
from jaxdeim.cli.destinations import check_results
from jaxdeim.cli.options import fit_options, naming_the_input, read_input
from jaxdeim.sensing.tracking.track import track
from jaxdeim.storage.models import save


def run(args: argparse.Namespace) -> None:
    """As `select`, for sensors whose past is used too."""
    check_results(args, None)
    data = read_input(args)
    options = fit_options(args, data)
    with naming_the_input(data):
        tracker = track(
            data, n_sensors=args.sensors, max_amplification=args.max_amplification, **options
        )
    if args.out is not None:
        save(tracker, args.out)
    if args.csv is not None:
        results.write_sensors(args.csv, tracker.model, data)
    if args.json:
        found = results.summary(tracker.model, data)
        shared = {
            key: found[key]
            for key in ("sensors", "names", "fields", "sensor_positions", "axes", "units", "shape")
        }
        print(json.dumps(shared | dataclasses.asdict(tracker.report) | {"notes": data.notes}))
    else:
        print(tracker.report, results.sensor_lines(tracker.model, data), "", *data.notes, sep="\n")
