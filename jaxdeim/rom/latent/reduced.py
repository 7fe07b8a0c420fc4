"""The model that `reduce` returns."""

from dataclasses import dataclass, field
from typing import NamedTuple

import diffrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Integer, PyTree, Real

from jaxdeim.core import checks
from jaxdeim.core.placement import any_placement
from jaxdeim.core.status import Status, concrete, enforce, enforce_each_time, first_failure
from jaxdeim.core.types import Array
from jaxdeim.linalg.distances import squared_distances
from jaxdeim.rom.latent.decoders import Decoder, Modes
from jaxdeim.rom.projection.least_squares import minimize
from jaxdeim.rom.projection.models import Galerkin
from jaxdeim.rom.states import StateLayout

SLACK = 0.03  # A state may go beyond the snapshots by this share of each coordinate's range.
_STEP_TOLERANCE = 2e-5  # A step may err by this share of each coordinate's range.
_SHORTEST_STEP = 1e-9  # No step is shorter than this share of the whole interval.
_MOST_STEPS = 4096
_ENCODER_STEPS = 12
_TIE = 1e-3  # A change of z that moves the state by less than this share of the spread is not made.


@dataclass(frozen=True)
class ReducedReport:
    """The errors of a reduced model, over the norm of the states.

    They come from a decoder that lacked the held-out snapshots. The model has them too, so between
    evenly spaced runs it usually does better.

    Attributes:
        decoder_error: of held-out snapshots, decoded from their own coordinates.
        trajectory_error: the median of held-out runs, solved from their first states; infinite if
            most failed, and NaN if none could be tried.
        notes: what was found, assumed or could not be sped up.
    """

    decoder_error: float
    trajectory_error: float
    notes: tuple[str, ...]

    def __str__(self) -> str:
        solved = (
            "not measured" if np.isnan(self.trajectory_error) else f"{self.trajectory_error:.3g}"
        )
        rows = [("trajectory error", solved), ("decoder error", f"{self.decoder_error:.3g}")]
        rows += [("note", note) for note in self.notes]
        return "\n".join(f"{name + ':':<18}{text}" for name, text in rows)


class Region(NamedTuple):
    """What the snapshots cover."""

    latents: jax.Array  # (m, r)
    gap: jax.Array  # how far z may lie from the nearest, as a share of the latents' ranges
    misfit: jax.Array  # how far a state may lie from its decoded form

    def contains(self, z: jax.Array) -> jax.Array:
        """(q,) for (q, r) reduced states."""
        low, span = self.latents.min(0, keepdims=True), jnp.ptp(self.latents, 0, keepdims=True)
        z, points = (z - low) / span - 0.5, (self.latents - low) / span - 0.5
        near = squared_distances(z, points).min(1) <= self.gap**2
        return near & (abs(z) <= 0.5 + SLACK).all(1)


@dataclass(frozen=True, eq=False)
class Equations:
    """The part of a reduced model that is constant under `jit`."""

    field: Galerkin
    sensors: np.ndarray
    layout: StateLayout


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class ReducedModel:
    """The result of `reduce`. Pass it to a jitted function as an argument, for its modes are large.

    Attributes:
        report: its errors on held-out snapshots.
    """

    _equations: Equations = field(metadata={"static": True})
    _pod: Modes
    _decoder: Decoder
    _region: Region
    report: ReducedReport = field(metadata={"static": True})

    @property
    def sensors(self) -> np.ndarray:
        """(d,) the flat indices at which the equations are evaluated."""
        return self._equations.sensors.copy()

    @property
    def field(self) -> Galerkin:
        """`(t, z, args) -> dz/dt`, for `diffrax.ODETerm`. It does not watch the training region."""
        return self._equations.field

    def __repr__(self) -> str:
        return f"ReducedModel(sensors={self.sensors.tolist()}, r={self._region.latents.shape[1]})"

    @any_placement()
    def encode(self, u: PyTree) -> Float[jax.Array, " r"]:
        """(r,) the z nearest a state. One unlike the snapshots is an error; under `jit`, NaN.

        Args:
            u: one state.

        Returns:
            Its reduced coordinates.

        Raises:
            ValueError: if the state is unlike the snapshots.

        Examples:
            >>> np.allclose(rom.encode(snapshots[30]), centres[30], atol=1e-3)
            True
        """
        z, status = _encode(self, self._flat(u))
        enforce(status)
        return jnp.where(status == Status.OK, z, jnp.nan)

    @any_placement()
    def decode(self, z: Real[Array, "*batch r"]) -> PyTree:
        """(..., r) -> (..., *shape) states.

        Args:
            z: reduced coordinates.

        Returns:
            States, as arrays or pytrees like the snapshots.

        Raises:
            ValueError: if z has the wrong length.

        Examples:
            >>> rom.decode(centres[30]).shape
            (48,)
        """
        z, r = checks.as_floats(z, "z", dtype=self._pod.mean.dtype), self._region.latents.shape[1]
        if z.shape[-1:] != (r,):
            raise ValueError(f"z has shape {z.shape}, but its last axis must have length {r}.")
        return _decode(self, z)

    def solve(self, u0: PyTree, times: Real[Array, " T"], args: PyTree = None) -> PyTree:
        """(times, *shape) states, from `u0` at `times[0]`. args default to those of `reduce`.

        It is an error to leave the region of the snapshots, or to meet a singular patch. Under
        `jit`, the states are NaN from there on.

        Args:
            u0: one state.
            times: rising. The steps between them are adaptive.
            args: for f.

        Returns:
            The state at each time. It is differentiable in `u0` and `args`.

        Raises:
            ValueError: if the model fails, with the time and the cause.

        Examples:
            >>> rom.solve(snapshots[30], np.array([0, 0.4])).shape
            (2, 48)
        """
        states, statuses = self.with_status(u0, times, args)
        enforce_each_time(statuses)
        return states

    @any_placement()
    def with_status(
        self, u0: PyTree, times: Real[Array, " T"], args: PyTree = None
    ) -> tuple[PyTree, Integer[jax.Array, " T"]]:
        """The states of `solve`, and a `Status` for each, with no error raised.

        Args:
            u0, times, args: as for `solve`.

        Returns:
            The states, which are NaN from a failure on, and their statuses.

        Raises:
            ValueError: only if a shape is wrong, or the times fall.

        Examples:
            >>> states, statuses = rom.with_status(snapshots[30], np.array([0, 9]))
            >>> jd.Status(int(statuses[1])).name
            'OUTSIDE_TRAINING'
        """
        times = checks.as_floats(times, "times", "T", self._pod.mean.dtype)
        known = concrete(times)
        if known is not None and not (np.diff(known) >= 0).all():
            raise ValueError("times must be finite and must not fall. Sort them.")
        return _solve(self, self._flat(u0), times, args)

    def _flat(self, u: PyTree) -> jax.Array:
        layout = self._equations.layout
        return layout.flatten(layout.checked_leaves(u, "u"))


