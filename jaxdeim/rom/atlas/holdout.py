"""Which runs to test a ROM on, whether they lie between the others, and a rival for that test."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.optimize import nnls
from scipy.spatial.distance import cdist

from jaxdeim.core import checks
from jaxdeim.rom.atlas.runs import Runs

# A run lies between others if it is this much nearer to their convex hull than to any one of them.
_BETWEEN = 0.5
_CORNER = 0.7  # That ratio is 0.71 at the corner of a square grid.
_HULL_POINTS = 64
_SAME = 1e-6


class Split(NamedTuple):
    """Copies of a run that is held out are not kept."""

    held_out: list[int]
    kept: list[int]
    parameters: np.ndarray  # (R, p) what tells the runs apart

    def lies_between(self, run: int) -> bool:
        return _outsideness(self.parameters, run, self.kept) < _BETWEEN

    def interpolation_weights(self) -> np.ndarray:
        """(held out, kept) of a cubic spline, or of a linear one where the runs are too few."""
        known, first = np.unique(self.parameters[self.kept], axis=0, return_index=True)
        wanted, picks = self.parameters[self.held_out], np.eye(len(self.kept))[first]
        if np.linalg.matrix_rank(known - known[0], _SAME) == known.shape[1]:
            with contextlib.suppress(np.linalg.LinAlgError):
                return RBFInterpolator(known, picks, kernel="cubic")(wanted)
        return RBFInterpolator(known, picks, kernel="linear")(wanted)


def weights_of(numbers: np.ndarray) -> np.ndarray:
    """(p,) one over the range of each column, and 0 for one that is constant."""
    ranges = np.ptp(numbers, axis=0)
    return (ranges > 0) / np.where(ranges > 0, ranges, 1)


def parameters_of(runs: Runs) -> np.ndarray:
    """(R, p) the args over their ranges. If some runs share theirs, the first states count too."""
    numbers = runs.numbers_in_args()
    parameters = numbers * weights_of(numbers)
    if len(np.unique(parameters, axis=0)) < len(runs):
        states = np.stack(
            [np.concatenate(list(map(np.ravel, runs.state(i, 0)))) for i in range(len(runs))]
        )
        states = np.nan_to_num(
            np.hstack([states.real, states.imag]) if runs.layout.is_complex else states,
            posinf=0,
            neginf=0,
        )
        offsets = (states - states[:1]).astype(float)
        parameters = np.hstack([parameters, offsets / (np.linalg.norm(offsets, axis=1).max() or 1)])
    left, values, _ = np.linalg.svd(parameters - parameters.mean(0), full_matrices=False)
    rank = max(np.count_nonzero(values > _SAME), 1)
    return (left * values)[:, :rank]


def split_runs(
    parameters: np.ndarray, holdout: Sequence[int] | None, count: int, seed: int
) -> Split:
    """By the user's `holdout`, or else with up to `count` runs that lie between the others."""
    R, is_copy = len(parameters), cdist(parameters, parameters) <= _SAME
    if holdout is None:
        held_out = [] if is_copy.all() else _chosen(parameters, is_copy, count, seed)
    else:
        held_out = checks.as_indices(holdout, "holdout", R).tolist() if np.size(holdout) else []
    kept = np.flatnonzero(~is_copy[held_out].any(0)).tolist()
    if not kept:
        raise ValueError("holdout leaves no other run to build from. Name fewer, or pass ().")
    return Split(held_out, kept, parameters)


def _chosen(parameters: np.ndarray, is_copy: np.ndarray, count: int, seed: int) -> list[int]:
    """One typical run between the others, or the nearest thing to it; or several at random.

    Those need only avoid the corners. With many args, few new ones lie inside the convex hull.
    """
    order = np.random.default_rng(seed).permutation(len(parameters))
    if count == 1:  # The most central run would flatter the model, so start a third of the way out.
        order = np.argsort(((parameters - parameters.mean(0)) ** 2).sum(1).round(9), kind="stable")
        start = (len(order) - 1) // 3
        order = np.r_[order[start::-1], order[start + 1 :]]
    held_out: list[int] = []
    ratios = {}
    for run in order.tolist():
        others = np.flatnonzero(~is_copy[[*held_out, run]].any(0))
        ratios[run] = _outsideness(parameters, run, others)
        held_out += [run] * (ratios[run] < (_BETWEEN if count == 1 else _CORNER))
        if len(held_out) == count:
            break
    return sorted(held_out) or [min(ratios, key=ratios.__getitem__)]


def _outsideness(parameters: np.ndarray, run: int, others: Sequence[int] | np.ndarray) -> float:
    """The distance from the convex hull of the others, over that from the nearest of them."""
    offsets = parameters[others] - parameters[run]
    if not len(offsets):
        return np.inf
    distances = np.linalg.norm(offsets, axis=1)
    offsets = offsets[np.argsort(distances)[:_HULL_POINTS]] / distances.min()
    # A heavy last equation makes the shares add up to 1.
    matrix = np.vstack([offsets.T, np.full(len(offsets), 1e3)])
    return nnls(matrix, np.r_[np.zeros(offsets.shape[1]), 1e3])[1]
