"""Finding the runs among snapshots: from their times, from their parameters, or from jumps."""

import numpy as np

_IN_ORDER = 0.7  # A step in a series is shorter than this share of a typical distance.
_JUMP = 8  # A step this many times as long as those beside it starts a new run.


def runs_from_times(times: np.ndarray) -> np.ndarray:
    """(m,) labels from 0. A new run starts wherever the time does not rise."""
    return np.cumsum(np.r_[0, ~(np.diff(times) > 0)])


def runs_from_latents(latents: np.ndarray) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
    """(m,) labels, and the one column of the (m, r) latents that changes along a run.

    Both are None if the snapshots do not share the values of all the other columns.
    """
    m, r = latents.shape
    others = (np.delete(latents, column, 1) for column in range(r))
    labels = [np.unique(x, axis=0, return_inverse=True)[1].ravel() for x in others]
    # On a full grid every column qualifies, so take the one along which the rows are stored.
    column = int(np.argmin([np.count_nonzero(np.diff(x)) for x in labels]))
    return (labels[column], latents[:, column]) if labels[column].max() < m / 3 else (None, None)


def runs_from_jumps(sketches: np.ndarray) -> np.ndarray | None:
    """(m,) labels from 0 for (m, s) sketches of the snapshots, or None if they are in no order."""
    shuffled = np.random.default_rng(0).permutation(sketches)
    steps, typical = (np.linalg.norm(np.diff(x, axis=0), axis=1) for x in (sketches, shuffled))
    if not len(steps) or not np.median(steps) < _IN_ORDER * np.median(typical):
        return None
    beside = np.pad(steps, 1, constant_values=np.inf)
    return np.cumsum(np.r_[0, steps > _JUMP * np.maximum(beside[:-2], beside[2:])])
