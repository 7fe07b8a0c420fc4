"""The arrays of a ROM on patches, and the maps between states and their coordinates (k, z)."""

from dataclasses import dataclass
from typing import NamedTuple

import equinox.internal
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdeim.core.status import Status, first_failure
from jaxdeim.core.types import Number
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import einsum, matmul
from jaxdeim.rom.slicing.restriction import Restriction
from jaxdeim.rom.states import Rate, StateLayout

_DECODED_TOGETHER = 16  # So many states of one patch share one read of its basis.


class AffinePatches(NamedTuple):
    """Patch k holds the state vectors `scale * (centres[k] + z @ bases[k])`."""

    scale: jax.Array  # (n,)
    centres: jax.Array  # (K, n)
    bases: jax.Array  # (K, r, n) orthonormal rows, or zero ones
    sensors: jax.Array  # (D,) the entries at which some patch evaluates f
    landmarks: jax.Array  # (L, D) some snapshots there
    landmark_owners: jax.Array  # (L,) and their patches

    def encode(self, vector: jax.Array, limit: jax.Array) -> tuple[jax.Array, ...]:
        """k, z and a status, which fails if the state is farther than `limit` from its patch."""
        vector = vector / self.scale
        distances = ((self.landmarks - take(vector, self.sensors)[None]) ** 2).sum(1)
        k = take(self.landmark_owners, distances.argmin())
        offset, basis = vector - take(self.centres, k), take(self.bases, k)
        z = (basis * offset[None]).sum(1)  # A matrix product would first copy the basis.
        misfit = jnp.sqrt(abs(jax.lax.stop_gradient((offset**2).sum() - (z**2).sum())))
        status = first_failure(
            (~jnp.isfinite(misfit), Status.NOT_FINITE), (misfit > limit, Status.OUTSIDE_TRAINING)
        )
        return k, z, status

    def combinations(self, k: jax.Array, z: jax.Array) -> jax.Array:
        """`z @ bases[k]` for (count, r) z, row by row, so that not even `vmap` copies the basis."""

        def add_row(i: jax.Array, total: jax.Array) -> jax.Array:
            return total + z[:, i, None] * take(self.bases, k, i)[None]

        empty = jnp.zeros((len(z), len(self.scale)), z.dtype)
        return jax.lax.fori_loop(0, z.shape[1], add_row, empty, unroll=8)

    def decode(self, k: jax.Array, z: jax.Array, entries: jax.Array | None = None) -> jax.Array:
        """(T,) and (T, r) -> (T, n) state vectors, or some entries of them."""
        arrays = self.scale, self.centres, self.bases
        if entries is not None:
            arrays = jax.tree.map(lambda x: x.at[..., entries].get(mode="fill"), arrays)
        scale, centres, bases = arrays
        if len(z) == 1 or len(scale) <= _DECODED_TOGETHER:
            return scale[None] * (take(centres, k) + einsum("tr,trn->tn", z, take(bases, k)))

        def add_group(states: jax.Array, rows: jax.Array) -> jax.Array:
            patch, these = k[rows[0]], z.at[rows].get(mode="fill", fill_value=0)
            decoded = take(centres, patch)[None] + matmul(these, take(bases, patch))
            return states.at[rows].add(scale[None] * decoded, mode="drop")

        def one_line(states: jax.Array, rows: jax.Array) -> tuple[jax.Array, None]:
            in_use = equinox.internal.unvmap_any(rows[0] < len(z))
            return jax.lax.cond(in_use, add_group, lambda states, _: states, states, rows), None

        empty = jnp.zeros((len(z), len(scale)), z.dtype)
        return jax.lax.scan(one_line, empty, _groups(k, len(bases)))[0]


def _groups(k: jax.Array, K: int) -> jax.Array:
    """A table of the rows 0 to T - 1, padded with T, of which each line lies in one patch."""
    T, length = len(k), _DECODED_TOGETHER
    in_patch = k[:, None] == jnp.arange(K)[None]
    lines = -(-in_patch.sum(0) // length)
    first_slot = length * (jnp.cumsum(lines) - lines)
    slots = first_slot[k] + jnp.cumsum(in_patch, 0)[jnp.arange(T), k] - 1
    most_lines = min(T, (T + K * (length - 1)) // length)
    return jnp.full(most_lines * length, T).at[slots].set(jnp.arange(T)).reshape(-1, length)


class Tables(NamedTuple):
    """All that a time step reads. None of it grows with n."""

    centres: jax.Array  # (K, s) on each patch's stencil
    bases: jax.Array  # (K, r, s) likewise
    weights: jax.Array  # (K, d, r + probes) as in `Quadrature`
    # A member a is held as [*a, -|a|^2 / 2]. The nearest has the largest product with [*z, 1].
    anchors: jax.Array  # (K, r + 1, members)
    anchor_owners: jax.Array  # (K, a) the patch in whose interior each lies
    transitions: jax.Array  # (K, K, r + 1, r) as in `LocalBases`
    longest_steps: jax.Array  # (K,)
    step_tolerance: jax.Array  # for the norm of the error in z
    drift_memory: jax.Array  # the time in which the drift forgets its past
    drift_limit: jax.Array  # how far from the patches a solution may be


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Equations:
    """The part of a ROM on patches that is constant under `jit`."""

    layout: StateLayout
    full_rate: Rate
    points: np.ndarray  # (K, d) entries of a state vector, as in `Quadrature`
    restriction: Restriction  # f at those points
    stepper: str  # a key of `STEPPERS`

    def rate(
        self, tables: Tables, k: Number, t: jax.Array, z: jax.Array, args: PyTree
    ) -> jax.Array:
        """dz/dt in patch k, and then the probes of the part of f that points out of it."""
        state = take(tables.centres, k) + matmul(z, take(tables.bases, k))
        return matmul(self.restriction.of_set(k, t, state, args), take(tables.weights, k))


class Atlas(NamedTuple):
    """All that is needed to encode, step and decode."""

    equations: Equations
    patches: AffinePatches
    tables: Tables
