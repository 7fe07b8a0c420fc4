"""The dimension of the data, and the scale at which it shows.

The points are at most about a thousand, in farthest-point order, so every prefix is evenly spread.
"""

import numpy as np

from jaxdeim.linalg.neighbors import pairwise_squares, smallest_in_rows
from jaxdeim.tangents.local import term_count

LARGEST = 8
_CENTRES = 48  # of the neighbourhoods that are fitted
_COORDINATES = 24  # leading POD coordinates that are used
_COARSEST = 24  # points
_CLEAR = 0.3  # A dimension shows where it cuts the misfit of the one below to this share.


def estimate(points: np.ndarray, rank: int) -> tuple[int, bool]:
    """The dimension that most scales agree on, and whether any showed one clearly."""
    votes, lowest_ratios = np.zeros(LARGEST + 1), np.full(LARGEST + 1, 1e3)
    for size in _scales(len(points)):
        for dim in range(1, min(rank, LARGEST) + 1):
            ratio = misfit_ratio(points[:size], dim)
            lowest_ratios[dim] = min(lowest_ratios[dim], ratio)
            if ratio < _CLEAR:
                # A weak direction leaves a small misfit, which one more dimension all but removes.
                has_room = dim < min(rank - 1, LARGEST)
                is_weak = has_room and misfit_ratio(points[:size], dim + 1) < ratio**2 / 2
                shown = dim + 1 if is_weak else dim
                votes[shown] += 1
                lowest_ratios[shown] = min(lowest_ratios[shown], ratio)
                break
    if votes[:rank].any():  # Any data fills its whole span, so that wins only if it stands alone.
        votes[rank:] = 0
    # A dimension with votes has a ratio below 1, so the ratios only break ties.
    return max(1, int(np.argmax(votes - lowest_ratios))), bool(votes.any())


def patch_count(points: np.ndarray, dim: int) -> int:
    """The longest prefix whose neighbourhoods look `dim`-dimensional clearly enough."""
    if dim > LARGEST:
        return len(points)
    sizes = _scales(len(points))
    ratios = np.array([misfit_ratio(points[:size], dim) for size in sizes])
    return sizes[int(np.argmax(ratios <= max(1.25 * ratios.min(), _CLEAR / 2)))]


def misfit_ratio(points: np.ndarray, dim: int) -> float:
    """The misfit of local quadratics in `dim` variables, over that of quadratics in one fewer.

    A direction that curvature explains is no dimension, however strong. One that it does not
    explain is, however weak.
    """
    k = 3 * term_count(dim, 2) // 2 + 3
    if k > len(points):
        return np.inf
    round_off, points = float(np.finfo(points.dtype).eps), points[:, :_COORDINATES].astype(float)
    neighbors = points[smallest_in_rows(pairwise_squares(points[:_CENTRES], points), k)]
    neighbors -= neighbors.mean(1, keepdims=True)
    neighbors /= np.linalg.norm(neighbors, axis=(1, 2), keepdims=True) + np.finfo(float).tiny
    left, values, _ = np.linalg.svd(neighbors, full_matrices=False)
    principal = left * (values > round_off)[:, None]

    def residual_variance(variables: int) -> np.ndarray:
        factors = np.dstack([np.full((len(neighbors), k), k**-0.5), principal[..., :variables]])
        i, j = np.triu_indices(variables + 1)
        design = factors[..., i] * factors[..., j]
        normal = design.mT @ design + round_off**0.75 * np.eye(len(i))
        residuals = neighbors - design @ np.linalg.solve(normal, design.mT @ neighbors)
        return ((residuals**2).sum((1, 2)) + round_off) / (k - len(i))

    return float(np.median(np.sqrt(residual_variance(dim) / residual_variance(dim - 1))))


def _scales(count: int) -> list[int]:
    """Lengths of ever coarser prefixes of the points, the finest first.

    Noise adds directions at fine scales and curvature at coarse ones, and trajectories look like
    curves until the scale exceeds the gap between them.
    """
    return [count >> i for i in range(count.bit_length()) if not i or count >> i >= _COARSEST]
