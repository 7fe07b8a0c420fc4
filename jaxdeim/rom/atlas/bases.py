"""The centre and the orthonormal basis of each patch, from one pass over the snapshots."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdeim.core.streaming import memory_budget, require_memory
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import matmul, ulp
from jaxdeim.rom.atlas.cover import Cover
from jaxdeim.rom.atlas.mass import Mass
from jaxdeim.rom.atlas.runs import Runs
from jaxdeim.rom.atlas.sketching import Sketch

_ASYMMETRY = 0.01  # A Gram matrix near the identity may differ this much from its transpose.


class LocalBases(NamedTuple):
    """Patch k holds the states `centres[k] + z @ bases[k]`. Zero rows pad a lower rank."""

    centres: jax.Array  # (K, n)
    bases: jax.Array  # (K, r, n)
    sketched_centres: np.ndarray  # (K, width) the same, as the sketch sees them
    sketched_bases: np.ndarray  # (K, r, width)
    mass_bases: jax.Array | None  # (K, r, n) the bases times M, if there is a mass matrix

    @property
    def duals(self) -> jax.Array:
        return self.bases if self.mass_bases is None else self.mass_bases

    def coordinates(self, k: int, sketched_states: np.ndarray) -> np.ndarray:
        """(..., width) -> (..., r) the nearest z in patch k."""
        inverse = np.linalg.pinv(self.sketched_bases[k], rcond=1e-3)
        return (sketched_states - self.sketched_centres[k]) @ inverse

    def transitions(self) -> np.ndarray:
        """(K, K, r + 1, r) `[*z, 1] @ transitions[k, l]` takes z from patch k to patch l."""
        K, r, _ = self.sketched_bases.shape
        maps = np.zeros((K, K, r + 1, r))
        for target, centre in enumerate(self.sketched_centres):
            maps[:, target, :r] = self.coordinates(target, self.sketched_bases + centre)
            maps[:, target, r] = self.coordinates(target, self.sketched_centres)
            maps[target, target] = np.eye(r + 1, r)
        return maps


def local_bases(
    runs: Runs, sketch: Sketch, cover: Cover, smallest: float, mass: Mass | None
) -> LocalBases:
    """A randomised SVD of each patch's members, without directions that vary less than `smallest`.

    The sketch gives the left singular vectors, which say how to combine the members into a basis.
    """
    K, r, longest = len(cover.members), cover.rank, max(map(len, cover.members))
    rows = np.stack([np.resize(members, longest) for members in cover.members])
    shares, combinations = np.zeros((K, longest)), np.zeros((K, r, longest))
    groups = np.zeros((K, r), int)
    for k, members in enumerate(cover.members):
        left, values, _ = np.linalg.svd(sketch.centred_groups(members), full_matrices=False)
        rank = min(r, int((values > smallest * np.sqrt(len(members))).sum()))
        group, vector = np.unravel_index(np.argsort(-values, axis=None)[:rank], values.shape)
        shares[k, : len(members)], groups[k, :rank] = 1 / len(members), group
        scaled_vectors = left[group, :, vector] / values[group, vector, None]
        combinations[k, :rank, : len(members)] = scaled_vectors

    dtype, n = runs.layout.real, runs.layout.n
    # One patch is held twice more while it is orthonormalised.
    needed = (K * (1 if mass is None else 2) + 2) * (r + 1) * n * dtype.itemsize
    job = f"A ROM of {K} patches of {r} x {n}"
    remedy = "Raise `tolerance`, or pass shorter runs."
    require_memory(needed, memory_budget(None), job, remedy)
    arrays = jnp.zeros((K, n), dtype), jnp.zeros((K, r, n), dtype)
    tables = rows, shares.astype(dtype), combinations.astype(dtype), groups
    for span, block in runs.blocks("local bases"):
        arrays = _fill_columns(arrays, span.start, block, sketch.group_of_entry[span], tables)
        jax.block_until_ready(arrays)  # Otherwise blocks pile up behind asynchronous dispatch.
    centres, (bases, (whitening, asymmetry, mass_bases)) = (
        arrays[0],
        _orthonormalised(arrays[1], mass),
    )
    if mass is not None and not (np.isfinite(whitening).all() and np.max(asymmetry) < _ASYMMETRY):
        raise ValueError(
            "mass must be symmetric and positive definite. Where a boundary value changes with "
            "time, clear its column as well as its row, and put 1 on the diagonal."
        )

    sketched_centres = np.stack([sketch.rows[members].mean(0) for members in cover.members])
    sketched_bases = combinations @ (sketch.rows[rows] - sketched_centres[:, None])
    sketched_bases *= groups[..., None] == sketch.group_of_column
    sketched_bases = np.asarray(whitening) @ sketched_bases
    return LocalBases(centres, bases, sketched_centres, sketched_bases, mass_bases)


@functools.partial(jax.jit, donate_argnums=0)
def _fill_columns(
    arrays: tuple[jax.Array, jax.Array],
    start: jax.Array,
    block: jax.Array,
    group_of_column: jax.Array,
    tables: tuple[jax.Array, ...],
) -> tuple[jax.Array, jax.Array]:
    """Write one block's columns of every centre and basis."""

    def one_patch(table: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        rows, shares, combinations, groups = table
        # Differences from one member keep the digits that a large mean would take.
        first = take(block, rows[0])
        members = take(block, rows) - first[None]
        in_group = groups[:, None] == group_of_column[None]
        basis = jnp.where(in_group, matmul(combinations, members), 0)
        return first + matmul(shares, members), basis

    centres, bases = (
        jax.lax.dynamic_update_slice_in_dim(whole, part, start, axis=whole.ndim - 1)
        for whole, part in zip(arrays, jax.lax.map(one_patch, tables), strict=True)
    )
    return centres, bases


@functools.partial(jax.jit, donate_argnums=0, static_argnums=1)
def _orthonormalised(bases: jax.Array, mass: Mass | None) -> tuple[jax.Array, PyTree]:
    """Cholesky QR of each patch in place, in the inner product of any mass matrix.

    With it come the (K, r, r) maps that do it, the asymmetry of M, and the bases times M. One round
    is enough, because the sketch has made the rows nearly orthonormal.
    """
    identity = jnp.eye(bases.shape[1], dtype=bases.dtype)

    def one_patch(bases: jax.Array, k: jax.Array) -> tuple[jax.Array, PyTree]:
        duals = bases[k] if mass is None else jax.lax.map(mass, bases[k])
        gram = matmul(bases[k], duals.T)
        padding = jnp.diag(jnp.where(bases[k].any(1), ulp(gram), 1).astype(gram.dtype))
        factor = jnp.linalg.cholesky(gram + padding)
        whitening = jax.scipy.linalg.solve_triangular(factor, identity, lower=True)
        mass_basis = None if mass is None else matmul(whitening, duals)
        found = whitening, abs(gram - gram.T).max(), mass_basis
        return bases.at[k].set(matmul(whitening, bases[k])), found

    return jax.lax.scan(one_patch, bases, jnp.arange(len(bases)))
