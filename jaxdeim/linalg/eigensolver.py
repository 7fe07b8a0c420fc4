"""The lowest eigenvectors of a graph Laplacian, as a differentiable subspace."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jaxdeim.core.compiling import unfused
from jaxdeim.core.types import Number
from jaxdeim.linalg.graph import Laplacian
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import matmul, safe_divide, ulp

_SLACK = 5  # The cut may move up by at least this many eigenvalues, to clear a cluster.
_GUARD = 2  # So many further vectors are iterated, only to speed up the others.
_CLUSTER = 1e-3  # Eigenvalues that are relatively closer than this are never cut apart.
_LONGEST_FILTER = 400  # This is the highest degree of the Chebyshev polynomial.
_CACHED_POINTS = 4096  # A block of fewer points stays in the cache in any order.

Operator = Callable[[jax.Array], jax.Array]


class Eigenspace(NamedTuple):
    """An invariant subspace; the derivative does not turn its vectors into each other."""

    vectors: jax.Array  # (m, c) orthonormal columns, then zero columns beyond the cut
    values: jax.Array  # (c,) rising, zero beyond the cut; they carry no derivative
    converged: jax.Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def lowest_eigenspace(operator: Laplacian, count: int, max_iterations: int) -> Eigenspace:
    """The `count` lowest eigenpairs, by Chebyshev-filtered subspace iteration.

    A cut through a cluster moves to the next gap above it, or else to the last gap below.
    """
    m, dtype = len(operator.degrees), operator.degrees.dtype
    width = min(-(-(count + _SLACK + _GUARD) // 8) * 8, m)  # This fills whole SIMD registers.
    columns = jnp.arange(width if width == m else width - _GUARD, dtype=jnp.int32)
    bound = operator.upper_bound()
    tolerance = ulp(bound) ** 0.75 * bound

    def iterate(carry: PyTree) -> PyTree:
        step, vectors, values, _, _ = carry
        smooth = functools.partial(_filter, low=values[-1], bound=bound, wanted=step > 0)
        basis = jnp.linalg.qr(_in_cache_order(smooth, operator, vectors, vectors))[0]
        image = operator.apply(basis)
        values, rotation = jnp.linalg.eigh(matmul(basis.T, image))
        vectors = matmul(basis, rotation)
        residuals = jnp.linalg.norm(matmul(image, rotation) - vectors * values[None], axis=0)
        kept = columns < _cut(values, count, len(columns), bound)
        converged = (jnp.where(kept, residuals[: len(kept)], 0) <= tolerance).all()
        return step + 1, vectors, values, kept, converged

    def unfinished(carry: PyTree) -> jax.Array:
        return ~carry[4] & (carry[0] < max_iterations) & jnp.isfinite(carry[2]).all()

    guess = jax.random.normal(jax.random.key(0), (m, width), dtype)
    start = jnp.int32(0), guess, jnp.zeros(width, dtype), columns < 0, jnp.bool_(False)
    _, vectors, values, kept, converged = lax.while_loop(unfinished, iterate, start)
    vectors = jnp.where(kept[None], vectors[:, : len(kept)], 0)
    return Eigenspace(vectors, jnp.where(kept, values[: len(kept)], 0), converged)


def _in_cache_order(
    function: Callable[..., jax.Array], operator: Laplacian, modes: jax.Array, *blocks: jax.Array
) -> jax.Array:
    """`function(operator, *blocks)` with neighbours close in memory, where products are quicker."""
    if len(modes) < _CACHED_POINTS:
        return function(operator, *blocks)
    # Low modes vary slowly along the edges, so sorting by them brings neighbours together.
    order = jnp.argsort(modes[:, :4].sum(1)).astype(jnp.int32)
    operator, new_index = operator.renumbered(order)
    return take(function(operator, *(take(x, order) for x in blocks)), new_index)


def are_apart(a: jax.Array, b: jax.Array, bound: jax.Array) -> jax.Array:
    """Whether two eigenvalues lie in different clusters, given a bound on them all."""
    return abs(a - b) > _CLUSTER * jnp.maximum(a, b) + 16 * ulp(bound) * bound


def _cut(values: jax.Array, count: int, most: int, bound: jax.Array) -> jax.Array:
    following = jnp.append(values[1:], 2 * bound)[:most]
    clear = are_apart(following, values[:most], bound)
    cuts = jnp.arange(1, most + 1, dtype=jnp.int32)
    above = jnp.where(clear & (cuts >= count), cuts, most + 1).min()
    below = jnp.where(clear, cuts, 0).max()
    return jnp.where(above <= most, above, jnp.where(below > count // 2, below, count))


def _filter(
    operator: Laplacian, x: jax.Array, low: jax.Array, bound: jax.Array, wanted: Number
) -> jax.Array:
    """Damp the spectrum from `low` to `bound`, as hard as leaves the block well conditioned."""
    low = jnp.clip(low, 32 * ulp(bound) * bound, 0.9 * bound)
    centre, radius = (bound + low) / 2, (bound - low) / 2
    degree = -0.5 * jnp.log(jnp.asarray(ulp(bound), bound.dtype)) / jnp.arccosh(centre / radius)
    pairs = jnp.where(wanted, jnp.clip(degree, 2, _LONGEST_FILTER) / 2, 0).astype(jnp.int32)
    shifted = Laplacian(
        operator.table, operator.weights * (2 / radius), (operator.degrees - centre) * (2 / radius)
    )

    def two_degrees(
        i: jax.Array, carry: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        odd, even = carry
        odd = shifted.apply(even) * jnp.where(i == 0, 0.5, 1).astype(x.dtype) - odd
        # XLA would fuse the two products into a slow one.
        return odd, unfused(lambda: shifted.apply(odd) - even, i, even)

    return lax.fori_loop(jnp.int32(0), pairs, two_degrees, (jnp.zeros_like(x), x))[1]


@lowest_eigenspace.defjvp
def _lowest_eigenspace_jvp(
    count: int, max_iterations: int, primals: PyTree, tangents: PyTree
) -> PyTree:
    (operator,), (change,) = primals, tangents
    space = lowest_eigenspace(operator, count, max_iterations)
    vectors = space.vectors
    bound = lax.stop_gradient(operator.upper_bound())
    image = operator.apply_in_blocks(vectors)
    reduced = matmul(vectors.T, image)
    # The eigenvalues are only so accurate. A shift by as much keeps the equation definite.
    residuals = lax.stop_gradient(image - matmul(vectors, reduced))
    shift = jnp.maximum(jnp.linalg.norm(residuals, axis=0).max(), 4 * ulp(bound) * bound)

    def outside(x: jax.Array) -> jax.Array:
        return x - matmul(vectors, matmul(vectors.T, x))

    def sylvester(apply: Operator, vectors: jax.Array, x: jax.Array) -> jax.Array:
        # L X - X M outside the subspace, lifted inside it so as to be positive definite.
        inside = matmul(vectors, matmul(vectors.T, x))
        return apply(x) - matmul(x, reduced) + bound * inside + shift * x

    def iterate(operator: Laplacian, vectors: jax.Array, b: jax.Array) -> jax.Array:
        apply = functools.partial(sylvester, operator.apply, vectors)
        most = max_iterations * _LONGEST_FILTER
        return jax.scipy.sparse.linalg.cg(apply, b, tol=ulp(b) ** 0.6, maxiter=most)[0]

    def solve(apply: Operator, b: jax.Array) -> jax.Array:
        """The solution, or NaN if conjugate gradients do not find it."""
        scale = jnp.abs(b).max()  # This keeps the squares in range.
        b = safe_divide(b, scale)
        x = _in_cache_order(iterate, operator, vectors, vectors, b)
        # JAX reports no failure. Round-off keeps the true residual well above the one it tracks.
        converged = jnp.linalg.norm(apply(x) - b) <= ulp(b) ** 0.25 * jnp.linalg.norm(b)
        return jnp.where(converged, x * scale, jnp.nan)

    equation = functools.partial(sylvester, operator.apply_in_blocks, vectors)
    right_side = outside(change._replace(table=operator.table).apply_in_blocks(vectors))
    derivative = -outside(lax.custom_linear_solve(equation, right_side, solve, symmetric=True))
    no_tangent = jnp.zeros((), jax.dtypes.float0)
    return space, Eigenspace(derivative, jnp.zeros_like(space.values), no_tangent)
