"""A table as snapshots: one in each row, one in each column, or a row for each point."""

import re
from dataclasses import replace

import numpy as np

from jaxdeim.data.domain import Domain
from jaxdeim.data.snapshots import Snapshots, clocklike
from jaxdeim.io.request import Request, column_mask
from jaxdeim.io.text.columns import Column, columns_of, having, key_codes, name_and_unit, times_in
from jaxdeim.io.text.table import Table

HEADED = "as one snapshot, though its columns have names."
_WHAT = {
    "time": "a clock",
    "other clock": "a second clock",
    "date part": "a part of the date",
    "index": "an index",
    "run": "the run",
    "place": "a label",
    "position": "a position",
    "validity": "the mark of a valid vector",
}


def from_table(table: Table, name: str, request: Request) -> Snapshots:
    """Rows are snapshots, unless they are points: in a long table, or a file of one snapshot."""
    read = f"Read {name} {table.values.shape}{table.header}"
    if table.domain is not None:
        return _probes(table, read)
    columns, count = columns_of(table, request), len(table.values)
    has_points = count > 1 and bool(having(columns, "position")) and not _moves(columns)
    headers = [table.names[x.number] for x in having(columns, "state")] if table.names else []
    used: tuple[str, ...] = ("state",)
    if headers and all(" @ " in header for header in headers):
        data = _by_case(columns, headers, read)
    elif request.transpose:
        data = _by_column(table, columns, read)
    elif is_long(columns):
        data = by_point(columns, times_in(columns, "time", "index"), read)
    elif has_points and (request.one_state or table.positions):
        data = by_point(columns, times_in(columns, "time"), read)
    elif has_points and (request.position_columns or _times_in_header(headers) is not None):
        data = _by_column(table, columns, read)
    else:
        data, used = _by_row(table, columns, read, request), ("state", "position", "validity")
    notes = [*data.notes, *table.notes]
    for j, label, _, values, role in (x for x in columns if x.role not in used):
        if role == "text":
            example = next((f"text, such as {str(x)!r}" for x in values if x), "no values")
            notes.append(f"Column {j} holds {example}, and is left out.")
        elif j not in request.drop and label not in request.drop:
            keep = f" To keep it, pass keep_columns (--keep-columns {j})." * (j not in table.words)
            notes.append(
                f"Column {j} ({label or 'unnamed'}) is {_WHAT[role]}, and no part of the "
                f"state.{keep}"
            )
    return replace(data, notes=tuple(notes))


def is_long(columns: list[Column]) -> bool:
    """Whether each row is one place at one time: both the times and the places repeat."""
    times, places = times_in(columns, "time", "index"), having(columns, "position", "place")
    if times is None or not places:
        return False
    runs = [x.values for x in having(columns, "run")]
    return _repeats([*runs, times]) and _repeats([x.values for x in places])


def _repeats(keys: list[np.ndarray]) -> bool:
    return 1 < len(key_codes(keys, len(keys[0]))[1]) <= len(keys[0]) / 2


def _moves(columns: list[Column]) -> bool:
    """Whether time passes down the table."""
    return any(len(np.unique(x.values)) > 1 for x in having(columns, "time"))


def _state(columns: list[Column], *roles: str) -> list[Column]:
    if not (state := [column for column in columns if column.role in roles]):
        raise ValueError(
            "Every column is a clock, an index, a position or text. Name those that hold the state "
            "with keep_columns (--keep-columns)."
        )
    return state


def _domain(columns: list[Column], rows: np.ndarray, fields: int = 1) -> Domain:
    axes = having(columns, "position")[:3]
    at = np.tile(np.stack([x.values[rows].real for x in axes], 1), (fields, 1)) if axes else None
    names = tuple(x.name or default for x, default in zip(axes, "xyz", strict=False))
    return Domain(at, names, tuple(x.unit for x in axes))


def _numbers(names: list[str] | None) -> np.ndarray | None:
    try:
        return None if names is None else np.array(names, float)
    except ValueError:
        return None


def _times_in_header(names: list[str]) -> np.ndarray | None:
    """From names like 0.5 or t=0.5."""
    return _numbers([re.sub(r"(?i)^t(ime)? ?= ?", "", name) for name in names] or None)


