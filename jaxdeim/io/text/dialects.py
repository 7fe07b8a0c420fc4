"""The text formats of solvers and instruments, which no general rule can read."""

import csv
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jaxdeim.data.domain import Domain
from jaxdeim.io.meshes import component_names
from jaxdeim.io.text.headers import table_width
from jaxdeim.io.text.rows import as_rows
from jaxdeim.io.text.table import Table, data_rows, from_rows
from jaxdeim.io.text.tecplot import tecplot_points

_PROBE = re.compile(r"#\s*Probe\s+\d+\s+\(([^)]*)\)")
_COMSOL_NAME = re.compile(r"\S+(?: \(\S*\))?(?: @ (?:\d+: )?\S+=\S+(?:(?<=[,;]) \S+=\S+)*)?")


class Export(NamedTuple):
    """What a program wrote."""

    program: str
    names: list[str] | None
    cells: list[list[str]]  # of each line, or none where a line holds no data
    positions: tuple[int, ...] = ()  # the columns that hold them, if each row is a point
    domain: Domain | None = None  # of the columns after the time, if the header describes them


def read_dialect(lines: list[str], file: str, missing: Collection[str]) -> Table | None:
    """The table, or None if the lines are in none of these formats."""
    if (export := _recognise(lines, file)) is None:
        return None
    rows = [row.with_gaps(missing) for row in data_rows(as_rows(export.cells), file)]
    width = table_width(rows, file)[0]
    names = export.names[:width] if export.names and len(export.names) >= width else None
    table = from_rows([row.widened(width) for row in rows], width, width, file)
    header = f" in {export.program}'s format"
    return table._replace(
        names=names, header=header, positions=export.positions, domain=export.domain
    )


def _recognise(lines: list[str], file: str) -> Export | None:
    head = "\n".join(line[:2000] for line in lines[:200])
    if lines[0].startswith("LabVIEW Measurement"):
        return _labview(lines)
    if lines[0].startswith("#DaVis"):
        return _davis(lines)
    if lines[0].startswith("% Model") and re.search(r"^% Dimension[:,]", head, re.M):
        return _comsol(lines, head)
    if re.search(r'^\s*(TITLE\s*=\s*"[^"]*",?\s*)?VARIABLES\s*=', head, re.I | re.M):
        return Export("Tecplot", *tecplot_points(lines, file))
    if _PROBE.search(head):
        return _probes(lines, file)
    if re.search(r'^\(".*"\s*(\)\s*)?$|^\("Time Step"', head, re.M):
        return _fluent(lines)
    return None


def _labview(lines: list[str]) -> Export | None:
    """Each segment has a header of its own, and the last column is for comments."""
    header = next((line for line in lines if line.startswith("X_Value")), None)
    if header is None:
        return None
    separator, in_header, rows = header[len("X_Value")], True, []
    names = header.removesuffix(separator + "Comment").split(separator)
    clock, count, mark = {"X0": 0.0, "Delta_X": 1.0}, 0, "."
    for line in lines:
        cells = line.split(separator)[: len(names)]
        in_header = (in_header or cells[0] == "Channels") and cells[0] != "X_Value"
        if in_header and cells[0] in clock:
            value = next(filter(None, cells[1:]), "0")
            clock[cells[0]], count = float(value.replace(",", ".")), 0
            mark = "," if "," in value else mark
        elif not in_header and not cells[0] and any(cells):  # The file leaves its times out.
            cells[0] = f"{clock['X0'] + count * clock['Delta_X']:.12e}".replace(".", mark)
            count += 1
        rows.append([] if in_header or cells[0] == "X_Value" else cells)
    return Export("LabVIEW", names, rows)


def _davis(lines: list[str]) -> Export:
    """Newer versions quote each column's name. Older ones quote quantities and units in turn."""
    quoted = re.findall(r'"([^"]*)"', lines[0])
    rows = [line.replace(";", " ").split() for line in lines[1:]]
    names, width = quoted, len(next(filter(None, rows), []))
    if not re.search(r'"\s*;\s*"', lines[0]):
        units = [*quoted[1::2], "", "", ""][:3]
        labels = ["x", "y", *(component_names("V", width - 2) if width > 3 else ["value"])]
        units += units[-1:] * width
        names = [f"{x} [{unit}]" if unit else x for x, unit in zip(labels, units, strict=False)]
    return Export("DaVis", names, [[], *rows])


def _comsol(lines: list[str], head: str) -> Export:
    """The last comment has the names. With blanks between the columns, they have blanks too."""
    last = next(i for i, line in enumerate([*lines, ""]) if not line.startswith("%")) - 1
    dimension = int((re.findall(r"^% Dimension\W+(\d)", head, re.M) or [0])[0])
    unit = re.findall(r"^% Length unit[:,]\s*(\S+)", head, re.M)
    if any(line.startswith("% Data") for line in lines):
        raise ValueError(
            "COMSOL's grid and sectionwise formats cannot be read. Export the data in the "
            "spreadsheet format."
        )
    text = lines[last].removeprefix("%").strip()
    if "% Dimension," in head:
        names, *rows = csv.reader([text, *lines], skipinitialspace=True)
    else:
        names, rows = _COMSOL_NAME.findall(text), [line.split() for line in lines]
    names[:dimension] = [f"{x} ({unit[0]})" if unit else x for x in names[:dimension]]
    return Export("COMSOL", names, rows, tuple(range(dimension)))


def _fluent(lines: list[str]) -> Export:
    """A report file has its names in parentheses, below two lines of titles."""
    start = next(i for i, line in enumerate(lines) if line.startswith('("'))
    rows = [
        re.findall(r"[^\s,()]+", line) if i > start and '"' not in line else []
        for i, line in enumerate(lines)
    ]
    return Export("Fluent", re.findall(r'"([^"]*)"', lines[start]), rows)


def _probes(lines: list[str], name: str) -> Export:
    positions = np.array([found[1].split() for x in lines if (found := _PROBE.match(x))], float)
    rows = [[] if line.startswith("#") else re.findall(r"[^\s()]+", line) for line in lines]
    width = max((len(row) - 1 for row in rows[: len(positions) + 20]), default=0)
    labels = component_names(name, max(width // len(positions), 1))
    fields = tuple((label, len(positions)) for label in labels)
    domain = Domain(np.tile(positions, (len(labels), 1)), ("x", "y", "z"), fields=fields)
    return Export("OpenFOAM", None, rows, domain=domain)
