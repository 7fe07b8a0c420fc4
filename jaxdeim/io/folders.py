"""The files of a folder or glob: which hold snapshots, in what order, and how they join."""

import glob
import itertools
import json
import re
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxdeim.core.status import warn
from jaxdeim.data.snapshots import Snapshots
from jaxdeim.io.formats import entry_point, time_of_folder
from jaxdeim.io.stored import FEWEST_STEPS, Stored, View, joined, refusing_unreadable
from jaxdeim.io.text.layouts import HEADED

_MOST_NOTES = 12


class Listing(NamedTuple):
    files: list[Path]  # in natural order
    times: dict[Path, float]  # from an index, or from the names of the files' folders
    notes: list[str]


def list_series(path: Path) -> Listing:
    """The files of a folder, a glob, a folder of folders named by time, or a ParaView index."""
    if path.suffix == ".series" and path.is_file():
        with refusing_unreadable(path):
            entries = json.loads(path.read_text("utf-8-sig"))["files"]
            times = {path.parent / x["name"]: float(x["time"]) for x in entries}
        return Listing(list(times), times, [f"The files and their times are those of {path.name}."])
    found = path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path), recursive=True))
    files = [file for file in found if file.is_file() and not file.name.startswith(".")]
    folders = list(path.glob("*/")) if path.is_dir() else []
    if len(files) <= 1 and (inner := [x for x in folders if entry_point(x)]):
        raise ValueError(
            f"{path} holds data sets in folders. Pass one: {', '.join(map(str, inner))}."
        )
    if len(files) <= 1 and (timed := [x for x in folders if time_of_folder(x) is not None]):
        files = [x for folder in timed for x in folder.glob("[!.]*") if x.is_file()]
        if len(names := sorted({file.name for file in files})) > 1 and len(files) > len(timed):
            raise ValueError(
                f"The folders of {path} hold {', '.join(names[:6])}. Pass a glob for one, like "
                f"'{path / '*' / names[0]}'."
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
    named = {file: time for file in chosen if (time := time_of_folder(file.parent)) is not None}
    return Listing(chosen, named if len(set(named.values())) == len(chosen) > 1 else {}, notes)


def _natural(file: Path) -> list[float | str]:
    pieces = re.split(r"((?:(?<=[_=])-)?\d+(?:\.\d+)?(?:e[-+]?\d+)?)", str(file).lower())
    return [float(piece) if i % 2 else piece for i, piece in enumerate(pieces)]


def join(
    by_file: dict[Path, Snapshots], times: dict[Path, float], notes: list[str], runs: bool
) -> Snapshots:
    """The snapshots of several files: one in each, a stretch of time in each, or a run in each.

    `times` has those that a `Listing` gives to the files.
    """
    files, first = list(by_file), next(iter(by_file.values()))
    if len(files) == 1 and len(first.gridded) > 1:
        return replace(first, notes=(*first.notes, *notes))
    for file, part in by_file.items():
        if (part.grid_shape, part.names, part.fields) != (
            first.grid_shape,
            first.names,
            first.fields,
        ):
            raise ValueError(
                f"{file} {part.grid_shape} and {files[0]} {first.grid_shape} differ in shape or "
                "header. Pass a glob that matches only the snapshots or, for runs, --runs."
            )
    single = all(len(part.gridded) == 1 for part in by_file.values())
    if times and single and len({str(part.times) for part in by_file.values()}) == 1:
        by_file = {k: replace(x, times=np.array([times[k]])) for k, x in by_file.items()}
        notes = [*notes, "Each file has the time that its folder or the index names."]
    parts, clocks = (
        list(by_file.values()),
        [x.times for x in by_file.values() if x.times is not None],
    )
    timed = len(clocks) == len(parts)
    are_distinct = not single or len({x[0] for x in clocks}) == len(parts)
    if timed and not runs and clocks[0].dtype.kind != "U" and are_distinct:
        parts = _in_order_of_time(by_file, times, notes)
        clocks = [x.times for x in parts if x.times is not None]
    lengths = [len(part.gridded) for part in parts]
    each = "a run" if runs else "one snapshot (axis 0)" if single else "a stretch of time"
    note = f"Read {len(files)} files, {files[0].name} to {files[-1].name}, each as {each}."
    if not runs and single and len(first.grid_shape) > 1 and first.positions is None:
        note += f" If each {first.grid_shape} array is a run of snapshots, pass runs=True (--runs)."
        if len(files) < FEWEST_STEPS or first.notes[0].endswith(HEADED):
            warn(note)
    if any(isinstance(part.gridded, View) for part in parts):
        array: np.ndarray | View = View(
            joined([Stored.of(x.gridded) for x in parts]), files[0], ExitStack()
        )
    else:
        array = np.concatenate([part.gridded for part in parts])
    all_notes = [note, *notes, *(x for part in parts for x in part.notes[1:])]
    return replace(
        first,
        gridded=array,
        notes=tuple(dict.fromkeys(all_notes))[:_MOST_NOTES],
        times=np.concatenate(clocks) if timed else None,
        trajectories=np.arange(len(parts)).repeat(lengths) if runs else None,
    )


def _in_order_of_time(
    by_file: dict[Path, Any], starts: dict[Path, float], notes: list[str]
) -> list[Snapshots]:
    """A solver that restarts writes to a folder named by that time, and replaces later rows."""
    files = sorted(by_file, key=lambda file: by_file[file].times[0])
    parts = [by_file[file] for file in files]
    for i, (before, after) in enumerate(itertools.pairwise(files)):
        earlier, later = by_file[before].times, by_file[after].times
        has_start = after in starts and later.dtype.kind == "f"
        restarted = has_start and earlier[0] < starts[after] <= later[0]
        if restarted and not (kept := earlier < later[0]).all():
            notes.append(f"{after} restarts {before}, and replaces its last {np.sum(~kept)} rows.")
            parts[i] = replace(parts[i], gridded=parts[i].gridded[:, :][kept], times=earlier[kept])
        elif later[0] < earlier[-1]:
            raise ValueError(
                f"The times of {before} and {after} overlap. If each file is a run, pass "
                "runs=True (--runs)."
            )
    return parts
