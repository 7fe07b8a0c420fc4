"""Dates as people write them. Only those that can be read in just one way become dates."""

import contextlib
import re
import warnings

import numpy as np
import pandas as pd

_PART = r"(?:\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
_DATE = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?({_PART}[-/. ]+{_PART}[-/., ]+{_PART})"
    r"(?:[ t,_]+(\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:z|utc|gmt|[-+]\d\d:?\d\d)?))?",
    re.I,
)


def is_date(cell: str) -> bool:
    """Whether a whole cell has a day, a month and a year, in whatever order."""
    return bool(_DATE.fullmatch(cell))


def looks_like_a_time(cell: str) -> bool:
    """Whether a cell starts as a date or a time of day does."""
    return is_date(cell) or bool(re.match(r"\d{4}-\d\d|\d\d?:\d\d", cell))


def as_dates(cells: list[str]) -> np.ndarray:
    """Dates, if one reading fits all the cells. Otherwise the text: 01/02/2024 could be either."""
    with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
        if re.match(r"\d{4}-\d\d", cells[0]):  # This is ISO 8601. A zone is converted to UTC.
            return np.array(cells, "datetime64[us]")
    with contextlib.suppress(ValueError):
        return _from_days_and_clocks(pd.Series(cells).str.upper())
    return np.array(cells)


def _from_days_and_clocks(text: pd.Series) -> np.ndarray:
    """Each part has few distinct values, so pandas parses them much faster apart."""
    _, days, clocks = (x for _, x in text.str.extract(f"^({_DATE.pattern})$", re.I).items())
    if not days.str.contains(r"\d{4}", na=False).all():
        raise ValueError("A century is missing.")
    first, second = days.str.extract(r"^(\d\d?)\W+(\d\d?)\W").dropna().to_numpy(int).T
    day_is_first = bool((first > 12).any())
    if day_is_first == (second > 12).any() and (first != second).any():
        raise ValueError("The day cannot be told from the month.")
    midnights = pd.to_datetime(days, format="mixed", dayfirst=day_is_first)
    times = pd.to_datetime("1970-01-01 " + clocks.fillna("00:00"), format="mixed", utc=True)
    return midnights.to_numpy("datetime64[us]") + (times - pd.Timestamp(0, tz="UTC")).to_numpy(
        "m8[us]"
    )
