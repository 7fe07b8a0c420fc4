"""What `nldeim` returns."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Integer, Real

from jaxdeim.core import checks
from jaxdeim.core.batches import in_fixed_batches
from jaxdeim.core.placement import any_placement
from jaxdeim.core.status import enforce
from jaxdeim.core.types import Array
from jaxdeim.embedding.reconstruction import at_sensors, locally_linear
from jaxdeim.factor.simpqr import Factorization
from jaxdeim.tangents import Patches


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Embedding:
    """The result of `nldeim`.

    Attributes:
        immersion: (n,) the coordinates of the first SimPQR, which see every patch.
        selected: (n,) those, and the coordinates that tell the branches apart.
        patches: at the evenly spread snapshots, the most widely spread first.
        factorization: the first SimPQR, of those patches.
        status: a `Status`. After an error no coordinate is selected.
    """

    immersion: Bool[jax.Array, " n"]
    selected: Bool[jax.Array, " n"]
    patches: Patches
    factorization: Factorization
    status: Integer[jax.Array, ""]

    @property
    def sensors(self) -> np.ndarray:
        """(d,) the selected coordinates, in rising order."""
        if isinstance(self.selected, jax.core.Tracer) or self.selected.ndim != 1:
            raise ValueError(
                "The number of sensors depends on the data, so `.sensors` and `.reconstruct` need "
                "one concrete result. Under jit or vmap, use `.selected`."
            )
        sensors = np.flatnonzero(np.asarray(self.selected))
        if not len(sensors):
            enforce(self.status)
        return sensors

    @any_placement()
    def reconstruct(self, readings: Real[Array, "*batch d"]) -> Float[jax.Array, "*batch n"]:
        """States from their readings, by the locally linear formula of the paper's section 3.

        That is x_k + U_k (P^T U_k)^+ (readings - P^T x_k), on the patch that seems the closest.
        It does not estimate its error. For that, and for noisy readings, pass `sensors` to `fit`.

        Args:
            readings: (..., d) the states at `sensors`. Under `jit`, NaN gives NaN.

        Returns:
            (..., n) states.

        Raises:
            ValueError: if the readings have the wrong shape or a value that is not finite.

        Examples:
            >>> found = jd.nldeim(snapshots, 1)
            >>> new = np.exp(-(((x - 0.4321) / 0.2) ** 2))
            >>> np.allclose(found.reconstruct(new[found.sensors]), new, atol=1e-3)
            True
        """
        sensors, readings = self.sensors, checks.as_host_floats(readings, "readings")
        if readings.shape[-1:] != sensors.shape or jnp.iscomplexobj(readings):
            raise ValueError(
                f"readings must be real, with the {len(sensors)} sensors on the last axis, but has "
                f"shape {readings.shape} and type {readings.dtype}. Pass states[..., sensors]."
            )
        if isinstance(readings, np.ndarray) and not np.isfinite(readings).all():
            raise ValueError("readings holds NaN or infinity. Leave those out, or use `fit`.")
        states = functools.partial(locally_linear, self.patches, at_sensors(self.patches, sensors))
        rows, n = readings.reshape(-1, len(sensors)), len(self.selected)
        return in_fixed_batches(states, rows, readings.shape[:-1], self.patches, n)
