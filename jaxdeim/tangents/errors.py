"""How wrong a patch may be, judged from its own neighbourhood.

Off the patch, the snapshots are fitted by a polynomial of one degree more than the estimator's. Its
slope is the bias that curvature has left. Its residuals are noise, which tilts the patch directly,
and also moves the site to where the tangent is another.
"""

import jax
import jax.numpy as jnp

from jaxdeim.linalg.products import matmul, safe_divide, safe_sqrt, small_matmul
from jaxdeim.linalg.triangular import solve_positive
from jaxdeim.tangents.polynomials import (
    coefficients,
    exponents_of,
    monomials,
    shares_of,
    term_count,
    whitened,
)

WIDE = 0.75  # Weights of this width give every neighbour a say.
_LEAST_FREEDOM = 0.01  # At least this share of the neighbours' weight is taken to test a fit.
UNEXPLAINED = 0.05  # A direction of its own leaves more than this share of its variance.


def reference_degree(dim: int, degree: int, k: int) -> int:
    """One more than `degree`, or the highest that leaves a fifth of k + 1 snapshots to spare."""
    return max([1, *(d for d in range(degree + 2) if term_count(dim, d) <= 0.8 * (k + 1))])


def patch_error(
    offsets: jax.Array, exist: jax.Array, basis: jax.Array, combinations: jax.Array, degree: int
) -> jax.Array:
    """In degrees, for a basis that spans (r, w) `combinations` of the (w, n) `offsets`."""
    offsets, basis, combinations = jax.lax.stop_gradient((offsets, basis, combinations))
    offsets, (r, n) = offsets * safe_divide(1, abs(offsets).max()), basis.shape
    shares = shares_of(exponents_of(offsets, exist, WIDE), exist)
    t = matmul(basis, offsets.T)
    normal = offsets - small_matmul(t.T, basis)
    design = monomials(whitened(t, shares), degree)
    fit = coefficients(design, shares, r, slice(None))
    terms = matmul(fit, normal)
    freedom = (shares * (1 - (design * fit).sum(0))).sum()
    variance = matmul(shares, ((normal - matmul(design.T, terms)) ** 2).sum(1))
    variance /= jnp.maximum(freedom, _LEAST_FREEDOM)

    # Both sets of combinations are scaled to give the slopes along the rows of the basis.
    own = combinations * safe_divide(1, abs(combinations).max())
    own = _divided(matmul(own, t.T), own)
    reference = _divided(matmul(design[1 : r + 1] * shares[None], t.T), fit[1 : r + 1])
    bias = (matmul(reference, normal) ** 2).sum() - variance * ((reference - own) ** 2).sum()

    quadratic, spread = slice(r + 1, term_count(r, 2)), matmul(t**2, shares).mean()
    bending = (terms[quadratic] ** 2).sum() - variance * (fit[quadratic] ** 2).sum()
    squared_curvature = 4 * jnp.maximum(bending, 0) / spread**2
    from_noise = variance * ((own**2).sum() + squared_curvature / max(n - r, 1))

    sine = jnp.minimum(safe_sqrt(jnp.maximum(bias, 0) + from_noise), 1)
    sine = jnp.where(_is_only_curvature(t, shares, degree), 1, sine)
    # Any r + 1 snapshots lie on a plane, and so tell nothing of its error.
    return jnp.where(exist.sum() > r + 1, jnp.degrees(jnp.arcsin(sine)), jnp.nan)


def _is_only_curvature(t: jax.Array, shares: jax.Array, degree: int) -> jax.Array:
    """Whether the last of (r, w) coordinates is a polynomial of the others.

    The neighbours then lie on a manifold of fewer dimensions, such as a single trajectory. A patch
    fits them well, but takes the direction in which they bend for a tangent.
    """
    if len(t) == 1:
        return jnp.bool_(False)
    t = whitened(t, shares)
    design = monomials(t[:-1], degree)
    fit = coefficients(design, shares, len(t) - 1, slice(None))
    residuals = t[-1] - matmul(matmul(fit, t[-1]), design)
    variance = 1 - matmul(shares, t[-1]) ** 2
    return matmul(shares, residuals**2) < UNEXPLAINED * variance


def _divided(response: jax.Array, rows: jax.Array) -> jax.Array:
    """response^-1 rows, for a small square matrix."""
    norms = jnp.linalg.norm(response, axis=1, keepdims=True)
    response, rows = safe_divide(response, norms), safe_divide(rows, norms)
    return small_matmul(response.T, solve_positive(small_matmul(response, response.T), rows))
