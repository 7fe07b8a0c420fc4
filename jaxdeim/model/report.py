"""What a fit found out about its own sensors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True, eq=False)
class Report:
    """The checks on a model. Distances and errors are in weighted units, if `fit` had weights.

    Attributes:
        immersed: the sensors see every tangent direction on every patch, and no fold lies between.
        embedded: they also give far-apart states different readings, by more than the noise.
        amplification: (K,) how much each patch magnifies an error in the readings.
        closest_pair: the two snapshots whose readings are closest for their distance.
        closest_distances: between that pair's readings, and between its states.
        heldout_error: on snapshots that neither selection nor recovery saw, the Frobenius error
            over their distance from the mean. Their readings carry the stated noise.
        linear_error: the same for linear Q-DEIM with as many readings.
        n_heldout: the number of those snapshots. With none, both errors are NaN.
        notes: what `fit` estimated or assumed.
    """

    immersed: bool
    embedded: bool
    amplification: np.ndarray
    closest_pair: tuple[int, int]
    closest_distances: tuple[float, float]
    heldout_error: float
    linear_error: float
    n_heldout: int
    notes: tuple[str, ...]

    def __str__(self) -> str:
        gains = np.sort(self.amplification)
        median, worst = gains[len(gains) // 2], gains[-1]
        (i, j), (seen, apart) = self.closest_pair, self.closest_distances
        folded = "NO: the sensors miss a direction, or fold the manifold"
        confused = "NO: different states can give the same readings; add sensors"
        error = f"{self.heldout_error:.3g} on {self.n_heldout} snapshots"
        error += f" (linear Q-DEIM: {self.linear_error:.3g})"
        lines = {
            "immersed": "yes" if self.immersed else folded,
            "embedded": "yes" if self.embedded else confused,
            "amplification": f"median {median:.3g}, worst {worst:.3g}, over {len(gains)} patches",
            "least separated": f"snapshots {i} and {j}: {apart:.3g} apart, read {seen:.3g} apart",
            "held-out error": error if self.n_heldout else "not measured: nothing was held out",
        }
        rows = [*lines.items(), *(("note", note) for note in self.notes)]
        return "\n".join(f"{name + ':':<17}{text}" for name, text in rows)

    __repr__ = __str__


class ErrorCurve(NamedTuple):
    """Held-out errors, as in `Report`, for several numbers of sensors."""

    counts: np.ndarray
    errors: np.ndarray
    linear_errors: np.ndarray
