"""Sensors, and the map from their readings back to the state."""

import functools
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core import checks
from jaxdeim.core.blocks import block_length, map_blocks, sizes
from jaxdeim.core.compiling import quick_jit
from jaxdeim.core.placement import any_placement
from jaxdeim.core.status import concrete, warn
from jaxdeim.linalg.neighbors import nearest_among
from jaxdeim.linalg.products import matmul, safe_sqrt
from jaxdeim.model.format_1 import Blend, Kernel, Uncertainty
from jaxdeim.model.report import Report
from jaxdeim.recovery.local import Local
from jaxdeim.recovery.regression import Regression, estimates, variances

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
    origin: np.ndarray  # what is taken from the readings, in double precision
    gains: np.ndarray  # and what then scales them
    report: Report


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spread:
    """How the training data varies, in scaled units."""

    variance: jax.Array  # (n,) of each coordinate
    lost: jax.Array  # (n,) the part of it that the modes leave out
    margins: jax.Array  # (d,) how far a sound reading may lie from the nearest training one


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """The result of `fit`. It is a pytree, so it can be an argument of a jitted function."""

    description: Description = field(metadata={"static": True})
    mean: jax.Array  # (n,) NaN where masked; the state is mean + scale * (coordinates @ modes)
    scale: jax.Array  # (n,)
    modes: jax.Array  # (p, n)
    recovery: Regression | Kernel | Blend  # the last two come from files of format 1
    local: Local
    uncertainty: Spread | Uncertainty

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

    @any_placement("self")
    def reconstruct(self, readings: Any, *, method: str = "smooth") -> jax.Array:
        """(..., d) readings -> (..., *shape) states, with NaN in masked cells.

        `method="local"` is the paper's reconstruction on the nearest tangent patch, which jumps
        between patches. A reading that is not finite raises an error; under `jit` it gives NaN.
        One that is far from all training readings gives a warning; under `jit`, `std` shows it.
        """
        if method not in ("smooth", "local"):
            raise ValueError(f'method must be "smooth" or "local", but is {method!r}.')
        scaled, batch = self._scaled(readings)
        self._warn_if_far(scaled)
        recovery = self.local if method == "local" else self.recovery
        states = _decode(recovery, scaled, self.mean, self.scale, self.modes)
        return self._joined(states).reshape(*batch, *self.shape)

    @any_placement("self")
    def std(self, readings: Any) -> jax.Array:
        """(..., d) readings -> (..., *shape) standard deviations of the error of `reconstruct`.

        They are kriging's, scaled to cover the errors made in validation. They are large where
        readings are ambiguous, and they grow with the distance from the training readings.
        """
        scaled, batch = self._scaled(readings)
        spread = _deviations(
            self.recovery, self.uncertainty, scaled, self.mean, self.scale, self.modes
        )
        spread = jnp.abs(self._joined(spread)) if self.description.is_complex else spread
        return spread.reshape(*batch, *self.shape)

    @any_placement("self")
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

    def _warn_if_far(self, scaled: jax.Array) -> None:
        recovery, spread = self.recovery, self.uncertainty
        if not (isinstance(recovery, Regression) and isinstance(spread, Spread) and len(scaled)):
            return
        if any(isinstance(x, jax.core.Tracer) for x in (scaled, spread.margins)):
            return
        excess = concrete(_excess(recovery.inputs, spread.margins, scaled))
        if excess is not None and len(rows := np.flatnonzero(excess.max(1) > 1)):
            slots = np.unique(excess[rows].argmax(1) * len(self.sensors) // excess.shape[1])
            names = self.sensor_names
            labels = (f"{self.sensors[i]}" + (f" ({names[i]})" if names else "") for i in slots)
            warn(
                f"{len(rows)} of {len(scaled)} readings, first reading {rows[0]}, lie far from all "
                f"training ones at sensor {', '.join(labels)}. Do not trust those states: check "
                "the sensor, its units and any marker for missing values."
            )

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


def _in_blocks(method: Any, parameters: Any, scaled: jax.Array, work: int) -> jax.Array:
    """`method(parameters, readings)` for the finite readings; the rest give NaN."""
    dtype = np.result_type(scaled.dtype, jax.tree.leaves(parameters)[0].dtype)
    parameters, scaled = jax.tree.map(lambda x: x.astype(dtype), (parameters, scaled))
    finite = jnp.isfinite(scaled).all(1, keepdims=True)
    length = block_length(sizes().rows, work, len(scaled))
    result = map_blocks(functools.partial(method, parameters), jnp.where(finite, scaled, 0), length)
    return jnp.where(finite, result, jnp.nan)


@quick_jit()
def _excess(inputs: jax.Array, margins: jax.Array, scaled: jax.Array) -> jax.Array:
    """(B, d) how many margins each reading lies from the nearest training one."""
    margins = margins[None] + 1e-6
    points, scaled = inputs / margins, scaled.astype(inputs.dtype) / margins

    def block(queries: jax.Array) -> jax.Array:
        within = jnp.clip(queries, points.min(0)[None], points.max(0)[None])
        return abs(queries - points[nearest_among(points, within, 1, True)[0][:, 0]])

    return map_blocks(block, scaled, sizes().queries)


@quick_jit()
def _decode(
    recovery: Any, scaled: jax.Array, mean: jax.Array, scale: jax.Array, modes: jax.Array
) -> jax.Array:
    if isinstance(recovery, Regression):
        coordinates = estimates(recovery, scaled)
    else:
        coordinates = _in_blocks(type(recovery).predict, recovery, scaled, recovery.work)
    states = mean[None] + scale[None] * matmul(coordinates.astype(modes.dtype), modes)
    return states.astype(scaled.dtype)


@quick_jit()
def _deviations(
    recovery: Any, errors: Any, scaled: jax.Array, mean: jax.Array, scale: jax.Array, modes: Any
) -> jax.Array:
    if isinstance(recovery, Regression):
        squares = variances(recovery, scaled, modes).astype(modes.dtype) + errors.lost[None]
    else:
        method = functools.partial(Uncertainty.variances, modes=modes)
        squares = _in_blocks(method, errors, scaled, len(mean) // 16)
    spread = scale[None] * safe_sqrt(squares).astype(scale.dtype)
    unknown = jnp.isnan(mean[None]) | jnp.isnan(squares)
    return jnp.where(unknown, jnp.nan, spread).astype(scaled.dtype)
