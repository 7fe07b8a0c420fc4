"""A random sketch of the snapshots, on which the patches are planned whatever n is."""

from typing import NamedTuple

import numpy as np

from jaxdeim.core.status import Status
from jaxdeim.factor import compression
from jaxdeim.linalg.products import ulp
from jaxdeim.rom.atlas.runs import Runs

_WIDTH = 256


class Sketch(NamedTuple):
    """Random combinations of each snapshot's entries, which nearly keep all distances.

    The entries fall into G groups, which are sketched apart. A basis vector lies in one group.
    """

    rows: np.ndarray  # (m, G * width)
    group_of_entry: np.ndarray  # (n,)

    @property
    def group_of_column(self) -> np.ndarray:
        return np.arange(self.rows.shape[1]) // _WIDTH

    def centred_groups(self, members: np.ndarray) -> np.ndarray:
        """(G, members, width) some rows, less their mean."""
        centred = self.rows[members] - self.rows[members].mean(0)
        return centred.reshape(len(members), -1, _WIDTH).swapaxes(0, 1)


def sketch_runs(runs: Runs, fields_apart: bool) -> Sketch:
    """With one group, or one for each field. Each takes a pass over the snapshots."""
    group_of_entry = runs.layout.field_of_entry() * fields_apart

    def of_group(inside: np.ndarray) -> np.ndarray:
        blocks = (
            (span, block if inside[span].all() else block * inside[None, span].astype(block.dtype))
            for span, block in runs.blocks("sketching")
            if inside[span].any()
        )
        return np.asarray(compression.sketch(lambda: blocks, _WIDTH), float)

    rows = np.hstack([of_group(group_of_entry == group) for group in np.unique(group_of_entry)])
    faulty = np.flatnonzero(~np.isfinite(rows).all(1))
    if faulty.size:
        run = runs.run_of_row[faulty[0]]
        snapshot = faulty[0] - np.searchsorted(runs.run_of_row, run)
        if len(runs.times[run]) == 1:
            raise ValueError(f"Solution {run} holds NaN or infinity. Drop it, and its args.")
        raise ValueError(
            f"Snapshot {snapshot} of run {run} holds NaN or infinity. Shorten that run, or drop it."
        )
    if np.ptp(rows, axis=0).max() <= ulp(runs.scale) * abs(rows).max():
        raise ValueError(Status.NO_VARIATION.message)
    return Sketch(rows, group_of_entry)
