"""Tangents from the gradients of interpolated Laplacian eigenfunctions."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Real

from jaxdeim.core import checks
from jaxdeim.core.blocks import map_rows
from jaxdeim.core.placement import any_placement
from jaxdeim.core.status import Status, enforce
from jaxdeim.core.types import Array, Indices, Scalar
from jaxdeim.linalg.eigensolver import lowest_eigenspace
from jaxdeim.linalg.graph import Laplacian, union_table
from jaxdeim.linalg.indexing import largest, take
from jaxdeim.linalg.products import matmul, safe_divide, safe_sqrt, ulp
from jaxdeim.linalg.subspace import dominant_subspace, orthonormalize
from jaxdeim.tangents.cloud import RANK_TOLERANCE, Cloud, Inputs, check_inputs, neighbor_count
from jaxdeim.tangents.patches import Patches, from_differences, zero_unless

_POLE_MARGIN = 0.05  # A degree that is relatively closer than this to an eigenvalue is near a pole.


@any_placement()
def eigenmaps(
    snapshots: Real[Array, "m n"],
    dim: int,
    *,
    n_neighbors: int | None = None,
    n_eigenfunctions: int | None = None,
    alpha: Scalar = 1.0,
    weights: Real[Array, " n"] | None = None,
    at: Indices | None = None,
    max_iterations: int = 100,
) -> Patches:
    """Tangents of (m, n) snapshots by the method of the paper's appendix.

    Neighbours are joined with weights w_ik = exp(-|x_i - x_k|^2 / 2 sigma_ik^2). The graph
    Laplacian's lowest eigenfunctions are interpolated by phi(x) = sum_k w_k(x) phi_k / (d(x) -
    lambda), and the `dim` leading directions of their gradients make a patch.

    Args:
        snapshots: (m, n), real.
        dim: the dimension of the manifold.
        n_neighbors: not counting the point itself. By default 12, and 6 dim from dim = 3.
        n_eigenfunctions: not counting the constant one. By default 2 dim + 4. The count moves
            so as not to split a cluster of eigenvalues.
        alpha: sigma_ik over the RMS distance from i and k to their neighbours.
        weights: (n,) distances are |weights * (x - y)|. Patches stay in the original coordinates.
        at: the snapshots that get a patch. By default, all.
        max_iterations: of the eigensolver, each of up to 400 products with the Laplacian.

    The span of each patch is differentiable in `snapshots`, `alpha` and `weights`.

    Returns:
        `Patches` (Otto and Rowley, appendix B).

    Raises:
        ValueError: if the snapshots are complex, not finite or too few, or no patch is valid.
        RuntimeError: if the eigensolver does not converge.

    Examples:
        >>> jd.tangents.eigenmaps(surface.snapshots, 2).bases.shape
        (200, 2, 10)
    """
    inputs, dim = check_inputs(snapshots, dim, alpha, weights, at)
    m = len(inputs.snapshots)
    k = neighbor_count(n_neighbors, max(12, 6 * dim), dim, m, f"dim is {dim}")
    checks.check_lengths((m,), "Each column of snapshots", k)
    count = min(2 * dim + 4, m - 1) if n_eigenfunctions is None else n_eigenfunctions
    count = checks.as_count(count, "n_eigenfunctions", dim, m - 1, "from dim to m - 1")
    patches = _eigenmaps(inputs, dim, k, count, checks.as_count(max_iterations, "max_iterations"))
    enforce(patches.status)
    return patches


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _eigenmaps(inputs: Inputs, dim: int, k: int, count: int, max_iterations: int) -> Patches:
    cloud = Cloud.of(inputs)
    laplacian, exponents, inverse_variances = weighted_graph(cloud, k)
    phi, values, converged = lowest_eigenspace(laplacian, count + 1, max_iterations)
    # This matrix holds the eigenvalues, but unlike them it stays smooth where they repeat.
    reduced = matmul(phi.T, laplacian.apply(phi))
    failed = (cloud.status == Status.OK) & ~converged
    status = jnp.where(failed, jnp.int32(Status.NOT_CONVERGED), cloud.status)
    is_ok = status == Status.OK

    def patch(i: jax.Array) -> tuple[jax.Array, jax.Array]:
        partners, degree = take(laplacian.table, i), take(laplacian.degrees, i)
        # Near a pole of the interpolant, use its limit for small eigenvalues: a weighted mean.
        is_near_a_pole = (jnp.abs(degree - values) <= _POLE_MARGIN * degree).any()
        edges = take(laplacian.weights, i) > 0
        slopes = jax.jacrev(interpolant)(
            take(exponents, i), edges, take(phi, partners), jnp.where(is_near_a_pole, 0, reduced)
        )
        # The chain rule through the exponents makes each gradient a combination of the offsets.
        # Leaving out the metric gives vectors, not covectors.
        gradients = slopes * take(inverse_variances, i)[None]
        offsets = cloud.offsets(i, jnp.where(edges, partners, i))
        gram = matmul(offsets, offsets.T)
        combinations, squares = dominant_subspace(matmul(matmul(gradients, gram), gradients.T), dim)
        directions = matmul(combinations, gradients)
        basis, _ = orthonormalize(matmul(directions, offsets))
        has_full_rank = squares[dim - 1] > RANK_TOLERANCE**2 * squares[0]
        inside = safe_divide(matmul(directions, gram), safe_sqrt(squares[:dim, None]))
        gram, inside = jax.lax.stop_gradient((gram, inside))
        return zero_unless(has_full_rank & _follows_the_neighbors(gram, inside) & is_ok, basis)

    size = laplacian.table.shape[1] * cloud.snapshots.shape[1] + phi.shape[1] ** 2
    found = map_rows(patch, take(cloud.original, cloud.at), size)
    return from_differences(inputs.snapshots, inputs.origin, cloud.at, found, status)


def weighted_graph(cloud: Cloud, k: int) -> tuple[Laplacian, jax.Array, jax.Array]:
    """The Laplacian, each edge's exponent |x_i - x_k|^2 / 2 sigma_ik^2, and 1 / sigma_ik^2."""
    m, n = cloud.snapshots.shape
    index = jnp.arange(m, dtype=jnp.int32)
    neighbors, exist = cloud.neighbors(index, k)
    exist &= ~cloud.copies[:, None]
    table, edges = union_table(neighbors, exist)

    def distances(i: jax.Array) -> jax.Array:
        return matmul(cloud.offsets(i, take(table, i)) ** 2, cloud.weights**2)

    squares = map_rows(distances, index, table.shape[1] * n)
    counts = exist.sum(1).astype(squares.dtype)
    spread = safe_divide(jnp.where(exist, squares[:, :k], 0).sum(1), counts)
    inverse_variances = safe_divide(2, cloud.alpha**2 * (spread[:, None] + take(spread, table)))
    exponents = squares * inverse_variances / 2
    weights = jnp.where(edges & (exponents < -jnp.log(ulp(squares))), jnp.exp(-exponents), 0)
    degrees = weights.sum(1)
    # A point without edges would pose as a piece of its own: lift it out of the low spectrum.
    degrees = jnp.where(degrees > 0, degrees, jnp.maximum(jax.lax.stop_gradient(degrees).max(), 1))
    inverse_variances = safe_divide(
        inverse_variances, jax.vmap(largest)(inverse_variances)[:, None]
    )
    return Laplacian(table, weights, degrees), exponents, inverse_variances


