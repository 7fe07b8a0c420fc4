"""The model that `from_solutions` returns, and its report."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Float, Inexact, Integer, PyTree, Real

from jaxdeim.core.placement import any_placement
from jaxdeim.core.status import enforce
from jaxdeim.core.types import Array, Indices, Scalar
from jaxdeim.rom.atlas.calibration import Calibration, calibrate
from jaxdeim.rom.atlas.equations import Atlas
from jaxdeim.rom.atlas.fingerprint import Fingerprint
from jaxdeim.rom.atlas.queries import Args, Output, checked_outputs, decode_outputs, prepare_output
from jaxdeim.rom.atlas.report import Accuracy, as_table
from jaxdeim.rom.steady.solving import Root, Starts, checked_in_full, reduced_root


@dataclass(frozen=True, kw_only=True)
class SteadyReport(Accuracy):
    """The errors and size of a `SteadyModel`. In those of `Accuracy`, a run is one solution.

    Attributes:
        typical_relative_error: the median over the held-out solutions of the miss over their norm.
        patches: K.
        rank: r.
        points: the coordinates at which some patch evaluates the residual.
        points_per_step: those at which one patch does.
        notes: what was assumed, missed or could not be sped up.
    """

    typical_relative_error: float
    patches: int
    rank: int
    points: int
    points_per_step: int
    notes: tuple[str, ...]

    def __str__(self) -> str:
        points = f"{self.points} in all, and {self.points_per_step} in each step"
        size = ("patches", f"{self.patches} of rank {self.rank}"), ("points", points)
        return as_table([*self._rows("solution"), *size], self.notes)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class SteadyModel:
    """The result of `from_solutions`. Pass it to a jitted function as an argument, for it is large.

    Attributes:
        report: its errors and size.
    """

    _atlas: Atlas
    _starts: Starts
    _fingerprint: Fingerprint = field(metadata={"static": True})
    report: SteadyReport = field(metadata={"static": True})

    @property
    def sensors(self) -> np.ndarray:
        """(d,) the flat indices at which some patch evaluates the residual, in rising order."""
        return np.unique(self._atlas.equations.points % self._atlas.equations.layout.size)

    def __repr__(self) -> str:
        report = self.report
        return f"SteadyModel(K={report.patches}, r={report.rank}, points={report.points})"

    def output(self, g: Callable[[PyTree], PyTree]) -> Output:
        """A linear function of the state, such as an integral or a flux, prepared for `at`.

        Args:
            g: from one state to an array or a pytree. It may add a constant.

        Returns:
            An `Output` for this ROM. Evaluating it costs nothing that grows with the state.

        Raises:
            ValueError: if g is not linear.

        Examples:
            >>> steady.solve(30.0, at=steady.output(jnp.mean)).shape
            ()
        """
        return prepare_output(self._atlas, g)

    def solve(self, args: PyTree, *, at: Indices | Output | None = None) -> PyTree:
        """The root of `residual(u, args)`. It works under `jit`, `vmap`, `grad` and `jvp`.

        A large `estimate_error` draws a warning. Under `jit`, only `with_status` shows that.

        Args:
            args: like those of one solution.
            at: flat indices, or an `output`. Nothing then grows with the state, and the error is
                judged from the points alone, which miss a source that has moved away from them.

        Returns:
            The state, or the outputs. Derivatives are implicit. Under `jit`, a failure gives NaN.

        Raises:
            RuntimeError: if Newton's method does not converge.
            ValueError: if the args or indices have the wrong form.

        Examples:
            >>> steady.solve(30.0, at=[20, 28]).shape
            (2,)
        """
        values, status = self.with_status(args, at=at)
        enforce(status)
        return values

    @any_placement()
    def with_status(
        self, args: PyTree, *, at: Indices | Output | None = None
    ) -> tuple[PyTree, Integer[jax.Array, ""]]:
        """The result of `solve` and its `Status`, with no error raised if there is no root.

        Args:
            args, at: as for `solve`.

        Returns:
            The result, which is NaN with `NO_ROOT`, and the status.

        Raises:
            ValueError: if the args or indices have the wrong form.

        Examples:
            >>> jd.Status(int(steady.with_status(np.nan)[1])).name
            'NO_ROOT'
        """
        at, found = checked_outputs(self._atlas, at), self._root(args, in_full=at is None)
        return decode_outputs(self._atlas, found.k, found.z, found.status, at, None)

    @any_placement()
    def estimate_error(self, args: PyTree) -> Float[jax.Array, ""]:
        """That solution's error over the solutions' variation. It works under `jit` and `vmap`.

        It is the norm of the whole residual, times a factor that was measured on the held-out
        solutions. It is no bound.

        Args:
            args: as for `solve`.

        Returns:
            One number, like the report's `error`. It is infinite if no root is found.

        Raises:
            ValueError: if the args have the wrong form.

        Examples:
            >>> bool(steady.estimate_error(30.0) < 0.01)
            True
        """
        return self._root(args, in_full=True).indicator * self._starts.error_per_residual

    def calibrate(
        self,
        readings: Inexact[Array, " d"],
        sensors: Indices | Output,
        args: PyTree,
        *,
        noise: Scalar | Real[Array, " d"],
    ) -> Calibration:
        """The args whose solution best fits noisy readings, by least squares, and their errors.

        Args:
            readings: at each sensor. NaN is a missing reading.
            sensors: (d,) flat indices of any coordinates, or an `output` of d values.
            args: the first guess. Its floats are estimated, and anything else is held fixed.
            noise: the standard deviation of a reading: one number, or one for each sensor.

        Returns:
            A `Calibration`. It warns if the fit is worse than the noise allows, or if the readings
            do not determine some of the args.

        Raises:
            ValueError: if the shapes do not agree.
            RuntimeError: if there is no root at the first guess, or the search does not converge.

        Examples:
            >>> found = steady.calibrate(rods[4, [10, 20]], [10, 20], 30.0, noise=1e-3)
            >>> bool(abs(found.args - losses[4]) < 0.1)
            True
        """
        at = checked_outputs(self._atlas, sensors, "sensors")
        values, status = self.with_status(args, at=at)
        if not np.isfinite(values).all():  # The search cannot start from a failure.
            enforce(status)

        def predict(model: SteadyModel, args: PyTree) -> jax.Array:
            return model.with_status(args, at=at)[0]

        found = calibrate(predict, self, readings, args, noise, self.report.typical_relative_error)
        enforce(self._root(found.args, in_full=True).status)
        return found

    def _root(self, args: PyTree, in_full: bool) -> Root:
        self._fingerprint.check_args(args)
        (equations, _, tables), given = self._atlas, Args.of(args)
        found = reduced_root(equations, tables, self._starts, given)
        return checked_in_full(self._atlas, self._starts, found, given) if in_full else found
