"""States from a series of readings: filtered, smoothed or forecast."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, Num, PyTree
from numpy.typing import ArrayLike

from jaxdeim.core.batches import in_fixed_batches
from jaxdeim.core.checks import as_count
from jaxdeim.core.compiling import tracing
from jaxdeim.core.placement import any_placement
from jaxdeim.core.types import Array
from jaxdeim.sensing.model import tracking_kernels as kernels
from jaxdeim.sensing.model.model import Model
from jaxdeim.sensing.model.report import TrackerReport
from jaxdeim.sensing.model.screening import without_wild_readings
from jaxdeim.sensing.model.series import Series, as_series
from jaxdeim.sensing.recovery.ensemble import Belief, Filter, Moments, assimilate, first_belief
from jaxdeim.sensing.recovery.filtering import filtered, namespace, observe, smoothed
from jaxdeim.sensing.recovery.regression import Regression

_FILTERING, _SMOOTHING, _FORECASTING = range(3)  # as in `Filter.std_factors`


class Estimate(NamedTuple):
    """States with their uncertainty, from `Tracker.smooth` or `Tracker.forecast`.

    Attributes:
        mean: (..., times, *shape) the states.
        std: the standard deviations of their errors, in the same shape and units.
    """

    mean: Inexact[jax.Array, "..."]
    std: Float[jax.Array, "..."]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Tracker:
    """The result of `track`. It is a pytree, so it can be an argument of a jitted function.

    Readings without times must come at the interval of the runs. One that is missing is NaN, and
    one that lies far outside the training readings is taken as missing, with a warning. So is one
    that has repeated itself exactly for far longer than any training reading stood still.

    Attributes:
        model: the same sensors, for one reading at a time.
        report: the errors, and whether the filter or the window of past readings is used.
    """

    model: Model
    _recovery: Regression  # from each reading at each lag
    report: TrackerReport = field(metadata={"static": True})
    _filter: Filter | None = None  # Files of format 2 have none.

    @property
    def sensors(self) -> np.ndarray:
        """(d,) flat, C-order indices into a state, in the order that readings take."""
        return self.model.sensors

    def __repr__(self) -> str:
        return f"Tracker(sensors={self.sensors.tolist()}, lags={list(self.report.lags)})"

    @any_placement("self")
    def reconstruct(
        self, series: Num[Array, "*batch times d"], *, times: ArrayLike | None = None
    ) -> Inexact[jax.Array, "..."]:
        """(..., times, d) readings -> (..., times, *shape) states, each from its own past only.

        Args:
            series: with NaN for a reading that is missing.
            times: (times,) numbers or dates; by default, a pandas or xarray index of them. With
                a warning, readings are then sorted, gaps are bridged, and readings at a multiple
                of the tracker's rate are taken as interleaved series.

        Returns:
            A state for every reading, in the readings' order.

        Raises:
            ValueError: if the readings have the wrong shape or are infinite, or if their times
                repeat or do not fit the tracker's interval.

        Examples:
            >>> tracker.reconstruct(waves[0][:, tracker.sensors]).shape
            (30, 24)
        """
        found = as_series(self.model, self.report, series, times)
        if self.report.method == "window":
            return self.model._states(self._recovery, self._windows(found), found.rows.shape, True)
        return self._means(found, self._each_series(found, lambda moments: moments.mean))

    @any_placement("self")
    def std(
        self, series: Num[Array, "*batch times d"], *, times: ArrayLike | None = None
    ) -> Float[jax.Array, "..."]:
        """The standard deviations of `reconstruct`. They are large until the past is known.

        Args:
            series, times: as for `reconstruct`.

        Returns:
            One for each coordinate of each state.

        Raises:
            ValueError: as `reconstruct` does.

        Examples:
            >>> spread = tracker.std(waves[0][:, tracker.sensors])
            >>> bool(spread[0].mean() > spread[-1].mean())
            True
        """
        found = as_series(self.model, self.report, series, times)
        if self.report.method == "window":
            return self.model._deviations(
                self._recovery, self._windows(found), found.rows.shape, True
            )
        covariances = self._each_series(found, lambda moments: moments.covariance)
        return self._deviations(found, covariances, _FILTERING)

    @any_placement("self")
    def smooth(
        self, series: Num[Array, "*batch times d"], *, times: ArrayLike | None = None
    ) -> Estimate:
        """The states given all the readings, the later ones too.

        Args:
            series, times: as for `reconstruct`.

        Returns:
            An `Estimate` of (..., times, *shape) states.

        Raises:
            ValueError: as `reconstruct` does, and if the tracker comes from a file of format 2.

        Examples:
            >>> states, spread = tracker.smooth(waves[0][:, tracker.sensors])
            >>> np.allclose(states[5:], waves[0][5:], atol=0.2)  # The first few are rougher.
            True
        """
        found = as_series(self.model, self.report, series, times)
        means, covariances = self._each_series(found, lambda moments: moments, smoothed)
        return Estimate(self._means(found, means), self._deviations(found, covariances, _SMOOTHING))

    @any_placement("self")
    def forecast(
        self, series: Num[Array, "*batch times d"], steps: int, *, times: ArrayLike | None = None
    ) -> Estimate:
        """The states after the latest reading, one for each of `steps` of the tracker's intervals.

        Args:
            series, times: as for `reconstruct`.
            steps: how far ahead.

        Returns:
            An `Estimate` of (..., steps, *shape) states.

        Raises:
            ValueError: as `smooth` does.

        Examples:
            >>> ahead = tracker.forecast(waves[0][:25, tracker.sensors], 5)
            >>> np.allclose(ahead.mean, waves[0][25:], atol=0.2)
            True
        """
        steps, past = as_count(steps, "steps"), as_series(self.model, self.report, series, times)
        if not past.rows.size:
            raise ValueError("The series has no readings to forecast from. Pass at least one.")
        # Of interleaved series, the one with the latest reading goes on.
        count, length, _ = past.readings.shape
        own, step = np.divmod(past.rows, length)
        latest = np.take_along_axis(own, (step * count + own).argmax(-1)[..., None], -1)
        rows = np.arange(latest.size * steps).reshape(*latest.shape[:-1], steps)
        chosen = Series(past.readings[latest.ravel()], rows)
        means, covariances = self._each_series(
            chosen,
            lambda x: (x.mean, x.covariance),
            lambda x: (x[0][length:], x[1][length:]),
            steps,
        )
        deviations = self._deviations(chosen, covariances, _FORECASTING)
        return Estimate(self._means(chosen, means), deviations)

    def start(self) -> Float[jax.Array, "past e"]:
        """The memory before any reading.

        Returns:
            An array of fixed size, for `step`.

        Examples:
            >>> bool(np.isnan(tracker.start()).all())
            True
        """
        return jnp.full(self._memory_shape(), jnp.nan, self.model.mean.dtype)

    @any_placement("self")
    def step(
        self, memory: Float[jax.Array, "past e"], reading: Num[Array, " d"]
    ) -> tuple[Float[jax.Array, "past e"], Inexact[jax.Array, "*grid"]]:
        """The memory after a (d,) reading, and the state. It fits `lax.scan`.

        Args:
            memory: from `start`, or from the step before.
            reading: with NaN where one is missing.

        Returns:
            The new memory, and the state that `reconstruct` would give. The memory is too short to
            show that a sensor is stuck.

        Raises:
            ValueError: if the readings have the wrong shape, or are infinite.

        Examples:
            >>> memory, state = tracker.step(tracker.start(), waves[0][0, tracker.sensors])
            >>> state.shape
            (24,)
        """
        scaled, batch = self.model.description.scaled(reading, True)
        if batch or np.shape(memory) != self._memory_shape():
            raise ValueError(
                "step takes the memory from `start`, and one reading. For many, use vmap."
            )
        return self._step(memory, without_wild_readings(self.model, scaled))

    @jax.jit
    def _step(self, memory: jax.Array, scaled: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The memory holds the past readings, newest first, and then the filter's belief."""
        lags = np.array(self.report.lags)
        past = jnp.concatenate([scaled.astype(memory.dtype), memory[: lags[-1]]])
        window = past[lags].T.reshape(1, -1)
        if self.report.method == "window":
            return past, self.model._states(self._recovery, window.astype(scaled.dtype), (), True)
        ensemble, stored = self._required_filter(), memory[len(past) :].ravel()
        members = stored[2 : 2 + ensemble.prior.size].reshape(ensemble.prior.shape)
        before = jax.tree.map(
            lambda first, kept: jnp.where(jnp.isnan(stored[0]), first, kept),
            first_belief(ensemble),
            Belief(members, stored[0], stored[1]),
        )
        estimate = kernels.window_estimates(ensemble.rank, self._recovery, window)
        values, weights = observe(past[:1], window, estimate)
        after, (moments, _) = assimilate(ensemble, before, (values[0], weights[0]))
        flat = jnp.hstack([after.elapsed, after.started, after.ensemble.ravel()])
        kept = jnp.pad(flat, (0, len(stored) - len(flat))).reshape(-1, past.shape[1])
        state = kernels.decoded_means(self.model, ensemble, moments.mean[None], scaled.dtype)[0]
        return jnp.concatenate([past, kept]), state

    def _memory_shape(self) -> tuple[int, int]:
        e = len(self.model.description.origin)
        belief = 0 if self.report.method == "window" else 2 + self._required_filter().prior.size
        return self.report.lags[-1] + 1 - (-belief // e), e

    def _required_filter(self) -> Filter:
        if self._filter is None:
            raise ValueError(
                "A tracker from a file of format 2 has no dynamics, so it can neither smooth nor "
                "forecast. Train it again."
            )
        return self._filter

    def _windows(self, series: Series) -> Array:
        return series.of_users_rows(series.windows(self.report.lags))

    def _each_series(
        self,
        series: Series,
        keep: Callable[[Moments], PyTree],
        then: Callable[[PyTree], PyTree] = lambda kept: kept,
        ahead: int = 0,
    ) -> PyTree:
        """Filter each series and `ahead` steps more, and apply `then` to what `keep` takes."""
        ensemble = self._required_filter()
        if not series.readings.size:  # One row of missing readings gives the results their shapes.
            series = series._replace(readings=np.full((1, 1, ensemble.readings), np.nan))
        series = series._replace(readings=series.readings.astype(ensemble.prior.dtype))
        windows = series.windows(self.report.lags)
        estimate = functools.partial(kernels.window_estimates, ensemble.rank, self._recovery)
        flat = windows.reshape(-1, windows.shape[2])
        estimates = in_fixed_batches(estimate, flat, windows.shape[:2], self._recovery)

        def one(*arrays: Array) -> PyTree:
            xp, start = namespace(*arrays), first_belief(ensemble)
            values, weights = (xp.pad(x, [(0, ahead), (0, 0)]) for x in observe(*arrays))
            return then(filtered(ensemble, start, (values, weights), lambda x, _: keep(x)))

        if tracing([estimates]):
            return jax.vmap(one)(series.readings, windows, estimates)
        each = map(one, series.readings, windows, np.asarray(estimates))
        return jax.tree.map(lambda *results: np.stack(results), *each)

    def _means(self, series: Series, means: Array) -> jax.Array:
        dtype = series.readings.dtype
        decode = functools.partial(kernels.decoded_means, self.model, self._filter, dtype=dtype)
        return self._decoded(decode, series, means)

    def _deviations(self, series: Series, covariances: Array, use: int) -> jax.Array:
        given, dtype = (self.model, self._filter, use), series.readings.dtype
        decode = functools.partial(kernels.decoded_deviations, *given, dtype=dtype)
        return self._decoded(decode, series, covariances)

    def _decoded(self, decode: Callable[[Array], PyTree], series: Series, rows: Array) -> jax.Array:
        rows, n = series.of_users_rows(rows), len(self.model.mean)
        return in_fixed_batches(decode, rows, series.rows.shape, self, n)
