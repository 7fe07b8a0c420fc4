"""The commands and their options."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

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

    def add(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    add("demo", "solve Burgers' equation and choose its sensors")
    _input(
        inspect := add(
            "inspect", "show how a snapshot file is understood, or what a saved model holds"
        )
    )
    inspect.add_argument("--json", action="store_true", help="print one JSON object")
    _fitting(add("select", "choose sensors for a snapshot file"), picture=True)
    _fitting(
        add("track", "choose sensors, and build a filter that follows the state"), picture=False
    )
    _readings(reconstruct := add("reconstruct", "rebuild states from readings"))
    reconstruct.add_argument(
        "--missing",
        choices=["raise", "skip"],
        default="raise",
        help="skip: use the readings that are present",
    )
    _readings(add("smooth", "rebuild a tracker's states from all the readings, later ones too"))
    _readings(forecast := add("forecast", "predict a tracker's states after the latest reading"))
    forecast.add_argument("--steps", type=int, required=True, help="of the tracker's interval")
    bench = add("bench", "check and time the library on the device that is present")
    bench.add_argument(
        "--large", action="store_true", help="every job, sized to the device; under 8 minutes"
    )
    bench.add_argument(
        "--json",
        nargs="?",
        const=True,
        type=Path,
        metavar="FILE",
        help="also write the figures to FILE; with no FILE, print them as one JSON object",
    )
    for command in commands.choices.values():
        command.add_argument(
            "--no-cache", action="store_true", help="keep no compiled programs between runs"
        )
    return top


def _list(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


def _point(text: str) -> list[float]:
    return [float(item) for item in _list(text)]


def _distance(text: str) -> float | str:
    return text if text.lower().endswith("km") else float(text)


def _listed() -> dict[str, Any]:
    return {"type": _list, "action": "extend", "default": [], "metavar": "LIST"}


def _input(command: argparse.ArgumentParser) -> None:
    command.epilog = (
        "Coordinates are numbered from 0, as in the file. A LIST is like 0,3,10-20 or has names. "
        "A mask is not 0 where it applies. FILE:VAR names one array of a file."
    )
    add = command.add_argument_group("input").add_argument
    add("file", help="an array, table or mesh file, or a folder or quoted glob of them")
    add("--var", help="the array, field or sheet to read; several are stacked", **_listed())
    add("--transpose", action="store_true", help="snapshots lie along the last axis, not the first")
    add("--runs", action="store_true", help="each file, cell or leading index is a run")
    add("--drop-columns", help="columns of the file to leave out", **_listed())
    add("--keep-columns", help="columns that are state, whatever their names", **_listed())
    add("--missing-values", help="marks for no value, such as MM or 99.0", **_listed())
    add("--fields", type=int, metavar="F", help="a snapshot is F fields of equal size, end to end")
    add("--positions", type=Path, metavar="FILE", help="each coordinate's x, y and z")
    _table_layout(add)
    add("--position-columns", help="those that hold the position of a row's point", **_listed())


def _fitting(command: argparse.ArgumentParser, picture: bool) -> None:
    _input(command)
    add = command.add_argument_group("sensors").add_argument
    add("--sensors", type=int, metavar="D", help="how many (default: as few as embed the data)")
    add("--installed", help="use these sensors, and fit only the recovery", **_listed())
    add(
        "--at",
        type=_point,
        action="append",
        default=[],
        metavar="X,Y",
        help="an installed probe's position; repeat it",
    )
    add("--noise", help=f"a reading's standard deviation: {_EACH}")
    add(
        "--max-amplification",
        type=float,
        metavar="A",
        help="the most that a patch may magnify noise",
    )
    add("--required", help="coordinates that must be sensors, or a mask FILE of them", **_listed())
    add("--forbidden", help="coordinates that cannot be, or a mask FILE of them", **_listed())
    add("--costs", help=_EACH)
    add("--max-cost", type=float, metavar="C", help="a limit on the total cost")
    add(
        "--groups",
        help="what one probe reads, like '0,400;1,401'; 'fields' for all fields at a point",
    )
    add(
        "--min-distance",
        type=_distance,
        metavar="L",
        help="between any two probes: a number in the positions' own units, which are degrees on "
        "latitude and longitude; or like 500km there, along the globe",
    )
    add(
        "--quota",
        action="append",
        default=[],
        metavar="REGION:LEAST:MOST",
        help="probes in a LIST or a box, like '0-40::1' or 'x>0,y<2:3:'; repeat it",
    )
    add("--spare", type=int, default=0, metavar="1", help="still work when any one probe is lost")

    add = command.add_argument_group("method").add_argument
    add(
        "--weights",
        help=f"'balance' for fields of equal variance; 'area' or 'latitude' for the cells' sizes; "
        f"several, like balance,area; or {_EACH}",
    )
    add("--dim", type=int, metavar="R", help="the manifold's dimension (default: estimated)")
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
    add("--csv", type=Path, metavar="FILE", help="list the sensors with their fields and positions")
    if picture:
        add("--plot", type=Path, metavar="PNG", help="draw a held-out state and its reconstruction")
    add("--json", action="store_true", help="print one JSON object")


def _readings(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", type=Path, help="from `select --out` or `track --out`")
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
        help=".npy, .npz, .mat, .nc, .pvd, .csv, .tsv, .txt or .dat",
    )
    add("--std", type=Path, metavar="FILE", help="also write the standard deviations")
    add("--plot", type=Path, metavar="PNG", help="draw a coordinate over time, inside its band")
    add("--coordinate", help="to draw, by number or name (default: the one that varies most)")
    _table_layout(add)
    add("--var", metavar="NAME", help="the array to read")
    add("--transpose", action="store_true", help="a column for each state")


def _table_layout(add: Callable[..., object]) -> None:
    add("--time-column", type=_column, metavar="COLUMN", help="by name, or by number from 0")
    add(
        "--header-rows",
        type=int,
        metavar="N",
        help="rows above the numbers, besides comments and empty lines; 0 for none",
    )


def _column(text: str) -> int | str:
    return int(text) if text.removeprefix("-").isdecimal() else text
