"""Tangents from a polynomial fitted to each point's neighbours."""

import itertools
import math
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Real

from jaxdeim.core import checks
from jaxdeim.core.blocks import map_rows
from jaxdeim.core.compiling import quick_jit, unoptimised_jit
from jaxdeim.core.placement import any_placement
from jaxdeim.core.status import Status, enforce
from jaxdeim.core.types import Array, Indices, Scalar
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import matmul, safe_divide, safe_sqrt
from jaxdeim.linalg.subspace import dominant_subspace, orthonormalize
from jaxdeim.tangents.cloud import RANK_TOLERANCE, Cloud, Inputs, check_inputs, neighbor_count
from jaxdeim.tangents.patches import Patches, from_differences, zero_unless

_EVEN = 1e8  # At this width, all the Gaussian weights round to 1.
_RIDGE = 1e-4  # This penalises the curved terms, which neighbours on a few lines cannot determine.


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
) -> Patches:
    """Tangents of (m, n) snapshots from a weighted polynomial fit around each.

    Local PCA gives coordinates t on a neighbourhood, and the patch is the span of dx/dt at the
    centre. Degree 2 removes the bias that curvature causes where the neighbours lie to one side.

    Args:
        snapshots: (m, n), real.
        dim: the dimension of the manifold.
        n_neighbors: not counting the point itself. By default, about three for each coefficient.
        degree: from 1, which is local PCA, to 4. Higher degrees suit clean, dense data.
        alpha: the width of the Gaussian weights, over the RMS distance to the neighbours. By
            default 0.35, and even weights for degree 1.
        weights: (n,) distances are |weights * (x - y)|. Patches stay in the original coordinates.
        at: the snapshots that get a patch. By default, all.

    The span of each patch is differentiable in `snapshots`, `alpha` and `weights`.

    Returns:
        `Patches`.

    Raises:
        ValueError: if the snapshots are complex, not finite or too few, or no patch is valid.

    Examples:
        >>> jd.tangents.local_fit(surface.snapshots, 2).bases.shape
        (200, 2, 10)
    """
    degree = checks.as_count(degree, "degree", 1, 4)
    alpha = _default_alpha(degree) if alpha is None else alpha
    inputs, dim = check_inputs(snapshots, dim, alpha, weights, at)
    terms = term_count(dim, degree)
    why = f"degree {degree} in {dim} dimensions has {terms} coefficients (lower degree for fewer)"
    k = neighbor_count(
        n_neighbors, default_neighbors(dim, degree), terms - 1, len(inputs.snapshots), why
    )
    patches = _local_fit(inputs, dim, k, degree)
    enforce(patches.status)
    return patches


def term_count(dim: int, degree: int) -> int:
    """The coefficients of a polynomial."""
    return math.comb(dim + degree, degree)


def default_neighbors(dim: int, degree: int) -> int:
    """Even counts; for the quadratic fit, 8, 20 and 32 close a shell of a square lattice."""
    if dim == 1:
        return 4 * degree
    return (12, 20, 28, 44)[degree - 1] if dim == 2 else 2 * (8 * term_count(dim, degree) // 5)


@quick_jit(1, 2, 3)
def _local_fit(inputs: Inputs, dim: int, k: int, degree: int) -> Patches:
    cloud = Cloud.of(inputs)
    centres = take(cloud.original, cloud.at)

    def patch(row: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        centre, neighbors, exists = row
        offsets = cloud.offsets(centre, jnp.append(centre, jnp.where(exists, neighbors, centre)))
        exists = jnp.append(True, exists)
        basis, valid = _patch(offsets, exists, cloud.weights, cloud.alpha, dim, degree)
        return zero_unless(valid & (cloud.status == Status.OK), basis)

    rows = centres, *cloud.neighbors(centres, k)
    found = map_rows(patch, rows, (k + 1) * (cloud.snapshots.shape[1] + k))
    return from_differences(inputs.snapshots, inputs.origin, cloud.at, found, cloud.status)


@unoptimised_jit(1, 2)
def fit_neighborhoods(offsets: jax.Array, dim: int, degree: int) -> tuple[jax.Array, jax.Array]:
    """The bases and validity of `local_fit`, from (K, k + 1, n) steps to the neighbours."""
    exists, weights = jnp.ones(offsets.shape[1], bool), jnp.ones(offsets.shape[2], offsets.dtype)

    def patch(steps: jax.Array) -> tuple[jax.Array, jax.Array]:
        basis, valid = _patch(steps, exists, weights, _default_alpha(degree), dim, degree)
        return zero_unless(valid, basis)

    return jax.vmap(patch)(offsets)


def _default_alpha(degree: int) -> float:
    return _EVEN if degree == 1 else 0.35


def _patch(
    offsets: jax.Array, exists: jax.Array, weights: jax.Array, alpha: Scalar, dim: int, degree: int
) -> tuple[jax.Array, jax.Array]:
    """A basis from the (k + 1, n) steps to the point itself and each neighbour that `exists`."""
    gram = matmul(offsets * weights[None] ** 2, offsets.T)
    gram = safe_divide(gram, jnp.trace(gram) / jnp.maximum(exists.sum() - 1, 1).astype(gram.dtype))
    kernel = jnp.where(exists, jnp.exp(-jnp.diagonal(gram) / (2 * alpha**2)), 0)
    combinations, valid = _tangent_coefficients(gram, kernel / kernel.sum(), dim, degree)
    return orthonormalize(matmul(combinations, offsets))[0], valid


def _tangent_coefficients(
    gram: jax.Array, shares: jax.Array, dim: int, degree: int
) -> tuple[jax.Array, jax.Array]:
    """(dim, k + 1) combinations of the offsets that span the patch, from their Gram matrix.

    `shares` are the weights of the least-squares fit, and add up to 1.
    """
    root = safe_sqrt(shares)
    centring = root[:, None] * (jnp.eye(len(shares), dtype=shares.dtype) - shares[None])
    principal, squares = dominant_subspace(matmul(matmul(centring, gram), centring.T), dim)
    valid = squares[dim - 1] > RANK_TOLERANCE**2 * squares[0]
    combinations = matmul(principal, centring)
    if degree == 1:
        return combinations, valid
    for _ in range(2):  # The second fit starts from the better plane of the first.
        along = matmul(combinations, gram)
        # Whitened by Gram-Schmidt, so that the coordinates are defined up to a rotation.
        spread = along * root[None]
        factor = matmul(spread, orthonormalize(spread)[0].T)
        factor = jnp.where(valid, factor, jnp.eye(dim, dtype=shares.dtype))
        design = _monomials(jax.scipy.linalg.solve_triangular(factor, along, lower=True), degree)
        ridge = np.r_[np.zeros(dim + 1), np.full(len(design) - dim - 1, _RIDGE)]
        normal = matmul(design * shares[None], design.T) + np.diag(ridge).astype(shares.dtype)
        normal = jnp.where(valid, normal, jnp.eye(len(design), dtype=shares.dtype))
        combinations = jnp.linalg.solve(normal, design * shares[None])[1 : dim + 1]
    return combinations, valid


def _monomials(t: jax.Array, degree: int) -> jax.Array:
    """Rows 1, t, t^2, ..., scaled so that a rotation of t rotates the rows of each degree."""
    rows = [jnp.ones_like(t[0])]
    for power in range(1, degree + 1):
        for axes in itertools.combinations_with_replacement(range(len(t)), power):
            orders = math.factorial(power) / math.prod(map(math.factorial, Counter(axes).values()))
            rows.append(math.prod((t[axis] for axis in axes), start=orders**0.5))  # type: ignore[arg-type]
    return jnp.stack(rows)
