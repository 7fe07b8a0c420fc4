"""`jaxdeim select`."""

import argparse
import json

from jaxdeim import plot
from jaxdeim.cli import results
from jaxdeim.cli.destinations import check_results
from jaxdeim.cli.options import fit_options, naming_the_input, read_input
from jaxdeim.io.writing import atomically
from jaxdeim.sensing.fitting.curve import curve_of
from jaxdeim.sensing.fitting.fit import five_steps
from jaxdeim.sensing.fitting.problem import check_budget, check_problem
from jaxdeim.sensing.model.report import aligned
from jaxdeim.storage.models import save


def run(args: argparse.Namespace) -> None:
    """Read, fit, write and print."""
    check_results(args, args.plot)
    data = read_input(args)
    options = fit_options(args, data)
    with naming_the_input(data):
        check_budget(
            args.sensors,
            options["sensors"],
            options | {"max_amplification": args.max_amplification},
        )
        problem = check_problem(data, **options)
        model = five_steps(problem, args.sensors, args.max_amplification)
    if args.out is not None:
        save(model, args.out)
    if args.csv is not None:
        results.write_sensors(args.csv, model, data)
    verdict, *checks = str(model.report).splitlines()
    lines = (
        verdict,
        results.sensor_lines(model, data),
        aligned([("dimension", model.dim)]),
        *checks,
    )
    print(
        json.dumps(results.summary(model, data))
        if args.json
        else "\n".join([*lines, "", *data.notes]),
        flush=True,
    )
    if args.plot is not None:
        curve = (
            curve_of(problem, None, model)
            if model.report.n_heldout and problem.sensors is None
            else None
        )
        with atomically(args.plot) as draft:
            plot.summary(model, data, curve=curve).savefig(draft, dpi=100)
