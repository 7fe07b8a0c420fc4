"""Overlapping patches that cover the snapshots: how many, of what rank, with which members."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from jaxdeim.factor.compression import rank_for
from jaxdeim.rom.atlas.sketching import Sketch

_PATCH_COUNTS = 1, 2, 4, 8, 16, 32, 64
_GOOD_RANK = 40  # Below this a step gets no quicker, so more patches would gain nothing.
_HIGHEST_RANK = 128
_CLUSTERING_AXES = 32
_NEAR_RUNS = 5  # A patch takes members from this many similar runs, counting a row's own.
_LONGEST_OVERLAP = 12  # A patch reaches at most this many snapshots beyond its interior.


class Cover(NamedTuple):
    """K overlapping sets of rows, each of which lies near an affine subspace of dimension r."""

    owners: np.ndarray  # (m,) the patch in whose interior each row lies
    members: list[np.ndarray]  # the rows of each patch, with those of its overlap
    overlap: int  # snapshots by which a patch reaches beyond its interior, along a run
    rank: int


def choose_cover(
    sketch: Sketch, run_of_row: np.ndarray, projection_error: float, one_patch: bool, seed: int
) -> Cover:
    """The fewest patches that reach this RMS `projection_error` at a low rank."""
    centred = sketch.rows - sketch.rows.mean(0)
    points = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -_CLUSTERING_AXES:]
    neighbours = _nearest_in_near_runs(points, run_of_row)
    best = None
    for count in (1,) if one_patch else _PATCH_COUNTS:
        owners = _clusters(points, count, seed)
        visits = 1 + np.count_nonzero(np.diff(owners) | np.diff(run_of_row))
        overlap = int(np.clip(len(points) / visits / 3, 2, _LONGEST_OVERLAP))
        members = [
            _widened(neighbours[owners == k], run_of_row, overlap) for k in range(owners.max() + 1)
        ]
        cover = Cover(owners, members, overlap, _rank(sketch, members, projection_error))
        # A patch with few more members than its rank fits them, and says little of other states.
        if best is not None and np.median(list(map(len, members))) < 3 * cover.rank:
            break
        if best is None or cover.rank < 0.9 * best.rank:
            best = cover
        if best.rank <= _GOOD_RANK:
            break
    assert best is not None
    return best._replace(rank=min(best.rank, _HIGHEST_RANK))


def _clusters(points: np.ndarray, count: int, seed: int) -> np.ndarray:
    """(m,) labels from 0 by k-means. Clusters that end empty are left out."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        labels = kmeans2(points, count, minit="++", rng=np.random.default_rng(seed))[1]
    return np.unique(labels, return_inverse=True)[1]


def _nearest_in_near_runs(points: np.ndarray, run_of_row: np.ndarray) -> np.ndarray:
    """(m, near runs) each row, and its nearest row in each of the runs most like its own.

    With these among its members, a patch spans the states between the runs too.
    """
    rows = [np.flatnonzero(run_of_row == run) for run in range(run_of_row[-1] + 1)]
    trees = [KDTree(points[x]) for x in rows]
    means = np.stack([points[x].mean(0) for x in rows])
    near_runs = cdist(means, means).argsort(1)[:, :_NEAR_RUNS]
    nearest = [
        np.stack([own, *(rows[other][trees[other].query(points[own])[1]] for other in others)], 1)
        for own, others in zip(rows, near_runs, strict=True)
    ]
    return np.concatenate(nearest)


def _widened(rows: np.ndarray, run_of_row: np.ndarray, overlap: int) -> np.ndarray:
    """Some rows, and those up to `overlap` snapshots before or after them in the same run."""
    rows = np.unique(rows)[:, None]
    shifted = np.clip(rows + np.arange(-overlap, overlap + 1), 0, len(run_of_row) - 1)
    return np.unique(shifted[run_of_row[shifted] == run_of_row[rows]])


def _rank(sketch: Sketch, members: list[np.ndarray], projection_error: float) -> int:
    """The lowest at which the patches' members have this RMS `projection_error`."""
    variances = np.zeros(sketch.rows.shape[1])
    for centred in map(sketch.centred_groups, members):
        variances += np.sort(np.linalg.eigvalsh(centred.mT @ centred), axis=None)
    return max(rank_for(variances[::-1] / sum(map(len, members)), projection_error**2), 1)
