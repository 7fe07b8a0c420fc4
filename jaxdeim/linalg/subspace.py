"""Subspaces, with derivatives that stay finite when eigenvalues repeat."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxdeim.core.blocks import saved_for_backward
from jaxdeim.linalg.products import abs2, matmul, safe_divide, safe_sqrt, ulp
from jaxdeim.linalg.triangular import unbatched_on_cpu


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def dominant_subspace(gram: jax.Array, dim: int) -> tuple[jax.Array, jax.Array]:
    """(dim, c) rows that span the leading eigenvectors of a symmetric matrix, and all its values.

    Derivatives move the span but do not turn the rows within it, so they need only the gap between
    kept and dropped values. The values, in falling order, carry no derivative.
    """
    values, rows = _falling_eigenpairs(gram)
    return rows[:dim], values


def _falling_eigenpairs(gram: jax.Array) -> tuple[jax.Array, jax.Array]:
    # The shift spares LAPACK the work of resolving round-off, which is a quarter of its time.
    shift = jnp.trace(gram) / 100
    values, vectors = jnp.linalg.eigh(gram + shift * jnp.eye(len(gram), dtype=gram.dtype))
    return values[::-1] - shift, vectors[:, ::-1].T


@unbatched_on_cpu
def _stacked_eigenpairs(gram: jax.Array) -> jax.Array:
    """The values above the rows. A batch of these beside the primal's could deadlock a CPU."""
    return jnp.vstack(_falling_eigenpairs(gram))


@dominant_subspace.defjvp
def _dominant_subspace_jvp(dim: int, primals: PyTree, tangents: PyTree) -> PyTree:
    (gram,), (change,) = primals, tangents
    rows, values = dominant_subspace(gram, dim)
    # Round-off may flip or turn the rows, and the backward pass must see those that were used.
    rows = saved_for_backward(rows)
    eigenpairs = _stacked_eigenpairs(jax.lax.stop_gradient(gram))
    squares, dropped = eigenpairs[0], eigenpairs[1 + dim :]
    gaps = squares[:dim, None] - squares[None, dim:]
    inverse = safe_divide(1, jnp.where(gaps > 8 * ulp(gaps) * jnp.abs(squares).max(), gaps, 0))
    movement = subspace_movement(
        rows,
        lambda x: matmul(x, gram),
        matmul(rows, (change + change.T) / 2),
        lambda b: matmul(matmul(b, dropped.T) * inverse, dropped),
    )
    return (rows, values), (movement, jnp.zeros_like(values))


def subspace_movement(
    rows: jax.Array,
    times_gram: Callable[[jax.Array], jax.Array],
    rows_times_change: jax.Array,
    solve_outside: Callable[[jax.Array], jax.Array],
) -> jax.Array:
    """The derivative X of orthonormal rows V that span an invariant subspace of a symmetric G.

    X is orthogonal to V, and solves Sylvester's equation (V G V^T) X - X G = V dG there. Higher
    derivatives differentiate that equation, and never the eigenvectors with which `solve_outside`
    solves it. So they too are finite where eigenvalues repeat.
    """
    reduced = matmul(times_gram(rows), rows.T)

    def outside(x: jax.Array, rows: jax.Array = rows) -> jax.Array:
        return x - matmul(matmul(x, rows.T), rows)

    def sylvester(x: jax.Array) -> jax.Array:
        # Inside the subspace it is the identity, so that it can be inverted.
        y = outside(x)
        return outside(matmul(reduced, y) - times_gram(y)) + (x - y)

    def solve(_: object, b: jax.Array) -> jax.Array:
        y = outside(b, jax.lax.stop_gradient(rows))
        return solve_outside(y) + (b - y)

    return jax.lax.custom_linear_solve(sylvester, outside(rows_times_change), solve, symmetric=True)


@jax.custom_jvp
def eigenbasis(matrix: jax.Array, is_cluster: jax.Array) -> jax.Array:
    """The identity, as the eigenvectors of a symmetric matrix that happens to be diagonal.

    It follows them as the matrix changes, but never mixes the columns that a mask calls a cluster.
    """
    return jnp.eye(len(matrix), dtype=matrix.dtype)


@eigenbasis.defjvp
def _eigenbasis_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    (matrix, is_cluster), vectors = primals, eigenbasis(*primals)
    blocks, change = (matmul(vectors.T, matmul(x, vectors)) for x in (matrix, tangents[0]))
    values = jax.lax.stop_gradient(jnp.diagonal(matrix))

    def commutator(x: jax.Array) -> jax.Array:
        y = jnp.where(is_cluster, 0, x)
        return jnp.where(is_cluster, x, matmul(y, blocks) - matmul(blocks, y))

    turn = jax.lax.custom_linear_solve(
        commutator,
        jnp.where(is_cluster, 0, change),
        lambda _, b: b / jnp.where(is_cluster, 1, values[None] - values[:, None]),
        symmetric=True,
    )
    return vectors, matmul(vectors, turn)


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
