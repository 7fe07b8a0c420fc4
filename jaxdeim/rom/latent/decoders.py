"""The two maps from reduced coordinates to flat states: a regression, and a user's own."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import matmul, safe_sqrt
from jaxdeim.rom.slicing.restriction import Entries
from jaxdeim.sensing.fitting.survey import Modes
from jaxdeim.sensing.recovery.regression import Regression, estimates

Map = Callable[[jax.Array], jax.Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RegressedDecoder:
    """POD coordinates from z, by regression. The first `leading` of them are z itself."""

    regression: Regression
    leading: int = field(metadata={"static": True})

    def states(self, pod: Modes, z: jax.Array) -> jax.Array:
        """(q, r) -> (q, n)."""
        return pod.mean[None] + matmul(self._coordinates(z), pod.modes)

    def sampled(self, pod: Modes, indices: np.ndarray) -> tuple[Map, list[str]]:
        """The state at some indices as a function of z, and what makes that slow."""
        mean, modes = pod.mean[indices], pod.modes[:, indices]
        return lambda z: mean + matmul(self._coordinates(z[None])[0], modes), []

    def misfit(self, pod: Modes, state: jax.Array) -> Map:
        """A function of z with the norm of its state's distance from `state`."""
        target = pod.project(state)
        squares_outside = ((state - pod.mean) ** 2).sum() - (target**2).sum()
        outside_modes = jax.lax.stop_gradient(safe_sqrt(squares_outside))
        return lambda z: jnp.append(self._coordinates(z[None])[0] - target, outside_modes)

    def _coordinates(self, z: jax.Array) -> jax.Array:
        found = estimates(self.regression, z)
        return jnp.hstack([z, found[:, self.leading :]]) if self.leading else found


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class GivenDecoder:
    """`decoder(z)` for the whole state. The methods are those of `RegressedDecoder`."""

    decoder: Callable[[jax.Array], PyTree]
    z: jax.ShapeDtypeStruct

    @jax.default_matmul_precision("highest")
    def states(self, pod: Modes, z: jax.Array) -> jax.Array:
        return jax.vmap(lambda z: ravel_pytree(self.decoder(z))[0])(z).astype(z.dtype)

    def sampled(self, pod: Modes, indices: np.ndarray) -> tuple[Map, list[str]]:
        entries = Entries(self.decoder, [self.z], indices[None], "the decoder")

        def decode(z: jax.Array) -> jax.Array:
            return entries(0, take(z, entries.reads[0][0]).astype(self.z.dtype)).astype(z.dtype)

        return decode, entries.obstacles

    def misfit(self, pod: Modes, state: jax.Array) -> Map:
        return lambda z: self.states(pod, z[None])[0] - state


Decoder = RegressedDecoder | GivenDecoder
