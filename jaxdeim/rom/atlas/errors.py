"""The errors of a ROM, and of plain interpolation, on whole runs and field by field."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.linalg.products import einsum, matmul
from jaxdeim.rom.atlas.holdout import Split
from jaxdeim.rom.atlas.patches import AffineMaps, AffinePatches
from jaxdeim.rom.atlas.runs import Runs


class Errors(NamedTuple):
    """Of R runs. They are infinite where the ROM has failed."""

    of_fields: np.ndarray  # (R, G) the RMS miss over each field's variation
    over_size: np.ndarray  # (R,) the Frobenius norm of the miss over that of the run

    @property
    def of_runs(self) -> np.ndarray:
        """(R,) that of the worst field."""
        return self.of_fields.max(1)

    @property
    def worst(self) -> float:
        return float(self.of_fields.max())


def rom_errors(
    patches: AffinePatches, k: np.ndarray, z: np.ndarray, runs: Runs, spreads: np.ndarray
) -> Errors:
    """Of the states (k, z), which stand for each row of the runs."""
    return _errors(
        runs,
        runs,
        spreads,
        lambda span, block: (_decoded(patches.maps, k, z, span.start, block), block),
    )


def interpolation_errors(runs: Runs, split: Split, spreads: np.ndarray) -> Errors | None:
    """Of each held-out snapshot from the kept ones at its time, unless the runs' times differ."""
    first = runs.times[0]
    if not all(
        x.shape == first.shape and np.allclose(x - x[0], first - first[0], 1e-4, 0)
        for x in runs.times
    ):
        return None
    weights = split.interpolation_weights().astype(runs.layout.real)
    both, tested = runs.only(split.held_out + split.kept), runs.only(split.held_out)
    return _errors(both, tested, spreads, lambda _, block: _interpolated(weights, block))


def _errors(
    read: Runs,
    tested: Runs,
    spreads: np.ndarray,
    compare: Callable[[slice, jax.Array], tuple[jax.Array, jax.Array]],
) -> Errors:
    """`compare` maps each block of `read` to the found and the true values of the `tested` rows."""
    fields, run_of_row = read.layout.field_of_entry(), tested.run_of_row
    # The squares are in the user's units, which only the host's precision is sure to hold.
    units = np.array([read.scale[fields == i].max() for i in range(len(spreads))], float)
    squares = np.zeros((2, len(run_of_row), len(spreads)))
    for span, block in read.blocks("measuring errors"):
        shares = np.eye(len(spreads))[fields[span]] * (read.scale[span, None] / units) ** 2
        squares += np.asarray(_squares(*compare(span, block), shares.astype(block.dtype)))
    firsts = np.flatnonzero(np.diff(run_of_row, prepend=-1))
    misses, sizes = (
        np.add.reduceat(squares * units**2, firsts, 1) / np.bincount(run_of_row)[:, None]
    )
    # A run that stays at zero has no size of its own to compare with.
    sizes = np.where(sizes.any(1), sizes.sum(1), sizes.sum(1).mean() or 1)
    errors = np.sqrt(misses) / spreads, np.sqrt(misses.sum(1) / sizes)
    return Errors(*(np.where(np.isnan(x), np.inf, x) for x in errors))


@jax.jit
def _decoded(
    maps: AffineMaps, k: jax.Array, z: jax.Array, first: jax.Array, like: jax.Array
) -> jax.Array:
    columns = maps.columns(first + jnp.arange(like.shape[1]))
    return columns._replace(scale=jnp.ones_like(columns.scale))(k, z)


@jax.jit
def _interpolated(weights: jax.Array, block: jax.Array) -> tuple[jax.Array, jax.Array]:
    truth, known = jnp.split(block.reshape(sum(weights.shape), -1, block.shape[1]), [len(weights)])
    found = known[:1] + einsum("hr,rtn->htn", weights, known - known[:1])
    return found.reshape(-1, block.shape[1]), truth.reshape(-1, block.shape[1])


@jax.jit
def _squares(found: jax.Array, truth: jax.Array, shares: jax.Array) -> jax.Array:
    return jnp.stack([matmul(x**2, shares) for x in (found - truth, truth)])
