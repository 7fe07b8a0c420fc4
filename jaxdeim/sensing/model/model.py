"""Sensors, and the map from their readings back to the state."""

import functools
from dataclasses import dataclass, field
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact, Integer, Num

from jaxdeim.core import checks
from jaxdeim.core.batches import in_fixed_batches
from jaxdeim.core.placement import any_placement
from jaxdeim.core.status import concrete, warn
from jaxdeim.core.types import Array
from jaxdeim.data.domain import Domain
from jaxdeim.linalg.sampling import evenly
from jaxdeim.sensing.model import faults, kernels, labels
from jaxdeim.sensing.model.faults import Diagnosis
from jaxdeim.sensing.model.format_1 import Blend, Kernel, Uncertainty
from jaxdeim.sensing.model.kernels import Recovery
from jaxdeim.sensing.model.matching import in_grid_order
from jaxdeim.sensing.model.readings import Description
from jaxdeim.sensing.model.report import Report
from jaxdeim.sensing.recovery.local import Local
from jaxdeim.sensing.recovery.regression import Regression

_DIAGNOSED = 8  # `reconstruct` looks for a faulty sensor in this many of the unusual readings.
_FAR = 3  # A reading is unusual beyond this many times the usual distance between snapshots.
_MOST_INCONSISTENT = 0.25  # If a larger share of the readings disagree, that draws a warning.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spread:
    """How the training data varies, in scaled units."""

    variance: jax.Array  # (n,) of each coordinate
    lost: jax.Array  # (n,) the part of it that the modes leave out
    margins: jax.Array  # (d,) how far a valid reading may lie from the nearest training one
    noise: jax.Array  # (d,) of the readings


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
    def sensor_positions(self) -> np.ndarray | None:
        """(d, axes) where the sensors physically are, if the coordinates had positions."""
        positions = self.domain.positions
        return None if positions is None else positions[self.sensors]

    @property
    def domain(self) -> Domain:
        """The positions, fields, units and mesh of all the coordinates."""
        return self.description.domain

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
    def reconstruct(
        self,
        readings: Num[Array, "*batch d"],
        *,
        method: str = "smooth",
        missing: str = "raise",
        labelled: bool = False,
    ) -> Any:
        """The states for some readings.

        Args:
            readings: (..., d). pandas and xarray objects are matched to the sensors by label.
            method: "local" is the paper's reconstruction on the nearest tangent patch, which jumps
                between patches.
            missing: "skip" uses the readings in each row that are not NaN.
            labelled: return a pandas or xarray object, like the one that was fitted.

        Returns:
            (..., *shape) states, with NaN in masked cells.

        Raises:
            ValueError: if a reading is not finite; under `jit` that state is NaN. Readings that
                are far from all training ones, or show a faulty sensor, give a warning.

        Examples:
            >>> state = model.reconstruct(snapshots[40, model.sensors])
            >>> np.allclose(state, snapshots[40], atol=0.01)
            True
        """
        if method not in ("smooth", "local") or (method, missing) == ("local", "skip"):
            raise ValueError(
                f'method must be "smooth" or, with no missing readings, "local", but is {method!r}.'
            )
        skip = self._skips(missing)
        scaled, batch = self.description.scaled(readings, skip)
        self._warn_if_unlike_training(scaled)
        states = self._states(
            self.local if method == "local" else self.recovery, scaled, batch, skip
        )
        return labels.labelled(self.description, states, readings) if labelled else states

    @any_placement("self")
    def std(
        self, readings: Num[Array, "*batch d"], *, missing: str = "raise", labelled: bool = False
    ) -> Any:
        """(..., d) readings -> (..., *shape) standard deviations of the error of `reconstruct`.

        They are kriging's, scaled to cover the errors made in validation. They are large where
        readings are ambiguous, and they grow with the distance from the training readings.

        Args:
            readings, missing, labelled: as for `reconstruct`.

        Returns:
            Standard deviations, in the shape and units of the states.

        Raises:
            ValueError: as `reconstruct` does.

        Examples:
            >>> model.std(snapshots[40, model.sensors]).shape
            (48,)
        """
        skip = self._skips(missing)
        deviations = self._deviations(self.recovery, *self.description.scaled(readings, skip), skip)
        return labels.labelled(self.description, deviations, readings) if labelled else deviations

    @any_placement("self")
    def decode(
        self, readings: Num[Array, "*batch d"], indices: Integer[Array, "..."]
    ) -> Inexact[jax.Array, "..."]:
        """`reconstruct` at flat `indices` only, at a cost independent of n: a decoder for `rom`.

        Args:
            readings: (..., d).
            indices: of any shape.

        Returns:
            The states' values there, with the axes of the readings first.

        Raises:
            ValueError: as `reconstruct` does.

        Examples:
            >>> model.decode(snapshots[40, model.sensors], np.array([3, 9])).shape
            (2,)
        """
        scaled, batch = self.description.scaled(readings, False)
        indices = jnp.asarray(indices)
        flat = indices.ravel()
        if self.description.is_complex:
            flat = jnp.stack([2 * flat, 2 * flat + 1], 1).ravel()
        columns = [jnp.take(x, flat, axis=-1) for x in (self.mean, self.scale, self.modes)]

        def values(rows: Array) -> jax.Array:
            found = self.description.joined(
                kernels.states_from(False, self.recovery, rows, *columns)
            )
            return found.reshape(len(rows), *indices.shape)

        return in_fixed_batches(values, scaled, batch, (self, indices), indices.size)

    @any_placement()
    def complete(self, states: Num[Array, "*batch"]) -> Inexact[jax.Array, "*batch"]:
        """(..., *shape) states with NaN anywhere -> the same, filled from what is present.

        Each is kriged from the snapshots most like it. Masked cells stay NaN.

        Args:
            states: any pattern of gaps will do, and each state may have its own. pandas and xarray
                objects are matched by label, and the result is in the order of the snapshots.

        Returns:
            The states. Values that were present are unchanged.

        Raises:
            ValueError: if the states have the wrong shape, or the model has format 1.

        Examples:
            >>> cloudy = np.where(np.arange(48) % 3, snapshots[40], np.nan)
            >>> np.allclose(model.complete(cloudy), snapshots[40], atol=0.01)
            True
        """
        description, recovery = self.description, self._regression("complete")
        states = in_grid_order(states, self.shape, description.names, self.domain)
        states = checks.as_host_floats(
            np.ma.filled(states, np.nan) if np.ma.is_masked(states) else states, "states"
        )
        if states.shape[-len(self.shape) :] != self.shape:
            raise ValueError(f"states has shape {states.shape}, but must end in {self.shape}.")
        if isinstance(states, np.ndarray) and np.isinf(states).any():
            raise ValueError("states holds infinity. Make it NaN, if the value is missing.")
        batch = states.shape[: -len(self.shape)]

        def filled(rows: Array) -> jax.Array:
            found = kernels.completed(
                recovery, description.split(rows), self.mean, self.scale, self.modes
            )
            return description.joined(found).reshape(len(rows), *self.shape)

        n = int(np.prod(self.shape))
        return in_fixed_batches(filled, states.reshape(-1, n), batch, self, n)

    @any_placement()
    def diagnose(self, readings: Num[Array, "*batch d"]) -> Diagnosis:
        """Whether (..., d) readings agree with each other, and which sensor is at fault if not.

        To notice a stuck or drifting sensor takes one more sensor than the dimension, and to name
        it two more. NaN readings are left out.

        Args:
            readings: as for `reconstruct`.

        Returns:
            A `Diagnosis` of each.

        Raises:
            ValueError: if the readings have the wrong shape, or the model has format 1.

        Examples:
            >>> bool(model.diagnose(snapshots[40, model.sensors]).consistent)
            True
        """
        scaled, batch = self.description.scaled(readings, True)
        return in_fixed_batches(self._diagnose, scaled, batch, self)

    def _diagnose(self, scaled: Array) -> Diagnosis:
        recovery, spread = self._regression("diagnose"), cast(Spread, self.uncertainty)
        return faults.diagnose(recovery, spread.noise, self.sensors, scaled, self.dim)

    def _regression(self, purpose: str) -> Regression:
        if not isinstance(self.recovery, Regression):
            raise ValueError(f"A model of format 1 lacks what {purpose} needs. Fit it again.")
        return self.recovery

    def _skips(self, missing: str) -> bool:
        if missing not in ("raise", "skip"):
            raise ValueError(f'missing must be "raise" or "skip", but is {missing!r}.')
        return missing == "skip" and self._regression('missing="skip"') is not None

    def _states(
        self, recovery: Recovery, scaled: Array, batch: tuple[int, ...], skip: bool
    ) -> jax.Array:
        def states(rows: Array) -> jax.Array:
            found = kernels.states_from(skip, recovery, rows, self.mean, self.scale, self.modes)
            return self.description.joined(found).reshape(len(rows), *self.shape)

        return in_fixed_batches(states, scaled, batch, (self, recovery), len(self.mean))

    def _deviations(
        self, recovery: Recovery, scaled: Array, batch: tuple[int, ...], skip: bool
    ) -> jax.Array:
        def deviations(rows: Array) -> jax.Array:
            state = self.mean, self.scale, self.modes
            found = kernels.deviations_from(skip, recovery, self.uncertainty, rows, *state)
            return jnp.abs(self.description.joined(found)).reshape(len(rows), *self.shape)

        return in_fixed_batches(deviations, scaled, batch, (self, recovery), len(self.mean))

    def _warn_if_unlike_training(self, scaled: Array) -> None:
        recovery, spread, label = self.recovery, self.uncertainty, self.description.label
        if not (isinstance(recovery, Regression) and isinstance(spread, Spread) and len(scaled)):
            return
        if any(isinstance(x, jax.core.Tracer) for x in (scaled, spread.margins)):
            return
        distances = functools.partial(kernels.distance_from_training, recovery, spread.margins)
        found = in_fixed_batches(distances, scaled, scaled.shape[:1], recovery)
        in_margins, in_spacings = map(concrete, found)
        if in_margins is None or in_spacings is None:
            return
        is_far = in_spacings > _FAR
        if len(rows := np.flatnonzero(in_margins.max(1) > 1)):
            parts = in_margins.shape[1] // len(self.sensors)
            wild = self.sensors[np.unique(in_margins[rows].argmax(1) // parts)]
            warn(
                f"{len(rows)} of {len(scaled)} readings, first reading {rows[0]}, lie far from all "
                f"training ones at sensor {', '.join(map(label, wild))}. Do not "
                "trust those states: check the sensor, its units and any marker for missing values."
            )
        elif self.dim + 2 <= scaled.shape[1] <= 4 * _DIAGNOSED and is_far.sum() >= _DIAGNOSED:
            self._warn_if_inconsistent(scaled, np.flatnonzero(is_far))

    def _warn_if_inconsistent(self, scaled: Array, unusual: np.ndarray) -> None:
        """Diagnose a few of the `unusual` rows, and warn of one sensor or of all the readings."""
        found = self._diagnose(scaled[evenly(unusual, _DIAGNOSED)])
        suspects, votes = np.unique(found.suspect, return_counts=True)
        suspects = suspects[(suspects >= 0) & (2 * votes > _DIAGNOSED)]
        # A few readings at the edge of the data may disagree, but a good part of them may not.
        share = np.mean(~np.asarray(found.consistent)) * len(unusual) / len(scaled)
        if not len(suspects) and share > _MOST_INCONSISTENT:
            warn(
                f"About {share:.0%} of the readings fit no state like the snapshots, and no one "
                "sensor is to blame. Check their gain, their units and their order."
            )
        for sensor in suspects:
            warn(
                f"Sensor {self.description.label(sensor)} disagrees with the others, so it may be "
                "stuck or drifting. See `diagnose`; to do without it, make it NaN and pass "
                'missing="skip".'
            )
