"""`jaxdeim bench`: are the answers right on this device, and how long do they take?"""

import argparse
import json
import sys
import time
from pathlib import Path

from jaxdeim.bench import catalogue, machine, processes
from jaxdeim.cli.destinations import check_outputs, check_suffix
from jaxdeim.core.types import Record
from jaxdeim.io.writing import atomically

_SECONDS = 465  # for all the jobs, so that the command ends within eight minutes
_HEADER = (
    "jaxdeim {jaxdeim} with JAX {jax} in float32 on {platform} ({device}); the host is {host} with "
    "{cores} cores.\nA read is a compiled sum of the input. The peak is the device's, or on a CPU "
    "the process's.\n\n| job | input | first call, s | then, s | in reads | peak, GB | peer | its "
    "time over ours | error | limit | result |\n" + "| --- " * 11 + "|"
)


def run(args: argparse.Namespace) -> None:
    """Print a Markdown table a row at a time, and fail at the end if a job did."""
    deadline, path = time.monotonic() + _SECONDS, None if args.json is True else args.json
    _check_output(path)
    table = sys.stderr if args.json is True else sys.stdout
    report = processes.ask_worker(seconds=_SECONDS)
    if "failure" in report:
        raise RuntimeError(
            f"JAX cannot use the device: {report['failure']}. Check how it is installed."
        )
    if not args.large:
        report["entries"] = machine.SMALL
    report["rows"] = []
    print(_HEADER.format(**report), file=table, flush=True)
    names = list(catalogue.JOBS) if args.large else catalogue.QUICK
    for row in processes.run_jobs(names, report["entries"], deadline):
        print(f"| {' | '.join(_cells(row))} |", file=table, flush=True)
        report["rows"].append(row)
        if path is not None:  # An interrupted run keeps the rows that it finished.
            with atomically(path) as draft:
                draft.write_text(json.dumps(report, indent=1))
    if args.json is True:
        print(json.dumps(report, indent=1))
    if failed := [row["job"] for row in report["rows"] if row["result"] != "right"]:
        raise RuntimeError(
            f"Not right on this device: {'; '.join(failed)}. Please report the table."
        )


def _check_output(path: Path | None) -> None:
    check_suffix(path, (".json",))
    check_outputs([path], [])
    if path is not None and path.exists() and path.stat().st_size:
        with path.open("rb") as file:
            if not file.read(16).startswith(b'{\n "jaxdeim"'):
                raise ValueError(
                    f"{path} exists and is not a benchmark's, so it is left alone. Choose another "
                    "name."
                )


def _cells(row: Record) -> list[str]:
    if "failure" in row:
        return [row["job"], *[""] * 7, row["failure"].replace("|", "\\|"), "", row["result"]]
    figures = row["first_seconds"], row["seconds"], row["reads"], row["peak_bytes"] / 1e9
    where = "" if row["peer_input"] == row["input"] else f", on {tuple(row['peer_input'])}"
    error = "not finite" if row["error"] is None else f"{row['error']:.2g}"
    return [
        row["job"],
        str(tuple(row["input"])),
        *map(_rounded, figures),
        row["peer"] + where,
        _rounded(row["peer_over_ours"]),
        f"{row['measure']} {error}",
        f"{row['limit']:g}",
        row["result"],
    ]


def _rounded(value: float) -> str:
    """Two digits, with no exponent for a large number."""
    return f"{float(f'{value:.2g}'):g}"
