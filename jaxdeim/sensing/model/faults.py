"""Sensors that disagree: each reading is predicted from the others."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Integer

from jaxdeim.core.compiling import quick_jit
from jaxdeim.linalg.indexing import take
from jaxdeim.sensing.recovery.regression import Regression, estimates, variances

_LIMIT = 5  # A reading disagrees if it misses the prediction by this many standard deviations.
_RESOLUTION = 0.01  # No disagreement counts that is below this share of the sensor's spread.
_SUSPECTS = 3  # So many of the sensors that disagree most are each left out in turn.


class Diagnosis(NamedTuple):
    """The result of `Model.diagnose`.

    Attributes:
        consistent: (...) whether the readings fit a state like the snapshots.
        suspect: (...) the one sensor without which they do; -1 if the others cannot tell.
        scores: (..., d) by how many standard deviations each reading misses the others' prediction.
    """

    consistent: Bool[jax.Array, "*batch"]
    suspect: Integer[jax.Array, "*batch"]
    scores: Float[jax.Array, "*batch d"]


@quick_jit(4)
def diagnose(
    recovery: Regression, noise: jax.Array, sensors: jax.Array, readings: jax.Array, dim: int
) -> Diagnosis:
    """For (B, d) scaled readings, of which NaN ones are dead. A complex one counts as two."""
    inputs, d = recovery.inputs, len(sensors)
    parts = inputs.shape[1] // d
    identity_map = Regression(inputs, inputs, recovery.settings)
    floor = noise**2 + _RESOLUTION**2 * inputs.var(0)
    own = jnp.eye(d, dtype=bool).repeat(parts, 1)

    def scores(rows: jax.Array) -> jax.Array:
        """(B, d) for each sensor, how far it lies from what the others predict for it."""
        queries = jnp.where(own[None], jnp.nan, rows[:, None]).reshape(-1, d * parts)
        residuals = estimates(identity_map, queries, True) - rows.repeat(d, 0)
        ratios = residuals**2 / (variances(identity_map, queries, None, True) + floor[None])
        squares = jnp.where(own[None], ratios.reshape(len(rows), d, -1), 0).sum(2)
        return jnp.sqrt(squares).astype(readings.dtype)

    def suspects(with_all: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.lax.top_k(jnp.nan_to_num(with_all), min(_SUSPECTS, d))

    def one_pass(with_all: jax.Array, turn: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Turn -1 has every sensor, and each later one lacks a suspect. A loop compiles once."""
        left_out = take(own, suspects(with_all)[1][:, turn]) & (turn >= 0)
        found = scores(jnp.where(left_out, jnp.nan, readings))
        return jnp.where(turn < 0, found, with_all), jnp.nan_to_num(found).max(1)

    # A sensor explains the disagreement if the rest agree once it is left out.
    unscored = jnp.zeros((len(readings), d), readings.dtype)
    turns = jnp.arange(-1, min(_SUSPECTS, d))
    with_all, highest = jax.lax.scan(one_pass, unscored, turns)
    (worst, slots), rest = suspects(with_all), highest[1:].T
    is_explanation = (worst > _LIMIT) & (rest <= _LIMIT)
    # To check each other, the rest must be more than the dimension.
    enough_left = jnp.isfinite(readings).sum(1) - parts > dim
    slot = jnp.take_along_axis(slots, is_explanation.argmax(1)[:, None], 1)[:, 0]
    suspect = jnp.where(enough_left & (is_explanation.sum(1) == 1), take(sensors, slot), -1)
    return Diagnosis(worst[:, 0] <= _LIMIT, suspect, with_all)