def interpolant(
    exponents: jax.Array, edges: jax.Array, phi: jax.Array, reduced: jax.Array
) -> jax.Array:
    """The eigenfunctions at a point, from its edges' exponents and its partners' values `phi`."""
    weights = jnp.where(edges, jnp.exp(-exponents), 0)
    degree = jnp.where(edges.any(), weights.sum(), 1)
    # `reduced` is diagonal, and only its derivative is not.
    return jax.lax.custom_linear_solve(
        lambda x: degree * x - matmul(reduced, x),
        matmul(weights, phi),
        lambda _, x: x / (degree - jnp.diagonal(reduced)),
        symmetric=True,
    )


def _follows_the_neighbors(gram: jax.Array, inside: jax.Array) -> jax.Array:
    """False if the neighbours spread much further along some direction outside the patch.

    That happens when the eigenfunctions vary along too few directions, and curvature fills in.
    `gram` is that of their offsets, and `inside` holds their (r, w) coordinates in the patch.
    """
    outside = safe_divide(gram - matmul(inside.T, inside), jnp.trace(gram))
    # One step of the power method estimates the direction of most spread outside the patch.
    direction = outside[jnp.argmax(jnp.diagonal(outside))]
    rayleigh = safe_divide(matmul(direction, matmul(outside, direction)), (direction**2).sum())
    weakest_inside = jnp.linalg.eigvalsh(matmul(inside, inside.T))[0]
    return rayleigh * jnp.trace(gram) <= 2 * weakest_inside
