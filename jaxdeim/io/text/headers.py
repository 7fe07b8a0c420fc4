"""Where a table's numbers start, and which of the rows above them has the names and the units."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxdeim.io.text.columns import name_and_unit, role_by_name
from jaxdeim.io.text.dates import is_date, looks_like_a_time
from jaxdeim.io.text.numbers import is_missing, is_number, to_array
from jaxdeim.io.text.rows import Row

_SYMBOL = (
    r"[GMkhcmuµμn]?(?:m|s|g|K|Pa|bar|N|J|W|V|A|Hz|mol|l|L|Ohm|Ω|S|T)|°[CFK]?|deg(?:rees?)?.?[CF]?"
    r"|C|F|%|rad|rpm|psi[ag]?|min|h|hr|sec|ft|in|ppm|ppb|dB|kn|mph|mmHg|psu|TS|RN|UTC|1"
    r"|yr|mo|dy|mn|nmi"
)
_UNIT = re.compile(rf"[\[(].*[\])]|-*|(?:(?:{_SYMBOL})(?:\^?-?\d|[²³])?[ */·.]?){{1,4}}")


class Header(NamedTuple):
    names: list[str]
    line: int
    units: list[str] | None = None
    units_line: int = 0


def table_width(rows: list[Row], file: str) -> tuple[int, list[str]]:
    """The number of columns, and a typical row of data."""
    numeric = [row.cells for row in rows[-50:] if any(map(is_number, row.cells))]
    if not numeric:
        raise ValueError(
            f"{file} holds no rows of numbers; line {rows[-1].line} starts with "
            f"{rows[-1].cells[0][:30]!r}."
        )
    width = Counter(map(len, numeric[::-1] if len(numeric) > 2 else numeric)).most_common(1)[0][0]
    width = max(map(len, numeric)) if len(numeric) == 2 else width
    return width, next(cells for cells in numeric[::-1] if len(cells) == width)


def first_data_row(rows: list[Row], typical: list[str]) -> int:
    """Its index. What comes before it is a title or a header."""
    for index, row in enumerate(rows):
        expected = [cell for cell, like in zip(row.cells, typical, strict=False) if is_number(like)]
        found = sum(map(is_number, expected))
        mostly_numbers = found > 0 and 2 * found >= len(expected)
        is_whole = len(row.cells) >= len(typical) or found == len(expected) > 1
        follows_a_header = index > 0 and len(rows[index - 1].cells) == len(typical)
        if mostly_numbers and is_whole:
            if index < len(rows) - 1 and _heads_with_numbers(row.cells, typical, follows_a_header):
                continue
            return index
        # A whole row that starts as the others do is data, however badly it is written.
        starts_alike = any(test(row.cells[0]) and test(typical[0]) for test in (is_number, is_date))
        if starts_alike and len(row.cells) == len(typical) and not _are_units(row.cells):
            return index
    return len(rows) - 1


def _heads_with_numbers(cells: list[str], typical: list[str], follows_a_header: bool) -> bool:
    """Whether a row of mostly numbers is a header, like "time, 198, 225" or "x, y, 0.0, 0.1"."""
    count = next(j for j, cell in enumerate(cells) if is_number(cell))
    words = [
        (cell, like) for cell, like in zip(cells, typical, strict=False) if not is_number(cell)
    ]
    for cell, like in words:
        # A word above a date is a name. So is that of a clock, a position or a label above a
        # number. Above other words it may label a row, unless it is the first and no position.
        above_a_time = looks_like_a_time(like) and not re.search(r"\d", cell)
        role = role_by_name(cell) if name_and_unit(cell)[0] else None
        may_label_a_row = follows_a_header or role == "position" or role_by_name(like) is not None
        is_named = role is not None and (is_number(like) or not may_label_a_row)
        if (above_a_time and not (follows_a_header and is_missing(cell))) or is_named:
            return True
    if follows_a_header or count != 1 or re.search(r"[\d#]", cells[0]):
        return False
    if cells[0] and not is_number(typical[0]):
        return False
    try:
        labels = to_array(cells[1:], str)
    except ValueError:
        return False
    are_numbers_of_sensors = all(map(str.isdigit, cells[1:])) and len(set(cells)) == len(cells)
    are_whole = all(cell.lstrip("-").isdigit() for cell in typical[1:])
    return bool((np.diff(labels) > 0).all()) or (are_numbers_of_sensors and not are_whole)


def find_header(rows: list[Row], width: int, slots: int, separator: str) -> Header | None:
    """The names of `width` columns, after which empty ones may follow, up to `slots` in all."""
    fitting: list[Header] = []
    for row in rows:
        splits = [row.cells, *(_names_with_spaces(row) if separator == " " else ())]
        cells = next((x for x in splits if width <= len(x) <= slots), None)
        if cells is None and fitting and row.slots >= width:  # The last units may be empty.
            cells = row.cells + [""] * (width - len(row.cells))
            cells = cells if _are_units(cells) else None
        if cells is not None and not cells[0].startswith("sep="):
            fitting.append(Header(cells[:width], row.line))
    units = next((x for x in fitting[1:] if _are_units(x.names)), None)
    above = [x for x in fitting if units is None or x.line < units.line]
    distinct = [x for x in above if len(set(x.names)) == width]
    header = distinct[-1] if distinct else above[0] if above else None
    if header is None or units is None:
        return header
    return header._replace(units=[x.strip("[]()-") for x in units.names], units_line=units.line)


def header_in_comments(
    comments: list[Row], width: int, slots: int, separator: str
) -> Header | None:
    """The last comment has the names, unless it has their units or does not fit."""
    last, last_two = (find_header(comments[-k:], width, slots, separator) for k in (1, 2))
    # Single letters are more likely names, such as T, p and V, below a title.
    has_units = last_two is not None and any(len(unit) > 1 for unit in last_two.units or ())
    return last_two if has_units or last is None else last


def _names_with_spaces(row: Row) -> list[list[str]]:
    """Other ways to split a header among blanks: at wide gaps, or keeping a unit with its name."""
    text = row.text.strip()
    return [re.split(r"\s{2,}|\t", text), re.split(r"\s+(?![\s\[(])", text)]


def _are_units(cells: list[str]) -> bool:
    # A spreadsheet writes a negative number in brackets too.
    units = (x for x in cells if _UNIT.fullmatch(x) and not re.fullmatch(r"\((?!1\))[\d.,]+\)", x))
    return 3 * len(list(units)) >= 2 * len(cells)


def only_counts_columns(body: list[Row]) -> bool:
    """Whether the first row is 0, 1, 2... or 1, 2, 3..., above numbers that are not whole."""
    first = body[0].cells
    counts = any(first == [str(j + start) for j in range(len(first))] for start in (0, 1))
    if not counts or len(first) <= 2 or len(body) < 2:
        return False
    return not all(cell.lstrip("-").isdigit() for cell in body[1].cells)
