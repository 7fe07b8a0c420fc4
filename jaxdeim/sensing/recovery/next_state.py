"""A map from a state to the next, in POD coordinates, learnt by kernel ridge regression."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxdeim.core.types import Array
from jaxdeim.linalg.distances import pairwise_squares
from jaxdeim.linalg.products import matmul

WIDTHS = 0.25, 1.5, 8.0  # Squared widths of the Gaussians, over the mean squared norm of a state.
PENALTIES = 1e-12, 1e-9, 1e-6, 1e-4  # Ridge penalties, for each pair of states.
_CENTRES = 1500
# Each step is used again with noise of this share of a state's RMS norm on its start.
_JITTER = 0.005
_PAIRS = 8000  # At most so many pairs of states are used, which bounds the cost of learning.
_LINEAR_SCALE = 0.3  # The linear features have this size beside the Gaussian ones.


class NextState(NamedTuple):
    """A sum of Gaussians about some states, plus a linear map."""

    centres: Array  # (C, k)
    width: Array  # squared
    weights: Array  # (C, k)
    slope: Array  # (k, k)
    intercept: Array  # (k,)

    @property
    def parameter_count(self) -> int:
        return 0

    def __call__(self, states: Array, count: object = None) -> jax.Array:
        norms = (states**2).sum(1)[:, None] + (self.centres**2).sum(1)[None]
        kernel = jnp.exp((2 * matmul(states, self.centres.T) - norms) / self.width)
        return matmul(kernel, self.weights) + matmul(states, self.slope) + self.intercept[None]


def jittered(states: np.ndarray, share: float) -> np.ndarray:
    """With noise whose RMS norm is this share of the states'."""
    noise = np.random.default_rng(1).normal(size=states.shape)
    return (states + share * np.sqrt(np.mean(states**2)) * noise).astype(states.dtype)


def learn_next_state(
    states: np.ndarray, following: np.ndarray, width: float, penalties: Sequence[float]
) -> Iterator[NextState]:
    """The map for each penalty, from (m, k) states and those that follow them.

    The states lie on an attractor, beside which a fit to them alone can be wildly unstable. So
    each is used again with a little noise. The normal equations need double precision, so they
    are solved on the host.
    """
    rows = np.random.default_rng(0).permutation(len(states))[:_PAIRS]
    x, y = states[rows].astype(float), following[rows].astype(float)
    centres, size = x[:_CENTRES], (x**2).sum(1).mean()
    x, y = np.vstack([x, jittered(x, _JITTER)]), np.vstack([y, y])
    linear = _LINEAR_SCALE / np.sqrt(size)
    kernel = np.exp(pairwise_squares(x, centres) / -(width * size))
    features = np.c_[kernel, linear * x, np.ones(len(x))]
    gram, moments = features.T @ features, features.T @ y
    for penalty in penalties:
        regularised = gram + penalty * len(x) * np.eye(len(gram))
        # Round-off can make the matrix indefinite at the smallest penalty, which LU survives.
        solution = scipy.linalg.lu_solve(scipy.linalg.lu_factor(regularised), moments)
        weights, slope, intercept = np.split(solution, [len(centres), -1])
        arrays = centres, np.array(width * size), weights, linear * slope, intercept[0]
        yield NextState(*(array.astype(states.dtype) for array in arrays))
