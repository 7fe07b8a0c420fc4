"""A decoder and its equations, seen only through the sensors' stencils."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdeim.core import checks
from jaxdeim.core.types import Array, Indices, Scalar, VectorField
from jaxdeim.linalg.products import ulp
from jaxdeim.linalg.subspace import orthonormalize
from jaxdeim.rom.projection.least_squares import Elimination, least_squares

IndexedDecoder = Callable[[jax.Array, jax.Array], jax.Array]  # the state at some indices, from z


class Sample(NamedTuple):
    """The decoded state at one z. A complex value counts as two real ones."""

    state: jax.Array  # (d,) at the sensors
    rate: jax.Array  # (d,) the right-hand side there
    with_stencils: jax.Array  # (d + s,) at the sensors, then on their stencils


class Patch(NamedTuple):
    """The model linearised at one z."""

    z: jax.Array
    sample: Sample
    slopes: Sample  # its Jacobians, with the axis of z first
    rate: Elimination  # dz/dt, from the slopes and the right-hand side at the sensors


class Prior(NamedTuple):
    """What is known of dz/dt before the equations are read. It decides where they cannot."""

    mean: Array  # (r,)
    weights: Array  # (r,) the error of an equation over the standard deviation of each rate
    significant_slope: float  # over its weight: the sensors must see a direction that has more


@dataclass(frozen=True, eq=False)
class Sampled:
    """The decoder and the right-hand side at the sensors, which both projections use."""

    decoder: IndexedDecoder
    rhs: Callable[..., jax.Array]
    sensors: Array
    stencil: Array
    max_condition: float | None = None
    z_is_readings: bool = False  # whether z is the state at the sensors
    prior: Prior | None = None

    @staticmethod
    def of(
        decoder: PyTree,
        rhs: VectorField,
        sensors: Indices,
        stencil: Array,
        max_condition: float | None,
    ) -> "Sampled":
        """Check the arguments. A fitted model stands for its `decode`."""
        owner = getattr(decoder, "__self__", decoder)
        fitted = hasattr(owner, "description")
        if fitted and owner.description.is_complex:
            raise ValueError(
                "A ROM's z is real. Fit the model to the real and imaginary parts side by side."
            )
        n = int(np.prod(owner.shape)) if fitted else 2**31
        sensors = checks.as_indices(sensors, "sensors", n)
        stencil = stencil if isinstance(stencil, jax.core.Tracer) else np.asarray(stencil)
        shaped = stencil.ndim == 1 or stencil.shape[:-1] == (len(sensors),)
        if not shaped or stencil.dtype.kind not in "iu":
            raise ValueError(
                f"stencil must be whole numbers, flat or with a row for each of the {len(sensors)} "
                f"sensors, but has shape {stencil.shape} and type {stencil.dtype}. `rom.restrict` "
                "and `rom.stencil` build one."
            )
        if isinstance(stencil, np.ndarray) and stencil.size:
            checks.as_indices(np.unique(stencil), "stencil", n)
        # A recovery projects readings onto the manifold. With more sensors than dimensions, its
        # own values at the sensors would make every patch singular.
        is_concrete = isinstance(sensors, np.ndarray)
        z_is_readings = fitted and is_concrete and np.array_equal(sensors, owner.sensors)
        decoder = owner.decode if fitted else decoder
        return Sampled(decoder, rhs, sensors, stencil, max_condition, z_is_readings)

    @jax.default_matmul_precision("highest")
    def at(self, t: Scalar, z: jax.Array, args: PyTree) -> Sample:
        """One call of the decoder and one of the equations."""
        d = len(self.sensors)
        indices = jnp.concatenate(
            [jnp.asarray(x, jnp.int32).ravel() for x in (self.sensors, self.stencil)]
        )
        values = jnp.asarray(self.decoder(z, indices))
        if values.shape != indices.shape:
            raise ValueError(
                f"decoder(z, indices) must return one value for each index, {indices.shape}, not "
                f"{values.shape}."
            )
        if self.z_is_readings:
            matches = indices[:, None] == indices[None, :d]
            values = jnp.where(matches.any(1), z[matches.argmax(1)].astype(values.dtype), values)
        rate = jnp.asarray(self.rhs(t, values[d:].reshape(self.stencil.shape), args))
        if rate.shape != (d,):
            raise ValueError(
                f"rhs must return one value for each sensor, ({d},), but returns {rate.shape}."
            )
        sample = Sample(
            *(_real(x).astype(z.dtype) for x in (values[:d], rate.astype(values.dtype), values))
        )
        if len(sample.state) < len(z):
            raise ValueError(
                f"{d} sensors cannot determine {len(z)} reduced coordinates. Add sensors."
            )
        return sample

    def linearize(self, t: Scalar, z: jax.Array, args: PyTree) -> Patch:
        """The sample with its Jacobians, and the rate that they imply."""
        with jax.default_matmul_precision("highest"):
            with_slopes = jax.vmap(
                lambda v: jax.jvp(lambda z: self.at(t, z, args), (z,), (v,)), out_axes=(None, 0)
            )
            sample, slopes = with_slopes(jnp.eye(len(z), dtype=z.dtype))
        rows, target = slopes.state, sample.rate
        if self.prior is not None:
            mean, weights = (jnp.asarray(x, z.dtype) for x in self.prior[:2])
            rows, target = (
                jnp.hstack([rows, jnp.diag(weights)]),
                jnp.hstack([target, weights * mean]),
            )
        return Patch(z, sample, slopes, least_squares(rows, target))

    def singular(self, patch: Patch) -> jax.Array:
        """Whether the sensors miss a direction, measured against what their stencils see of it."""
        z, sample, slopes, (_, _, pivot_norms) = jax.lax.stop_gradient(patch)
        if self.prior is not None:
            # The prior must not outweigh the sensors in a direction that moves the state.
            weights = jnp.asarray(self.prior.weights, z.dtype)
            state_norms = orthonormalize(slopes.with_stencils)[1] / len(sample.with_stencils) ** 0.5
            is_outweighed = pivot_norms**2 < 2 * weights**2
            return (is_outweighed & (state_norms > self.prior.significant_slope * weights)).any()
        limit = self.max_condition or min(1e8, ulp(z) ** -0.7)
        round_off = 16 * ulp(z) * jnp.abs(sample.with_stencils).max() / jnp.maximum(jnp.abs(z), 1)
        weakest_allowed = jnp.abs(slopes.with_stencils).max(1) / limit
        return (pivot_norms <= jnp.maximum(weakest_allowed, round_off)).any()


def _real(x: jax.Array) -> jax.Array:
    return jnp.concatenate([x.real, x.imag]) if jnp.iscomplexobj(x) else x


def as_reduced(z: Array) -> jax.Array:
    """A checked reduced state."""
    z = checks.as_floats(z, "z", "r")
    if jnp.iscomplexobj(z):
        raise ValueError("z must be real. Put its real and imaginary parts side by side.")
    return z
