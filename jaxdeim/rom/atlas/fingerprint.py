"""Some values of f, by which a saved ROM knows the function that it was built for."""

import math
from dataclasses import dataclass

import equinox
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdeim.core.types import Array
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import matmul, rms, ulp
from jaxdeim.linalg.sampling import evenly
from jaxdeim.linalg.sketch import random_rows
from jaxdeim.rom.atlas.equations import PROBES
from jaxdeim.rom.atlas.patches import AffinePatches
from jaxdeim.rom.atlas.runs import Runs, select_args
from jaxdeim.rom.states import Rate

_SAMPLE_RANGE = 8, 1024


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """f in full at the centres of the patches, at every time of the runs, which take turns."""

    patches: np.ndarray  # (samples,)
    times: np.ndarray  # (samples,)
    runs: np.ndarray  # (samples,)
    args: PyTree  # its arrays have a leading axis of runs
    probes: np.ndarray  # (samples, PROBES) random combinations of the values
    row_scale: np.ndarray  # (n,) the unit of each equation

    @staticmethod
    def of(rate: Rate, patches: AffinePatches, runs: Runs, row_scale: np.ndarray) -> "Fingerprint":
        """For a ROM that has just been built."""
        count = np.clip(2 * max(map(len, runs.times)), *_SAMPLE_RANGE)
        numbers = np.arange(count) % len(runs)
        times = np.stack([evenly(x, count) for x in runs.times])[numbers, np.arange(count)]
        k = evenly(np.arange(len(patches.centres)), count)
        probes = _probes(rate, patches, k, times, numbers, runs.args)
        return Fingerprint(k, times, numbers, runs.args, probes, row_scale)

    def check_function(self, rate: Rate, patches: AffinePatches, discrete: bool) -> None:
        """Raise unless this f gives the stored values, up to the round-off of another machine."""
        probes = _probes(rate, patches, self.patches, self.times, self.runs, self.args)
        size = rms(self.probes) * PROBES**0.5
        difference = np.linalg.norm(probes.astype(float) - self.probes, axis=1).max()
        allowed = np.sqrt(ulp(probes)) * size
        if discrete:  # The values are differences of two states, and carry their round-off.
            allowed += 16 * ulp(probes) * np.linalg.norm(patches.centres, axis=1).max()
        if not difference <= allowed:
            raise ValueError(
                "f is not the function that this ROM was built for: its values differ from the "
                f"stored ones by {difference / (size or 1):.2g} of their size. Pass the same f, "
                "with the same grid and constants, or build the ROM again."
            )

    def check_args(self, args: PyTree) -> None:
        """Raise unless these args have the shapes of one run's."""
        given = [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(args)]
        wanted = [getattr(leaf, "shape", ())[1:] for leaf in jax.tree.leaves(self.args)]
        if sum(map(math.prod, given)) != sum(map(math.prod, wanted)):
            raise ValueError(
                f"args must be like those of one run, whose leaves have the shapes {wanted}, not "
                f"{given}. For several runs, use jax.vmap."
            )


def combined(values: Array) -> jax.Array:
    """(..., n) -> (..., PROBES), with about the same norm. What is not finite counts as zero."""
    combinations = random_rows(0, values.shape[-1], PROBES, values.dtype) / PROBES**0.5
    return matmul(jnp.where(jnp.isfinite(values), values, 0), combinations)


def _probes(
    rate: Rate, patches: AffinePatches, k: Array, times: Array, runs: Array, args: PyTree
) -> np.ndarray:
    return np.asarray(
        _compiled_probes(
            rate, patches.centres, (k, times.astype(patches.centres.dtype), runs), args
        )
    )


@equinox.filter_jit
def _compiled_probes(rate: Rate, centres: jax.Array, samples: PyTree, args: PyTree) -> jax.Array:
    def one_sample(sample: tuple[jax.Array, ...]) -> jax.Array:
        k, t, run = sample
        return combined(rate(t, take(centres, k), select_args(args, run)))

    return jax.lax.map(one_sample, samples)
