"""Tangents from the gradients of interpolated Laplacian eigenfunctions."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Integer, Real

from jaxdeim.core import checks
from jaxdeim.core.blocks import map_rows
from jaxdeim.core.compiling import quick_jit
from jaxdeim.core.placement import any_placement
from jaxdeim.core.status import Status, enforce
from jaxdeim.core.types import Array, Indices, Scalar
from jaxdeim.linalg.indexing import largest, take
from jaxdeim.linalg.products import matmul, safe_divide
from jaxdeim.linalg.sampling import evenly
from jaxdeim.linalg.subspace import dominant_subspace, orthonormalize
from jaxdeim.tangents.cloud import (
    RANK_TOLERANCE,
    Cloud,
    Inputs,
    Neighborhoods,
    check_inputs,
    neighbor_count,
)
from jaxdeim.tangents.errors import reference_degree
from jaxdeim.tangents.local import HIGHEST_DEGREE, NARROW, neighbors_for_fit
from jaxdeim.tangents.patches import Patches
from jaxdeim.tangents.polynomials import exponents_of, refitted, shares_of
from jaxdeim.tangents.scattered import patches_at
from jaxdeim.tangents.spectrum import Graph, Spectrum, graph_neighbors, interpolant, spectrum_of

_SAMPLE = 256  # At so many snapshots it is checked that the eigenfunctions span the manifold.
_WEAK = 0.03  # They do not where one direction has less than this share of another's variance.
_MOST_WEAK = 0.25  # They may fail so on this share of the sample, as they do along any boundary.
_CLEAR = 0.25  # A dimension shows if the next direction has less than this share of its variance.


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
    degree: int = 1,
    points: Real[Array, "K n"] | None = None,
    neighbors: Integer[Array, "m k"] | None = None,
) -> Patches:
    """Tangents of (m, n) snapshots by the method of the paper's appendix.

    Neighbours are joined with weights w_ik = exp(-|x_i - x_k|^2 / 2 sigma_ik^2). The graph
    Laplacian's lowest eigenfunctions are interpolated by phi(x) = sum_k w_k(x) phi_k / (d(x) -
    lambda), and the `dim` leading directions of their gradients make a patch.

    Each gradient is a combination of the offsets to the neighbours, so curvature tilts it. With
    `degree` above 1, the combination is corrected to ignore the curved terms up to that degree.

    Args:
        snapshots: (m, n), real.
        dim: the dimension of the manifold.
        n_neighbors: not counting the point itself. By default 12, and 6 dim from dim = 3. With
            `degree` above 1, it is as in `local_fit`, and the graph has at most that default.
        n_eigenfunctions: not counting the constant one. By default 2 dim + 4. The count moves
            so as not to split a cluster of eigenvalues.
        degree: from 1, which is the paper's formula, to 6.
        alpha: sigma_ik over the RMS distance from i and k to their neighbours. With `degree`
            above 1, it multiplies the default width of `local_fit` instead.
        weights: (n,) distances are |weights * (x - y)|. Patches stay in the original coordinates.
        at: the snapshots that get a patch. By default, all.
        points: (K, n) new points that get the patches instead. One far from the data is invalid.
        neighbors: (m, k) those of each snapshot, the nearest first, to use instead of a search.
        max_iterations: of the eigensolver, each of up to 400 products with the Laplacian.

    The span of each patch is differentiable in `snapshots`, `points`, `alpha` and `weights`.

    Returns:
        `Patches` (Otto and Rowley, appendix B). It warns if they are mostly noise.

    Raises:
        ValueError: if the snapshots are complex, not finite or too few, or no patch is valid.
        RuntimeError: if the eigensolver does not converge.

    Examples:
        >>> jd.tangents.eigenmaps(surface.snapshots, 2).bases.shape
        (200, 2, 10)
    """
    degree = checks.as_count(degree, "degree", 1, HIGHEST_DEGREE)
    inputs, dim = check_inputs(snapshots, dim, alpha, weights, at, points, neighbors)
    if degree == 1:
        k = neighbor_count(inputs, n_neighbors, graph_neighbors(dim), dim, f"dim is {dim}")
    else:
        k = neighbors_for_fit(inputs, n_neighbors, dim, degree)
    m = len(inputs.snapshots)
    checks.check_lengths((m,), "Each column of snapshots", k)
    count = min(2 * dim + 4, m - 1) if n_eigenfunctions is None else n_eigenfunctions
    count = checks.as_count(count, "n_eigenfunctions", dim, m - 1, "from dim to m - 1")
    max_iterations = checks.as_count(max_iterations, "max_iterations")
    patches = _eigenmaps(inputs, dim, k, count, degree, max_iterations)
    enforce(patches.status)
    return patches


@quick_jit(1, 2, 3, 4, 5)
def _eigenmaps(
    inputs: Inputs, dim: int, k: int, count: int, degree: int, max_iterations: int
) -> Patches:
    cloud = Cloud.of(inputs)

    @jax.jit
    def solve(cloud: Cloud) -> tuple[Graph, Spectrum, jax.Array]:
        joined, alpha = (k, cloud.alpha) if degree == 1 else (min(k, graph_neighbors(dim)), 1)
        graph = Graph.of(cloud, joined, alpha)
        return graph, *spectrum_of(graph, count + 1, max_iterations)

    def skip(cloud: Cloud) -> tuple[Graph, Spectrum, jax.Array]:
        graph, spectrum, _ = jax.tree.map(jnp.zeros_like, solve.eval_shape(cloud))
        return graph, spectrum, cloud.status

    # The branch also keeps XLA from making its backward pass's arrays early, which saves a quarter.
    graph, spectrum, status = jax.lax.cond(cloud.status == Status.OK, solve, skip, cloud)
    cloud = cloud._replace(status=status)

    # On a long thin manifold, the lowest eigenfunctions all vary along its length. Random linear
    # functions then take their place.
    shape, dtype = (len(cloud.weights), len(spectrum.reduced)), cloud.weights.dtype
    directions = jax.random.normal(jax.random.key(0), shape, jnp.float32).astype(dtype)
    directions *= cloud.weights[:, None] ** 2
    is_thin = _misses_a_direction(spectrum.phi, directions, cloud, graph, dim)
    # The eigenvalues belong to the graph's own weights. With others, the interpolant is a mean.
    reduced = jnp.where(is_thin | (degree > 1), 0, spectrum.reduced)

    def functions(near: Neighborhoods, offsets: jax.Array) -> jax.Array:
        return jnp.where(is_thin, matmul(offsets, directions), take(spectrum.phi, near.rows))

    def papers_plane(near: Neighborhoods, offsets: jax.Array) -> tuple[jax.Array, jax.Array]:
        squares = cloud.squares(offsets)
        widths, edges = graph.widths(near, squares, k)
        slopes = jax.jacrev(interpolant)(
            safe_divide(squares, widths), edges & (squares > 0), functions(near, offsets), reduced
        )
        # The chain rule through the exponents makes each gradient a combination of the offsets.
        # Leaving out the metric gives vectors, not covectors.
        gradients = slopes * safe_divide(largest(widths), widths)[None]
        combinations, valid = _leading(gradients, offsets, dim)
        offsets = jnp.where(edges[:, None], offsets, 0)
        return combinations, valid & _follows_the_neighbors(combinations, offsets)

    def corrected_plane(near: Neighborhoods, offsets: jax.Array) -> tuple[jax.Array, jax.Array]:
        phi, offsets = functions(near, offsets), offsets * cloud.weights[None]
        offsets *= jax.lax.stop_gradient(safe_divide(1, abs(offsets).max()))
        exponents = exponents_of(offsets, near.exist, NARROW * cloud.alpha)
        gradients = jax.jacrev(interpolant)(exponents, near.exist, phi, reduced)
        shares = shares_of(exponents, near.exist)
        # The linear fit turns a direction that the eigenfunctions hardly show into the manifold.
        combinations = _leading(gradients, offsets, dim)[0]
        combinations = refitted(combinations, offsets, shares, (1, degree, degree))
        # The fit's coordinates are whitened, so its slopes are as long as the neighbours spread.
        lengths = orthonormalize(matmul(combinations, offsets))[1]
        return combinations, lengths.min() > RANK_TOLERANCE * lengths.max()

    if degree > 1:
        neighborhoods = cloud.neighborhoods(inputs, k)
    elif inputs.points is None:
        neighborhoods = graph.partners(cloud.sites(inputs.at))
    else:
        neighborhoods = graph.around(cloud, inputs.points)
    plane = papers_plane if degree == 1 else corrected_plane
    return patches_at(inputs, cloud, neighborhoods, plane, reference_degree(dim, degree, k))


def _leading(gradients: jax.Array, offsets: jax.Array, dim: int) -> tuple[jax.Array, jax.Array]:
    """Combinations for the leading directions of (c, w) gradients, and whether there are `dim`."""
    vectors = matmul(gradients, offsets)
    vectors *= jax.lax.stop_gradient(safe_divide(1, abs(vectors).max()))
    mixtures, squares = dominant_subspace(matmul(vectors, vectors.T), dim)
    return matmul(mixtures, gradients), squares[dim - 1] > RANK_TOLERANCE**2 * squares[0]


def _misses_a_direction(
    phi: jax.Array, directions: jax.Array, cloud: Cloud, graph: Graph, dim: int
) -> jax.Array:
    """Whether the eigenfunctions often span too few directions, and linear functions would not."""

    def grams(near: Neighborhoods) -> jax.Array:
        steps = jnp.where(
            near.exist[:, None], take(phi, near.rows) - take(phi, near.sites)[None], 0
        )
        return jnp.stack([matmul(x.T, x) for x in (steps, matmul(cloud.offsets(near), directions))])

    phi, directions, cloud = jax.lax.stop_gradient((phi, directions, cloud))
    sample = evenly(np.arange(len(phi), dtype=np.int32), min(len(phi), _SAMPLE))
    near = graph.partners(cloud.sites(jnp.asarray(sample)))
    squares = jnp.linalg.eigvalsh(map_rows(grams, near, near.rows.shape[1] * len(directions)))
    of_phi, of_linear = squares[:, 0], squares[:, 1]
    is_weak = of_phi[:, -dim] < _WEAK * of_phi[:, -1]
    # Under heavy noise, the linear functions show no dimension at all.
    is_clear = of_linear[:, -dim - 1] < _CLEAR * of_linear[:, -dim]
    return (is_weak.mean() > _MOST_WEAK) & (is_clear.mean() > 0.5)


def _follows_the_neighbors(combinations: jax.Array, offsets: jax.Array) -> jax.Array:
    """False if the neighbours spread much further along some direction outside the patch.

    That happens where the eigenfunctions vary along too few directions, and curvature fills in.
    """
    combinations, offsets = jax.lax.stop_gradient((combinations, offsets))
    offsets *= safe_divide(1, abs(offsets).max())
    basis = orthonormalize(matmul(combinations, offsets))[0]
    inside = matmul(offsets, basis.T)
    outside = offsets - matmul(inside, basis)
    # One step of the power method estimates the direction of most spread outside the patch.
    scores = matmul(outside, take(outside, jax.lax.argmax((outside**2).sum(1), 0, jnp.int32)))
    spread = safe_divide((matmul(scores, outside) ** 2).sum(), (scores**2).sum())
    return spread <= 2 * jnp.linalg.eigvalsh(matmul(inside.T, inside))[0]
