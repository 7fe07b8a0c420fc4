"""The size of neighbourhood and the degree that suit some snapshots, found on the host.

Noise turns the patches of small neighbourhoods, and curvature those of large ones. In between, the
patches hardly depend on the size. So the choice is that at which a sample of patches changes least
between a smaller and a larger neighbourhood. Each size has a shape of its own, so this uses NumPy.
"""

import itertools

import numpy as np

from jaxdeim.core.threads import one_blas_thread
from jaxdeim.tangents.errors import UNEXPLAINED, WIDE, reference_degree
from jaxdeim.tangents.local import HIGHEST_DEGREE
from jaxdeim.tangents.polynomials import term_count

_GROWTH = 2**0.5  # from one size to the next
_MOST_TERMS = 64  # No curved fit has more.
_HOPELESS = 2  # Once the change is this many times its least, larger sizes are not tried.


@one_blas_thread
def steadiest(offsets: np.ndarray, dim: int) -> tuple[int, int]:
    """n_neighbors and the degree, from (sites, w, p) steps to the site and its neighbours."""
    changes: dict[tuple[int, int], float] = {}
    for degree in range(1, HIGHEST_DEGREE + 1):
        terms = term_count(dim, degree)
        if degree > 1 and terms > _MOST_TERMS:
            break
        sizes = (1.5 * terms * _GROWTH ** np.arange(20)).astype(int).tolist()
        bases, own = [], []
        for i, k in enumerate(k for k in sizes if k < offsets.shape[1]):
            bases.append(_bases(offsets[:, : k + 1], dim, degree))
            if i >= 2:
                own.append(_largest_angles(bases[i - 2], bases[i]).mean())
                changes[sizes[i - 1], degree] = own[-1]
                if own[-1] > _HOPELESS * min(own):
                    break
        # Odd degrees suit a boundary and even ones the inside, so two must fail in turn.
        if degree >= min(changes, key=changes.__getitem__)[1] + 2:
            break
    return min(changes, key=changes.__getitem__)


def _bases(offsets: np.ndarray, dim: int, degree: int) -> np.ndarray:
    """(sites, dim, p) as from `local_fit`, but zero where a direction is only curvature."""
    squares = (offsets**2).sum(2, keepdims=True)
    shares = np.exp(-squares / (2 * WIDE**2 * squares[:, 1:].mean(1, keepdims=True)))
    shares /= shares.sum(1, keepdims=True)
    centred = offsets - (shares * offsets).sum(1, keepdims=True)
    axes = np.linalg.eigh((shares * centred).mT @ centred)[1][..., ::-1][..., :dim]

    t, test_degree = centred @ axes, reference_degree(dim, 1, offsets.shape[1] - 1)
    design = _monomials(t[..., :-1], test_degree)
    residuals = t[..., -1:] - design @ _coefficients(design, shares, t[..., -1:])
    unexplained, variance = ((shares * x**2).sum(1) for x in (residuals, t[..., -1:]))

    for _ in range(2 * (degree > 1)):
        slopes = _coefficients(_monomials(offsets @ axes, degree), shares, offsets)[:, 1 : dim + 1]
        axes = np.linalg.qr(slopes.mT)[0]
    return axes.mT * (unexplained > UNEXPLAINED * variance)[..., None]


def _monomials(t: np.ndarray, degree: int) -> np.ndarray:
    """(sites, w, terms) of scaled (sites, w, r) coordinates, in rising degree."""
    t = t / (t.std(1, keepdims=True) + np.finfo(float).tiny ** 0.125)
    terms: dict[tuple[int, ...], np.ndarray] = {(): np.ones(t.shape[:2])}
    for power in range(1, degree + 1):
        for axes in itertools.combinations_with_replacement(range(t.shape[2]), power):
            terms[axes] = terms[axes[:-1]] * t[..., axes[-1]]
    return np.stack(list(terms.values()), 1).mT


def _coefficients(design: np.ndarray, shares: np.ndarray, values: np.ndarray) -> np.ndarray:
    weighted = (shares * design).mT
    normal = weighted @ design
    normal += 1e-12 * np.eye(design.shape[2]) * (1 + normal)
    return np.linalg.solve(normal, weighted @ values)


def _largest_angles(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Between stacks of orthonormal rows. It is a right angle where either is zero."""
    sines = np.linalg.norm(a - (a @ b.mT) @ b, 2, axis=(1, 2))
    return np.arcsin(np.where(a.any((1, 2)), sines.clip(0, 1), 1))
