"""Matern kernel regression with a linear trend, on a bounded number of centres."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

from jaxdeim.recovery.training import Training

_ROWS_PER_CENTRE = 6
_TREND = 1.0  # the prior size of the linear part, against the kernel's 1


class KernelSetting(NamedTuple):
    """Hyperparameters."""

    whiten: float  # 0 keeps the readings' metric, 1 makes their covariance the identity
    length: float  # in RMS distances from the mean
    ridge: float


SETTINGS = [
    KernelSetting(*values)
    for values in itertools.product((0, 1), (0.4, 1.5, 6), (1e-12, 1e-9, 1e-7, 1e-5, 1e-3, 3e-2, 1))
]
SMOOTH = KernelSetting(1, 1.5, 1e-5)  # the middle length and ridge


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Kernel:
    """x = offset + z @ slope + matern(|z - centres|) @ weights, with z = readings @ metric."""

    metric: Any  # (d, d)
    centres: Any  # (C, d)
    weights: Any  # (C, p)
    slope: Any  # (d, p)
    offset: Any  # (1, p)

    @property
    def work(self) -> int:
        """Elements of the largest temporary, for each reading."""
        return self.centres.size

    def predict(self, readings: Any) -> Any:
        z = readings @ self.metric
        squares = sum((z[:, i, None] - self.centres[None, :, i]) ** 2 for i in range(z.shape[1]))
        return self.offset + z @ self.slope + _matern(squares) @ self.weights


def _matern(squares: Any) -> Any:
    """Of order 5/2, less its constant 1. The floor keeps the derivative finite at a centre."""
    xp = squares.__array_namespace__()
    s = xp.sqrt(squares + 1e-20)
    decay = xp.expm1(-s) if s.dtype.itemsize < 8 else xp.exp(-s) - 1  # expm1 is the slower
    return decay + (s + squares / 3) * (decay + 1)


def train(
    data: Training, settings: Sequence[KernelSetting], most: int
) -> Iterator[tuple[KernelSetting, Kernel]]:
    """A regression on at most `most` centres for each setting.

    Under noise it is fitted to noisy copies of the readings, so that it learns to average.
    """
    count = min(most, data.states.spread)
    noisy = bool(data.noise.any())
    rows = np.arange(_ROWS_PER_CENTRE * count)
    rows = rows % len(data.readings) if noisy else rows[: len(data.readings)]
    readings, states = data.readings[rows], data.states.values[rows]
    if noisy:
        readings = readings + data.noise * np.random.default_rng(0).normal(size=readings.shape)
    centre, mean = readings.mean(0), states.mean(0, keepdims=True)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(readings.T)))
    variances = np.maximum(variances, 0) + 1e-8 * variances[-1] + 1e-200
    for (whiten, length), group in itertools.groupby(settings, lambda s: s[:2]):
        size = np.sqrt(5 / (variances ** (1 - whiten)).sum()) / length
        metric = axes * variances ** (-whiten / 2) * size
        z, centres = readings @ metric, data.readings[:count] @ metric
        prior = 1 + _matern(cdist(centres, centres, "sqeuclidean")) + 1e-13 * count * np.eye(count)
        root = scipy.linalg.cholesky(prior, lower=True, check_finite=False)
        near = _matern(cdist(z, centres, "sqeuclidean"))
        features = scipy.linalg.solve_triangular(root, near.T + 1, lower=True, check_finite=False)
        gain = _TREND * length
        features = np.vstack([features, gain * (z - centre @ metric).T, np.full(len(z), 10.0)])
        normal, right = features @ features.T, features @ (states - mean)
        for setting in group:
            shift = (setting.ridge + 1e-14 * len(z)) * np.eye(len(normal))
            try:
                factor = scipy.linalg.cho_factor(normal + shift, check_finite=False)
            except np.linalg.LinAlgError:  # round-off outweighs this ridge
                factor = scipy.linalg.cho_factor(normal + 1e4 * shift, check_finite=False)
            solution = scipy.linalg.cho_solve(factor, right, check_finite=False)
            weights = scipy.linalg.solve_triangular(root.T, solution[:count], check_finite=False)
            slope = gain * solution[count:-1]
            offset = mean + 10 * solution[-1] + weights.sum(0) - centre @ metric @ slope
            yield setting, Kernel(metric, centres, weights, slope, offset)
