"""Tiny least-squares problems. A step's cost is its number of kernels, so no library is called."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdeim.linalg.products import safe_divide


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