def _by_row(table: Table, columns: list[Column], read: str, request: Request) -> Snapshots:
    state = _state(columns, "state", "position", "validity")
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
    runs = key_codes([x.values for x in having(columns, "run")], count)[0]
    if request.runs and not runs.any() and times is not None and times.dtype.kind != "U":
        runs = np.r_[0, np.cumsum(times[1:] < times[:-1])]
    at = _numbers(names)  # A header like 0.0, 0.1, 0.2 gives positions.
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
        times=_times_in_header([x.name for x in state]),
        domain=_domain(columns, np.arange(len(table.values))),
    )


def _by_case(columns: list[Column], headers: list[str], read: str) -> Snapshots:
    """Each row is a point, and each column a field in one case, like "T (K) @ t=0.5, a=2"."""
    state, points = _state(columns, "state"), np.arange(len(columns[0].values))
    labels, cases = zip(*(header.rsplit(" @ ", 1) for header in headers), strict=True)
    fields, distinct = list(dict.fromkeys(labels)), list(dict.fromkeys(cases))
    values = dict(zip(zip(cases, labels, strict=True), (x.values for x in state), strict=True))
    if not len(values) == len(state) == len(fields) * len(distinct):
        raise ValueError(
            f"{read}, but its {len(state)} columns do not give each of {fields} once in each of "
            f"its {len(distinct)} cases. Export the same expressions for all, with enough digits."
        )
    gridded = np.array([[values[case, field] for field in fields] for case in distinct])
    clock = r"(?i)\b(?:t|time)=([-+.\de]+)"
    found = [re.search(clock, case) for case in distinct]
    times = np.array([float(x[1]) for x in found if x]) if all(found) else None
    runs = key_codes([np.array([re.sub(clock, "", case) for case in distinct])], len(distinct))[0]
    names, units = zip(*map(name_and_unit, fields), strict=True)
    domain = _domain(columns, points, len(fields))
    return Snapshots(
        gridded if len(fields) > 1 else gridded[:, 0],
        notes=(f"{read}, with a row for each point and a column for each field and snapshot.",),
        times=times,
        trajectories=runs if times is not None and 0 < runs.max() < len(runs) - 1 else None,
        domain=replace(domain, fields=tuple((x, len(points)) for x in names), units=units),
    )


def by_point(columns: list[Column], times: np.ndarray | None, read: str) -> Snapshots:
    """Each row holds the fields at one point, at one time."""
    state, runs = _state(columns, "state"), [x.values for x in having(columns, "run")]
    count, labels = len(state[0].values), having(columns, "place")
    rows, firsts = key_codes([*runs, *([] if times is None else [times])], count)
    points, places = key_codes([x.values for x in having(columns, "position", "place")], count)
    if len(firsts) == 1:  # A mesh may have two points in one place.
        points = places = np.arange(count)
    if (twice := np.bincount(rows * len(places) + points)).max() > 1:
        row = np.flatnonzero(rows * len(places) + points == twice.argmax())[1]
        raise ValueError(
            f"{read} as a long table, but row {row} of its data repeats the time and place of an "
            "earlier one. Remove it, or add a column `run`."
        )
    values = np.full((len(firsts), len(state), len(places)), np.nan, state[0].values.dtype)
    values[rows, :, points] = np.stack([x.values for x in state], 1)
    for valid in having(columns, "validity"):
        values[rows[valid.values <= 0], :, points[valid.values <= 0]] = np.nan
    unnamed = [f"column_{x.number}" * (len(state) > 1) for x in state]
    state = [x._replace(name=x.name or name) for x, name in zip(state, unnamed, strict=True)]
    fields, units = tuple((x.name, len(places)) for x in state), tuple(x.unit for x in state)
    names = None
    if labels and labels[0].values.dtype.kind == "U":
        names = tuple(
            f"{x.name} " * (len(state) > 1) + str(label)
            for x in state
            for label in labels[0].values[places]
        )
    run = key_codes(runs, count)[0][firsts]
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
    # OpenFOAM writes so large a value for a probe that lies outside the mesh.
    values = np.where(abs(values) >= 1e300, np.nan, values)
    note = f"{read} as {points} OpenFOAM probes, with each row as a snapshot."
    return Snapshots(
        values if fields > 1 else values[:, 0],
        notes=(note, *table.notes),
        times=table.values[:, 0],
        domain=table.domain,
    )
