"""Dates that are spread over several columns, such as YY MM DD hh mm."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

_PARTS = {
    "year": r"yy(yy)?|yr|year",
    "month": r"mm|mo|mon|month",
    "day": r"dd|dy|day",
    "day of the year": r"doy|jday|yday|day.?of.?(the.)?year|julian.?day",
    "hour": r"hh|hr|hour",
    "minute": r"mm|mn|min|minute",
    "second": r"ss|sec|second",
}
_LAST_SHORT_YEAR = 68  # As in POSIX, 68 is 2068 and 69 is 1969.


def spread_date(names: Sequence[str], values: np.ndarray) -> tuple[list[int], np.ndarray] | None:
    """The adjacent columns of a table that give a date together, and the date of each row."""
    for first in range(len(names)):
        columns: dict[str, int] = {}
        for j in range(first, len(names)):
            # "mm" is the month the first time, and then the minute.
            fits = (x for x, pattern in _PARTS.items() if re.fullmatch(pattern, names[j], re.I))
            if (part := next((x for x in fits if x not in columns), None)) is None:
                break
            columns[part] = j
        if "year" in columns and columns.keys() & {"month", "day of the year"}:
            dates = _dates({part: values[:, j].real for part, j in columns.items()})
            return None if dates is None else (list(columns.values()), dates)
    return None


def _dates(parts: dict[str, np.ndarray]) -> np.ndarray | None:
    """None unless every row has a valid date."""
    year, days = parts["year"], parts.pop("day of the year", 1) - 1
    century = np.where(year > 99, 0, np.where(year > _LAST_SHORT_YEAR, 1900, 2000))
    frame = pd.DataFrame({"month": 1, "day": 1} | parts | {"year": year + century})
    if (frame[["year", "month", "day"]] % 1 != 0).any(axis=None):
        return None
    dates = pd.to_datetime(frame, errors="coerce") + pd.to_timedelta(
        days * ("day" not in parts), "D"
    )
    return None if dates.isna().any() else dates.to_numpy("datetime64[us]")
