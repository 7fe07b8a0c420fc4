"""The error between evenly spaced snapshots, which no held-out snapshot can show directly.

Among random samples, a new state lies as far from the others as a held-out one does. In a series or
a sweep it does not. Holding a snapshot out doubles an even gap, so the measured error is too large;
and near-repeats close the gap, so it is too small. No snapshot lies at the right distance, which is
that of the midpoints of the steps. So the error is measured at two larger distances and then
extrapolated, as in Richardson's estimate of an order of convergence.
"""

import numpy as np

from jaxdeim.core.batches import map_blocks_on_host
from jaxdeim.core.blocks import block_length, sizes
from jaxdeim.linalg.neighbors import pairwise_squares
from jaxdeim.linalg.products import rms
from jaxdeim.sensing.fitting.learner import Learner
from jaxdeim.sensing.fitting.shrinkage import Residuals, ShrunkLearner

_WIDER = 1.5  # The second distance is this many times the first.
_HIGHEST_ORDER = 6
_IN_ORDER = 0.75  # Units form a sweep if this share of them lie nearest to the next or the last.


def residuals_between(
    recovery: ShrunkLearner, rows: np.ndarray, groups: np.ndarray, in_order: bool | None
) -> tuple[Residuals, float]:
    """Residuals of rows without their groups, and a factor from their error to that of new states.

    If `in_order` is None, the distances between the groups decide whether they are in order.
    """
    midpoint_gaps, is_adjacent = _midpoints(recovery.learner, groups, rows)
    if not (np.mean(is_adjacent) > _IN_ORDER if in_order is None else in_order):
        return recovery.leave_out(rows, groups), 1.0
    radii = midpoint_gaps / 2  # Within these lie the near-repeats.
    measured = recovery.leave_out(rows, groups, radii)
    return measured, extrapolation_factor(recovery, rows, groups, measured, midpoint_gaps)


def extrapolation_factor(
    recovery: ShrunkLearner,
    rows: np.ndarray,
    groups: np.ndarray,
    measured: Residuals,
    midpoint_gaps: np.ndarray,
) -> float:
    """The error at the midpoints over the `measured` one, if it is a power of the distance."""
    near, no_noise = measured, np.zeros((len(rows), 1))
    if np.asarray(recovery.learner.examples.noise).any():
        near = recovery.leave_out(rows, groups, midpoint_gaps / 2, no_noise)
    far = recovery.leave_out(rows, groups, _WIDER * near.gaps, no_noise)
    measured_squares, near_squares, far_squares = (
        recovery.basis.squared_norms(x.shrunk) for x in (measured, near, far)
    )

    with np.errstate(all="ignore"):
        orders = np.log(far_squares / near_squares) / np.log(far.gaps / near.gaps) / 2
        orders = np.nan_to_num(orders).clip(0, _HIGHEST_ORDER)
        # Rows with large errors decide the order: near a crossing, those hardly fall with spacing.
        order = np.sum(orders * near_squares) / near_squares.sum()
        at_midpoints = near_squares.mean() * (rms(midpoint_gaps) / rms(near.gaps)) ** (2 * order)

        # Neither round-off nor the noise falls with the spacing.
        size = rms(np.asarray(recovery.learner.sketches)[rows])
        round_off = min(np.finfo(midpoint_gaps.dtype).eps * size**2, near_squares.mean())
        from_noise = max(measured_squares.mean() - near_squares.mean(), 0)
        factor = np.sqrt((from_noise + max(at_midpoints, round_off)) / measured_squares.mean())
    return float(np.nan_to_num(factor, nan=1))


def _midpoints(
    learner: Learner, groups: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, how far the data lies from the point halfway to the next group.

    Also whether the group nearest to the row is the next one or the one before.
    """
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
    return map_blocks_on_host(one_block, rows, length)
