"""Checks on output paths, made before any work so that none is lost."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from jaxdeim.core.extras import require
from jaxdeim.io.folders import list_series
from jaxdeim.io.formats import entry_point
from jaxdeim.io.writing import check_destination
from jaxdeim.storage.archive import read_header

PICTURES = ".png", ".pdf", ".svg", ".jpg"


def check_results(args: argparse.Namespace, picture: Path | None) -> None:
    """For the commands that fit."""
    source = Path(args.file).expanduser()
    inputs = [source]
    if (entry := entry_point(source)) is None or entry.suffix == ".series":
        inputs += list_series(entry or source).files
    check_outputs([args.out, args.csv, picture], [*inputs, args.positions])
    check_suffix(picture, PICTURES)
    check_suffix(args.csv, (".csv",))
    occupied = args.out is not None and args.out.exists() and args.out.stat().st_size
    if occupied and read_header(args.out) is None:
        raise ValueError(
            f"{args.out} exists and is not a jaxdeim model, so it is left alone. Choose another "
            "name."
        )
    if picture is not None:
        require("matplotlib", "plot", "--plot")


def check_outputs(outputs: Sequence[Path | None], inputs: Sequence[Path | None]) -> None:
    """Refuse an output that cannot be written, or that would overwrite a file in use."""
    taken = [path.resolve() for path in inputs if path is not None]
    for path in (path for path in outputs if path is not None):
        check_destination(path)
        if any(
            path.resolve() == other or (path.exists() and other.exists() and path.samefile(other))
            for other in taken
        ):
            raise ValueError(
                f"Writing {path} would overwrite another file that this command uses. Choose "
                "another name."
            )
        taken.append(path.resolve())


def check_suffix(path: Path | None, suffixes: Sequence[str]) -> None:
    """Refuse an output whose format is unknown."""
    if path is not None and path.suffix.lower() not in suffixes:
        raise ValueError(
            f"Cannot tell the format of {path.name}. End it in one of {', '.join(suffixes)}."
        )
