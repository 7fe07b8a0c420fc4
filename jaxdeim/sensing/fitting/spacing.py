"""The error between evenly spaced snapshots, which no held-out snapshot can show directly.

Among random samples, a new state lies as far from the others as a held-out one does. In a series or
a sweep it does not. Holding a snapshot out doubles an even gap, so the measured error is too large;
and near-repeats close the gap, so it is too small. No snapshot lies at the right distance, which is
that of the midpoints of the steps. This module finds that distance, and `errors.py` extrapolates
to it from two larger ones, as in Richardson's estimate of an order of convergence.
"""

import numpy as np

from jaxdeim.core.batches import map_blocks_on_host
from jaxdeim.core.blocks import block_length, sizes
from jaxdeim.linalg.distances import pairwise_squares
from jaxdeim.sensing.fitting.learner import Learner

_IN_ORDER = 0.75  # Groups form a sweep if this share of them lie nearest to the next or the last.


def midpoint_gaps(
    learner: Learner, rows: np.ndarray, groups: np.ndarray, in_order: bool | None
) -> np.ndarray:
    """For each row, how far the data lies from the point halfway to the next group.

    That is zero unless the groups are `in_order`. If that is None, their distances decide.
    """
    if in_order is False:
        return np.zeros(len(rows))
    sketches, known = np.asarray(learner.sketches), np.flatnonzero(learner.examples.known)
    points = sketches[known]

    def one_block(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        groups_ahead = groups[known] - groups[block, None]
        to_others = np.where(groups_ahead != 0, pairwise_squares(sketches[block], points), np.inf)
        to_next_group, nearest = np.where(groups_ahead == 1, to_others, np.inf), to_others.argmin(1)
        # The last group has no next one, and takes its nearest.
        partners = np.where(to_next_group.min(1) < np.inf, to_next_group.argmin(1), nearest)
        midpoints = (sketches[block] + points[partners]) / 2
        gaps = np.sqrt(pairwise_squares(midpoints, points).min(1))
        return gaps.astype(sketches.dtype), abs(groups[known[nearest]] - groups[block]) == 1

    length = block_length(sizes().distances, len(known), len(rows))
    gaps, nearest_is_adjacent = map_blocks_on_host(one_block, rows, length)
    return gaps * bool(in_order or nearest_is_adjacent.mean() > _IN_ORDER)
