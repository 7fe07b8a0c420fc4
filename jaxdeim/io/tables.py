"""What the columns of a table are: clocks, indices, runs, positions or state."""

import re
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdeim.core.domain import Domain
from jaxdeim.io.objects import Snapshots, clocklike
from jaxdeim.io.request import Request, column_mask
from jaxdeim.io.text import Table

HEADED = "as one snapshot, though its columns have names."
_UNIT = re.compile(
    r"(.*?)\s*(?:[\[(](.*)[\])]|[_/ ](m|cm|mm|px|s|ms|us|sec|min|h|utc))?", re.I | re.S
)
_ROLES = {
    "time": r"(elapsed|solution|physical|flow|unix|local|utc|rel(ative)?)?.?(date.?)?time(.?stamp)?"
    r"|date|epoch|elapsed|x_value",
    "index": r"index|unnamed: 0|",
    "run": r"(run|trajectory|trial|case|experiment)(.?(id|no|number))?",
    "place": r"(sensor|probe|station|channel|node|point|cell|tap)(.?(id|name|no|number))?|variable",
    "position": r"(pos(ition)?.?|coord(inate)?s?.?)?[xyz](.?(coord(inate)?|pos(ition)?))?"
    r"|lat(itude)?|lon(gitude)?|points:[012]",
}
_IF_RISING = {  # these names are also given to what is measured
    "time": r"t|s|secs?|seconds|minutes|hours?|days?|years?",
    "index": r"(time.?)?step|iter(ation)?|frame|sample|scan|row|record|id|i|n|no\.?|nr\.?|#",
}
_WHAT = {
    "time": "a clock",
    "index": "an index",
    "run": "the run",
    "place": "a label",
    "position": "a position",
}


class Column(NamedTuple):
    number: int
    name: str
    unit: str
    values: np.ndarray  # numbers, dates or text
    role: str  # one of `_ROLES`, "text" or "state"


def columns_of(table: Table, request: Request) -> list[Column]:
    """Every column with its role. One that was dropped serves only as a clock."""
    shape, columns = table.values.shape, []
    dropped, kept = (
        column_mask(listed, shape, table.names, verb)
        for listed, verb in ((request.drop, "drop"), (request.keep, "keep"))
    )
    for j in range(shape[1]):
        label = None if table.names is None else table.names[j].strip()
        name, *units = _UNIT.fullmatch(label or "").groups("")  # type: ignore[union-attr]
        values = _dates(table.words[j]) if j in table.words else table.values[:, j]
        role = "state" if label is None or kept[j] else _role(name, "".join(units), values, j)
        if values.dtype.kind == "M":
            role = "time"
        elif j in table.words and role in ("state", "position"):
            role = "text"
        if dropped[j] and role == "state" and j == 0 and clocklike(values[:, None]):
            role = "time"
        if not dropped[j] or role == "time":
            columns.append(Column(j, name, "".join(units), values, role))
    return columns


def _role(name: str, unit: str, values: np.ndarray, number: int) -> str:
    if not name and (number or unit):
        return "state"
    rising = values.dtype.kind == "f" and np.ptp(values) > 0 and np.mean(np.diff(values) >= 0) > 0.8
    # A capital T is a temperature, unless its unit or its even steps say otherwise.
    rising &= (
        name != "T"
        or unit in ("s", "ms", "min", "h")
        or (not unit and bool(clocklike(values[:, None])) and not number)
    )
    patterns = [*_ROLES.items(), *(_IF_RISING.items() if rising else ())]
    role = next((role for role, pattern in patterns if re.fullmatch(pattern, name, re.I)), "state")
    whole = values.dtype.kind != "f" or (values % 1 == 0).all()
    return "state" if role in ("run", "place") and not whole else role


def _dates(cells: list[str]) -> np.ndarray:
    """ISO 8601 dates as such. Other spellings stay text, since 01/02 could be either month."""
    try:
        with warnings.catch_warnings(action="ignore"):  # a zone is converted to UTC
            return (
                np.array(cells, "datetime64[us]")
                if re.match(r"\d{4}-\d\d", cells[0])
                else np.array(cells)
            )
    except ValueError:
        return np.array(cells)


def _having(columns: list[Column], *roles: str) -> list[Column]:
    return [column for role in roles for column in columns if column.role == role]