@jax.jit
def _decode(model: ReducedModel, z: jax.Array) -> PyTree:
    flat = model._decoder.states(model._pod, z.reshape(-1, z.shape[-1]))
    return model._equations.layout.unflatten(flat.reshape(*z.shape[:-1], flat.shape[-1]))


@jax.jit
def _encode(model: ReducedModel, state: jax.Array) -> tuple[jax.Array, jax.Array]:
    pod, region = model._pod, model._region
    misfit, spread = model._decoder.misfit(pod, state), jnp.sqrt((pod.coordinates**2).sum(1).mean())
    # Where runs start from one state, they tie. The middle run is the safest guess.
    spans, middle = jnp.ptp(region.latents, 0), region.latents.mean(0, keepdims=True)
    squares = ((pod.coordinates - pod.project(state)[None]) ** 2).sum(1)
    squares += (_TIE * spread) ** 2 * (((region.latents - middle) / spans[None]) ** 2).sum(1)
    start = jax.lax.stop_gradient(region.latents[jnp.argmin(squares)])

    def residual(z: jax.Array) -> jax.Array:
        return jnp.concatenate([misfit(z), _TIE * spread * (z - start) / spans])

    z, _ = minimize(residual, start, spread, _ENCODER_STEPS)
    inside = region.contains(z[None])[0] & (jnp.linalg.norm(misfit(z)) <= region.misfit)
    finite = jnp.isfinite(squares[0])
    return z, first_failure((~finite, Status.NOT_FINITE), (~inside, Status.OUTSIDE_TRAINING))


@equinox.filter_jit  # Unlike jax.jit, it allows strings and functions in args.
def _solve(model: ReducedModel, state: jax.Array, times: jax.Array, args: PyTree) -> PyTree:
    (start, status), region = _encode(model, state), model._region
    span = times[-1] - times[0]
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):  # for diffrax
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, z, args: model.field.with_status(t, z, args)[0]),
            diffrax.Bosh3(),
            times[0],
            jnp.where(status == Status.OK, times[-1], times[0]),
            None,
            start,
            args,
            saveat=diffrax.SaveAt(t1=True, dense=True),  # `ts` would add a host callback.
            stepsize_controller=diffrax.PIDController(
                0,
                _STEP_TOLERANCE * jax.lax.stop_gradient(jnp.ptp(region.latents, 0)),
                dtmin=_SHORTEST_STEP * jax.lax.stop_gradient(span),
                force_dtmin=False,
            ),
            event=diffrax.Event(lambda t, y, args, **_: ~region.contains(y[None])[0]),
            adjoint=diffrax.DirectAdjoint(),  # The default has no forward mode.
            max_steps=_MOST_STEPS,
            throw=False,
        )
        reached = solution.ts[0]
        z = jax.vmap(solution.evaluate)(jnp.minimum(times, reached))
    z = jnp.where((times > times[0])[:, None] & jnp.isfinite(z), z, start[None])
    # A singular patch makes the field NaN, and the steps then shrink to nothing before it.
    left_region = solution.result == diffrax.RESULTS.event_occurred
    failures = first_failure(
        (jnp.diff(times, prepend=times[0]) < 0, Status.BAD_GRID),
        (~region.contains(z) | (left_region & (times > reached)), Status.OUTSIDE_TRAINING),
        (~(times <= reached), Status.SINGULAR_PATCH),
    )
    failures = jnp.where(status == Status.OK, failures, status)
    first = jnp.argmax(failures != Status.OK)
    statuses = jnp.where(jnp.arange(len(times)) >= first, failures[first], failures)
    is_ok = (statuses == Status.OK)[:, None]
    return _decode(model, jnp.where(is_ok, z, jnp.nan)), statuses
