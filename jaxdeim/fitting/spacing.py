"""The error between evenly spaced snapshots, which no held-out snapshot can show directly.

Among random samples, a new state lies as far from the others as a held-out one does. In a series or
a sweep it does not: holding a snapshot out doubles an even gap, and near-repeats close it. So the
error is measured at two distances from the data, and extrapolated by a power law to the distance
at which the midpoints of the steps lie. This is Richardson's estimate of the order of convergence.
"""

import numpy as np

from jaxdeim.core.batches import map_blocks_on_host
from jaxdeim.core.blocks import block_length, sizes
from jaxdeim.fitting.learner import Learner
from jaxdeim.fitting.shrinkage import Residuals, ShrunkLearner
from jaxdeim.linalg.neighbors import pairwise_squares
from jaxdeim.linalg.products import rms

_WIDER = 1.5  # the second distance, over the first
_HIGHEST_ORDER = 6
_IN_ORDER = 0.75  # the share of units that lie nearest to the next one or to the one before


def residuals_between(
    recovery: ShrunkLearner, rows: np.ndarray, units: np.ndarray, in_order: bool | None
) -> tuple[Residuals, float]:
    """Residuals of rows without their units, and a factor from their error to that of new states.

    If `in_order` is None, the distances between the units decide whether they are in order.
    """
    midpoint_gaps, is_adjacent = _midpoints(recovery.learner, units, rows)
    if not (np.mean(is_adjacent) > _IN_ORDER if in_order is None else in_order):
        return recovery.leave_out(rows, units), 1.0
    radii, no_noise = midpoint_gaps / 2, np.zeros((len(rows), 1))  # These leave out near-repeats.
    noisy = near = recovery.leave_out(rows, units, radii)
    if np.asarray(recovery.learner.examples.noise).any():
        near = recovery.leave_out(rows, units, radii, no_noise)
    far = recovery.leave_out(rows, units, _WIDER * near.gaps, no_noise)
    noisy_squares, near_squares, far_squares = (
        recovery.basis.squared_norms(x.shrunk) for x in (noisy, near, far)
    )

    with np.errstate(all="ignore"):
        orders = np.nan_to_num(
            np.log(far_squares / near_squares) / np.log(far.gaps / near.gaps) / 2
        )
        # Rows with large errors decide the order: near a crossing, those hardly fall with spacing.
        order = np.sum(orders.clip(0, _HIGHEST_ORDER) * near_squares) / near_squares.sum()
        at_midpoints = near_squares.mean() * (rms(midpoint_gaps) / rms(near.gaps)) ** (2 * order)
        # Neither round-off nor the noise falls with the spacing.
        size = rms(np.asarray(recovery.learner.sketches)[rows])
        round_off = min(np.finfo(midpoint_gaps.dtype).eps * size**2, near_squares.mean())
        from_noise = max(noisy_squares.mean() - near_squares.mean(), 0)
        factor = np.sqrt((from_noise + max(at_midpoints, round_off)) / noisy_squares.mean())
    return noisy, float(np.nan_to_num(factor, nan=1))


def _midpoints(
    learner: Learner, units: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How far the data lies from halfway between each row and the next unit.

    Also whether the row's nearest other unit is the next or the one before.
    """
    sketches, known = np.asarray(learner.sketches), np.flatnonzero(learner.examples.known)
    points = sketches[known]

    def one_block(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = units[known] - units[block, None]
        squares = np.where(steps != 0, pairwise_squares(sketches[block], points), np.inf)
        following, nearest = np.where(steps == 1, squares, np.inf), squares.argmin(1)
        partners = np.where(following.min(1) < np.inf, following.argmin(1), nearest)
        gaps = np.sqrt(pairwise_squares((sketches[block] + points[partners]) / 2, points).min(1))
        return gaps.astype(sketches.dtype), abs(units[known[nearest]] - units[block]) == 1

    length = block_length(sizes().distances, len(known), len(rows))
    return map_blocks_on_host(one_block, rows, length)
