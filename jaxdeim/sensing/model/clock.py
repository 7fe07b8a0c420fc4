"""Readings with times, put on the steps that a tracker was trained for."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxdeim.core.status import warn

_JITTER = 0.15  # A time may be off by this share of a step. Months, and most loggers, vary less.
_LONGEST = 1_000_000  # Gaps may add at most this many steps to a series.


class Schedule(NamedTuple):
    """Where each reading goes. Faster readings form several series, one for each phase."""

    phases: np.ndarray  # (T,)
    steps: np.ndarray  # (T,)


def times_of_series(series: Any) -> np.ndarray | None:
    """The index of a pandas object or the times of an xarray, unless that only counts the rows."""
    index = getattr(series, "index", None) if hasattr(series, "iloc") else None
    if isinstance(getattr(series, "dims", None), tuple) and series.ndim > 1:
        index = series.indexes.get(series.dims[-2])
    if index is None or getattr(index, "nlevels", 1) > 1:
        return None
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    counts_rows = index.dtype.kind in "iu" and "time" not in str(index.name).lower()
    return None if counts_rows or index.dtype.kind not in "iufMm" else np.asarray(index.values)


def as_numbers(times: ArrayLike | None) -> tuple[np.ndarray, bool]:
    """Times as floats, and whether they were dates or durations, which become seconds."""
    times = np.asarray(getattr(times, "values", times))
    if times.dtype.kind == "O" and times.size and hasattr(times.flat[0], "year"):
        return np.array([(x - times.flat[0]).total_seconds() for x in times.flat]), True
    if times.dtype.kind not in "iufMm":
        raise ValueError(f"times must be numbers or dates, but are of the type {times.dtype}.")
    dated = times.dtype.kind in "Mm"
    if dated:
        times = times.astype(f"{times.dtype.kind}8[us]" if _is_calendar(times) else times.dtype)
        times = (times - times.ravel()[:1]) / np.timedelta64(1, "s")
    if not np.isfinite(times).all():
        raise ValueError(f"Time {np.isfinite(times).argmin()} is missing. Drop that row.")
    return times.astype(float), dated


def _is_calendar(times: np.ndarray) -> bool:
    return np.datetime_data(times.dtype)[0] in "YM"


def usual_step(steps: np.ndarray) -> float:
    """The interval of a series with these positive steps, some of which may be gaps."""
    shortest = np.quantile(steps, 0.25, method="lower")
    return float(steps[(steps > shortest / 1.5) & (steps < 1.5 * shortest)].mean())


def whole_steps(steps: np.ndarray, interval: float) -> np.ndarray | None:
    """How many intervals each step is, or None if some are no whole number of them."""
    counts = np.round(steps / interval)
    # The interval is itself measured, so a long gap is not known as well as one step.
    on_grid = (abs(steps / interval - counts) <= _JITTER + 0.01 * (counts - 1)) & (counts > 0)
    return counts.astype(np.int64) if on_grid.all() else None


def schedule(
    times: ArrayLike | None, count: int, interval: float | None, dated: bool
) -> Schedule | None:
    """For `count` readings and a tracker's interval. None if they can be taken as they come."""
    values, has_dates = as_numbers(times)
    if values.shape != (count,):
        raise ValueError(f"times has shape {values.shape}, but the series has {count} readings.")
    if count < 2:
        return None
    order = np.argsort(values, kind="stable")
    steps = np.diff(values[order])
    if not steps.all():
        i, j = order[steps.argmin() :][:2]
        raise ValueError(f"Readings {i} and {j} have the same time. Drop one, or average them.")
    usual, notes = usual_step(steps), []
    if interval is not None and dated != has_dates:
        kinds = ["numbers", "dates"]
        notes.append(
            f"The tracker's times were {kinds[dated]}, but these are {kinds[has_dates]}, so their "
            "usual step is taken to be its interval."
        )
    interval = usual if interval is None or notes else interval
    # Readings at 4 times the rate form 4 series. At 2/3 of it, two series have gaps.
    fewest = max(round(interval / usual), 1)
    grids = ((x, whole_steps(steps, interval / x)) for x in (fewest, 2 * fewest))
    phases, counts = next(((x, found) for x, found in grids if found is not None), (0, None))
    unit = " s" * has_dates
    if counts is None:
        raise ValueError(
            f"The readings are {steps.min():g} to {steps.max():g}{unit} apart, which does not fit "
            f"the tracker's interval of {interval:g}{unit}. Resample them to that interval."
        )
    positions = np.zeros(count, np.int64)
    positions[order] = np.r_[0, np.cumsum(counts)]
    missing = int(positions.max()) + 1 - count
    if missing > _LONGEST:
        raise ValueError(
            f"The readings are up to {steps.max():g}{unit} apart, which is {counts.max()} steps of "
            "the tracker. Check the unit of the times, or cut the series at its long gaps."
        )
    if (np.diff(order) < 0).any():
        notes.append("The readings are not in the order of their times, and were sorted by them.")
    if phases > 1:
        notes.append(
            f"The readings are {usual:g}{unit} apart, but the tracker's interval is "
            f"{interval:g}{unit}, so they were taken as {phases} interleaved series."
        )
    if missing:
        notes.append(f"{missing} steps of {interval:g}{unit} have no reading, and were bridged.")
    if notes:
        warn(" ".join([*notes, "The results keep the readings' rows."]))
    is_plain = phases == 1 and np.array_equal(positions, np.arange(count))
    return None if is_plain else Schedule(positions % phases, positions // phases)


def times_ahead(
    times: np.ndarray, steps: int, interval: float | None, dated: bool
) -> np.ndarray | None:
    """The times of a forecast after readings with these times, if its interval is known."""
    values, has_dates = as_numbers(times)
    if interval is None or dated != has_dates:
        interval = usual_step(np.diff(np.sort(values))) if len(values) > 1 else None
    if interval is None or times.dtype.kind == "O":
        return None
    ahead = interval * np.arange(1, steps + 1)
    return times.max() + ((1e6 * ahead).round().astype("m8[us]") if has_dates else ahead)
