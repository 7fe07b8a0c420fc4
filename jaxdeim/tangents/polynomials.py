"""Weighted polynomial fits to the w snapshots around a site, in coordinates t on a plane.

A fit's slopes at the site are linear combinations of the offsets to those snapshots. So a plane is
kept as (r, w) combinations, which serve for any metric.
"""

import itertools
import math
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core.types import Scalar
from jaxdeim.linalg.products import matmul, safe_divide, safe_sqrt, small_matmul, ulp
from jaxdeim.linalg.triangular import solve_positive

_RIDGE = 1e-4  # This penalises the curved terms, which neighbours on a few lines cannot determine.
_RISE = 100.0  # The penalty on each order is this many times that on the order below.


def term_count(dim: int, degree: int) -> int:
    """The coefficients of a polynomial."""
    return math.comb(dim + degree, degree)


def exponents_of(offsets: jax.Array, exist: jax.Array, alpha: Scalar) -> jax.Array:
    """(w,) those of Gaussian weights, whose width is `alpha` times the RMS of the offsets."""
    squares = (offsets**2).sum(1)
    mean_square = squares.sum() / jnp.maximum(exist.sum() - 1, 1).astype(squares.dtype)
    return safe_divide(squares, 2 * alpha**2 * mean_square)


def shares_of(exponents: jax.Array, exist: jax.Array) -> jax.Array:
    """(w,) the weights of a fit, which add up to 1."""
    # The first snapshot is the nearest. Relative to its weight, theirs cannot all underflow.
    kernel = jnp.where(exist, jnp.exp(jnp.minimum(exponents[0] - exponents, 30)), 0)
    return safe_divide(kernel, kernel.sum())


def refitted(
    combinations: jax.Array, offsets: jax.Array, shares: jax.Array, degrees: tuple[int, ...]
) -> jax.Array:
    """The slopes of polynomials of these degrees in turn, each over the plane of the one before.

    They are the least combinations that agree with the given ones on a flat manifold, and that
    ignore the terms of every other degree.
    """
    for degree in degrees:
        t = matmul(matmul(combinations, offsets), offsets.T)
        design = monomials(whitened(t, shares), degree)
        combinations = coefficients(design, shares, len(t), slice(1, len(t) + 1))
    return combinations


def coefficients(design: jax.Array, shares: jax.Array, dim: int, terms: slice) -> jax.Array:
    """The combinations of the snapshots that are the least-squares coefficients of some terms."""
    ridge = _ridge(len(design), dim, shares)
    weighted = design * shares[None]
    identity = np.eye(len(design), dtype=shares.dtype)
    inverse = solve_positive(matmul(weighted, design.T) + np.diag(ridge), identity)
    fit = small_matmul(inverse, weighted)
    if len(design) <= term_count(dim, 2):  # Few neighbours may need the whole of the ridge.
        return fit[terms]
    # One step of refinement removes most of the bias that the ridge and round-off have left.
    return fit[terms] + small_matmul(identity[terms] - matmul(fit[terms], design.T), fit)


def _ridge(terms: int, dim: int, like: jax.Array) -> np.ndarray:
    """A penalty for each term. The true coefficients fall with their order, so it rises."""
    counts = [term_count(dim, degree) for degree in range(terms)]
    orders = np.searchsorted(counts, np.arange(terms), "right")
    penalties = np.maximum(_RIDGE * _RISE ** (orders - orders[-1]), 100 * ulp(like))
    return (penalties * (orders > 1)).astype(like.dtype)


def whitened(t: jax.Array, shares: jax.Array) -> jax.Array:
    """(r, w) coordinates made orthonormal by Gram-Schmidt, which defines them up to a rotation."""
    done: list[jax.Array] = []
    for row in t * jax.lax.stop_gradient(safe_divide(1, abs(t).max())):
        for earlier in done + done:
            row = row - (shares * earlier * row).sum() * earlier
        done.append(safe_divide(row, safe_sqrt((shares * row**2).sum())))
    return jnp.stack(done)


def monomials(t: jax.Array, degree: int) -> jax.Array:
    """Rows 1, t, t^2, ..., scaled so that a rotation of t rotates the rows of each degree."""
    rows = [jnp.ones_like(t[0])]
    for power in range(1, degree + 1):
        for axes in itertools.combinations_with_replacement(range(len(t)), power):
            orders = math.factorial(power) / math.prod(map(math.factorial, Counter(axes).values()))
            rows.append(math.prod((t[axis] for axis in axes), start=orders**0.5))  # type: ignore[arg-type]
    return jnp.stack(rows)