def times_in(columns: list[Column], *roles: str) -> np.ndarray | None:
    """The clock that tells the most rows apart."""
    clocks = _having(columns, *roles)
    if len(clocks) > 1 and clocks[0].name.lower() == "date" and clocks[1].values.dtype.kind == "U":
        return _dates(
            [f"{str(a)[:10]} {b}" for a, b in zip(clocks[0].values, clocks[1].values, strict=True)]
        )
    return max((x.values for x in clocks), key=lambda x: len(np.unique(x)), default=None)


def _codes(keys: list[np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """A number for each row's combination of keys, in order of appearance; and the first rows."""
    ranks = [np.unique(key, return_inverse=True)[1] for key in keys] or [np.zeros(count, int)]
    _, first, codes = np.unique(np.stack(ranks, 1), axis=0, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[codes.ravel()], np.sort(first)


def from_table(table: Table, name: str, request: Request) -> Snapshots:
    """Rows are snapshots, unless they are points: in a long table, or a file of one snapshot."""
    read = f"Read {name} {table.values.shape}"
    if table.domain is not None:
        return _probes(table, read)
    columns, count = columns_of(table, request), len(table.values)
    times, places = times_in(columns, "time", "index"), _having(columns, "position", "place")
    runs = [x.values for x in _having(columns, "run")]
    used: tuple[str, ...]
    if request.transpose:
        data, used = _by_column(table, columns, read), ("state",)
    elif (
        times is not None
        and places
        and _repeats([*runs, times])
        and _repeats([x.values for x in places])
    ):
        data, used = _by_point(columns, times, read), ("state",)
    elif request.one_state and count > 1 and _having(columns, "position") and not _moves(columns):
        data, used = _by_point(columns, times_in(columns, "time"), read), ("state",)
    else:
        data, used = _by_row(table, columns, read, request), ("state", "position")
    notes = [*data.notes, *table.notes]
    for j, label, _, values, role in (x for x in columns if x.role not in used):
        if role == "text":
            notes.append(f"Column {j} holds text, such as {str(values[0])!r}, and is left out.")
        elif j not in request.drop and label not in request.drop:
            keep = f" To keep it, pass keep_columns (--keep-columns {j})." * (j not in table.words)
            notes.append(
                f"Column {j} ({label or 'unnamed'}) is {_WHAT[role]}, and no part of the "
                f"state.{keep}"
            )
    return replace(data, notes=tuple(notes))


def _repeats(keys: list[np.ndarray]) -> bool:
    return 1 < len(_codes(keys, len(keys[0]))[1]) <= len(keys[0]) / 2


def _moves(columns: list[Column]) -> bool:
    """Whether time passes down the table."""
    return any(len(np.unique(x.values)) > 1 for x in _having(columns, "time"))


def _state(columns: list[Column], *roles: str) -> list[Column]:
    if not (state := [column for column in columns if column.role in roles]):
        raise ValueError(
            "Every column is a clock, an index, a position or text. Name those that hold the state "
            "with keep_columns (--keep-columns)."
        )
    return state


def _domain(columns: list[Column], rows: np.ndarray, fields: int = 1) -> Domain:
    axes = _having(columns, "position")[:3]
    at = np.tile(np.stack([x.values[rows].real for x in axes], 1), (fields, 1)) if axes else None
    return Domain(at, tuple(x.name for x in axes), tuple(x.unit for x in axes))


def _numbers(names: list[str] | None) -> np.ndarray | None:
    try:
        return None if names is None else np.array(names, float)
    except ValueError:
        return None


def _by_row(table: Table, columns: list[Column], read: str, request: Request) -> Snapshots:
    state = _state(columns, "state", "position")
    kept, count = np.array([x.number for x in state]), len(table.values)
    names = None if table.names is None or table.numbered else [table.names[j] for j in kept]
    values, numbers = table.values[:, kept], kept if len(kept) < table.values.shape[1] else None
    times = times_in(columns, "time") if request.one_state else times_in(columns, "time", "index")
    if request.one_state and count > 1 and not _moves(columns):
        return Snapshots(
            values.reshape(1, *(s for s in values.shape if s > 1)),
            times=None if times is None else times[:1],
            notes=(f"{read} {HEADED if names else 'as one snapshot.'}",),
        )
    notes = [f"{read}, with each row (axis 0) as a snapshot."]
    meant = column_mask(request.keep, table.values.shape, table.names, "keep")
    suspects = tuple(j for j in clocklike(values) if not meant[kept[j]])
    notes += [
        f"Column {j} looks like time or an index, but stays in the state. Leave it out with "
        f"drop_columns (--drop-columns {j})."
        for j in kept[list(suspects)]
    ]
    runs = _codes([x.values for x in _having(columns, "run")], count)[0]
    if request.runs and not runs.any() and times is not None and times.dtype.kind != "U":
        runs = np.r_[0, np.cumsum(times[1:] < times[:-1])]
    at = _numbers(names)  # a header like 0.0, 0.1, 0.2 gives positions
    placed = at is not None and (at % 1 != 0).any() and (np.diff(at) > 0).all()
    return Snapshots(
        values,
        None if names is None else tuple(names),
        numbers,
        notes=tuple(notes),
        times=times,
        trajectories=runs if 0 < runs.max() < count / 2 else None,
        domain=Domain().placed(at if placed else None, len(kept)),
        clocklike=suspects,
    )


def _by_column(table: Table, columns: list[Column], read: str) -> Snapshots:
    state, labels = _state(columns, "state"), next(iter(table.words.values()), None)
    return Snapshots(
        np.stack([x.values for x in state]),
        None if labels is None else tuple(labels),
        notes=(f"{read}, with each column (axis 1) as a snapshot.",),
        times=_numbers([x.name for x in state]),
        domain=_domain(columns, np.arange(len(table.values))),
    )


def _by_point(columns: list[Column], times: np.ndarray | None, read: str) -> Snapshots:
    """Each row holds the fields at one point, at one time."""
    state, runs = _state(columns, "state"), [x.values for x in _having(columns, "run")]
    count, labels = len(state[0].values), _having(columns, "place")
    rows, firsts = _codes([*runs, *([] if times is None else [times])], count)
    points, places = _codes([x.values for x in _having(columns, "position", "place")], count)
    if len(firsts) == 1:  # a mesh may have two points in one place
        points = places = np.arange(count)
    if (twice := np.bincount(rows * len(places) + points)).max() > 1:
        row = np.flatnonzero(rows * len(places) + points == twice.argmax())[1]
        raise ValueError(
            f"{read} as a long table, but row {row} of its data repeats the time and place of an "
            "earlier one. Remove it, or add a column `run`."
        )
    values = np.full((len(firsts), len(state), len(places)), np.nan, state[0].values.dtype)
    values[rows, :, points] = np.stack([x.values for x in state], 1)
    fields, units = tuple((x.name, len(places)) for x in state), tuple(x.unit for x in state)
    names = None
    if labels and labels[0].values.dtype.kind == "U":
        names = tuple(
            f"{x.name} " * (len(state) > 1) + str(label)
            for x in state
            for label in labels[0].values[places]
        )
    run = _codes(runs, count)[0][firsts]
    order = (
        np.arange(len(firsts))
        if times is None or times.dtype.kind == "U"
        else np.lexsort((times[firsts], run))
    )
    return Snapshots(
        values[order] if len(state) > 1 else values[order, 0],
        names,
        notes=(
            f"{read} as {len(firsts)} snapshots of {len(places)} points, with a row for each "
            "point.",
        ),
        times=None if times is None else times[firsts][order],
        trajectories=run[order] if run.any() else None,
        domain=replace(_domain(columns, places, len(state)), fields=fields, units=units),
    )


def _probes(table: Table, read: str) -> Snapshots:
    assert table.domain is not None
    fields, points = len(table.domain.fields), table.domain.fields[0][1]
    if table.values.shape[1] != 1 + fields * points:
        raise ValueError(f"{read}, but its header lists {points} probes. It may be cut off.")
    values = table.values[:, 1:].reshape(-1, points, fields).swapaxes(1, 2)
    values = np.where(abs(values) >= 1e300, np.nan, values)  # a probe that lies outside the mesh
    note = f"{read} as {points} OpenFOAM probes, with each row as a snapshot."
    return Snapshots(
        values if fields > 1 else values[:, 0],
        notes=(note, *table.notes),
        times=table.values[:, 0],
        domain=table.domain,
    )
