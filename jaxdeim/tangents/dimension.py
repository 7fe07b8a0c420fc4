"""The dimension of the data, and the scale at which it shows.

Near a point of a d-dimensional manifold, a quadratic in d variables fits the data far better than
one in d - 1. The points come in farthest-point order, so the first few of them are an even sample
at a coarse scale, and more of them are one at a finer scale.
"""

import numpy as np

from jaxdeim.linalg.distances import pairwise_squares, smallest_in_rows
from jaxdeim.tangents.polynomials import term_count

LARGEST = 8  # No higher dimension is looked for.
_NEIGHBOURHOODS = 48  # So many are fitted at each scale,
_COORDINATES = 24  # in so many leading POD coordinates.
_FEWEST_POINTS = 24  # The coarsest scale has at least this many.
_CLEAR = 0.3  # A dimension shows if it cuts the misfit of the one below to this share.


def estimate(points: np.ndarray, rank: int) -> tuple[int, bool]:
    """The dimension that most scales vote for, and whether any scale showed one clearly.

    `rank` is the number of directions that the points span.
    """
    votes, lowest_ratios = np.zeros(LARGEST + 1), np.full(LARGEST + 1, 1e3)
    for size in _scales(len(points)):
        for dim in range(1, min(rank, LARGEST) + 1):
            ratio = misfit_ratio(points[:size], dim)
            lowest_ratios[dim] = min(lowest_ratios[dim], ratio)
            if ratio < _CLEAR:
                # A weak direction leaves a small misfit, which one more dimension all but removes.
                shown, can_rise = dim, dim < min(rank - 1, LARGEST)
                if can_rise and misfit_ratio(points[:size], dim + 1) < ratio**2 / 2:
                    shown = dim + 1
                votes[shown] += 1
                lowest_ratios[shown] = min(lowest_ratios[shown], ratio)
                break
    # Any data fills the whole of its span, so that dimension wins only if no lower one has a vote.
    if votes[:rank].any():
        votes[rank:] = 0
    # A dimension with votes has a ratio below 1, so the ratios only break ties.
    return max(1, int(np.argmax(votes - lowest_ratios))), bool(votes.any())


def patch_count(points: np.ndarray, dim: int) -> int:
    """The number of points at the finest scale that shows `dim` about as clearly as any does."""
    if dim > LARGEST:
        return len(points)
    sizes = _scales(len(points))
    ratios = np.array([misfit_ratio(points[:size], dim) for size in sizes])
    return sizes[int(np.argmax(ratios <= max(1.25 * ratios.min(), _CLEAR / 2)))]


def misfit_ratio(points: np.ndarray, dim: int) -> float:
    """The misfit of local quadratics in `dim` variables, over that of quadratics in one fewer.

    Local PCA alone would mistake strong curvature for a dimension, and miss a weak direction.
    """
    k = 3 * term_count(dim, 2) // 2 + 3
    if k > len(points):
        return np.inf
    round_off, points = float(np.finfo(points.dtype).eps), points[:, :_COORDINATES].astype(float)
    neighbors = points[smallest_in_rows(pairwise_squares(points[:_NEIGHBOURHOODS], points), k)]
    neighbors -= neighbors.mean(1, keepdims=True)
    neighbors /= np.linalg.norm(neighbors, axis=(1, 2), keepdims=True) + np.finfo(float).tiny
    left, values, _ = np.linalg.svd(neighbors, full_matrices=False)
    principal_components = left * (values > round_off)[:, None]

    def residual_variance(variables: int) -> np.ndarray:
        constant = np.full((len(neighbors), k), k**-0.5)
        factors = np.dstack([constant, principal_components[..., :variables]])
        i, j = np.triu_indices(variables + 1)  # The products of two factors are the monomials.
        design = factors[..., i] * factors[..., j]
        normal = design.mT @ design + round_off**0.75 * np.eye(len(i))
        residuals = neighbors - design @ np.linalg.solve(normal, design.mT @ neighbors)
        return ((residuals**2).sum((1, 2)) + round_off) / (k - len(i))

    return float(np.median(np.sqrt(residual_variance(dim) / residual_variance(dim - 1))))


def _scales(count: int) -> list[int]:
    """Numbers of points: all, half of them, a quarter, and so on.

    No one scale will do. Noise adds directions at fine scales and curvature at coarse ones, and
    runs look like curves until the scale exceeds the gap between them.
    """
    sizes = [count]
    while sizes[-1] // 2 >= _FEWEST_POINTS:
        sizes.append(sizes[-1] // 2)
    return sizes
