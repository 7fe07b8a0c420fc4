"""Tiny least-squares problems. A step's cost is its number of kernels, so no library is called."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jaxdeim.linalg.products import matmul, safe_divide, ulp


class Elimination(NamedTuple):
    """The solution, and what Gram-Schmidt found on the way, which carries no derivative."""

    solution: jax.Array  # (r,)
    directions: jax.Array  # (r, d) orthonormal
    lengths: jax.Array  # (r,) of each row, off those before it


def least_squares(rows: jax.Array, target: jax.Array) -> Elimination:
    """Minimise |x @ rows - target|. The (r,) x is finite even where the rows are dependent.

    Modified Gram-Schmidt is stable if it treats the target as one more row. Further columns record
    which combination of the rows each has become.
    """
    r, d = rows.shape
    scales = jax.lax.stop_gradient(jnp.abs(rows).max(1))  # They keep the squares in range.
    block = jnp.concatenate([rows, jnp.eye(r, dtype=rows.dtype)], axis=1)
    block = jnp.concatenate([safe_divide(block, scales[:, None]), jnp.pad(target, (0, r))[None]])
    pivot_rows, squares = [], []
    for _ in range(r):
        pivot_row = block[:1]
        inner = (block[:, :d] * pivot_row[:, :d]).sum(1, keepdims=True)
        block = block[1:] - safe_divide(inner[1:], inner[:1]) * pivot_row
        pivot_rows.append(pivot_row[0, :d])
        squares.append(inner[0])
    orthogonal = jax.lax.stop_gradient(jnp.stack(pivot_rows))
    lengths = jnp.sqrt(jax.lax.stop_gradient(jnp.stack(squares)))
    return Elimination(-block[0, d:], safe_divide(orthogonal, lengths), lengths[:, 0] * scales)


def changes_orientation(before: jax.Array, after: jax.Array) -> jax.Array:
    """Whether two (r, d) `directions` have opposite orientations, so that a fold lies between."""
    return jnp.linalg.det((before[:, None] * after[None]).sum(2)) < 0


@jax.default_matmul_precision("highest")
def minimize(
    residual: Callable[[jax.Array], jax.Array], z: jax.Array, size: jax.Array, most: int
) -> tuple[jax.Array, jax.Array]:
    """The least `residual` near z, and whether `most` Gauss-Newton steps have converged on it.

    `size` is that of the terms in the residual. The derivative comes from the condition for a
    minimum, not from the iterations.
    """
    z, size = lax.stop_gradient((z, size))
    found, converged = lax.custom_root(
        jax.grad(lambda z: (residual(z) ** 2).sum()),
        z,
        lambda _, guess: _gauss_newton(residual, guess, size, most),
        lambda apply, y: jnp.linalg.solve(jax.jacfwd(apply)(y), y),
        has_aux=True,
    )
    return found, converged > 0


def _gauss_newton(
    residual: Callable, z: jax.Array, size: jax.Array, most: int
) -> tuple[jax.Array, jax.Array]:
    """With step halving, until a step would change the residual only by round-off.

    optimistix's Levenberg-Marquardt takes over twice as long. In single precision it also stops at
    the start of a short time step, and reports success.
    """

    def iterate(carry: PyTree) -> PyTree:
        count, z, _ = carry
        jacobian, values = jax.jacfwd(lambda z: (residual(z),) * 2, has_aux=True)(z)
        step, misfit = least_squares(jacobian.T, -values).solution, jnp.linalg.norm(values)
        predicted_change = jnp.linalg.norm(matmul(jacobian, step))
        round_off = 8 * ulp(z) * size

        def is_too_long(length: jax.Array) -> jax.Array:
            descends = jnp.linalg.norm(residual(z + length * step)) <= misfit + round_off
            return ~descends & (length > 1e-3)

        length = lax.while_loop(is_too_long, lambda length: length / 2, jnp.ones((), z.dtype))
        tolerance = ulp(z) ** 0.75 * size + ulp(z) ** 0.5 * misfit
        return count + 1, z + length * step, predicted_change <= tolerance

    start = jnp.int32(0), z, jnp.bool_(False)
    _, z, converged = lax.while_loop(lambda c: ~c[2] & (c[0] < most), iterate, start)
    return z, converged.astype(z.dtype)  # custom_root needs floats to differentiate.
