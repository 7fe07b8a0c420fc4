"""The leading singular values and right singular vectors, with their derivative."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxdeim.linalg.products import adjoint, matmul, safe_divide, ulp
from jaxdeim.linalg.subspace import subspace_movement

POWER_STEPS = 2  # of subspace iteration
_SMALL = 256  # With a shorter side up to this, a full SVD is quick, and compiles sooner.


def oversampled(count: int) -> int:
    """How many vectors are iterated to find `count`. The others speed up the last of those."""
    return 48 + 5 * count // 4


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def leading_svd(matrix: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """(count,) values and (count, n) rows, of an (m, n) matrix whose entries are of order 1.

    The derivative never mixes the rows of equal values.
    """
    _, values, rows = _svd(matrix, count)
    return values[:count], rows[:count]


def _svd(matrix: jax.Array, count: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    """At least `count` singular triplets, as columns, values and rows."""
    (m, n), width = matrix.shape, oversampled(count)
    if min(m, n) <= max(_SMALL, 2 * width):
        left, values, rows = jnp.linalg.svd(matrix, full_matrices=False)
        return left, values, rows
    if m > n:
        left, values, rows = _svd(adjoint(matrix), count)
        return adjoint(rows), values, adjoint(left)
    # The Gram matrix gives the strong vectors, however close their values lie. Those below the root
    # of the round-off are lost in it, and subspace iteration on the matrix itself finds them.
    left = jnp.linalg.eigh(matmul(matrix, adjoint(matrix)))[1][:, ::-1][:, :width]
    for _ in range(POWER_STEPS):
        left = jnp.linalg.qr(matmul(matrix, matmul(adjoint(matrix), left)))[0]
    right, triangle = jnp.linalg.qr(matmul(adjoint(matrix), left))
    inner_left, values, inner_rows = jnp.linalg.svd(adjoint(triangle))
    return matmul(left, inner_left), values, matmul(inner_rows, adjoint(right))


@leading_svd.defjvp
def _leading_svd_jvp(count: int, primals: PyTree, tangents: PyTree) -> PyTree:
    (matrix,), (change,) = primals, tangents
    left, values, rows = _svd(matrix, count)
    round_off, dtype = 16 * ulp(values) * values[0], rows.dtype

    def over_gaps(others: jax.Array) -> jax.Array:
        """1 / (sigma_i^2 - sigma_j^2) for each kept i, or zero where the two are equal."""
        gaps, sums = values[:count, None] - others[None], values[:count, None] + others[None]
        return safe_divide(1, jnp.where(abs(gaps) > round_off, gaps, 0) * sums).astype(dtype)

    # The change of the matrix has a part inside the span of the rows, and a part outside it.
    along_left = matmul(adjoint(left), change)
    inside = matmul(along_left, adjoint(rows))
    stretched = values[:, None].astype(dtype) * inside
    rotation = (stretched + adjoint(stretched))[:count] * over_gaps(values)
    outside = (along_left - matmul(inside, rows))[:count]
    kept = values[:count, None]
    reciprocals = safe_divide(1, jnp.where(kept > round_off, kept, 0)).astype(dtype)

    if len(values) < min(matrix.shape):
        # Outside, row i changes by x with x (sigma_i^2 - D^H D) = b, where D is the rest of the
        # matrix. The eigenvectors of D's smaller Gram matrix solve that.
        rest = matrix - matmul(left * values[None].astype(dtype), rows)
        outside += reciprocals * matmul(adjoint(matmul(change, adjoint(rows[:count]))), rest)
        weak, scaled = _scaled_rows(rest)
        outside += matmul(matmul(outside, adjoint(scaled)) * over_gaps(weak), scaled)

    derivative = jnp.diagonal(inside).real[:count], matmul(rotation, rows) + reciprocals * outside
    return (values[:count], rows[:count]), derivative


def _scaled_rows(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The singular values, and the right singular vectors times them, from a Gram matrix."""
    is_wide = len(matrix) <= matrix.shape[1]
    gram = matmul(matrix, adjoint(matrix)) if is_wide else matmul(adjoint(matrix), matrix)
    squares, vectors = jnp.linalg.eigh(gram)
    values = jnp.sqrt(squares.clip(0))
    return values, matmul(adjoint(vectors), matrix) if is_wide else adjoint(vectors * values[None])


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def leading_subspace(matrix: jax.Array, count: int) -> jax.Array:
    """The rows of `leading_svd` of a real matrix. Only their span has derivatives, of any order."""
    return leading_svd(matrix, count)[1]


@leading_subspace.defjvp
def _leading_subspace_jvp(count: int, primals: PyTree, tangents: PyTree) -> PyTree:
    (matrix,), (change,) = primals, tangents
    rows = leading_subspace(matrix, count)
    fixed, fixed_rows = jax.lax.stop_gradient((matrix, rows))
    coordinates = matmul(fixed, fixed_rows.T)
    squares = (coordinates**2).sum(0)[:, None]
    weak, scaled = _scaled_rows(fixed - matmul(coordinates, fixed_rows))
    round_off = (16 * ulp(squares)) ** 2 * squares[0, 0]

    def solve_outside(b: jax.Array) -> jax.Array:
        gaps = squares - weak[None] ** 2
        coupled = safe_divide(matmul(b, scaled.T), jnp.where(gaps > round_off, gaps, 0))
        return safe_divide(b + matmul(coupled, scaled), jnp.where(squares > round_off, squares, 0))

    def times(x: jax.Array, left: jax.Array = matrix, right: jax.Array = matrix) -> jax.Array:
        return matmul(matmul(x, left.T), right)

    moved = times(rows, left=change) + times(rows, right=change)
    return rows, subspace_movement(rows, times, moved, solve_outside)
