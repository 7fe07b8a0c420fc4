"""The commands and their options."""

import argparse
from pathlib import Path

from jaxdeim import __version__

_EACH = "one number, a list with one for each field or coordinate, or a file of them"


def parser() -> argparse.ArgumentParser:
    """The parser for every command."""
    top = argparse.ArgumentParser(
        prog="jaxdeim",
        description="Find the few coordinates that determine a state, and rebuild it from them.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"jaxdeim {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="solve Burgers' equation and choose its sensors")
    _select(
        commands.add_parser("select", help="choose sensors for a snapshot file", allow_abbrev=False)
    )
    _reconstruct(
        commands.add_parser("reconstruct", help="rebuild states from readings", allow_abbrev=False)
    )
    commands.add_parser("bench", help="check and time the library on the device that is present")
    for command in commands.choices.values():
        command.add_argument(
            "--no-cache", action="store_true", help="keep no compiled programs between runs"
        )
    return top


def _list(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


def _select(command: argparse.ArgumentParser) -> None:
    command.description = (
        "Coordinates are numbered from 0, as in the file. A LIST is like 0,3,10-20 or has names."
    )
    listed = {"type": _list, "action": "extend", "default": [], "metavar": "LIST"}
    add = command.add_argument_group("input").add_argument
    add("file", help=".npy, .npz, MAT, HDF5, NetCDF, text, or a folder or quoted glob of snapshots")
    add("--var", help="the array to read; several are stacked as fields", **listed)  # type: ignore[arg-type]
    add("--transpose", action="store_true", help="snapshots lie along the last axis, not the first")
    add("--drop-columns", help="columns of the file to leave out", **listed)  # type: ignore[arg-type]
    add("--fields", type=int, metavar="F", help="a snapshot is F fields of equal size, end to end")
    add("--weights", help=f"'balance' for fields of equal variance, or {_EACH}")
    add("--dim", type=int, metavar="R", help="the manifold's dimension (default: estimated)")

    add = command.add_argument_group("sensors").add_argument
    add("--sensors", type=int, metavar="D", help="how many (default: as few as embed the data)")
    add("--noise", help=f"a reading's standard deviation: {_EACH}")
    add(
        "--max-amplification",
        type=float,
        metavar="A",
        help="the most that a patch may magnify noise",
    )
    add("--required", help="coordinates that must be sensors", **listed)  # type: ignore[arg-type]
    add("--forbidden", help="coordinates that cannot be", **listed)  # type: ignore[arg-type]
    add("--costs", help=_EACH)
    add("--max-cost", type=float, metavar="C", help="a limit on the total cost")
    add(
        "--groups",
        help="what one probe reads, like '0,400;1,401'; 'fields' for all fields at a point",
    )

    add = command.add_argument_group("method").add_argument
    add(
        "--holdout",
        type=float,
        default=0.2,
        metavar="SHARE",
        help="kept for the error (default: 0.2)",
    )
    add("--trajectory-length", type=int, metavar="T", help="hold out whole runs of T snapshots")
    add("--estimator", choices=["local_fit", "eigenmaps"], default="local_fit", help="of tangents")
    add("--memory", metavar="SIZE", help="a budget, like 2GB")
    add("--seed", type=int, default=0, help="for the splits and the search")

    add = command.add_argument_group("output").add_argument
    add("--out", type=Path, metavar="MODEL", help="save the model")
    add(
        "--plot",
        type=Path,
        metavar="PNG",
        help="draw the sensors, and the error against their number",
    )
    add(
        "--positions",
        type=Path,
        metavar="FILE",
        help="each coordinate's x, or x and y, for the plot",
    )
    add("--json", action="store_true", help="print one JSON object")


def _reconstruct(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", type=Path, help="from `jaxdeim select --out`")
    add(
        "readings",
        type=Path,
        help="a row for each state; columns by name, or in the sensors' order",
    )
    add(
        "--out",
        type=Path,
        required=True,
        metavar="FILE",
        help=".npy, .npz, .mat, .csv, .tsv, .txt or .dat",
    )
    add("--std", type=Path, metavar="FILE", help="also write the standard deviations")
    add("--var", metavar="NAME", help="the array to read")
    add("--transpose", action="store_true", help="a column for each state")
