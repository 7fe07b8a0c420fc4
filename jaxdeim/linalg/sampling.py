"""Farthest-point sampling, on the host."""

from collections.abc import Callable
from typing import Any

import numpy as np

_SHORTLIST = 2048
_BATCH = 64


def farthest(
    squares: Callable[[Any], Callable[[Any], np.ndarray]], m: int, count: int, radius: float
) -> np.ndarray:
    """Up to `count` of m items, each the farthest from those before, until all are within `radius`.

    `squares(rows)(others)` gives the squared distances from some items to others. Every prefix of
    the result is evenly spread.
    """
    to_all = squares(slice(None))
    order = [int(to_all([0]).argmax())]
    gaps = to_all(order)[:, 0]
    gaps[order] = 0
    while len(order) < count and gaps.max() > radius**2:
        # Picks that beat everything off a shortlist are exact, and the rest can wait for a batch.
        ranking = np.argpartition(-gaps, min(_SHORTLIST, m - 1))
        shortlist = np.sort(ranking[:_SHORTLIST])
        bar = max(gaps[ranking[_SHORTLIST]] if m > _SHORTLIST else 0, radius**2)
        to_shortlist, local = squares(shortlist), gaps[shortlist]
        batch: list[int] = []
        for _ in range(min(_BATCH, count - len(order))):
            best = local.argmax()
            if batch and local[best] <= bar:
                break
            batch.append(int(shortlist[best]))
            local = np.minimum(local, to_shortlist(batch[-1:])[:, 0])
            local[best] = 0
        gaps = np.minimum(gaps, to_all(batch).min(1))
        gaps[batch] = 0
        order += batch
    return np.array(order)


def euclidean(points: np.ndarray) -> Callable[[Any], Callable[[Any], np.ndarray]]:
    """Squared distances between centred `points`, in the form that `farthest` takes."""
    norms = (points**2).sum(1)

    def squares(rows: Any) -> Callable[[Any], np.ndarray]:
        these, lengths = points[rows], norms[rows, None]
        return lambda others: these @ (-2 * points[others].T) + lengths + norms[others]

    return squares


def thin(points: np.ndarray, count: int) -> np.ndarray:
    """Indices of up to `count` evenly spread points, with no duplicates."""
    centred = points - points.mean(0)
    centred /= np.abs(centred).max() or 1.0
    return farthest(euclidean(centred), len(points), count, 1e-6)
