"""One step of the reduced equations: explicit, linearly implicit, or that of a discrete solver.

The state y is z and then the probes. Only z enters the equations.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdeim.core.types import Number
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import matmul, total

Field = Callable[[jax.Array, jax.Array], jax.Array]  # (t, y) -> dy/dt

# For each stage after the first: its time, and the weights of the rates before it.
_TABLEAU = (
    (1 / 3, 1 / 3, 0, 0, 0),
    (2 / 3, -1 / 3, 1, 0, 0),
    (1, 1, -1, 1, 0),
    (1, 1 / 8, 3 / 8, 3 / 8, 1 / 8),
)
_PULSE_WEIGHT = 0.01  # It is small, so that smooth inputs rarely shorten a step.


class Step(NamedTuple):
    """A step from (t, y) to t + h."""

    polynomial: jax.Array  # (3, len(y)) y(t + s h) is y + [s, s^2, s^3] @ polynomial
    error: jax.Array  # an estimate, which shrinks like h^3 or faster
    last_rate: jax.Array  # dy/dt at the end, for a method that starts from it


def explicit(
    field: Field,
    t: jax.Array,
    y: jax.Array,
    h: jax.Array,
    k1: jax.Array,
    expects_pulses: Number = False,
) -> Step:
    """Kutta's 3/8 rule of order 4, with an embedded one of order 3 and Hermite interpolation."""

    def stage(i: jax.Array, rates: jax.Array) -> jax.Array:
        time, *weights = take(np.array(_TABLEAU, y.dtype), i)
        state = y + h * total(weight * rates[j] for j, weight in enumerate(weights))
        return lax.dynamic_update_index_in_dim(
            rates, field(t + h * time, state), i + 1, 0, allow_negative_indices=False
        )

    # A loop compiles f once, and not once for each stage.
    k1, k2, k3, k4, k5 = lax.fori_loop(0, 4, stage, jnp.pad(k1[None], ((0, 4), (0, 0))))
    change = h / 8 * (k1 + 3 * (k2 + k3) + k4)
    error = h / 24 * (k1 - 3 * (k2 - k3 - k4) - 4 * k5)
    # That estimate is blind to a pulse that covers just the two middle stages.
    error = jnp.where(
        expects_pulses, jnp.hypot(error, _PULSE_WEIGHT * h * (k1 - k2 - k3 + k4)), error
    )
    polynomial = h * k1, 3 * change - h * (2 * k1 + k5), h * (k1 + k5) - 2 * change
    return Step(jnp.stack(polynomial), error, k5)


def implicit(field: Field, t: jax.Array, y: jax.Array, h: jax.Array) -> Step:
    """Rodas3, a stiffly accurate Rosenbrock method of order 3, as the Kinetic PreProcessor has it.

    It needs one Jacobian and one LU factorization a step, and no Newton iteration.
    """
    rate, linear = jax.linearize(field, t, y)
    identity = jnp.eye(len(y), dtype=y.dtype)
    time_slope = linear(jnp.ones_like(t), jnp.zeros_like(y))
    jacobian = jax.vmap(linear, (None, 0), 1)(jnp.zeros_like(t), identity)
    inverse = jnp.linalg.inv(2 / h * identity - jacobian)
    k1 = matmul(inverse, rate + h / 2 * time_slope)
    k2 = matmul(inverse, rate + 4 / h * k1 + 3 * h / 2 * time_slope)
    k3 = matmul(inverse, field(t + h, y + 2 * k1) + (k1 - k2) / h)
    k4 = matmul(inverse, field(t + h, y + 2 * k1 + k3) + (k1 - k2 - 8 / 3 * k3) / h)
    change, curvature = 2 * k1 + k3 + k4, k2 - 3 * k1
    return Step(jnp.stack([change - curvature, curvature, 0 * y]), k4, jnp.zeros_like(y))


def discrete(field: Field, t: jax.Array, y: jax.Array, h: jax.Array, most: Number) -> Step:
    """h of the solver's own steps, where `field` gives the change that one makes, and h <= most."""

    def add_step(i: jax.Array, change: jax.Array) -> jax.Array:
        count = jnp.asarray(i, h.dtype)
        return jnp.where(count < h, change + field(t + count, y + change), change)

    change = lax.fori_loop(0, most, add_step, jnp.zeros_like(y))
    return Step(jnp.stack([change, 0 * y, 0 * y]), 0 * change, jnp.zeros_like(y))
