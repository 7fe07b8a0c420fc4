"""The patches of a ROM, and the maps between states and their coordinates (k, z)."""

import functools
from typing import NamedTuple

import equinox.internal
import jax
import jax.numpy as jnp

from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import einsum, matmul

_DECODED_TOGETHER = 16  # At least so many states of one patch share one read of its basis.


class AffineMaps(NamedTuple):
    """In patch k, z stands for the q values `scale * (centres[k] + z @ bases[k])`."""

    scale: jax.Array  # (q,)
    centres: jax.Array  # (K, q)
    bases: jax.Array  # (K, r, q)

    def columns(self, entries: jax.Array) -> "AffineMaps":
        return jax.tree.map(lambda x: x.at[..., entries].get(mode="fill"), self)

    def __call__(self, k: jax.Array, z: jax.Array) -> jax.Array:
        """(T,) and (T, r) -> (T, q).

        The patches take turns, so that no basis is copied, even if `vmap` gives each solution a k
        of its own.
        """
        (scale, centres, bases), T, K = self, len(k), len(self.bases)
        if len(scale) <= _DECODED_TOGETHER:
            return scale[None] * (take(centres, k) + einsum("tr,trq->tq", z, take(bases, k)))
        if K == 1:
            return scale[None] * (centres + matmul(z, bases[0]))
        length = min(T, max(_DECODED_TOGETHER, -(-T // K)))
        groups, by_patch = -(-T // length), jnp.argsort(k)
        starts = (k[None] < jnp.arange(K + 1)[:, None]).sum(1)

        def add_rows(patch: jax.Array, rows: jax.Array, values: jax.Array) -> jax.Array:
            these = z.at[rows].get(mode="fill", fill_value=0)
            decoded = take(centres, patch)[None] + matmul(these, take(bases, patch))
            return values.at[rows].add(scale[None] * decoded, mode="drop")

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def one_group(values: jax.Array, number: jax.Array) -> tuple[jax.Array, None]:
            patch, group = jnp.divmod(number, groups)
            slots = starts[patch] + length * group + jnp.arange(length)
            rows = jnp.where(slots < starts[patch + 1], by_patch[slots], T)
            in_use = equinox.internal.unvmap_any(rows[0] < T)
            add = functools.partial(add_rows, patch, rows)
            return jax.lax.cond(in_use, add, lambda values: values, values), None

        return jax.lax.scan(one_group, jnp.zeros((T, len(scale)), z.dtype), jnp.arange(K * groups))[
            0
        ]


class AffinePatches(NamedTuple):
    """Patch k holds the state vectors `scale * (centres[k] + z @ bases[k])`."""

    scale: jax.Array  # (n,)
    centres: jax.Array  # (K, n)
    bases: jax.Array  # (K, r, n) orthonormal rows, or zero ones
    sensors: jax.Array  # (D,) entries at which some patch evaluates f
    landmarks: jax.Array  # (L, D) some snapshots there
    landmark_owners: jax.Array  # (L,) and their patches
    mass_bases: jax.Array | None = None  # (K, r, n) the bases times M, if there is a mass matrix

    @property
    def maps(self) -> AffineMaps:
        return AffineMaps(self.scale, self.centres, self.bases)

    @property
    def duals(self) -> jax.Array:
        """(K, r, n) the rows whose products with a vector are its coordinates."""
        return self.bases if self.mass_bases is None else self.mass_bases

    def encode(self, vector: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """k, z and the distance of the state from that patch."""
        vector = vector / self.scale
        distances = ((self.landmarks - take(vector, self.sensors)[None]) ** 2).sum(1)
        k = take(self.landmark_owners, distances.argmin())
        offset = vector - take(self.centres, k)
        z = (take(self.duals, k) * offset[None]).sum(1)  # A matrix product would copy the basis.
        offset, bases, fixed = jax.lax.stop_gradient((offset, self.bases, z))
        return k, z, jnp.linalg.norm(offset - combinations(bases, k, fixed[None])[0])


def combinations(bases: jax.Array, k: jax.Array, z: jax.Array) -> jax.Array:
    """`z @ bases[k]` for (count, r) z, row by row, so that not even `vmap` copies the basis."""

    def add_row(i: jax.Array, total: jax.Array) -> jax.Array:
        return total + z[:, i, None] * take(bases, k, i)[None]

    empty = jnp.zeros((len(z), bases.shape[2]), z.dtype)
    return jax.lax.fori_loop(0, z.shape[1], add_row, empty, unroll=8)
