"""Units in which no field of the state is too small to be resolved."""

import numpy as np

from jaxdeim.core.streaming import BLOCK_BYTES
from jaxdeim.rom.atlas.runs import Runs

# A field that varies less than this share of the strongest is scaled up to it.
_SMALLEST_SPREAD = 0.1


def field_scales(runs: Runs) -> np.ndarray:
    """(n,) divisors that bring the spread of each field up to a tenth of the largest, at least.

    Otherwise the bases would follow a pressure in pascals and neglect the density that drives it.
    """
    field_of_entry = runs.layout.field_of_entry()
    count = field_of_entry.max() + 1
    if count == 1:
        return runs.scale
    variances, jumps = np.zeros((2, runs.layout.n))
    within_a_run = np.diff(runs.run_of_row) == 0
    for span, block in runs.blocks("scaling"):
        width = max(BLOCK_BYTES // (8 * len(block)), 1)
        for first in range(0, block.shape[1], width):
            part = np.asarray(block)[:, first : first + width]
            entries = slice(span.start + first, span.start + first + part.shape[1])
            variances[entries] = part.var(0)
            jumps[entries] = (np.diff(part, axis=0)[within_a_run] ** 2).mean(0)
    spreads, steps = (np.sqrt(np.bincount(field_of_entry, x)) for x in (variances, jumps))
    # A field that is only round-off jumps from one snapshot to the next by more than it varies.
    weak = (spreads < _SMALLEST_SPREAD * spreads.max()) & (steps < spreads)
    scales = np.ones(count)
    scales[weak] = spreads[weak] / (_SMALLEST_SPREAD * spreads.max())
    return scales[field_of_entry].astype(runs.layout.real)
