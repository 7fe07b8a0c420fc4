"""Readings that a tracker takes as missing: wild ones, and those of a sensor that is stuck."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core.compiling import tracing
from jaxdeim.core.status import warn
from jaxdeim.core.types import Array
from jaxdeim.sensing.model.model import Model, Spread
from jaxdeim.sensing.recovery.regression import Regression

_WILD = 4  # A reading may lie this many spreads of the state outside the training readings.
_STILL = 0.25  # A training reading stands still while it keeps to a band of so many deviations.
_PATIENCE = 3  # A stuck one repeats itself for so many times the longest that any stood still.


def without_wild_readings(model: Model, scaled: Array) -> Array:
    """(B, e) readings, with NaN for those far outside the training range."""
    inputs, spread = cast(Regression, model.recovery).inputs, cast(Spread, model.uncertainty)
    as_array = jnp.asarray if tracing([scaled, inputs]) else np.asarray
    scaled, bounds = as_array(scaled), as_array(_sound_range(inputs, spread))
    cause = "lie far outside the training ones"
    remedy = "Check the sensor, its units and any marker for missing values."
    return _as_missing(model, scaled, (scaled < bounds[:1]) | (scaled > bounds[1:]), cause, remedy)


def without_stuck_readings(model: Model, series: Array) -> Array:
    """(S, steps, e) readings, with NaN from where one has repeated itself for too long."""
    inputs = cast(Regression, model.recovery).inputs
    as_array = jnp.asarray if tracing([series, inputs]) else np.asarray
    series, limits = as_array(series), as_array(_longest_repeats(inputs))
    is_stuck = _repeats_so_far(series) > limits[None, None]
    cause, remedy = "only repeat the one before", "Check whether the sensor is stuck."
    rows, is_stuck = (x.reshape(-1, series.shape[2]) for x in (series, is_stuck))
    return _as_missing(model, rows, is_stuck, cause, remedy).reshape(series.shape)


def _as_missing(model: Model, scaled: Array, is_bad: Array, cause: str, remedy: str) -> Array:
    """(B, e) readings with NaN for the bad ones. It warns unless they are being traced."""
    if isinstance(is_bad, np.ndarray) and is_bad.any():
        rows, columns = np.nonzero(is_bad)
        sensors = model.sensors[np.unique(columns * len(model.sensors) // is_bad.shape[1])]
        warn(
            f"{len(set(rows))} of {len(is_bad)} readings, first reading {rows[0]}, {cause} at "
            f"sensor {', '.join(map(model.description.label, sensors))}, and were taken as "
            f"missing. {remedy}"
        )
    return scaled.__array_namespace__().where(is_bad, np.nan, scaled)


@jax.jit
def _sound_range(inputs: jax.Array, spread: Spread) -> jax.Array:
    """(2, e) the lowest and the highest readings that are believed."""
    # A short run may barely move at a sensor, so the other coordinates have a say too.
    room = jnp.maximum(2 * spread.margins, _WILD * jnp.sqrt(spread.variance.mean()))
    return jnp.stack([inputs.min(0) - room, inputs.max(0) + room])


@jax.jit
def _longest_repeats(inputs: jax.Array) -> jax.Array:
    """(e,) how often a sound reading may repeat itself, as a coarsely rounded one does.

    The (m, e) training readings are in the order of time. One that never moves sets no limit.
    """
    width = _STILL * inputs.std(0)
    bands = jnp.floor(inputs / jnp.where(width > 0, width, 1)[None])
    longest = _repeats_so_far(bands[None]).max((0, 1)) + 1
    return jnp.where(width > 0, _PATIENCE * longest, np.iinfo(np.int32).max)


def _repeats_so_far(series: Array) -> Array:
    """(S, steps, e) for how many steps each value has stayed the same."""
    xp, step = (
        series.__array_namespace__(),
        np.arange(series.shape[1], dtype=np.int32)[None, :, None],
    )
    changes = xp.where(series != xp.roll(series, 1, 1), step, 0)
    if isinstance(changes, np.ndarray):
        return step - np.maximum.accumulate(changes, 1)
    return step - jax.lax.cummax(changes, 1)
