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
    scales = jax.lax.stop_gradient(jnp.abs(rows).max(1))  # keep the squares in range
    block = jnp.concatenate([rows, jnp.eye(r, dtype=rows.dtype)], axis=1)
    block = jnp.concatenate([safe_divide(block, scales[:, None]), jnp.pad(target, (0, r))[None]])
    heads, squares = [], []
    for _ in range(r):
        head = block[:1]
        inner = (block[:, :d] * head[:, :d]).sum(1, keepdims=True)
        block = block[1:] - safe_divide(inner[1:], inner[:1]) * head
        heads.append(head[0, :d])
        squares.append(inner[0])
    across = jax.lax.stop_gradient(jnp.stack(heads))
    lengths = jnp.sqrt(jax.lax.stop_gradient(jnp.stack(squares)))
    return Elimination(-block[0, d:], safe_divide(across, lengths), lengths[:, 0] * scales)


def crossed(before: jax.Array, after: jax.Array) -> jax.Array:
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
    def iterate(carry: PyTree) -> PyTree:
        count, z, _ = carry
        jacobian, here = jax.jacfwd(lambda z: (residual(z),) * 2, has_aux=True)(z)
        step, misfit = least_squares(jacobian.T, -here).solution, jnp.linalg.norm(here)
        gain = jnp.linalg.norm(matmul(jacobian, step))
        noise = 8 * ulp(z) * size

        def worse(length: jax.Array) -> jax.Array:
            descends = jnp.linalg.norm(residual(z + length * step)) <= misfit + noise
            return ~descends & (length > 1e-3)

        length = lax.while_loop(worse, lambda length: length / 2, jnp.ones((), z.dtype))
        return count + 1, z + length * step, gain <= ulp(z) ** 0.75 * size + ulp(z) ** 0.5 * misfit

    start = jnp.int32(0), z, jnp.bool_(False)
    _, z, converged = lax.while_loop(lambda c: ~c[2] & (c[0] < most), iterate, start)
    return z, converged.astype(z.dtype)  # custom_root differentiates what it is given
