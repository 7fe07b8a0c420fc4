"""The model that `from_runs` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, Integer, PyTree, Real
from numpy.typing import ArrayLike

from jaxdeim.core import checks
from jaxdeim.core.batches import cut_back
from jaxdeim.core.placement import any_placement
from jaxdeim.core.status import concrete, enforce, enforce_each_time
from jaxdeim.core.types import Array, Indices, Scalar
from jaxdeim.rom.atlas.calibration import Calibration, calibrate
from jaxdeim.rom.atlas.equations import Atlas
from jaxdeim.rom.atlas.filtering import PatchStep, patch_step
from jaxdeim.rom.atlas.fingerprint import Fingerprint
from jaxdeim.rom.atlas.marching import Stepping
from jaxdeim.rom.atlas.queries import (
    Output,
    checked_outputs,
    decode_outputs,
    decoded,
    prepare_output,
)
from jaxdeim.rom.atlas.report import PatchReport
from jaxdeim.rom.atlas.solving import (
    Query,
    Solution,
    encoded,
    march_from,
    patch_and_coordinates,
    solve_from,
)
from jaxdeim.sensing.model.readings import Description


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class PatchModel:
    """The result of `from_runs`. Pass it to a jitted function as an argument, for it is large.

    Attributes:
        report: its errors, size and speed.
    """

    _atlas: Atlas
    _stepping: Stepping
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
            ValueError: if the state is far from every patch. If it is only much farther than the
                starts of the runs, there is a warning.

        Examples:
            >>> np.allclose(atlas.decode(atlas.encode(runs[1, 9])), runs[1, 9], atol=0.01)
            True
        """
        leaves = self._atlas.equations.layout.checked_leaves(u, "u")
        code, _, status = encoded(self._atlas, self._stepping, leaves)
        enforce(status)
        return code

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
        maps = self._atlas.patches.maps
        k, z = patch_and_coordinates(self._checked_code(z, "z"), len(maps.bases))
        return decoded(self._atlas.equations.layout, maps, k, z, None)

    def output(self, g: Callable[[PyTree], PyTree]) -> Output:
        """A linear function of the state, such as an integral or a flux, prepared for `at`.

        Args:
            g: from one state to an array or a pytree. It may add a constant.

        Returns:
            An `Output` for this ROM. Evaluating it costs nothing that grows with the state.

        Raises:
            ValueError: if g is not linear.

        Examples:
            >>> atlas.solve(runs[0, 0], times, 0.9, at=atlas.output(jnp.mean)).shape
            (40,)
        """
        return prepare_output(self._atlas, g)

    def solve(
        self,
        u0: PyTree,
        times: Real[Array, " T"],
        args: PyTree = None,
        *,
        at: Indices | Output | None = None,
        max_step: Scalar | None = None,
    ) -> PyTree:
        """(T, *shape) states, from `u0` at `times[0]`. It works under `jit`, `vmap` and `grad`.

        It is an error to leave the patches or to blow up. Under `jit`, the states are NaN from
        there on. A start that the patches hold poorly draws a warning, and so does a large
        `estimate_error`. Under `jit`, only `with_status` shows those.

        Args:
            u0: one state.
            times: rising. The steps between them are adaptive, or those of a discrete solver.
            args: for f, like those of one run.
            at: flat indices, for which the result is (T, len(at)), or an `output`.
            max_step: the longest adaptive step. If f depends on t, no step is longer than the
                spacing of the runs' times or of these, so only a shorter pulse needs it.

        Returns:
            The state at each time. It is differentiable in `u0` and `args`, in both modes.

        Raises:
            ValueError: if the model fails, with the time and the cause.

        Examples:
            >>> atlas.solve(runs[0, 0], times, 0.9, at=[20, 28]).shape
            (40, 2)
        """
        states, statuses = self._outputs(u0, times, args, at, max_step)
        enforce_each_time(statuses)
        return states

    @any_placement()
    def with_status(
        self,
        u0: PyTree,
        times: Real[Array, " T"],
        args: PyTree = None,
        *,
        at: Indices | Output | None = None,
        max_step: Scalar | None = None,
    ) -> tuple[PyTree, Integer[jax.Array, " T"]]:
        """The states of `solve`, and a `Status` for each, with no error raised.

        Args:
            u0, times, args, at, max_step: as for `solve`.

        Returns:
            The states, which are NaN from a failure on, and their statuses. With `POOR_START`
            and `INACCURATE` there are still states.

        Raises:
            ValueError: only if a shape or an index is wrong, or the times fall.

        Examples:
            >>> states, statuses = atlas.with_status(runs[0, 0], times, np.nan)
            >>> jd.Status(int(statuses[-1])).name
            'BLOWN_UP'
        """
        values, statuses = self._outputs(u0, times, args, at, max_step)
        return values, cut_back(statuses, len(times))

    @any_placement()
    def integrate(
        self,
        z0: Real[Array, " _"],
        times: Real[Array, " T"],
        args: PyTree = None,
        *,
        at: Indices | Output | None = None,
        max_step: Scalar | None = None,
    ) -> PyTree:
        """`solve` from an encoded state, for many queries. Nothing in it grows with the state.

        It gives up two checks: how well the patches hold the start, which `encode` makes, and the
        evaluations of f in full, which notice a source that has moved to where no point sees it.
        So try `solve` or `estimate_error` on the args that matter.

        Args:
            z0: from `encode`, or a row of an earlier result.
            times, args, at, max_step: as for `solve`.

        Returns:
            The outputs `at`, or else (T, r + 1) encoded states, which `decode` takes. Under `jit`
            they are NaN from a failure on.

        Raises:
            ValueError: if the model fails, with the time and the cause.

        Examples:
            >>> atlas.integrate(atlas.encode(runs[0, 0]), times, 0.9, at=[20, 28]).shape
            (40, 2)
        """
        (equations, _, tables), at = self._atlas, checked_outputs(self._atlas, at)
        code, query = self._checked_code(z0, "z0"), self._query(times, args, max_step)
        checks.check_shape(code.shape, "z0", "r+1")
        path = march_from(equations, tables, self._stepping, code, query).path
        if at is None:
            values, statuses = cut_back(_codes(path.k, path.z), len(times)), path.statuses
        else:
            values, statuses = decode_outputs(
                self._atlas, path.k, path.z, path.statuses, at, len(times)
            )
        enforce_each_time(statuses)
        return values

    @any_placement()
    def estimate_error(
        self,
        u0: PyTree,
        times: Real[Array, " T"],
        args: PyTree = None,
        *,
        max_step: Scalar | None = None,
    ) -> Float[jax.Array, ""]:
        """The error of that solution over the runs' variation. It works under `jit` and `vmap`.

        It comes from the part of f that the projection drops and from the misfit of `u0`, times a
        factor that was measured on the held-out runs. It is no bound, and costs as much as `solve`.

        Args:
            u0, times, args, max_step: as for `solve`.

        Returns:
            One number, like the report's `error`. It is infinite if the solution fails.

        Raises:
            ValueError: if the ROM was saved in format 1, which has no such factor.

        Examples:
            >>> bool(atlas.estimate_error(runs[0, 0], times, 0.9) < 0.01)
            True
        """
        if self.report.own_error is None:
            raise ValueError("This ROM was saved without an error estimate. Build it again.")
        indicator = self._solve(u0, times, args, max_step).indicator
        return jax.lax.stop_gradient(indicator * self._stepping.error_per_drift)

    def calibrate(
        self,
        readings: Inexact[Array, "T d"],
        sensors: Indices | Output,
        u0: PyTree,
        times: Real[Array, " T"],
        args: PyTree,
        *,
        noise: Scalar | Real[Array, "..."],
    ) -> Calibration:
        """The args whose solution best fits noisy readings, by least squares, and their errors.

        Args:
            readings: at each time and sensor. NaN is a missing reading.
            sensors: (d,) flat indices of any coordinates, or an `output` of d values.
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
        at = checked_outputs(self._atlas, sensors, "sensors")
        values, statuses = self.with_status(u0, times, args, at=at)
        if not np.isfinite(values).all():  # The search cannot start from a failure.
            enforce_each_time(statuses)

        def predict(model: PatchModel, args: PyTree) -> jax.Array:
            return model.with_status(u0, times, args, at=at)[0]

        # The model's own error lasts about as long as a patch does, so it averages out slowly.
        correlated_times = max(len(times) / self.report.patches, 1)
        model_error = self.report.training_error * np.sqrt(correlated_times)
        found = calibrate(predict, self, readings, args, noise, model_error)
        self.solve(u0, times, found.args, at=at)  # It warns if the ROM is poor there.
        return found

    @any_placement()
    def _outputs(
        self, u0: PyTree, times: PyTree, args: PyTree, at: PyTree, max_step: Scalar | None
    ) -> tuple[PyTree, jax.Array]:
        """The statuses may be filled up with copies of the last."""
        at, path = checked_outputs(self._atlas, at), self._solve(u0, times, args, max_step).path
        return decode_outputs(self._atlas, path.k, path.z, path.statuses, at, len(times))

    def _solve(
        self, u0: PyTree, times: ArrayLike, args: PyTree, max_step: Scalar | None
    ) -> Solution:
        leaves = self._atlas.equations.layout.checked_leaves(u0, "u0")
        return solve_from(self._atlas, self._stepping, leaves, self._query(times, args, max_step))

    def _query(self, times: ArrayLike, args: PyTree, max_step: Scalar | None) -> Query:
        self._fingerprint.check_args(args)
        max_step = np.inf if max_step is None else max_step
        known = concrete(max_step)
        if np.ndim(max_step) or (known is not None and not known > 0):
            raise ValueError(f"max_step must be one positive number, but is {max_step}.")
        return Query.of(_checked_times(times), args, self._atlas.equations.layout.real, max_step)

    def _checked_code(self, z: ArrayLike, name: str) -> Array:
        z = checks.as_floats(z, name, dtype=self._atlas.equations.layout.real)
        length = self._atlas.tables.bases.shape[1] + 1
        if z.shape[-1:] != (length,):
            raise ValueError(
                f"{name} has shape {z.shape}, but its last axis must have length {length}: the "
                "number of a patch, and then the coordinates in it. `encode` gives them."
            )
        return z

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
        return patch_step(
            self._atlas, self._stepping, self._fingerprint, about, (mean, scale, modes), interval
        )


def _checked_times(times: ArrayLike) -> Array:
    traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(times))
    times = jnp.asarray(times) if traced else np.asarray(times, float)
    checks.check_shape(times.shape, "times", "T")
    if not traced and not (np.isfinite(times).all() and (np.diff(times) >= 0).all()):
        raise ValueError("times must be finite and must not fall. Sort them.")
    return times


@jax.jit
def _codes(k: jax.Array, z: jax.Array) -> jax.Array:
    return jnp.hstack([k[:, None].astype(z.dtype), z])
