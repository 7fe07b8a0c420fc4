"""Units in which no field of the state is too small to be resolved."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.linalg.products import matmul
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
        variances[span], jumps[span] = _variances_and_jumps(block, within_a_run)
    spreads, steps = (np.sqrt(np.bincount(field_of_entry, x)) for x in (variances, jumps))
    # A field that is only round-off jumps from one snapshot to the next by more than it varies.
    weak = (spreads < _SMALLEST_SPREAD * spreads.max()) & (steps < spreads)
    scales = np.ones(count)
    scales[weak] = spreads[weak] / (_SMALLEST_SPREAD * spreads.max())
    return scales[field_of_entry].astype(runs.layout.real)


@jax.jit
def _variances_and_jumps(block: jax.Array, within_a_run: jax.Array) -> jax.Array:
    """(2, width) each column's variance, and the mean square of its steps within a run."""
    shares = jnp.full(len(block), 1 / len(block), block.dtype)
    offsets = block - block[:1]
    variances = matmul(shares, (offsets - matmul(shares, offsets)[None]) ** 2)
    step_shares = (within_a_run / within_a_run.sum()).astype(block.dtype)
    return jnp.stack([variances, matmul(step_shares, jnp.diff(block, axis=0) ** 2)])
