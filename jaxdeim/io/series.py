"""The files of a folder or glob: which hold snapshots, in what order, and how they join."""

import glob
import itertools
import re
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxdeim.core.status import warn
from jaxdeim.io.formats import entry_point
from jaxdeim.io.objects import Snapshots
from jaxdeim.io.stored import FEWEST_STEPS, Stored, View, joined
from jaxdeim.io.tables import HEADED

_MOST_NOTES = 12


def list_series(path: Path) -> tuple[list[Path], list[str]]:
    """The files in natural order, and a note on those that were left out."""
    found = path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path), recursive=True))
    files = [file for file in found if file.is_file() and not file.name.startswith(".")]
    inner = [x for x in path.glob("*/") if entry_point(x)] if path.is_dir() else []
    if inner and len(files) <= 1:
        raise ValueError(
            f"{path} holds data sets in folders. Pass one: {', '.join(map(str, inner))}."
        )
    if not files:
        raise FileNotFoundError(f"{path} is no file, and no folder or glob that holds any.")

    def family(file: Path) -> str:
        return re.sub(r"-?\d+(\.\d+)?(e[-+]?\d+)?", "0", file.name.lower())

    # A folder often holds a mesh or a README beside the numbered snapshots.
    families = Counter(map(family, files)).most_common(2)
    if len(families) == 2 and families[1][1] > 1 and path.is_dir():
        raise ValueError(
            f"{path} holds several series of files, like {families[0][0]} and {families[1][0]}. "
            "Pass a glob for one."
        )
    numbered = path.is_dir() and families[0][1] > 1
    chosen = sorted((f for f in files if not numbered or family(f) == families[0][0]), key=_natural)
    notes = []
    if skipped := sorted(file.name for file in set(files) - set(chosen)):
        notes.append(f"Left out, as not named like the others: {', '.join(skipped[:5])}.")
    return chosen, notes


def _natural(file: Path) -> list[float | str]:
    pieces = re.split(r"((?:(?<=[_=])-)?\d+(?:\.\d+)?(?:e[-+]?\d+)?)", str(file).lower())
    return [float(piece) if i % 2 else piece for i, piece in enumerate(pieces)]


def join(files: list[Path], parts: list[Snapshots], notes: list[str], runs: bool) -> Snapshots:
    """The snapshots of several files: one in each, a stretch of time in each, or a run in each."""
    first, lengths = parts[0], [len(part.gridded) for part in parts]
    if len(parts) == 1 and lengths[0] > 1:
        return first
    for file, part in zip(files, parts, strict=True):
        if (part.grid_shape, part.names, part.fields) != (
            first.grid_shape,
            first.names,
            first.fields,
        ):
            raise ValueError(
                f"{file.name} {part.grid_shape} and {files[0].name} {first.grid_shape} differ in "
                "shape or header. Pass a glob that matches only the snapshots or, for runs, --runs."
            )
        if (
            first.positions is not None
            and first.domain.cells is None
            and not _same_places(first, part)
        ):
            raise ValueError(
                f"{file.name} and {files[0].name} have different positions. Sample them at the "
                "same points, in one order. If the positions are state, pass keep_columns "
                "(--keep-columns)."
            )
    timed = all(part.times is not None for part in parts)
    clocks: list[Any] = [part.times for part in parts]
    each = (
        "a run" if runs else "one snapshot (axis 0)" if max(lengths) == 1 else "a stretch of time"
    )
    if (
        timed
        and not runs
        and clocks[0].dtype.kind != "U"
        and (max(lengths) > 1 or len({x[0] for x in clocks}) == len(parts))
    ):
        order = sorted(range(len(parts)), key=lambda i: clocks[i][0])
        for i, j in itertools.pairwise(order):
            if clocks[j][0] < clocks[i][-1]:
                raise ValueError(
                    f"The times of {files[i].name} and {files[j].name} overlap. If each file is a "
                    "run, pass runs=True (--runs)."
                )
        parts, clocks = [parts[i] for i in order], [clocks[i] for i in order]
    note = f"Read {len(files)} files, {files[0].name} to {files[-1].name}, each as {each}."
    if not runs and max(lengths) == 1 and len(first.grid_shape) > 1 and first.positions is None:
        note += f" If each {first.grid_shape} array is a run of snapshots, pass runs=True (--runs)."
        if len(files) < FEWEST_STEPS or first.notes[0].endswith(HEADED):
            warn(note)
    if any(isinstance(part.gridded, View) for part in parts):
        array: np.ndarray | View = View(
            joined([Stored.of(x.gridded) for x in parts]), files[0], ExitStack()
        )
    else:
        array = np.concatenate([part.gridded for part in parts])
    return replace(
        first,
        gridded=array,
        notes=tuple(dict.fromkeys([note, *notes, *(x for part in parts for x in part.notes[1:])]))[
            :_MOST_NOTES
        ],
        times=np.concatenate(clocks) if timed else None,
        trajectories=np.arange(len(parts)).repeat(lengths) if runs else None,
    )


def _same_places(a: Snapshots, b: Snapshots) -> bool:
    if a.positions is None or b.positions is None or a.positions.shape != b.positions.shape:
        return False
    return bool(abs(a.positions - b.positions).max() <= 1e-5 * np.ptp(a.positions, axis=0).max())
