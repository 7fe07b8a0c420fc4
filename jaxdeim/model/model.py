"""Sensors, and the map from their readings back to the state."""

import functools
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core import checks
from jaxdeim.core.blocks import block_length, map_blocks, sizes
from jaxdeim.core.status import concrete
from jaxdeim.linalg.products import matmul, safe_sqrt
from jaxdeim.model.report import Report
from jaxdeim.recovery.local import Local
from jaxdeim.recovery.uncertainty import Uncertainty
from jaxdeim.recovery.validation import Recovery

NEGLIGIBLE_IMAGINARY = 1e-5  # of the largest real part


@dataclass(frozen=True, eq=False)
class Description:
    """The part of a model that is constant under `jit`.

    Here and in `Model`, a complex coordinate counts as two real ones, side by side.
    """

    sensors: np.ndarray
    dim: int
    shape: tuple[int, ...]
    is_complex: bool
    names: tuple[str, ...] | None  # of every coordinate
    origin: np.ndarray  # the mean of the readings, in double precision
    gains: np.ndarray  # what scales the centred readings
    report: Report


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """The result of `fit`. It is a pytree, so it can be an argument of a jitted function."""

    description: Description = field(metadata={"static": True})
    mean: jax.Array  # (n,) NaN where masked; the state is mean + scale * (coordinates @ modes)
    scale: jax.Array  # (n,)
    modes: jax.Array  # (p, n)
    recovery: Recovery
    local: Local
    uncertainty: Uncertainty

    @property
    def sensors(self) -> np.ndarray:
        """(d,) flat, C-order indices into a state, in the order that readings take."""
        return self.description.sensors.copy()

    @property
    def positions(self) -> np.ndarray:
        """(d, axes) the sensors' indices along each axis of the grid."""
        return np.stack(np.unravel_index(self.sensors, self.shape), 1)

    @property
    def sensor_names(self) -> tuple[str, ...] | None:
        """The sensors' labels, if the coordinates had names."""
        names = self.description.names
        return None if names is None else tuple(names[j] for j in self.sensors)

    @property
    def dim(self) -> int:
        """The dimension of the manifold."""
        return self.description.dim

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one state: (n,), or the grid."""
        return self.description.shape

    @property
    def report(self) -> Report:
        """Whether the sensors can be trusted, and how well they did on held-out snapshots."""
        return self.description.report

    def __repr__(self) -> str:
        return f"Model(sensors={self.sensors.tolist()}, dim={self.dim}, shape={self.shape})"

    def reconstruct(self, readings: Any, *, method: str = "smooth") -> jax.Array:
        """(..., d) readings -> (..., *shape) states, with NaN in masked cells.

        `method="local"` is the paper's reconstruction on the nearest tangent patch, which jumps
        between patches. A reading that is not finite raises an error; under `jit` it gives NaN.
        """
        if method not in ("smooth", "local"):
            raise ValueError(f'method must be "smooth" or "local", but is {method!r}.')
        scaled, batch = self._scaled(readings)
        recovery = self.local if method == "local" else self.recovery
        states = _decode(recovery, scaled, self.mean, self.scale, self.modes)
        return self._joined(states).reshape(*batch, *self.shape)

    def std(self, readings: Any) -> jax.Array:
        """(..., d) readings -> (..., *shape) standard deviations of the error of `reconstruct`.

        They follow the errors made in validation at like readings, so they are large where
        readings are ambiguous, and they grow with the distance from the training readings.
        """
        scaled, batch = self._scaled(readings)
        spread = _deviations(self.uncertainty, scaled, self.mean, self.scale, self.modes)
        spread = jnp.abs(self._joined(spread)) if self.description.is_complex else spread
        return spread.reshape(*batch, *self.shape)

    def decode(self, readings: Any, indices: Any) -> jax.Array:
        """`reconstruct` at flat `indices` only, at a cost independent of n: a decoder for `rom`."""
        scaled, batch = self._scaled(readings)
        indices = jnp.asarray(indices)
        flat = indices.ravel()
        if self.description.is_complex:
            flat = jnp.stack([2 * flat, 2 * flat + 1], 1).ravel()
        columns = (jnp.take(x, flat, axis=-1) for x in (self.mean, self.scale, self.modes))
        values = self._joined(_decode(self.recovery, scaled, *columns))
        return values.reshape((*batch, *indices.shape))

    def _joined(self, parts: jax.Array) -> jax.Array:
        if not self.description.is_complex:
            return parts
        return jax.lax.complex(parts[:, ::2], parts[:, 1::2])

    def _scaled(self, readings: Any) -> tuple[jax.Array, tuple[int, ...]]:
        """Checked (B, d) real readings as the recovery takes them, and the shape of the batch."""
        about = self.description
        if np.ma.is_masked(readings):
            readings = np.ma.filled(readings * 1.0, np.nan)
        on_host = not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(readings))
        xp: Any = np if on_host else jnp
        readings = xp.asarray(readings)
        real = jnp.finfo(checks.working_dtype(readings.dtype, "readings")).dtype
        if readings.shape[-1:] != about.sensors.shape:
            raise ValueError(
                f"readings has shape {readings.shape}, but its last axis must hold the model's "
                f"{len(about.sensors)} sensors. From flat states, take states[..., model.sensors]."
            )
        batch, readings = readings.shape[:-1], readings.reshape(-1, len(about.sensors))
        self._check_values(concrete(readings))
        parts = xp.stack([readings.real, readings.imag], 2) if about.is_complex else readings.real
        # Host readings are centred in double precision, before a large offset can cost digits.
        origin, gains = (
            xp.asarray(x[None], float if on_host else real) for x in (about.origin, about.gains)
        )
        parts = parts.reshape(len(readings), origin.size).astype(origin.dtype)
        return jnp.asarray((parts - origin) * gains, real), batch

    def _check_values(self, readings: np.ndarray | None) -> None:
        if readings is None:
            return
        dead = np.argwhere(~np.isfinite(readings))
        if len(dead):
            alive = np.delete(self.sensors, dead[:, 1]).tolist()
            raise ValueError(
                f"Reading {dead[0, 0]} is NaN or infinite at sensor {self.sensors[dead[0, 1]]}. "
                "Leave that reading out or, if the sensor is dead, fit a model to the others, "
                f"{alive}."
            )
        if np.iscomplexobj(readings) and not self.description.is_complex:
            size = np.linalg.norm(np.abs(self.description.origin) + 1 / self.description.gains)
            if np.abs(readings.imag).max(initial=0) > 100 * NEGLIGIBLE_IMAGINARY * size:
                raise ValueError("readings is complex, but the model was fitted to real states.")


def _in_blocks(function: Any, scaled: jax.Array, work: int) -> jax.Array:
    """Apply `function` to the finite readings; the rest give NaN."""
    finite = jnp.isfinite(scaled).all(1, keepdims=True)
    length = block_length(sizes().rows, work, len(scaled))
    return jnp.where(finite, map_blocks(function, jnp.where(finite, scaled, 0), length), jnp.nan)


def _promoted(parameters: Any, scaled: jax.Array) -> tuple[Any, jax.Array]:
    dtype = np.result_type(scaled.dtype, jax.tree.leaves(parameters)[0].dtype)
    return jax.tree.map(lambda x: x.astype(dtype), (parameters, scaled))


@jax.jit
def _decode(
    recovery: Any, scaled: jax.Array, mean: jax.Array, scale: jax.Array, modes: jax.Array
) -> jax.Array:
    recovery, precise = _promoted(recovery, scaled)
    with jax.default_matmul_precision("highest"):
        coordinates = _in_blocks(recovery.predict, precise, recovery.work)
    states = mean[None] + scale[None] * matmul(coordinates.astype(modes.dtype), modes)
    return states.astype(scaled.dtype)


@jax.jit
def _deviations(
    errors: Uncertainty, scaled: jax.Array, mean: jax.Array, scale: jax.Array, modes: jax.Array
) -> jax.Array:
    errors, precise = _promoted(errors, scaled)
    predict = functools.partial(errors.variances, modes=modes)
    variances = _in_blocks(predict, precise, len(mean) // 16)
    spread = scale[None] * safe_sqrt(variances).astype(scale.dtype)
    unknown = jnp.isnan(mean[None]) | jnp.isnan(variances)
    return jnp.where(unknown, jnp.nan, spread).astype(scaled.dtype)
