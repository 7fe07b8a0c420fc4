"""The residual norms of patches of high rank, stored and downdated as in LAPACK's xGEQP3.

Forming a residual anew costs r^2 for each column. A new pivot only removes the component along one
direction, which costs r. That subtraction cancels, so now and then a patch is formed anew.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdeim.core.blocks import block_length, sizes
from jaxdeim.core.compiling import unfused
from jaxdeim.factor.pivoted_qr import LARGEST_FALL
from jaxdeim.factor.pruned.choice import Residuals
from jaxdeim.factor.queues import Queue, fold_queue, set_live
from jaxdeim.factor.stacks import Dense
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import abs2, squared_column_norms, total, ulp

LOWEST_RANK = 9  # Below it, forming a residual is no slower than reading the patch.


class Norms(NamedTuple):
    """The square roots of c_k(j), which are zero from eps down."""

    table: jax.Array  # (K, 1, n)
    formed_at: jax.Array  # (K,) C_k when the patch was last formed anew; infinite before that

    @staticmethod
    def unknown(stack: Dense) -> "Norms":
        (K, _, n), real = stack.shape, jnp.finfo(stack.dtype).dtype
        return Norms(jnp.zeros((K, 1, n), real), jnp.full(K, jnp.inf, real))

    def as_patches(self, stack: Dense, residuals: Residuals) -> tuple[Dense, Residuals]:
        """Patches of rank 1 with these norms have the same ratios, so the scorer reads those."""
        ones = jnp.ones((len(self.table), 1, 1), self.table.dtype)
        return Dense(self.table, stack.axes), residuals._replace(rows=ones)


def downdated(
    norms: Norms,
    stack: Dense,
    moved: Queue,
    residuals: Residuals,
    newest: jax.Array,
    pivot: jax.Array,
) -> Norms:
    """After the `moved` patches took the column `pivot`, and with it the (K, r) rows `newest`."""
    K, r, n = stack.shape
    length = block_length(sizes().downdate, r * n, K)

    def block(norms: Norms, indices: jax.Array, live: jax.Array) -> Norms:
        eps, formed_at = take(residuals.eps, indices)[:, None], take(norms.formed_at, indices)
        before, row = take(norms.table, indices)[:, 0], take(newest, indices)
        others = (before > 0) & (jnp.arange(n, dtype=jnp.int32) != pivot)[None]

        def subtracted() -> jax.Array:
            along = total(row[:, i, None] * take(stack.values, indices, i) for i in range(r))
            return jnp.where(others, before**2 - abs2(along), 0)

        c = unfused(subtracted, indices[0])
        round_off = r * ulp(c) * formed_at[:, None]
        # Round-off must not pass for a usable residual, nor blur the ratios.
        ambiguous = others & (c < round_off) & (round_off > eps)
        largest = jnp.where(ambiguous, jnp.inf, c).max(1)  # One reduction serves both tests.
        stale = jnp.isinf(largest) | (largest < formed_at / LARGEST_FALL)

        def formed() -> tuple[jax.Array, jax.Array]:
            c = squared_column_norms(take(residuals.rows, indices), stack.patches(indices))
            return c, c.max(1)

        c, formed_at = lax.cond((stale & live).any(), formed, lambda: (c, formed_at))
        roots = jnp.where(c > eps, jnp.sqrt(c), 0)[:, None]
        return Norms(
            *(set_live(x, indices, live, y) for x, y in zip(norms, (roots, formed_at), strict=True))
        )

    return fold_queue(block, norms, moved, length)
