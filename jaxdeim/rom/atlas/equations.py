"""The reduced equations: from z to the projection of f, at a cost that does not grow with n.

1. Decode the state on the stencils.
2. For each sampled cut in turn, evaluate its x at its points. That reads entries of the state and
   of earlier results, and each of those is a product of its sources with a table.
3. Evaluate f at its points in the same way, and multiply by the weights.

A local solver has no cuts, and so no step 2.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdeim.core.types import Number
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import matmul
from jaxdeim.rom.atlas.patches import AffinePatches
from jaxdeim.rom.slicing.cuts import STATE, CutSolver
from jaxdeim.rom.slicing.entries import side_by_side
from jaxdeim.rom.slicing.restriction import Restriction

PROBES = 8  # So many random combinations measure the part of f that points out of a patch.


class Tables(NamedTuple):
    """All that the reduced equations read."""

    centres: jax.Array  # (K, s) on each patch's stencil
    bases: jax.Array  # (K, r, s) likewise
    weights: jax.Array  # (K, d, r + PROBES) from f at the points to its projection and probes
    cut_weights: tuple[jax.Array, ...]  # (K, sources + 1, entries) for each cut; 1 is the last

    @property
    def work(self) -> float:
        """How many numbers one evaluation reads."""
        return sum(x.size / len(x) for x in jax.tree.leaves(self))


@jax.tree_util.register_static
class Equations:
    """The part of a ROM that is constant under `jit`.

    `points` has a (K, d) table for the x of each sampled cut, and then one for f.

    Attributes:
        reads: for the state and for each cut's y, the (K, entries) that all the stages read.
        reads_time: whether the reduced equations depend on t.
        obstacles: a sentence on each operation that is evaluated in full.
    """

    def __init__(self, solver: CutSolver, points: Sequence[np.ndarray]) -> None:
        self.solver, self.layout, self.all_points = solver, solver.layout, list(points)
        sizes = solver.layout.n, *(cut.size for cut in solver.cuts)
        known = [jax.ShapeDtypeStruct((size,), solver.layout.real) for size in sizes]

        def local_part(stage: int, t: jax.Array, known: list[jax.Array], args: PyTree) -> jax.Array:
            return solver(t, known[0], args, known[1:])[0][stage]

        self._stages = [
            Restriction(
                functools.partial(local_part, i), known, these, solver.args, self.layout.side
            )
            for i, these in enumerate(points)
        ]
        by_input = list(zip(*(stage.reads for stage in self._stages), strict=True))
        every_patch = np.zeros((len(self.points), 0), int)
        self.reads = [side_by_side([every_patch, *tables]) for tables in by_input]
        self._ends = [
            np.cumsum([x.shape[1] for x in tables[:-1]], dtype=int) for tables in by_input
        ]
        self.reads_time = any(stage.reads_time for stage in self._stages)
        self.obstacles = list(dict.fromkeys(x for stage in self._stages for x in stage.obstacles))

    @property
    def points(self) -> np.ndarray:
        """(K, d) the entries of a state vector at which f is evaluated."""
        return self.all_points[-1]

    def rate(
        self, tables: Tables, k: Number, t: jax.Array, z: jax.Array, args: PyTree
    ) -> jax.Array:
        """dz/dt in patch k, and then the probes of the part of f that points out of it."""
        sources: dict[int | None, jax.Array] = {STATE: z}

        @functools.cache
        def entries_for_each_stage(number: int) -> list[jax.Array]:
            if number == STATE:
                entries = take(tables.centres, k) + matmul(z, take(tables.bases, k))
            else:
                given = [sources[x] for x in self.solver.cuts[number - 1].sources]
                weights = take(tables.cut_weights[number - 1], k)
                entries = matmul(jnp.concatenate([*given, jnp.ones(1, z.dtype)]), weights)
            return jnp.split(entries, self._ends[number])

        for i, (number, stage) in enumerate(
            zip([*self.solver.sampled, None], self._stages, strict=True)
        ):
            read = [entries_for_each_stage(j)[i] for j, x in enumerate(stage.reads) if x.size]
            sources[number] = stage.of_set(k, t, jnp.concatenate([z[:0], *read]), args)
        return matmul(sources[None], take(tables.weights, k))


class Atlas(NamedTuple):
    """What transient and steady ROMs share."""

    equations: Equations
    patches: AffinePatches
    tables: Tables


@jax.jit
def on_stencils(
    centres: jax.Array, bases: jax.Array, stencils: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """(K, s) and (K, r, s) the columns of each patch that its points read."""
    columns = jax.vmap(lambda centre, basis, stencil: (centre[stencil], basis[:, stencil]))
    return columns(centres, bases, stencils)
