"""The error to expect of a recovery, from the errors it made in validation at like readings."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.linalg.neighbors import nearest, nearest_others
from jaxdeim.linalg.products import matmul
from jaxdeim.recovery.validation import Outcome

_ANCHORS = 16
_POOLED = 0.1  # of a variance follows the average pattern of errors, not the local one
_COVERAGE = 0.95  # of validation errors, by two standard deviations
_MOST = 2000


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Uncertainty:
    """Validation errors by reading, and the readings that training covered."""

    anchors: Any  # (A, d)
    errors: Any  # (A, p) calibrated
    support: Any  # (N, d)
    spacing: Any  # (N,) how far a reading may lie from each without being novel
    pattern: Any  # (n,) each coordinate's mean squared error, over the mean of |errors|^2
    variance: Any  # (n,) of each coordinate in the data
    lost: Any  # (n,) the part of it that the modes leave out

    def variances(self, readings: jax.Array, modes: jax.Array) -> jax.Array:
        """(B, n) for (B, d) readings, in units where the readings have RMS norm 1."""
        found, _ = nearest(self.anchors, readings, min(_ANCHORS, len(self.anchors)))

        def add(total: jax.Array, anchors: jax.Array) -> tuple[jax.Array, None]:
            errors = self.errors[anchors]
            lifted = matmul(errors.astype(modes.dtype), modes)
            return total + _squares(errors, lifted, self.pattern), None

        start = jnp.zeros((len(readings), modes.shape[1]), self.errors.dtype)
        local = jax.lax.scan(add, start, found.T)[0] / found.shape[1]
        closest = nearest(self.support, readings, 1)[0][:, 0]
        distance = jnp.sqrt(((readings - self.support[closest]) ** 2).sum(1) + 1e-30)
        spacing = self.spacing[closest]
        excess = jnp.maximum(distance - spacing, 0)[:, None]
        # Off the data, errors grow with the distance, and no slower than the state itself varies.
        growth = (1 + jnp.log1p(excess / spacing[:, None])) ** 2
        return local * growth + excess**2 * self.variance[None] + self.lost[None]


def _squares(errors: Any, lifted: Any, pattern: Any) -> Any:
    return (1 - _POOLED) * lifted**2 + _POOLED * (errors**2).sum(1, keepdims=True) * pattern[None]


def calibrate(
    draft: Uncertainty, rows: np.ndarray, modes: np.ndarray, columns: np.ndarray
) -> Uncertainty:
    """Scale the errors so that each is covered by those of other states, on some `columns`."""
    near = nearest_others(draft.anchors)[0]
    repeats = rows[near] == rows[:, None]  # the same state under another draw of the noise
    near = np.take_along_axis(near, np.argsort(repeats, axis=1, kind="stable"), 1)[:, :_ANCHORS]
    lifted = draft.errors @ modes
    squares = _squares(draft.errors, lifted, draft.pattern[columns])
    predicted = sum(squares[anchors] for anchors in near.T) / near.shape[1]
    ratios = np.abs(lifted) / np.sqrt(np.maximum(predicted, np.finfo(float).tiny))
    return dataclasses.replace(draft, errors=draft.errors * np.quantile(ratios, _COVERAGE) / 2)


def sample_errors(outcome: Outcome) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, readings and residuals of a bounded share of a validation."""
    step = slice(None, None, -(-len(outcome.rows) // _MOST))
    return outcome.rows[step], outcome.readings[step], outcome.residuals[step].astype(float)


def support_spacing(readings: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """(N,) the gap to the second nearest reading, widened by three times the noise."""
    distances = nearest_others(readings)[1]
    return distances[:, min(1, distances.shape[1] - 1)] + 3 * np.linalg.norm(noise) + 1e-6
