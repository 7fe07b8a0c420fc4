"""What a recovery learns from."""

import functools
from dataclasses import dataclass

import numpy as np

from jaxdeim.linalg.neighbors import nearest_others


@dataclass(frozen=True, eq=False)
class States:
    """(N, p) states; the first `spread` of them are in farthest-point order."""

    values: np.ndarray
    spread: int

    @functools.cached_property
    def neighbors(self) -> np.ndarray:
        """Among the evenly spread states, each one's nearest others."""
        return nearest_others(self.values[: self.spread, :64])[0]


@dataclass(frozen=True)
class Training:
    """States with their (N, d) exact readings, and the (d,) noise to expect on new ones."""

    states: States
    readings: np.ndarray
    noise: np.ndarray
