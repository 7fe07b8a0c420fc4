"""The first three steps of `fit`, for those who want reduced coordinates and no sensors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.linalg.products import matmul
from jaxdeim.sensing.fitting.compress import Basis, compress
from jaxdeim.sensing.fitting.features import Features
from jaxdeim.sensing.fitting.linearise import linearise
from jaxdeim.sensing.fitting.problem import check_problem
from jaxdeim.sensing.fitting.split import split


class Modes(NamedTuple):
    """The snapshots are about `mean + coordinates @ modes`, in the user's units."""

    mean: jax.Array  # (n,)
    modes: jax.Array  # (p, n) orthonormal
    coordinates: jax.Array  # (m, p)

    def project(self, state: jax.Array) -> jax.Array:
        return matmul(self.modes, state - self.mean)


class Survey(NamedTuple):
    """What (m, n) snapshots show by themselves."""

    pod: Modes
    dim: int
    runs: np.ndarray | None  # (m,) labels, if the snapshots jump from one run to the next


def modes_of(states: np.ndarray, train: np.ndarray) -> Modes:
    """The POD of the `train` rows, and then any directions that only other rows have."""
    features = Features(states, None, None)
    return _in_users_units(features, compress(features, train))


def survey(states: np.ndarray, trajectories: np.ndarray | None, seed: int) -> Survey:
    """Split, compress and linearise."""
    problem = check_problem(states, trajectories=trajectories, seed=seed)
    rows, runs = split(problem.sketches, problem.holdout, trajectories, seed), None
    basis = compress(problem.features, rows.train)
    dim = linearise(basis.coordinates, problem.sketches, rows.train, problem.patches).dim
    if rows.kind == "run":  # A repeated snapshot joins the run that follows it.
        following = np.searchsorted(rows.distinct, np.arange(len(states)))
        runs = rows.blocks[rows.distinct[following.clip(0, len(rows.distinct) - 1)]]
    return Survey(_in_users_units(problem.features, basis), dim, runs)


def _in_users_units(features: Features, basis: Basis) -> Modes:
    if features.screening.masked.any() or features.parts > 1:
        raise ValueError(
            "A ROM needs real snapshots without NaN. Put real and imaginary parts side by side, "
            "and give unused cells the value that f expects there."
        )
    mean = (features.origin + features.unit * basis.mean).astype(features.dtype)
    return Modes(jnp.asarray(mean), basis.modes, jnp.asarray(basis.coordinates * features.unit))
