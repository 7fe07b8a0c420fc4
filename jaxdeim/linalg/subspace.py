"""Subspaces, with derivatives that stay finite when eigenvalues repeat."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxdeim.core.blocks import saved_for_backward
from jaxdeim.linalg.products import abs2, matmul, safe_divide, safe_sqrt, ulp


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def dominant_subspace(gram: jax.Array, dim: int) -> tuple[jax.Array, jax.Array]:
    """(dim, c) rows that span the leading eigenvectors of a symmetric matrix, and all its values.

    The derivative moves the span but does not turn the rows within it, so it needs only the gap
    between kept and dropped values. The values, in falling order, carry no derivative.
    """
    values, vectors = jnp.linalg.eigh(gram)
    return vectors[:, ::-1][:, :dim].T, values[::-1]


@dominant_subspace.defjvp
def _dominant_subspace_jvp(dim: int, primals: PyTree, tangents: PyTree) -> PyTree:
    # Round-off may flip or turn the vectors, and the backward pass must see those that were used.
    values, vectors = map(saved_for_backward, jnp.linalg.eigh(primals[0]))
    values, rows = values[::-1], vectors[:, ::-1].T
    kept, dropped = rows[:dim], rows[dim:]
    gaps = values[:dim, None] - values[None, dim:]
    inverse = safe_divide(1, jnp.where(gaps > 8 * ulp(gaps) * jnp.abs(values).max(), gaps, 0))
    coupling = matmul(matmul(kept, (tangents[0] + tangents[0].T) / 2), dropped.T)
    return (kept, values), (matmul(coupling * inverse, dropped), jnp.zeros_like(values))


def orthonormalize(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Gram-Schmidt, twice over, on a few (r, n) rows; also each row's length off those before."""
    done: list[jax.Array] = []
    lengths = []
    for row in rows:
        # Only the span matters, so the scale that keeps squares in range is a constant.
        scale = jax.lax.stop_gradient(jnp.abs(row).max())
        row = row * safe_divide(1, scale).astype(row.dtype)
        for earlier in done + done:
            row = row - (earlier.conj() * row).sum() * earlier
        length = safe_sqrt(abs2(row).sum())
        done.append(row * safe_divide(1, length).astype(row.dtype))
        lengths.append(length * scale)
    return jnp.stack(done), jnp.stack(lengths)


def whitening_of(gram: jax.Array) -> jax.Array:
    """W that makes the rows of W^* X orthonormal, for gram = X X^*. Round-off gives zero rows."""
    squares, vectors = jnp.linalg.eigh(gram)
    squares = jnp.where(squares > ulp(squares) * squares[-1], squares, 0)
    return vectors * safe_divide(1, safe_sqrt(squares))[None]
