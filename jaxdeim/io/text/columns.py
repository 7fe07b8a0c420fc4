"""What the columns of a table are: clocks, indices, runs, positions or state."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxdeim.data.snapshots import clocklike
from jaxdeim.io.request import Request, column_mask
from jaxdeim.io.text.calendars import spread_date
from jaxdeim.io.text.dates import as_dates
from jaxdeim.io.text.table import Table

_WITH_UNIT = re.compile(
    r"(.*?)(?:\s*\(((?:[^()]|\([^()]*\))*)\)|\s*\[([^\[\]]*)\]"
    r"|[_/ ](m|cm|mm|px|pixels?|s|ms|us|sec|min|h|utc)| (\w+/\w+))",
    re.I | re.S,
)
_COMPONENT = re.compile(r".*\S[\[(](?:[ijkxyz]|\d+)[\])]")  # like Velocity[i] or U(0)
_ROLES = {
    "time": r"(elapsed|solution|physical|flow|unix|local|utc|rel(ative)?)?.?(date.?)?time(.?stamp)?"
    r"|date|epoch|elapsed|x_value",
    "index": r"index|unnamed: 0|",
    "run": r"(run|trajectory|trial|case|experiment)(.?(id|no|number))?",
    "place": r"(sensor|probe|station|channel|node|point|cell|tap)(.?(id|name|no|number))?|variable",
    "position": r"(pos(ition)?.?|coord(inate)?s?.?)?[xyz](.?(coord(inate)?|pos(ition)?))?"
    r"|lat(itude)?|lon(gitude)?|points[:_][012]|(position|centroid)\[[xyz]\]",
    "validity": r"chc|is.?valid",
}
_IF_RISING = {  # These names are also given to what is measured.
    "time": r"t|s|secs?|seconds|minutes|hours?|days?|years?",
    "index": r"(time.?)?step|iter(ation)?|frame|sample|scan|row|record|id|i|n|no\.?|nr\.?|#",
}


class Column(NamedTuple):
    number: int
    name: str
    unit: str
    values: np.ndarray  # numbers, dates or text
    role: str  # one of `_ROLES`, "other clock", "date part", "text" or "state"


def name_and_unit(label: str) -> tuple[str, str]:
    """Of a header like "u (m/s)", "Velocity[i] [m/s]" or "X mm"."""
    found = None if _COMPONENT.fullmatch(label) else _WITH_UNIT.fullmatch(label)
    return (label, "") if found is None else (found[1], "".join(found.groups("")[1:]))


def role_by_name(label: str) -> str | None:
    """The role that a name alone gives to a column, if any."""
    name = name_and_unit(label)[0]
    return next((role for role, x in _ROLES.items() if re.fullmatch(x, name, re.I)), None)


def columns_of(table: Table, request: Request) -> list[Column]:
    """Every column with its role. One that was dropped serves only as a clock or a position."""

    def listed(columns: Sequence[int | str], verb: str) -> np.ndarray:
        return column_mask(columns, table.values.shape, table.names, verb)

    dropped, kept = listed(request.drop, "drop"), listed(request.keep, "keep")
    clock = listed(
        [] if request.time_column is None else [request.time_column], "take the time from"
    )
    placed = listed(request.position_columns or table.positions, "take positions from")
    bare_names = [name_and_unit(label.strip())[0] for label in table.names or ()]
    date_columns, dates = spread_date(bare_names, table.values) or ([], None)
    columns = []
    for j in range(table.values.shape[1]):
        label = None if table.names is None else table.names[j].strip()
        name, unit = name_and_unit(label or "")
        unit = unit or (table.units[j] if table.units else "")
        values = as_dates(table.words[j]) if j in table.words else table.values[:, j]
        role = "state" if label is None or kept[j] else _role(name, unit, values, j)
        if j in date_columns and not (kept[j] or clock[j]):
            role = "date part"
            values = dates if dates is not None and j == date_columns[0] else values
        if values.dtype.kind == "M":
            role = "time"
        elif j in table.words and role in ("state", "position"):
            role = "text"
        if dropped[j] and role == "state" and j == 0 and clocklike(values[:, None]):
            role = "time"
        # What the user or the format says overrules what the names suggest.
        if clock.any() and (clock[j] or role in ("time", "index")):
            role = "time" if clock[j] else "other clock"
        if placed[j] and j in table.words:
            raise ValueError(f"Column {j} holds text, so it is no position. Name another.")
        if placed[j] and not kept[j]:
            role = "position"
        if not dropped[j] or role == "time" or placed[j]:
            columns.append(Column(j, name, unit, values, role))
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
    return "state" if role in ("run", "place", "validity") and not whole else role


def having(columns: list[Column], *roles: str) -> list[Column]:
    """The columns with these roles, in the order of the roles."""
    return [column for role in roles for column in columns if column.role == role]


def times_in(columns: list[Column], *roles: str) -> np.ndarray | None:
    """The clock that tells the most rows apart."""
    clocks = having(columns, *roles)
    if len(clocks) > 1 and clocks[0].name.lower() == "date" and clocks[1].values.dtype.kind == "U":
        return as_dates(
            [f"{str(a)[:10]} {b}" for a, b in zip(clocks[0].values, clocks[1].values, strict=True)]
        )
    return max((x.values for x in clocks), key=lambda x: len(np.unique(x)), default=None)


def key_codes(keys: list[np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """A number for each row's combination of keys, in order of appearance; and the first rows."""
    ranks = [np.unique(key, return_inverse=True)[1] for key in keys] or [np.zeros(count, int)]
    _, first, codes = np.unique(np.stack(ranks, 1), axis=0, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[codes.ravel()], np.sort(first)
