"""The points of every patch: SimPQR's pivots, for the subspaces that its samples span."""

import numpy as np
import scipy.linalg

from jaxdeim.core.blocks import padded
from jaxdeim.core.progress import progress
from jaxdeim.factor.simpqr import simpqr
from jaxdeim.linalg.products import ulp
from jaxdeim.rom.atlas import sampling
from jaxdeim.rom.atlas.bases import LocalBases
from jaxdeim.rom.atlas.runs import select_args
from jaxdeim.rom.atlas.sampling import Samples
from jaxdeim.rom.slicing.cuts import CutSolver

GAMMA = 1.0  # SimPQR's: a patch shares a pivot that is nearly as good as its own best
_CANDIDATES = 8192
_LEVERAGE_SAMPLES = 96
_WEAKEST = 1e-6  # A singular value of the samples gets a point down to this share of the largest.


def candidates_for(
    solver: CutSolver, local: LocalBases, samples: list[Samples], seed: int
) -> list[np.ndarray]:
    """Columns of each x and of f. Each patch draws some, in proportion to their leverage."""
    sizes = solver.stage_sizes()
    if max(sizes) <= _CANDIDATES:
        return list(map(np.arange, sizes))
    rng, each = np.random.default_rng(seed), _CANDIDATES // len(samples)
    scores = [np.zeros(size) for size in sizes]
    for k in progress(range(len(samples)), "finding candidates"):
        some = select_args(samples[k], np.arange(_LEVERAGE_SAMPLES))
        for score, leverage in zip(scores, sampling.leverages(solver, local, k, some), strict=True):
            keys = leverage / rng.exponential(size=len(leverage))
            # A column is a candidate if it is among the first `each` of some patch.
            threshold = np.quantile(keys, max(1 - each / len(keys), 0))
            np.maximum(score, keys / (threshold or 1), out=score)
    return [np.sort(np.argsort(-score)[:_CANDIDATES]) for score in scores]


def pivots_among(values: list[list[np.ndarray]], counts: list[int]) -> list[np.ndarray]:
    """For each x and for f, (K, points) padded with -1. `values[k]` has patch k's samples."""
    spaces = [[_row_space(x[i], count) for x in values] for i, count in enumerate(counts)]
    # With one shape for all, SimPQR is compiled once.
    rank = max(len(x) for group in spaces for x in group)
    width, found = min(len(values) * rank, max(x.shape[1] for x, *_ in spaces)), []
    for group in progress(spaces, "choosing points"):
        # SimPQR chooses among the pivots that the patches would take alone, which are far fewer.
        alone = [scipy.linalg.qr(x, mode="r", pivoting=True)[1][: len(x)] for x in group if len(x)]
        if not alone:
            found.append(np.full((len(group), 1), -1))
            continue
        columns = np.unique(np.concatenate(alone))
        stack = np.stack([padded(x[:, columns], rank, width) for x in group])
        pivots = np.asarray(simpqr(stack, gamma=GAMMA).pivots)
        pivots = pivots[:, : (pivots >= 0).sum(1).max()]
        found.append(np.where(pivots >= 0, columns[pivots], -1))
    return found


def _row_space(values: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` leading right singular vectors, without those of round-off.

    They only choose points, and for that single precision is enough and twice as fast.
    """
    precise = values.astype(float)
    squares, vectors = np.linalg.eigh(precise @ precise.T)
    floor = max(_WEAKEST, 4 * ulp(values)) ** 2 * squares[-1]
    kept = np.flatnonzero(squares > floor)[::-1][:most]
    return ((vectors[:, kept] / np.sqrt(squares[kept])).T @ precise).astype(np.float32)
