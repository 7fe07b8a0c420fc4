"""Masked Householder reflections on one small matrix; callers `vmap` them over patches.

They follow section 5.1 of Golub and Van Loan, Matrix Computations.
"""

import jax
import jax.numpy as jnp

from jaxdeim.linalg.products import abs2, adjoint, safe_divide, safe_sqrt, small_matmul


def reflect(matrix: jax.Array, x: jax.Array, row: jax.Array, apply: jax.Array) -> jax.Array:
    """Transform `matrix` (r, c) by the unitary map that sends x[row:] to |x[row:]| e_row.

    Rows above `row` are left alone, and so is everything where `apply` is false.
    """
    index = jnp.arange(x.shape[0], dtype=row.dtype)
    here = index == row
    x = jnp.where((index >= row) & apply, x, 0)
    norm = safe_sqrt(small_matmul(abs2(x)[None], jnp.ones((len(x), 1), x.real.dtype))[0, 0])
    head = x[jnp.minimum(row, len(x) - 1)]
    # Reflecting away from x avoids cancellation and keeps the derivative finite when x is
    # already aligned with e_row. The sign is put right afterwards.
    flip = (head.real >= 0) & (norm > 0)
    target = jnp.where(flip, -norm, norm).astype(x.dtype)
    v = jnp.where(here, 1, safe_divide(x, head - target))
    tau = safe_divide(target - head, target)
    reflected = matrix - (tau.conj() * v)[:, None] * small_matmul(v.conj()[None], matrix)
    return jnp.where((here & flip)[:, None], -reflected, reflected)


def eliminate(matrix: jax.Array, r: int) -> jax.Array:
    """Reflect `matrix` until its first r columns are upper triangular, with a diagonal >= 0."""

    def step(matrix: jax.Array, row: jax.Array) -> tuple[jax.Array, None]:
        return reflect(matrix, matrix[:, row], row, jnp.bool_(True)), None

    return jax.lax.scan(step, matrix, jnp.arange(r, dtype=jnp.int32))[0]


@jax.jit
def qr(square: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Q and R of an (r, r) matrix, with diag(R) >= 0. Trailing columns may be zero."""
    r = square.shape[0]
    both = eliminate(jnp.concatenate([square, jnp.eye(r, dtype=square.dtype)], axis=1), r)
    return adjoint(both[:, r:]), jnp.triu(both[:, :r])
