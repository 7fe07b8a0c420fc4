"""The sampled states, in the original coordinates or, if their patches are large, in POD modes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdeim.core.blocks import map_rows
from jaxdeim.core.offsets import level_and_spread
from jaxdeim.core.spanned import Spanned
from jaxdeim.core.status import Status, first_failure
from jaxdeim.core.types import Array, Number
from jaxdeim.factor.stacks import Dense, PatchStack, Product
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import matmul, safe_divide, ulp
from jaxdeim.linalg.sampling import SAMPLE_SIZE
from jaxdeim.linalg.svd import leading_svd

LARGEST_PATCHES = 1 << 27  # entries; larger patches are kept in factored form
# Snapshots that lie close enough to give tangents have several for each mode that matters.
MODES = SAMPLE_SIZE // 4
_MOST_LOST = 0.1  # of the squared steps between neighbours


class States(NamedTuple):
    """M states. Steps between them, and tangents at them, are `coordinates @ modes`."""

    coordinates: jax.Array  # (M, p)
    modes: jax.Array | None  # (p, n) orthonormal or zero rows; None if p = n and nothing changed

    @staticmethod
    def for_patches(points: jax.Array, dim: int) -> "States":
        """(M, n) points in farthest-point order, in the form that suits their patches."""
        M, n = points.shape
        if M * dim * n <= LARGEST_PATCHES or min(M * dim, n) <= 2 * MODES:
            return States(points, None)
        first, scale = lax.stop_gradient(points[0]), safe_divide(1, level_and_spread(points)[1])
        spread = (points[:SAMPLE_SIZE] - first[None]) * scale
        values, modes = leading_svd(spread, min(MODES, M))
        modes = jnp.where((values > 16 * ulp(values) * values[0])[:, None], modes, 0)
        return States(States(points, modes).coordinates_of(points, first), modes)

    def coordinates_of(self, points: jax.Array, origin: jax.Array) -> jax.Array:
        """(m, p) of any (m, n) points."""
        if (modes := self.modes) is None:
            return points
        origin, rows = lax.stop_gradient(origin), jnp.arange(len(points), dtype=jnp.int32)
        return map_rows(lambda i: matmul(modes, take(points, i) - origin), rows, len(origin))

    def as_bases(self, bases: jax.Array) -> jax.Array | Spanned:
        """The (K, r, n) patches, from (K, r, p) ones."""
        return bases if self.modes is None else Spanned(bases, self.modes)

    def as_stack(self, bases: jax.Array, is_kept: jax.Array) -> PatchStack:
        """The same for SimPQR, with zeros outside an (n,) mask."""
        if self.modes is None:
            return Dense(jnp.where(is_kept[None, None], bases, 0))
        return Product(bases, jnp.where(is_kept[None], self.modes, 0))

    def status(
        self, points: jax.Array, scale: jax.Array, neighbors: Array, used: jax.Array
    ) -> jax.Array:
        """Whether the modes hold the steps from the `used` points to their (M,) `neighbors`.

        The coordinates are those of `scale` times the points.
        """
        if self.modes is None:
            return first_failure()

        def squared_steps(x: jax.Array, scale: Number) -> jax.Array:
            def one(pair: tuple[jax.Array, jax.Array]) -> jax.Array:
                return (((take(x, pair[0]) - take(x, pair[1])) * scale) ** 2).sum()

            pairs = jnp.arange(len(used), dtype=jnp.int32), neighbors
            return jnp.where(used, map_rows(one, pairs, x.shape[1]), 0).sum()

        whole, held = squared_steps(points, scale), squared_steps(self.coordinates, 1)
        return first_failure((held < (1 - _MOST_LOST) * whole, Status.TRUNCATED))
