"""Series of readings as a tracker takes them: scaled, screened, on its clock, and in windows."""

from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxdeim.core.types import Array
from jaxdeim.sensing.model.clock import schedule, times_of_series
from jaxdeim.sensing.model.model import Model
from jaxdeim.sensing.model.report import TrackerReport
from jaxdeim.sensing.model.screening import without_stuck_readings, without_wild_readings
from jaxdeim.sensing.recovery.filtering import namespace


class Series(NamedTuple):
    """S series of equal length, and how to find the user's rows in them."""

    readings: Array  # (S, steps, e) scaled, with NaN where one is missing
    rows: np.ndarray  # (*batch, times) of each of the user's readings among all S steps rows

    def windows(self, lags: tuple[int, ...]) -> Array:
        """(S, steps, e lags) with each reading's lags side by side, and NaN before the start."""
        earlier = np.arange(self.readings.shape[1])[:, None] - np.array(lags)[None]
        past = self.readings[:, earlier.clip(0)]
        windows = namespace(past).where(earlier[None, :, :, None] < 0, np.nan, past).swapaxes(2, 3)
        return windows.reshape(*self.readings.shape[:2], len(lags) * self.readings.shape[2])

    def of_users_rows(self, values: Array) -> Array:
        """(S, steps, ...) -> (readings, width), for the user's readings in their order."""
        flat = values.reshape(values.shape[0] * values.shape[1], int(np.prod(values.shape[2:])))
        return flat[self.rows.ravel()]


def as_series(model: Model, report: TrackerReport, series: Any, times: ArrayLike | None) -> Series:
    """Check (..., times, d) readings, and put them on the tracker's steps."""
    times = times_of_series(series) if times is None else times
    if hasattr(series, "iloc") and series.ndim == 1 and len(model.sensors) == 1 < len(series):
        series = np.asarray(series)[:, None]  # A pandas Series is one sensor's readings.
    scaled, batch = model.description.scaled(series, True)
    if not batch:
        raise ValueError("A series has the shape (..., times, d). For one reading, use `step`.")
    count = int(np.prod(batch[:-1]))
    readings = without_wild_readings(model, scaled).reshape(count, batch[-1], scaled.shape[1])
    readings = without_stuck_readings(model, readings)
    if isinstance(times, jax.core.Tracer):
        raise ValueError("times decides the length of the series, so it cannot be traced.")
    found = None if times is None else schedule(times, batch[-1], report.interval, report.dated)
    if found is None:
        return Series(readings, np.arange(len(scaled)).reshape(batch))
    source = np.full((found.phases.max() + 1, found.steps.max() + 1), -1)
    source[found.phases, found.steps] = np.arange(batch[-1])
    placed = namespace(readings).where(source[None, ..., None] < 0, np.nan, readings[:, source])
    rows = source.size * np.arange(count)[:, None] + np.ravel_multi_index(found, source.shape)[None]
    return Series(placed.reshape(-1, *placed.shape[2:]), rows.reshape(batch))
