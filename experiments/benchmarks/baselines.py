"""The paper's SimPQR in vectorised NumPy: the peer that `simpqr` is timed against."""

import numpy as np


def numpy_simpqr(bases: np.ndarray, gamma: float, eps: float) -> tuple[np.ndarray, np.ndarray]:
    """Pivots and stages of real patches.

    Finished patches are dropped, only reflected patches are updated, and for gamma <= 1/K the
    algorithm is still the paper's: every column is sorted.
    """
    K, r, _ = bases.shape
    work = bases.copy()
    squares = np.einsum("krn,krn->kn", work, work)
    peaks = squares.max(1)
    taken = np.zeros(K, int)
    pivots, stages = np.full((K, r), -1), np.full((K, r), -1)
    stage = 0
    while (live := np.flatnonzero(peaks > eps)).size:
        column, members = _choose(
            squares[live] if live.size < K else squares, peaks[live], gamma, eps
        )
        members = live[members]
        pivots[members, taken[members]], stages[members, taken[members]] = column, stage
        taken[members] += 1
        peaks[members[taken[members] == r]] = 0
        members = members[taken[members] < r]
        if members.size:
            work[members] = block = _eliminate(work[members], column, taken[members] - 1)
            squares[members] = left = np.einsum("krn,krn->kn", block, block)
            peaks[members] = left.max(1)
        stage += 1
    return pivots, stages


def _choose(
    squares: np.ndarray, peaks: np.ndarray, gamma: float, eps: float
) -> tuple[int, np.ndarray]:
    usable = squares > eps
    most = np.count_nonzero(usable, axis=0).max()
    relative = squares / peaks[:, None]
    relative *= usable
    ordered = np.ascontiguousarray(relative.T)  # NumPy's SIMD sort wants contiguous rows
    ordered.sort(axis=1)
    ordered = ordered[:, -most:]
    score = np.sqrt(ordered)
    if gamma > 1:
        score -= 1
    score *= gamma * most
    score -= np.arange(most, dtype=score.dtype)
    score[ordered == 0] = -np.inf
    column, position = np.unravel_index(score.argmax(), score.shape)
    return int(column), relative[:, column] >= ordered[column, position]


def _eliminate(block: np.ndarray, column: int, rows: np.ndarray) -> np.ndarray:
    """Reflect each patch's pivot column onto its row in `rows`, and clear that row."""
    each = np.arange(len(block))
    v = block[:, :, column].copy()
    v[each, rows] += np.copysign(np.linalg.norm(v, axis=1), v[each, rows])
    v /= np.linalg.norm(v, axis=1, keepdims=True)
    reflections = np.eye(v.shape[1], dtype=v.dtype) - 2 * v[:, :, None] * v[:, None, :]
    reflections[each, rows] = 0
    block = reflections @ block
    block[:, :, column] = 0
    return block
