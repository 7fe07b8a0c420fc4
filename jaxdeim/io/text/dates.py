"""Dates as people write them. Only those that can be read in just one way become dates."""

import re
import warnings

import numpy as np

_MONTHS = "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"
_PART = r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
_DATE = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{_PART}[-/. ]+{_PART}[-/., ]+{_PART}"
    r"(?:[ t,_]+(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)? ?(z|utc|gmt|[-+]\d\d:?\d\d)?)?",
    re.I,
)
_ORDERS = (0, 1, 2), (2, 1, 0), (2, 0, 1)  # where the year, the month and the day may stand


def is_date(cell: str) -> bool:
    """Whether a whole cell has a day, a month and a year, in whatever order."""
    return bool(_DATE.fullmatch(cell))


def looks_like_a_time(cell: str) -> bool:
    """Whether a cell starts as a date or a time of day does."""
    return is_date(cell) or bool(re.match(r"\d{4}-\d\d|\d\d?:\d\d", cell))


def as_dates(cells: list[str]) -> np.ndarray:
    """Dates, if one reading fits all the cells. Otherwise the text: 01/02/2024 could be either."""
    if re.match(r"\d{4}-\d\d", cells[0]) and (dates := _from_iso(cells)) is not None:
        return dates
    if not is_date(cells[0]):
        return np.array(cells)
    parts = [_DATE.fullmatch(cell) for cell in cells]
    readings = [_from_iso([_to_iso(x, order) for x in parts]) for order in _ORDERS]
    valid = [dates for dates in readings if dates is not None]
    agree = len(valid) > 0 and all(np.array_equal(valid[0], other) for other in valid)
    return valid[0] if agree else np.array(cells)


def _to_iso(parts: re.Match[str] | None, order: tuple[int, int, int]) -> str:
    if parts is None:
        return "invalid"
    year, month, day = (parts[i + 1] for i in order)
    if month[:3].lower() in _MONTHS:
        month = str(_MONTHS.index(month[:3].lower()) + 1)
    hour, minute, second, half, zone = parts.groups("")[3:]
    hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour or 0)
    clock = f"{hours:02}:{minute or '00'}:{second.replace(',', '.') or '00'}"
    offset = zone if zone[:1] in ("+", "-") else ""
    return f"{year}-{month:0>2}-{day:0>2}T{clock}{offset}" if len(year) == 4 else "invalid"


def _from_iso(cells: list[str]) -> np.ndarray | None:
    try:
        with warnings.catch_warnings(action="ignore"):  # A zone is converted to UTC.
            return np.array(cells, "datetime64[us]")
    except ValueError:
        return None
