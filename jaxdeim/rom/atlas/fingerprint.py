"""Some values of f, by which a saved ROM knows the function that it was built for."""

from dataclasses import dataclass

import equinox
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdeim.linalg.products import ulp
from jaxdeim.linalg.sampling import evenly
from jaxdeim.rom.atlas.patches import AffinePatches
from jaxdeim.rom.atlas.runs import Runs, select_args
from jaxdeim.rom.states import Rate

_SAMPLES = 4


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """f in full at the centres of a few patches, with the times and args of a few runs."""

    patches: np.ndarray  # (samples,)
    times: np.ndarray  # (samples,)
    args: PyTree  # its arrays have a leading axis of samples
    values: np.ndarray  # (samples, n)

    @staticmethod
    def of(rate: Rate, patches: AffinePatches, runs: Runs) -> "Fingerprint":
        """For a ROM that has just been built."""
        rows, k = (
            evenly(np.arange(count), _SAMPLES)
            for count in (len(runs.run_of_row), len(patches.centres))
        )
        times, args = np.concatenate(runs.times)[rows], runs.args_of(runs.run_of_row[rows])
        return Fingerprint(k, times, args, _values(rate, patches, k, times, args))

    def check_function(self, rate: Rate, patches: AffinePatches, discrete: bool) -> None:
        """Raise unless this f gives the stored values, up to the round-off of another machine."""
        values = _values(rate, patches, self.patches, self.times, self.args)
        size, difference = (
            np.linalg.norm(np.nan_to_num(x)) for x in (self.values, values - self.values)
        )
        allowed = np.sqrt(ulp(values)) * size
        if discrete:  # The values are differences of two states, and carry their round-off.
            allowed += 16 * ulp(values) * np.linalg.norm(patches.centres[self.patches])
        if difference > allowed or (np.isnan(values) != np.isnan(self.values)).any():
            raise ValueError(
                "f is not the function that this ROM was built for: its values differ from the "
                f"stored ones by {difference / size:.2g} of their size. Pass the same f, with the "
                "same grid and constants, or build the ROM again."
            )

    def check_args(self, args: PyTree) -> None:
        """Raise unless these args have the shapes of one run's."""
        given, wanted = map(_shapes, (args, select_args(self.args, 0)))
        if sum(map(np.prod, given)) != sum(map(np.prod, wanted)):
            raise ValueError(
                f"args must be like those of one run, whose leaves have the shapes {wanted}, not "
                f"{given}. For several runs, use jax.vmap."
            )


def _shapes(args: PyTree) -> list[tuple[int, ...]]:
    return [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(args)]


def _values(
    rate: Rate, patches: AffinePatches, k: np.ndarray, times: np.ndarray, args: PyTree
) -> np.ndarray:
    compiled, t = equinox.filter_jit(rate), jnp.asarray(times, patches.centres.dtype)
    each = (compiled(t[i], patches.centres[k[i]], select_args(args, i)) for i in range(len(k)))
    return np.stack(list(each))
