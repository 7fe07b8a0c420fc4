"""Cholesky's factor and triangular solves, in a form that is safe to batch on a CPU.

There jaxlib spreads a batch of LAPACK calls over XLA's threads, and waits for them on one of those
threads. As many such batches at once as there are threads wait for ever. So a CPU takes the
matrices in turn.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jaxdeim.core.types import Array
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import matmul, safe_divide, small_matmul, ulp


def unbatched_on_cpu(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """The function, with a `vmap` rule that loops on a CPU and batches on any other device."""
    single = jax.custom_batching.custom_vmap(function)

    @single.def_vmap
    def _(size: int, batched: PyTree, *arrays: jax.Array) -> tuple[jax.Array, bool]:
        full = (
            x if is_batched else jnp.broadcast_to(x, (size, *x.shape))
            for x, is_batched in zip(arrays, batched, strict=True)
        )
        looped = functools.partial(lax.map, lambda xs: single(*xs))
        return lax.platform_dependent(
            tuple(full), cpu=looped, default=lambda xs: jax.vmap(function)(*xs)
        ), True

    return single


@unbatched_on_cpu
def _factor(matrix: jax.Array) -> jax.Array:
    """Where round-off has made the matrix indefinite, its diagonal is raised by as much."""
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)

    def shifted() -> jax.Array:
        shift = 8 * len(matrix) * ulp(matrix) * matrix.diagonal()
        return lax.linalg.cholesky(matrix + jnp.diag(shift), symmetrize_input=False)

    return lax.cond(jnp.isnan(factor[-1, -1]), shifted, lambda: factor)


_forward_substitution = unbatched_on_cpu(
    functools.partial(jax.scipy.linalg.solve_triangular, lower=True)
)
_back_substitution = unbatched_on_cpu(
    functools.partial(jax.scipy.linalg.solve_triangular, lower=True, trans=1)
)
_cholesky_solve = unbatched_on_cpu(lambda factor, b: jax.scipy.linalg.cho_solve((factor, True), b))


@jax.custom_jvp
def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower factor L of a real, positive definite matrix."""
    return _factor(matrix)


@cholesky.defjvp
def _(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    factor = cholesky(*primals)
    inner = whiten(factor, whiten(factor, tangents[0]).T)
    return factor, matmul(factor, jnp.tril(inner) - jnp.diag(inner.diagonal()) / 2)


def whiten(factor: jax.Array, b: jax.Array) -> jax.Array:
    """L^-1 b."""
    fixed = lax.stop_gradient(factor)
    return lax.custom_linear_solve(
        lambda x: matmul(factor, x),
        b,
        solve=lambda _, b: _forward_substitution(fixed, b),
        transpose_solve=lambda _, b: _back_substitution(fixed, b),
    )


def solve(matrix: jax.Array, factor: jax.Array, b: jax.Array) -> jax.Array:
    """matrix^-1 b. Differentiating the equation costs k^2, where the factor would cost k^3."""
    fixed = lax.stop_gradient(factor)
    return lax.custom_linear_solve(
        lambda x: matmul(matrix, x), b, lambda _, b: _cholesky_solve(fixed, b), symmetric=True
    )


def solve_positive(matrix: jax.Array, b: Array) -> jax.Array:
    """matrix^-1 b for a small, positive semidefinite matrix, by Gauss-Jordan elimination.

    Under `vmap` that is quicker than LAPACK. An unknown whose pivot is round-off is set to zero.
    """
    fixed, size = lax.stop_gradient(matrix), len(matrix)
    index, least = jnp.arange(size, dtype=jnp.int32), 4 * ulp(matrix) * fixed.diagonal()

    def sweep(table: jax.Array, j: jax.Array) -> tuple[jax.Array, None]:
        # Each sweep puts a column of the inverse in the place of the column that it clears.
        row, column, is_pivot = take(table, j), take(table, slice(None), j), index == j
        reciprocal = safe_divide(1, jnp.where(take(row, j) > take(least, j), take(row, j), 0))
        row = jnp.where(is_pivot, 1, row) * reciprocal
        table = jnp.where(is_pivot[None] | is_pivot[:, None], 0, table)
        return table - jnp.where(is_pivot, -1, column)[:, None] * row[None], None

    inverse = lax.scan(sweep, fixed, index)[0]
    return lax.custom_linear_solve(
        lambda x: matmul(matrix, x),
        jnp.asarray(b),
        lambda _, b: small_matmul(inverse, b),
        symmetric=True,
    )


def upper_inverse(triangles: jax.Array) -> jax.Array:
    """The inverses of (K, r, r) upper triangles, by back substitution in all of them at once."""
    r = triangles.shape[-1]
    identity = jnp.eye(r, dtype=triangles.dtype)

    def substitute(inverses: jax.Array, i: jax.Array) -> tuple[jax.Array, None]:
        row = identity[i][None] - small_matmul(triangles[:, i, None], inverses)[:, 0]
        return inverses.at[:, i].set(row / triangles[:, i, i, None]), None

    rows = jnp.arange(r, dtype=jnp.int32)
    return lax.scan(substitute, jnp.zeros_like(triangles), rows, reverse=True)[0]
