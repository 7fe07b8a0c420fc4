"""What a model knows of its sensors, and readings as its recovery takes them."""

from dataclasses import dataclass, field
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxdeim.core import checks
from jaxdeim.core.status import concrete
from jaxdeim.core.types import Array
from jaxdeim.data.domain import Domain
from jaxdeim.data.snapshots import NEGLIGIBLE_IMAGINARY
from jaxdeim.sensing.model.matching import in_order_of
from jaxdeim.sensing.model.report import Report


class Example(NamedTuple):
    """The held-out snapshot of median error, as it was rebuilt without itself or its run."""

    row: int
    readings: np.ndarray  # (d,) scaled
    coordinates: np.ndarray  # (p,) of the estimate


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
    origin: np.ndarray  # (d,) The recovery takes (readings - origin) * gains,
    gains: np.ndarray  # (d,) which is formed in double precision if the readings are on the host.
    report: Report
    domain: Domain = field(default_factory=Domain)
    example: Example | None = None

    def label(self, sensor: int) -> str:
        """Its number, with its name, field and position where those are known."""
        name = "".join(filter(str.isprintable, self.names[sensor])) if self.names else ""
        known = ", ".join(filter(None, [name, self.domain.describe(sensor)]))
        return f"{sensor} ({known})" if known else str(sensor)

    def scaled(self, readings: ArrayLike, skip: bool) -> tuple[Array, tuple[int, ...]]:
        """Checked (B, d) real readings, and the shape of the batch. With `skip`, NaN is allowed."""
        readings = in_order_of(readings, self.sensors, self.names, self.domain.positions)
        if np.ma.is_masked(readings):
            readings = np.ma.filled(readings * 1.0, np.nan)
        on_host = not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(readings))
        xp: ModuleType = np if on_host else jnp
        readings = xp.asarray(readings)
        real = jnp.finfo(checks.working_dtype(readings.dtype, "readings")).dtype
        if readings.shape[-1:] != self.sensors.shape:
            raise ValueError(
                f"readings has shape {readings.shape}, but its last axis must hold the model's "
                f"{len(self.sensors)} sensors. From flat states, take states[..., model.sensors]."
            )
        batch, readings = readings.shape[:-1], readings.reshape(-1, len(self.sensors))
        self._check_values(concrete(readings), skip)
        # Host readings are centred in double precision, before a large offset can cost digits.
        origin, gains = (
            xp.asarray(x[None], float if on_host else real) for x in (self.origin, self.gains)
        )
        with np.errstate(over="ignore"):
            scaled = (self.split(readings).astype(origin.dtype) - origin) * gains
            return scaled.astype(real), batch

    def split(self, values: Array) -> Array:
        """(B, n) values as real ones. Both parts of a complex NaN are NaN."""
        if not self.is_complex:
            return values.real
        xp = values.__array_namespace__()
        parts = xp.stack([values.real, values.imag], 2)
        return xp.where(xp.isnan(values)[..., None], np.nan, parts).reshape(len(values), -1)

    def joined(self, parts: jax.Array) -> jax.Array:
        """The inverse of `split`."""
        return jax.lax.complex(parts[:, ::2], parts[:, 1::2]) if self.is_complex else parts

    def _check_values(self, readings: np.ndarray | None, skip: bool) -> None:
        if readings is None:
            return
        bad = np.argwhere(np.isinf(readings) if skip else ~np.isfinite(readings))
        if len(bad):
            others = np.delete(self.sensors, bad[:, 1]).tolist()
            raise ValueError(
                f"Reading {bad[0, 0]} is NaN or infinite at sensor {self.sensors[bad[0, 1]]}. "
                f'Make it NaN and pass missing="skip" (--missing skip) to use the others, {others}.'
            )
        if np.iscomplexobj(readings) and not self.is_complex:
            size = np.linalg.norm(np.abs(self.origin) + 1 / self.gains)
            if np.nanmax(np.abs(readings.imag), initial=0) > 100 * NEGLIGIBLE_IMAGINARY * size:
                raise ValueError("readings is complex, but the model was fitted to real states.")
