"""Galerkin and least-squares Petrov-Galerkin projections, sampled at the sensors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Integer, PyTree, Real

from jaxdeim.core import checks
from jaxdeim.core.status import Status, enforce, first_failure
from jaxdeim.core.types import Array, Indices, Scalar, VectorField
from jaxdeim.rom.projection.least_squares import changes_orientation, minimize
from jaxdeim.rom.projection.sampled import IndexedDecoder, Patch, Sampled, as_reduced
from jaxdeim.sensing.model.model import Model

Advance = Callable[[jax.Array, jax.Array, jax.Array], tuple[jax.Array, jax.Array]]


class Trajectory(NamedTuple):
    """Reduced states at given times. After a failure they are NaN, and `status` says why."""

    z: Float[jax.Array, "T r"]  # (T, r)
    status: Integer[jax.Array, " T"]  # (T,)


@dataclass(frozen=True, eq=False)
class Galerkin:
    """The vector field that `galerkin` returns."""

    _sampled: Sampled

    def __call__(
        self, t: Scalar, z: Real[Array, " r"], args: PyTree = None
    ) -> Float[jax.Array, " r"]:
        """dz/dt. A singular patch raises an error; under `jit` it gives NaN."""
        rate, status = self.with_status(t, z, args)
        enforce(status)
        return rate

    def with_status(
        self, t: Scalar, z: Real[Array, " r"], args: PyTree = None
    ) -> tuple[Float[jax.Array, " r"], Integer[jax.Array, ""]]:
        """dz/dt and a `Status`, with no error raised."""
        patch = self._sampled.linearize(t, as_reduced(z), args)
        status = self._status(patch)
        return jnp.where(status == Status.OK, patch.rate.solution, jnp.nan), status

    def integrate(
        self, z: Real[Array, " r"], times: Real[Array, " T"], args: PyTree = None
    ) -> Trajectory:
        """One classical Runge-Kutta step between each two `times`, watching for folds."""

        def advance(t: jax.Array, z: jax.Array, dt: jax.Array) -> tuple[jax.Array, jax.Array]:
            def stage(rate: jax.Array, share: jax.Array) -> PyTree:
                patch = self._sampled.linearize(t + share * dt, z + share * dt * rate, args)
                return patch.rate.solution, patch

            shares, rest = jnp.array([0, 0.5, 0.5, 1], z.dtype), jnp.zeros_like(z)
            _, patches = lax.scan(stage, rest, shares, unroll=True)
            rates, directions, _ = patches.rate
            # A step's cost is its number of kernels, so the stages are checked all at once.
            statuses = jax.vmap(self._status)(patches)
            folded = jax.vmap(changes_orientation, (None, 0))(directions[0], directions).any()
            status = _earliest(
                statuses[jnp.argmax(statuses != Status.OK)],
                first_failure((folded, Status.SINGULAR_PATCH)),
            )
            return z + dt / 6 * (rates[0] + 2 * rates[1] + 2 * rates[2] + rates[3]), status

        return _march(advance, z, times)

    def _status(self, patch: Patch) -> jax.Array:
        finite = jnp.isfinite(patch.sample.rate).all() & jnp.isfinite(patch.slopes.state).all()
        singular = self._sampled.singular(patch)
        return first_failure((~finite, Status.NOT_FINITE), (singular, Status.SINGULAR_PATCH))


@dataclass(frozen=True, eq=False)
class Lspg:
    """The implicit step that `lspg` returns."""

    _sampled: Sampled
    _theta: float
    _max_iterations: int

    def __call__(
        self, t: Scalar, z: Real[Array, " r"], dt: Scalar, args: PyTree = None
    ) -> Float[jax.Array, " r"]:
        """z at t + dt. A failure raises an error; under `jit` it gives NaN."""
        following, status = self.with_status(t, z, dt, args)
        enforce(status)
        return following

    def with_status(
        self, t: Scalar, z: Real[Array, " r"], dt: Scalar, args: PyTree = None
    ) -> tuple[Float[jax.Array, " r"], Integer[jax.Array, ""]]:
        """z at t + dt and a `Status`, with no error raised."""
        z, sampled = as_reduced(z), self._sampled
        dt = checks.as_scalar(dt, "dt", z.dtype)
        start = sampled.linearize(t, z, args)
        explicit_part = start.sample.state + dt * (1 - self._theta) * start.sample.rate

        def residual(z: jax.Array) -> jax.Array:
            sample = sampled.at(t + dt, z, args)
            return sample.state - dt * self._theta * sample.rate - explicit_part

        size = jnp.linalg.norm(start.sample.with_stencils) + jnp.linalg.norm(explicit_part)
        following, converged = minimize(residual, z, size, self._max_iterations)
        end = sampled.linearize(t + dt, following, args)
        singular = sampled.singular(start) | sampled.singular(end)
        folded = changes_orientation(start.rate.directions, end.rate.directions)
        status = first_failure(
            (~jnp.isfinite(explicit_part).all(), Status.NOT_FINITE),
            (singular, Status.SINGULAR_PATCH),
            (~converged, Status.STEP_NOT_CONVERGED),
            (folded, Status.SINGULAR_PATCH),
        )
        return jnp.where(status == Status.OK, following, jnp.nan), status

    def integrate(
        self, z: Real[Array, " r"], times: Real[Array, " T"], args: PyTree = None
    ) -> Trajectory:
        """One step between each two `times`."""
        return _march(lambda t, z, dt: self.with_status(t, z, dt, args), z, times)


def galerkin(
    decoder: IndexedDecoder | Model,
    rhs: VectorField,
    sensors: Indices,
    stencil: Integer[Array, "..."],
    *,
    max_condition: float | None = None,
) -> Galerkin:
    """The field `(t, z, args) -> dz/dt` that minimises |P^T (J(z) dz/dt - f(t, x(z)))|.

    Args:
        decoder: `decoder(z, indices)` gives the state at those indices only. A fitted model serves
            too, with its readings as z.
        rhs: `rhs(t, values, args)` maps the (d, s) values on the stencils to (d,) time derivatives.
        sensors: (d,) the coordinates whose equations are used; at least as many as z has.
        stencil: (d, s) the coordinates that each of those equations reads; or the flat one that
            `restrict` gives with its `rhs`.
        max_condition: a patch is singular once the sensors see a direction this many times more
            weakly than their stencils do. By default 1e8 in float64 and 7e4 in float32.

    Returns:
        A `Galerkin` vector field, for diffrax or for its own `integrate`.

    Raises:
        ValueError: if the stencil does not fit the sensors.

    Examples:
        >>> rhs, stencil = jd.rom.restrict(advection, snapshots[0], [20, 28])
        >>> field = jd.rom.galerkin(pulse_at, rhs, [20, 28], stencil)
        >>> field(0, np.array([0.5])).round(1).tolist()  # the pulse moves at unit speed
        [1.0]
    """
    return Galerkin(Sampled.of(decoder, rhs, sensors, stencil, max_condition))


def lspg(
    decoder: IndexedDecoder | Model,
    rhs: VectorField,
    sensors: Indices,
    stencil: Integer[Array, "..."],
    *,
    theta: float = 1.0,
    max_iterations: int = 30,
    max_condition: float | None = None,
) -> Lspg:
    """The step `(t, z, dt, args) -> z'` that minimises an implicit residual at the sensors.

    The residual is x' - x - dt (theta f' + (1 - theta) f).

    Args:
        decoder, rhs, sensors, stencil, max_condition: as for `galerkin`.
        theta: 1 for backward Euler, and 0.5 for the trapezoidal rule.
        max_iterations: damped Gauss-Newton steps that the minimum may take.

    Returns:
        An `Lspg` step (Carlberg, Bou-Mosleh and Farhat's projection).

    Raises:
        ValueError: as `galerkin` does.

    Examples:
        >>> rhs, stencil = jd.rom.restrict(advection, snapshots[0], [20, 28])
        >>> step = jd.rom.lspg(pulse_at, rhs, [20, 28], stencil)
        >>> np.allclose(step(0, np.array([0.5]), 0.01), 0.51, atol=1e-3)
        True
    """
    if not 0 <= theta <= 1:
        raise ValueError(f"theta must be from 0 to 1, but is {theta}.")
    sampled = Sampled.of(decoder, rhs, sensors, stencil, max_condition)
    return Lspg(sampled, theta, checks.as_count(max_iterations, "max_iterations"))


def _earliest(status: jax.Array, later: jax.Array) -> jax.Array:
    return jnp.where(status == Status.OK, later, status)


def _march(advance: Advance, z: Array, times: Array) -> Trajectory:
    """Take one step between each two times. The first failure holds from there on."""
    z = as_reduced(z)
    times = checks.as_floats(times, "times", "T", z.dtype)

    def step(carry: PyTree, span: PyTree) -> PyTree:
        following, failed = advance(span[0], carry[0], span[1])
        status = _earliest(carry[1], failed)
        is_ok = status == Status.OK
        last_valid = jnp.where(is_ok, following, carry[0])
        return (last_valid, status), (jnp.where(is_ok, following, jnp.nan), status)

    _, (states, statuses) = lax.scan(step, (z, first_failure()), (times[:-1], jnp.diff(times)))
    enforce(statuses)
    return Trajectory(jnp.concatenate([z[None], states]), jnp.append(first_failure(), statuses))
