"""The user's own step for the whole state, as the filter's dynamics in POD coordinates."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.linalg.products import matmul
from jaxdeim.sensing.model.model import Model
from jaxdeim.sensing.model.readings import Description
from jaxdeim.sensing.recovery.ensemble import MEMBERS, Dynamics, Filter


@runtime_checkable
class ReducedDynamics(Protocol):
    """A model, such as a ROM, that can step a tracker's members without forming their states."""

    def _in_coordinates(
        self,
        about: Description,
        mean: jax.Array,
        scale: jax.Array,
        modes: jax.Array,
        interval: float | None,
    ) -> Dynamics: ...


GivenDynamics = Callable[[jax.Array], jax.Array] | ReducedDynamics


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FullStep:
    """Decodes each member, steps it with the user's function, and projects it on the modes."""

    function: Callable[[jax.Array], jax.Array] = field(metadata={"static": True})
    description: Description = field(metadata={"static": True})
    mean: jax.Array  # (n,) as in `Model`
    scale: jax.Array  # (n,)
    modes: jax.Array  # (k, n)
    parameter_count = 0

    def __call__(self, members: jax.Array, count: object = None) -> jax.Array:
        about, mean, scale = self.description, self.mean[None], self.scale[None]
        states = about.joined(mean + scale * matmul(members, self.modes))
        with jax.default_matmul_precision("highest"):
            following = jax.vmap(self.function)(states.reshape(len(members), *about.shape))
        features = (about.split(following.reshape(len(members), -1)) - mean) / scale
        return matmul(jnp.where(jnp.isnan(mean), 0, features).astype(members.dtype), self.modes.T)


def known_dynamics(
    dynamics: GivenDynamics, model: Model, rank: int, interval: float | None
) -> Dynamics:
    """The filter's form of a function or a ROM, in the model's leading `rank` coordinates."""
    modes = model.modes[:rank]
    if isinstance(dynamics, ReducedDynamics):
        return dynamics._in_coordinates(model.description, model.mean, model.scale, modes, interval)
    if not callable(dynamics):
        raise ValueError(
            "dynamics must be a function from a state to the next, or a ROM from rom.from_runs, "
            f"but is a {type(dynamics).__name__}."
        )
    about = model.description
    dtype = jnp.result_type(modes.dtype, 1j) if about.is_complex else modes.dtype
    try:
        result = jax.eval_shape(lambda u: dynamics(u), jax.ShapeDtypeStruct(about.shape, dtype))
    except TypeError as error:  # JAX's errors for NumPy code on traced arrays are of this kind too.
        raise ValueError(
            f"dynamics must be a JAX function of one state of shape {about.shape}, but it failed "
            f"on one: {str(error).splitlines()[0]} Write it with jax.numpy and bind its other "
            "arguments, or leave it out to have the dynamics learnt."
        ) from error
    if getattr(result, "shape", None) != about.shape:
        raise ValueError(
            f"dynamics must return the next state, of shape {about.shape}, but returns {result}."
        )
    # A function need not be hashable, but what is static under jit must be.
    return FullStep(lambda u: dynamics(u), about, model.mean, model.scale, modes)


def stepped_prior(ensemble: Filter) -> np.ndarray:
    """One step of the filter's first members, by which a saved tracker knows its dynamics."""
    counts = np.zeros(len(ensemble.prior), ensemble.prior.dtype)
    return np.asarray(step_each(ensemble.dynamics, ensemble.prior, counts))


@jax.jit
def step_each(dynamics: Dynamics, members: jax.Array, counts: jax.Array) -> jax.Array:
    """One step of each member, which has its own count of the steps that lie behind it."""

    def one(pair: tuple[jax.Array, jax.Array]) -> jax.Array:
        return dynamics(pair[0][None], pair[1])[0]

    return jax.lax.map(one, (members, counts), batch_size=MEMBERS)


def with_dynamics(
    ensemble: Filter,
    dynamics: GivenDynamics,
    model: Model,
    interval: float | None,
    expected: np.ndarray,
) -> Filter:
    """A saved filter with its dynamics again, which must give the `expected` step of its prior."""
    known, prior = known_dynamics(dynamics, model, ensemble.rank, interval), ensemble.prior
    ensemble = ensemble._replace(dynamics=known)
    if ensemble.rank + known.parameter_count == prior.shape[1]:
        found = stepped_prior(ensemble)
        both = np.isfinite(found) & np.isfinite(expected)
        miss, change = (np.linalg.norm((x - expected)[both]) for x in (found, np.asarray(prior)))
        # Another precision or machine rounds differently, and may take other adaptive steps.
        if both.any() and miss <= 0.01 * change + 1e-5 * np.linalg.norm(prior):
            return ensemble
    raise ValueError(
        "f is not the dynamics that this tracker was built with: its steps differ from the stored "
        "ones. Pass the same function or ROM, or train the tracker again."
    )
