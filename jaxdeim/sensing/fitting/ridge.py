"""Ridge regression on the same readings as kriging: the straight line that `fit` must beat."""

from collections.abc import Sequence

import numpy as np

from jaxdeim.linalg.sampling import evenly
from jaxdeim.sensing.recovery.learning import Examples

PENALTIES = tuple(np.geomspace(1e-8, 1, 17))  # They apply to standardised readings.
_MOST_ROWS = 4096  # More would not change so few coefficients.
_FOLDS = 10


def fitted_rows(examples: Examples) -> np.ndarray:
    """The training rows, or an even share of very many."""
    known = np.flatnonzero(examples.known)
    return evenly(known, min(len(known), _MOST_ROWS))


def slopes(
    inputs: np.ndarray, targets: np.ndarray, noise: np.ndarray, penalties: Sequence[float]
) -> np.ndarray:
    """(penalties, d, p) for inputs that in use will carry noise of these (d,) deviations."""
    centred = inputs - inputs.mean(0, float)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(inputs) + np.diag(noise**2))
    moments = axes.T @ (centred.T @ targets) / len(inputs)
    return np.stack([axes @ (moments / (variances + x)[:, None]) for x in penalties])


def cross_validate(
    examples: Examples,
    targets: np.ndarray,
    rows: np.ndarray,
    groups: np.ndarray,
    reading_errors: np.ndarray,
    penalties: Sequence[float],
) -> np.ndarray:
    """(penalties, q, p) residuals of q rows whose readings have these (q, d) errors.

    The groups are dealt into a few folds, and a row is estimated without the tested groups of its
    fold.
    """
    inputs, noise = np.asarray(examples.inputs), np.asarray(examples.noise)
    known, folds = fitted_rows(examples), groups % _FOLDS
    residuals = np.zeros((len(penalties), len(rows), targets.shape[1]))
    for fold in np.unique(folds[rows]):
        in_fold = folds[rows] == fold
        tested = rows[in_fold]
        others = known[~np.isin(groups[known], groups[tested])]
        others = others if len(others) else known
        slope = slopes(inputs[others], targets[others], noise, penalties)
        queries = inputs[tested] + reading_errors[in_fold] - inputs[others].mean(0, float)
        residuals[:, in_fold] = queries @ slope + targets[others].mean(0) - targets[tested]
    return residuals
