"""Which run to hold out, and the errors of a ROM on whole runs."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist

from jaxdeim.core.progress import progress
from jaxdeim.linalg.products import ulp
from jaxdeim.linalg.sampling import evenly
from jaxdeim.rom.atlas.patches import AffinePatches, Atlas
from jaxdeim.rom.atlas.runs import Runs
from jaxdeim.rom.atlas.solving import solve_path


def split_runs(sketch: np.ndarray, runs: Runs) -> tuple[int | None, list[int]]:
    """The run to hold out, if one can be, and the runs that are no copy of it.

    The most central run would flatter the model, and one at the edge would test extrapolation. So
    the run is a third of the way from the one to the other.
    """
    rows = [evenly(np.flatnonzero(runs.run_of_row == run), 8) for run in range(len(runs))]
    summaries = sketch[rows].reshape(len(runs), -1)
    distances = cdist(summaries, summaries)
    held_out = int(np.argsort((distances**2).sum(1), kind="stable")[(len(runs) - 1) // 3])
    differs = distances[held_out] > 100 * ulp(runs.scale) * np.linalg.norm(summaries[held_out])
    return (held_out, np.flatnonzero(differs).tolist()) if differs.any() else (None, [held_out])


def solve_runs(atlas: Atlas, runs: Runs) -> tuple[np.ndarray, np.ndarray]:
    """(R,) the ROM's error on each run, which is infinite if it fails, and its largest drift."""
    longest, paths = max(map(len, runs.times)), []
    for run, times in enumerate(progress(runs.times, "solving the runs")):
        padded = np.pad(times, (0, longest - len(times)), "edge")  # so that one program serves all
        path = solve_path(atlas, runs.first_state(run), padded, runs.args_of(run))
        k, z, _, drift, _ = jax.device_get(path)
        paths.append((k[: len(times)], z[: len(times)], drift[None]))
    k, z, drifts = map(np.concatenate, zip(*paths, strict=True))
    squares = np.zeros((2, len(k)))
    for span, block in runs.blocks("measuring errors"):
        squares += _squared_norms(atlas.patches, k, z, span.start, block)
    squared_errors, sizes = (np.bincount(runs.run_of_row, x) for x in squares)
    # A run that stays at zero has no size of its own to compare with.
    errors = np.sqrt(squared_errors / np.where(sizes > 0, sizes, sizes.mean() or 1))
    return np.where(np.isnan(errors), np.inf, errors), drifts


@jax.jit
def _squared_norms(
    patches: AffinePatches, k: jax.Array, z: jax.Array, first: jax.Array, block: jax.Array
) -> jax.Array:
    """(2, m) of the error and of the truth, in the columns from `first` on."""
    entries = first + jnp.arange(block.shape[1])
    truth = block * patches.scale[None, entries]
    return jnp.stack([(x**2).sum(1) for x in (patches.decode(k, z, entries) - truth, truth)])
