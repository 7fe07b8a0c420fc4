"""Tangents from a polynomial fitted to each point's neighbours."""

import jax
import jax.numpy as jnp
from jaxtyping import Integer, Real

from jaxdeim.core import checks
from jaxdeim.core.compiling import quick_jit, unoptimised_jit
from jaxdeim.core.placement import any_placement
from jaxdeim.core.status import enforce
from jaxdeim.core.types import Array, Indices, Scalar
from jaxdeim.linalg.products import matmul, safe_divide, safe_sqrt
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
from jaxdeim.tangents.patches import Patches, zero_unless
from jaxdeim.tangents.polynomials import exponents_of, refitted, shares_of, term_count
from jaxdeim.tangents.scattered import patches_at

HIGHEST_DEGREE = 6
NARROW = 0.35  # Weights of this width suit a polynomial on clean data.
_EVEN = 1e8  # At this width, all the Gaussian weights round to 1.


@any_placement()
def local_fit(
    snapshots: Real[Array, "m n"],
    dim: int,
    *,
    n_neighbors: int | None = None,
    degree: int = 2,
    alpha: Scalar | None = None,
    weights: Real[Array, " n"] | None = None,
    at: Indices | None = None,
    points: Real[Array, "K n"] | None = None,
    neighbors: Integer[Array, "m k"] | None = None,
) -> Patches:
    """Tangents of (m, n) snapshots from a weighted polynomial fit around each.

    Local PCA gives coordinates t on a neighbourhood, and the patch is the span of dx/dt at the
    centre. Degree 2 removes the bias that curvature causes where the neighbours lie to one side.

    Args:
        snapshots: (m, n), real.
        dim: the dimension of the manifold.
        n_neighbors: not counting the point itself. By default, about three for each coefficient.
        degree: from 1, which is local PCA, to 6. Higher degrees suit clean, dense data.
        alpha: the width of the Gaussian weights, over the RMS distance to the neighbours. By
            default 0.35, and even weights for degree 1.
        weights: (n,) distances are |weights * (x - y)|. Patches stay in the original coordinates.
        at: the snapshots that get a patch. By default, all.
        points: (K, n) new points that get the patches instead. One far from the data is invalid.
        neighbors: (m, k) those of each snapshot, the nearest first, to use instead of a search.

    The span of each patch is differentiable in `snapshots`, `points`, `alpha` and `weights`.

    Returns:
        `Patches`. It warns if they are mostly noise.

    Raises:
        ValueError: if the snapshots are complex, not finite or too few, or no patch is valid.

    Examples:
        >>> jd.tangents.local_fit(surface.snapshots, 2).bases.shape
        (200, 2, 10)
    """
    degree = checks.as_count(degree, "degree", 1, HIGHEST_DEGREE)
    alpha = _default_alpha(degree) if alpha is None else alpha
    inputs, dim = check_inputs(snapshots, dim, alpha, weights, at, points, neighbors)
    patches = _local_fit(inputs, dim, neighbors_for_fit(inputs, n_neighbors, dim, degree), degree)
    enforce(patches.status)
    return patches


def neighbors_for_fit(inputs: Inputs, given: int | None, dim: int, degree: int) -> int:
    """n_neighbors, checked for a polynomial."""
    terms = term_count(dim, degree)
    why = f"degree {degree} in {dim} dimensions has {terms} coefficients (lower degree for fewer)"
    return neighbor_count(inputs, given, default_neighbors(dim, degree), terms - 1, why)


def default_neighbors(dim: int, degree: int) -> int:
    """Even counts; for the quadratic fit, 8, 20 and 32 close a shell of a square lattice."""
    if dim == 1:
        return 4 * degree
    return (
        (12, 20, 28, 44, 68, 88)[degree - 1] if dim == 2 else 2 * (8 * term_count(dim, degree) // 5)
    )


@quick_jit(1, 2, 3)
def _local_fit(inputs: Inputs, dim: int, k: int, degree: int) -> Patches:
    cloud = Cloud.of(inputs)

    def plane(near: Neighborhoods, offsets: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _plane(offsets * cloud.weights[None], near.exist, cloud.alpha, dim, degree)

    neighborhoods = cloud.neighborhoods(inputs, k)
    return patches_at(inputs, cloud, neighborhoods, plane, reference_degree(dim, degree, k))


@unoptimised_jit(1, 2)
def fit_neighborhoods(offsets: jax.Array, dim: int, degree: int) -> tuple[jax.Array, jax.Array]:
    """The bases and validity of `local_fit`, from (K, k + 1, n) steps to the neighbours."""
    exist, alpha = jnp.ones(offsets.shape[1], bool), _default_alpha(degree)

    def patch(steps: jax.Array) -> tuple[jax.Array, jax.Array]:
        combinations, valid = _plane(steps, exist, alpha, dim, degree)
        return zero_unless(valid, orthonormalize(matmul(combinations, steps))[0])

    return jax.vmap(patch)(offsets)


def _default_alpha(degree: int) -> float:
    return _EVEN if degree == 1 else NARROW


def _plane(
    offsets: jax.Array, exist: jax.Array, alpha: Scalar, dim: int, degree: int
) -> tuple[jax.Array, jax.Array]:
    """(dim, w) combinations of the offsets that span the patch, and whether that has full rank."""
    offsets *= jax.lax.stop_gradient(safe_divide(1, abs(offsets).max()))
    shares = shares_of(exponents_of(offsets, exist, alpha), exist)
    root = safe_sqrt(shares)
    centred = root[:, None] * (offsets - matmul(shares, offsets)[None])

    # Local PCA, by the smaller of the two Gram matrices.
    if len(centred) <= centred.shape[1]:
        scores, squares = dominant_subspace(matmul(centred, centred.T), dim)
    else:
        axes, squares = dominant_subspace(matmul(centred.T, centred), dim)
        scores = matmul(axes, centred.T)
    combinations = scores * root[None] - matmul(scores, root)[:, None] * shares[None]
    valid = squares[dim - 1] > RANK_TOLERANCE**2 * squares[0]

    # The second fit starts from the better plane of the first.
    return refitted(combinations, offsets, shares, (degree, degree) * (degree > 1)), valid
