"""Which snapshots are held out, and the folds of the others."""

from typing import Any, NamedTuple

import numpy as np

from jaxdeim.core.checks import as_indices
from jaxdeim.linalg.neighbors import nearest_others

_MOST_HELD_OUT = 2000
_FEWEST = 6


class Split(NamedTuple):
    """Rows of distinct snapshots, rising."""

    train: np.ndarray
    held: np.ndarray
    runs: np.ndarray | None  # (m,) each snapshot's trajectory

    def folds(self, rows: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """A fold for each of some training rows: whole trajectories if there are enough."""
        runs = rows if self.runs is None else self.runs[rows]
        units, unit_of = np.unique(runs if len(np.unique(runs)) >= 4 else rows, return_inverse=True)
        return _deal(len(units), min(count, len(units)), rng)[unit_of]


def split(
    coordinates: np.ndarray, holdout: Any, trajectories: Any, rng: np.random.Generator
) -> Split:
    """Drop duplicates, which would leak into the held-out set, and hold out some of the rest."""
    m = len(coordinates)
    sketch = coordinates @ rng.normal(size=(coordinates.shape[1], 3))
    keys = np.round(sketch / np.abs(sketch).max(), 8) + 0.0
    distinct = np.sort(np.unique(keys, axis=0, return_index=True)[1])
    runs = None
    if trajectories is not None:
        if np.shape(trajectories) != (m,):
            raise ValueError(
                f"trajectories needs a label for each of the {m} snapshots, but has shape "
                f"{np.shape(trajectories)}."
            )
        runs = np.unique(np.asarray(trajectories), return_inverse=True)[1]
    if np.ndim(holdout) > 0:
        held = np.isin(distinct, as_indices(holdout, "holdout", m, empty=True))
    elif not 0 <= holdout <= 0.5:
        raise ValueError(
            f"holdout must be a share from 0 to 0.5, or a list of snapshots, but is {holdout}."
        )
    elif runs is None:
        held = _spaced(len(distinct), min(round(holdout * len(distinct)), _MOST_HELD_OUT), rng)
    elif runs.max() == 0 and holdout > 0:
        raise ValueError(
            "trajectories names only one trajectory, so none can be held out. Leave it out."
        )
    else:
        count = max(int(holdout > 0), round(holdout * (runs.max() + 1)))
        held = _spaced(runs.max() + 1, count, rng)[runs[distinct]]
    if np.count_nonzero(~held) < _FEWEST:
        raise ValueError(
            f"Too few snapshots: {len(distinct)} of the {m} are distinct and {held.sum()} are "
            f"held out, but training needs {_FEWEST}. Pass more; if each column is a snapshot, "
            "transpose the array."
        )
    return Split(distinct[~held], distinct[held], runs)


def ends(states: np.ndarray) -> np.ndarray:
    """The distinct states whose nearest others all lie one way; at most one in twenty."""
    steps = states[nearest_others(states)[0][:, :4]] - states[:, None]
    lengths = np.maximum(np.linalg.norm(steps, axis=2, keepdims=True), np.finfo(steps.dtype).tiny)
    agreement = np.linalg.norm((steps / lengths).mean(1), axis=1)
    most = np.argsort(-agreement)[: len(states) // 20]
    return most[agreement[most] > 0.9]


def _spaced(total: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """A mask with one random item from each of `count` stretches, so that no long gap opens."""
    edges = np.linspace(0, total, count + 1).astype(int)
    return np.isin(np.arange(total), rng.integers(edges[:-1], edges[1:]))


def _deal(total: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Labels that each occur once in every stretch of `count` items."""
    rounds = np.tile(np.arange(count), (-(-total // count), 1))
    return rng.permuted(rounds, axis=1).ravel()[:total]
