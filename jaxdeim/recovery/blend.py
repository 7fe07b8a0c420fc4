"""Local linear models, blended by how likely each makes the readings."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdeim.recovery.training import Training

MOST_READINGS = 12  # beyond this, a neighbourhood cannot determine a linear model
_TAILS = 12.0  # degrees of freedom of the Student densities: odd readings still get a smooth blend


class BlendSetting(NamedTuple):
    """Hyperparameters."""

    neighbors: int
    width: float  # of a model's density, against the spread of its neighbours
    ridge: float


SETTINGS = [
    BlendSetting(*v) for v in itertools.product((6, 12, 24), (0.3, 0.6), (1e-7, 1e-4, 1e-2))
]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Blend:
    """x = sum_k share_k (gains_k[0] + u_k @ gains_k[1:]).

    Here u_k = (readings - centres_k) @ whiteners_k, and the shares follow Student densities in u_k.
    """

    centres: Any  # (d, K)
    whiteners: Any  # (d, d, K) upper triangular
    priors: Any  # (1, K) logarithms
    gains: Any  # (d + 1, K, p)

    @property
    def work(self) -> int:
        """Elements of the largest temporary, for each reading."""
        return 2 * self.centres.size

    def predict(self, readings: Any) -> Any:
        xp, d = readings.__array_namespace__(), readings.shape[1]
        steps = [readings[:, i, None] - self.centres[None, i] for i in range(d)]
        u = [sum(steps[i] * self.whiteners[None, i, j] for i in range(j + 1)) for j in range(d)]
        logs = self.priors - (_TAILS + d) / 2 * xp.log1p(sum(x * x for x in u) / _TAILS)
        shares = xp.exp(xp.maximum(logs - logs.max(1, keepdims=True), -40))  # no slow denormals
        shares = shares / shares.sum(1, keepdims=True)
        slopes = sum((shares * x) @ self.gains[i + 1] for i, x in enumerate(u))
        return shares @ self.gains[0] + slopes


def train(data: Training, settings: Sequence[BlendSetting]) -> Iterator[tuple[BlendSetting, Blend]]:
    """For each setting, a model through every evenly spread state, regressed on its neighbours."""
    states, readings = data.states.values[: data.states.spread], data.readings[: data.states.spread]
    d = readings.shape[1]
    for k, group in itertools.groupby(settings, lambda s: s.neighbors):
        near = data.states.neighbors[:, :k]
        steps = readings[near] - readings[:, None]
        own = steps.swapaxes(1, 2) @ steps / near.shape[1]
        cross = steps.swapaxes(1, 2) @ states[near] - steps.sum(1)[..., None] * states[:, None]
        cross /= near.shape[1]
        variances = np.diagonal(own, axis1=1, axis2=2)
        for setting in group:
            floor = setting.ridge * variances + 1e-8 * readings.var(0).max() + 1e-200
            diagonal = setting.width**2 * floor + data.noise**2
            covariance = setting.width**2 * own + diagonal[..., None] * np.eye(d)
            inverse = np.linalg.inv(np.linalg.cholesky(covariance))
            priors = np.log(np.diagonal(inverse, axis1=1, axis2=2)).sum(1)
            slopes = setting.width**2 * (inverse @ cross).swapaxes(0, 1)
            gains = np.concatenate([states[None], slopes])
            centres, whiteners = np.ascontiguousarray(readings.T), np.ascontiguousarray(inverse.T)
            yield setting, Blend(centres, whiteners, priors[None] - priors.max(), gains)
