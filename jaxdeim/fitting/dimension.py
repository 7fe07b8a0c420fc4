"""The dimension of the data, and the scale at which it shows."""

from typing import NamedTuple

import numpy as np

from jaxdeim.linalg.neighbors import nearest_others

_LARGEST = 8
_PROBES = 256
_COARSEST = 24
_CLEAR_GAP = 0.45  # singular value d + 1 over singular value d
_BALANCED = 0.3  # singular value d over the first


class Scale(NamedTuple):
    """Median singular values of small neighbourhoods among the first `size` thinned points."""

    size: int
    gaps: np.ndarray  # for d = 1, 2, ...
    balances: np.ndarray


def scales(points: np.ndarray, largest: int = _LARGEST) -> list[Scale]:
    """Local PCA on ever coarser prefixes of points in farthest-point order, the finest first.

    Noise adds directions at fine scales and curvature at coarse ones, and trajectories look like
    curves until the scale exceeds the gap between them.
    """
    result: list[Scale] = []
    count = len(points)
    while not result or count >= _COARSEST:
        near = nearest_others(points[:count])[0][:_PROBES]
        gaps, balances = [], []
        for d in range(1, min(largest, points.shape[1], near.shape[1] - 1) + 1):
            hood = points[np.c_[np.arange(len(near)), near[:, : 4 * d]]]
            hood -= hood.mean(1, keepdims=True)
            squares = np.linalg.eigvalsh(hood @ hood.swapaxes(1, 2))[:, ::-1]
            values = np.sqrt(np.maximum(squares, 1e-300))
            gaps.append(np.median(values[:, d] / values[:, d - 1]))
            balances.append(np.median(values[:, d - 1] / values[:, 0]))
        result.append(Scale(count, np.array(gaps), np.array(balances)))
        count //= 2
    return result


def estimate(levels: list[Scale], rank: int) -> tuple[int, bool]:
    """The dimension that most scales agree on, and whether any showed one clearly."""
    votes, best = np.zeros(_LARGEST + 1), np.ones(_LARGEST + 1)
    for level in levels:
        clear = np.flatnonzero((level.gaps < _CLEAR_GAP) & (level.balances > _BALANCED)) + 1
        for d in clear[:1]:
            votes[d] += 1
            best[d] = min(best[d], level.gaps[d - 1])
    if votes[:rank].any():  # noise fills the whole span, so that wins only when it stands alone
        votes[rank:] = 0
    if votes.any():
        return int(np.argmax(votes - best)), True
    return max(1, int(np.count_nonzero(levels[-1].balances > 0.6))), False


def patch_count(levels: list[Scale], dim: int) -> int:
    """The finest thinning at which neighbourhoods look `dim`-dimensional clearly enough."""
    usable = [level for level in levels if len(level.gaps) >= dim]
    if not usable:
        return levels[0].size
    gaps = np.array([level.gaps[dim - 1] for level in usable])
    balances = np.array([level.balances[dim - 1] for level in usable])
    blur, balanced = gaps / balances, balances > _BALANCED
    blur = np.where(balanced, blur, np.inf) if balanced.any() else blur
    return usable[int(np.argmax(blur <= max(1.25 * blur.min(), 0.2)))].size
