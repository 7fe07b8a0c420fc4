"""A file of readings, in the order of a model's sensors."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxdeim.data.snapshots import time_axis, times_of
from jaxdeim.io.request import Request
from jaxdeim.io.snapshots import read_array
from jaxdeim.io.text.columns import Column, columns_of, having, name_and_unit, times_in
from jaxdeim.io.text.layouts import by_point, is_long
from jaxdeim.io.text.table import Table
from jaxdeim.io.writing import as_text
from jaxdeim.sensing.model.readings import Description


class Readings(NamedTuple):
    values: np.ndarray  # (rows, d)
    times: np.ndarray | None
    notes: list[str]


def read_readings(
    path: Path,
    about: Description,
    var: str | None,
    transpose: bool,
    time_column: int | str | None = None,
    header_rows: int | None = None,
) -> Readings:
    """Columns are matched by name or number if the file has a header, and by order if not."""
    table, d, times = read_array(path, var, header_rows), len(about.sensors), None
    wanted = [about.names[j] if about.names else str(j) for j in about.sensors]
    numbered = all(re.fullmatch(r"(column_)?\d+", name) for name in wanted)
    values, notes = table.values, list(table.notes)
    if table.labels is not None and (axis := time_axis(table.labels)) is not None:
        times, transpose = times_of(table.labels, axis), axis > 0
    if values.ndim < 2:
        table = table._replace(values=values.reshape(-1, 1) if d == 1 else values.reshape(1, -1))
    elif transpose:
        labels = next(iter(table.words.values()), None)
        table = Table(np.delete(values, list(table.words), -1).T, labels, {}, [])
    if table.values.ndim != 2:
        raise ValueError(f"The readings have shape {values.shape}, but need a row for each state.")
    numbers = [_number(name) for name in wanted] if numbered else about.sensors.tolist()
    if table.names is None and header_rows is None and _is_header(table.values, numbers):
        notes.append("The first row holds the sensors' numbers, and was taken as a header.")
        table = table._replace(values=table.values[1:], names=[f"{x:.0f}" for x in table.values[0]])
    columns = columns_of(table, Request(time_column=time_column))
    times = times_in(columns, "time") if times is None else times
    free = [x.number for x in columns if x.role in ("state", "position", "validity")]
    if having(columns, "place") and (
        is_long(columns) or len(free) < d or _names_one_sensor(columns, d)
    ):
        table, times = _widened(columns, path)
        free = list(range(table.values.shape[1]))
        notes.append("Each row holds one sensor's reading, and rows were gathered by their times.")
    order: list[int] | None = None
    if table.names is not None and numbered:
        order = _by_number({j: _number(table.names[j]) for j in free}, numbers, about, notes)
    elif table.names is not None:
        order = _by_name(table.names, wanted, numbers)
    if order is None:
        order, labels = free, table.names and [table.names[j] for j in free]
        cause = (
            f"The names {labels} are not those of the sensors" if labels else "There is no header"
        )
        notes.append(f"{cause}, so the columns were taken in the order {', '.join(wanted)}.")
    if len(order) != d:
        raise ValueError(
            f"The readings have shape {table.values.shape}, but the model needs {d} columns, for "
            f"the sensors {', '.join(wanted)}. If each column is a state, pass --transpose."
        )
    return Readings(table.values[:, order], times, notes)


def _names_one_sensor(columns: list[Column], count: int) -> bool:
    return count == 1 and len(np.unique(having(columns, "place")[0].values)) == 1


def _widened(columns: list[Column], path: Path) -> tuple[Table, np.ndarray | None]:
    """A long table of times, sensors and values, with a column for each sensor; and its times."""
    times, place = times_in(columns, "time", "index"), having(columns, "place")[0]
    labels = [x if isinstance(x, str) else f"{x:.0f}" for x in place.values.tolist()]
    kept = [x for x in columns if x.role not in ("place", "position")]
    data = by_point([*kept, place._replace(values=np.array(labels))], times, f"Read {path.name}")
    # With one field, or with one that is called the value, the labels alone name the columns.
    names = [re.sub(r"(?i)^(value|reading) ", "", name) for name in data.names or ()]
    return Table(data.values, names, {}, []), data.times if having(columns, "time") else None


def _number(name: str) -> int:
    """The 12 of x12, sensor 12 or tap12 (Pa); otherwise -1."""
    found = re.fullmatch(r"\D*(\d+)\s*([\[(].*[\])])?", name)
    return int(found[1]) if found else -1


def _is_header(values: np.ndarray, numbers: list[int]) -> bool:
    first = values[0]
    whole = len(values) > 1 and values.dtype.kind != "c" and (first % 1 == 0).all()
    # One sensor may well read its own number, if it reads whole numbers at all.
    chance = len(first) == 1 and (values % 1 == 0).all()
    return bool(
        whole and not chance and len(set(first)) == len(first) and set(numbers) <= set(first)
    )


def _by_name(header: list[str], wanted: list[str], numbers: list[int]) -> list[int]:
    order = []
    for name, number in zip(wanted, numbers, strict=True):
        spellings = name, as_text(name)
        exact = [j for j, found in enumerate(header) if found in spellings]
        loose = [
            j for j, found in enumerate(header) if found.casefold() in map(str.casefold, spellings)
        ]
        loose = loose or [j for j, found in enumerate(header) if _plain(found) == _plain(name)]
        matches = exact or loose or [j for j, found in enumerate(header) if found == str(number)]
        if len(matches) != 1 or matches[0] in order:
            raise _unmatched(len(matches), name, wanted)
        order += matches
    return order


def _plain(name: str) -> str:
    """A name without its unit or, if it is a number such as a depth, in one spelling."""
    name = name_and_unit(name.strip())[0].casefold()
    try:
        return repr(float(name))
    except ValueError:
        return name


def _by_number(
    header: dict[int, int], wanted: list[int], about: Description, notes: list[str]
) -> list[int] | None:
    """For a model without names of its own. The header may count from 0 or from 1.

    None means that the header does not name the sensors.
    """
    labels = [number for number in header.values() if number >= 0]
    starts = [one for one in (0, 1) if all(labels.count(j + one) == 1 for j in wanted)]
    if len(starts) == 2 and (0 in labels or np.prod(about.shape) in labels):
        starts = [int(0 not in labels)]
    if len(starts) == 2:
        raise ValueError(
            f"The header fits the sensors {wanted} whether it counts from 0 or from 1. Keep only "
            "the sensors' columns."
        )
    if starts:
        notes += ["The header was taken to count from 1."] * starts[0]
        return [next(k for k, number in header.items() if number == j + starts[0]) for j in wanted]
    # Labels such as a, b or s1, s2 leave the order to decide; other numbers name other cells.
    if not any(labels == [j + one for j in range(len(labels))] for one in (0, 1)):
        missing = next(j for j in wanted if labels.count(j) != 1)
        raise _unmatched(labels.count(missing), str(missing), list(map(str, wanted)))
    return None


def _unmatched(count: int, name: str, wanted: list[str]) -> ValueError:
    return ValueError(
        f"The readings have {count} columns named {name!r}. They need one for each of the "
        f"{len(wanted)} sensors, {wanted}, or no header and that order."
    )
