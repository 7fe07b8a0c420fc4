"""The model that `from_runs` returns."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, Integer, PyTree, Real
from numpy.typing import ArrayLike

from jaxdeim.core import checks
from jaxdeim.core.placement import any_placement
from jaxdeim.core.status import Status, concrete, enforce, enforce_each_time, first_failure
from jaxdeim.core.types import Array, Indices, Scalar
from jaxdeim.rom.atlas.calibration import Calibration, calibrate
from jaxdeim.rom.atlas.filtering import PatchStep, patch_step
from jaxdeim.rom.atlas.fingerprint import Fingerprint
from jaxdeim.rom.atlas.patches import Atlas
from jaxdeim.rom.atlas.report import PatchReport
from jaxdeim.rom.atlas.solving import decoded, encoded, solve_path
from jaxdeim.sensing.model.readings import Description


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class PatchModel:
    """The result of `from_runs`. Pass it to a jitted function as an argument, for it is large.

    Attributes:
        report: its errors, size and speed.
    """

    _atlas: Atlas
    _fingerprint: Fingerprint = field(metadata={"static": True})
    report: PatchReport = field(metadata={"static": True})

    @property
    def sensors(self) -> np.ndarray:
        """(d,) the flat indices at which some patch evaluates f, in rising order."""
        return np.unique(self.points)

    @property
    def points(self) -> np.ndarray:
        """(K, points per step) those of each patch. A patch that needs fewer repeats one."""
        equations = self._atlas.equations
        return equations.points % equations.layout.size

    def __repr__(self) -> str:
        report = self.report
        return f"PatchModel(K={report.patches}, r={report.rank}, points={report.points})"

    @any_placement()
    def encode(self, u: PyTree) -> Float[jax.Array, " _"]:
        """The number of the patch nearest a state, and then the state's r coordinates in it.

        Args:
            u: one state.

        Returns:
            Those r + 1 numbers. Under `jit`, they are NaN for a state far from every patch.

        Raises:
            ValueError: if the state is far from every patch.

        Examples:
            >>> np.allclose(atlas.decode(atlas.encode(runs[1, 9])), runs[1, 9], atol=0.01)
            True
        """
        k, z, status = encoded(self._atlas, self._atlas.equations.layout.checked_leaves(u, "u"))
        enforce(status)
        return jnp.where(status == Status.OK, jnp.append(k.astype(z.dtype), z), jnp.nan)

    @any_placement()
    def decode(self, z: Real[Array, "*batch _"]) -> PyTree:
        """(..., r + 1) -> (..., *shape) states.

        Args:
            z: as `encode` gives it.

        Returns:
            States, as arrays or pytrees like those of the runs. They are NaN where the first
            number is not that of a patch.

        Raises:
            ValueError: if z has the wrong length.

        Examples:
            >>> atlas.decode(jax.vmap(atlas.encode)(runs[1, :5])).shape
            (5, 48)
        """
        layout, (K, r, _) = self._atlas.equations.layout, self._atlas.patches.bases.shape
        z = checks.as_floats(z, "z", dtype=layout.real)
        if z.shape[-1:] != (r + 1,):
            raise ValueError(
                f"z has shape {z.shape}, but its last axis must have length {r + 1}: the number of "
                "a patch, and then the coordinates in it. `encode` gives them."
            )
        k = jnp.clip(z[..., 0].astype(jnp.int32), 0, K - 1)
        coordinates = jnp.where(z[..., :1] == k[..., None].astype(z.dtype), z[..., 1:], jnp.nan)
        return decoded(layout, self._atlas.patches, k, coordinates, None)

    def solve(
        self,
        u0: PyTree,
        times: Real[Array, " T"],
        args: PyTree = None,
        *,
        at: Indices | None = None,
    ) -> PyTree:
        """(T, *shape) states, from `u0` at `times[0]`. It works under `jit`, `vmap` and `grad`.

        It is an error to leave the patches or to blow up. Under `jit`, the states are NaN from
        there on.

        Args:
            u0: one state.
            times: rising. The steps between them are adaptive, or those of a discrete solver.
            args: for f, like those of one run.
            at: flat indices. With them only those coordinates are decoded, as (T, len(at)), and
                nothing but the encoding of `u0` grows with the state.

        Returns:
            The state at each time. It is differentiable in `u0` and `args`, in both modes.

        Raises:
            ValueError: if the model fails, with the time and the cause.

        Examples:
            >>> atlas.solve(runs[0, 0], times, 0.9, at=[20, 28]).shape
            (40, 2)
        """
        states, statuses = self.with_status(u0, times, args, at=at)
        enforce_each_time(statuses)
        return states

    @any_placement()
    def with_status(
        self,
        u0: PyTree,
        times: Real[Array, " T"],
        args: PyTree = None,
        *,
        at: Indices | None = None,
    ) -> tuple[PyTree, Integer[jax.Array, " T"]]:
        """The states of `solve`, and a `Status` for each, with no error raised.

        Args:
            u0, times, args, at: as for `solve`.

        Returns:
            The states, which are NaN from a failure on, and their statuses.

        Raises:
            ValueError: only if a shape or an index is wrong, or the times fall.

        Examples:
            >>> states, statuses = atlas.with_status(runs[0, 0], times, np.nan)
            >>> jd.Status(int(statuses[-1])).name
            'BLOWN_UP'
        """
        layout = self._atlas.equations.layout
        self._fingerprint.check_args(args)
        at = None if at is None else _checked_indices(at, layout.size)
        path = solve_path(self._atlas, layout.checked_leaves(u0, "u0"), _checked_times(times), args)
        statuses = path.statuses
        if isinstance(at, jax.core.Tracer):
            outside = ((at < 0) | (at >= layout.size)).any()
            statuses = jnp.where(outside, first_failure((outside, Status.BAD_INDEX)), statuses)
            path = path._replace(z=jnp.where(outside, jnp.nan, path.z))
        return decoded(layout, self._atlas.patches, path.k, path.z, at), statuses

    def calibrate(
        self,
        readings: Inexact[Array, "T d"],
        sensors: Indices,
        u0: PyTree,
        times: Real[Array, " T"],
        args: PyTree,
        *,
        noise: Scalar | Real[Array, "..."],
    ) -> Calibration:
        """The args whose solution best fits noisy readings, by least squares, and their errors.

        Args:
            readings: at each time and sensor. NaN is a missing reading.
            sensors: (d,) flat indices of any coordinates.
            u0, times: as for `solve`.
            args: the first guess. Its floats are estimated, and anything else is held fixed.
            noise: the standard deviation of a reading: one number, or one for each sensor.

        Returns:
            A `Calibration`. It warns if the fit is worse than the noise allows, or if the readings
            do not determine some of the args.

        Raises:
            ValueError: if the shapes do not agree, or the model fails at the first guess.
            RuntimeError: if the search does not converge.

        Examples:
            >>> readings = runs[1][:, [20, 28]]
            >>> found = atlas.calibrate(readings, [20, 28], runs[1, 0], times, 0.9, noise=0.01)
            >>> round(float(found.args), 2)
            1.0
        """
        at = _checked_indices(sensors, self._atlas.equations.layout.size, "sensors")
        self.solve(u0, times, args, at=at)  # The search cannot start from a failure.

        def predict(model: PatchModel, args: PyTree) -> jax.Array:
            return model.with_status(u0, times, args, at=at)[0]

        # The model's own error lasts about as long as a patch does, so it averages out slowly.
        correlated_times = max(len(times) / self.report.patches, 1)
        model_error = self.report.training_error * np.sqrt(correlated_times)
        return calibrate(predict, self, readings, args, noise, model_error)

    def _in_coordinates(
        self,
        about: Description,
        mean: jax.Array,
        scale: jax.Array,
        modes: jax.Array,
        interval: float | None,
    ) -> PatchStep:
        """The ROM as the dynamics of a tracker with this POD, and this interval if it has one."""
        interval = self.report.interval if interval is None else interval
        if interval is None:
            raise ValueError("The ROM does not know the interval of the runs. Pass `times`.")
        return patch_step(self._atlas, self._fingerprint, about, (mean, scale, modes), interval)


def _checked_times(times: ArrayLike) -> Array:
    traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(times))
    times = jnp.asarray(times) if traced else np.asarray(times, float)
    checks.check_shape(times.shape, "times", "T")
    if not traced and not (np.isfinite(times).all() and (np.diff(times) >= 0).all()):
        raise ValueError("times must be finite and must not fall. Sort them.")
    return times


def _checked_indices(indices: Indices, size: int, name: str = "at") -> Array:
    """Unlike sensors that are chosen, these may repeat."""
    known = concrete(indices)
    if known is None or known.ndim != 1:
        return checks.as_indices(indices, name, size)
    checks.as_indices(np.unique(known), name, size)
    return known.astype(np.int32)
