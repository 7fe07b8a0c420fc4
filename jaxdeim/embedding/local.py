"""The paper's locally linear reconstruction."""

from dataclasses import dataclass

import jax

from jaxdeim.linalg.neighbors import nearest
from jaxdeim.linalg.products import einsum


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Local:
    """x = centre + U (P^T U)^+ (readings - P^T centre), on the patch with the nearest readings."""

    readings: jax.Array  # (K, d)
    inverses: jax.Array  # (K, d, r)
    centres: jax.Array  # (K, p)
    bases: jax.Array  # (K, r, p)

    @property
    def work(self) -> int:
        """Elements of the largest temporary, for each reading."""
        return max(self.bases[0].size, len(self.bases))

    def predict(self, readings: jax.Array) -> jax.Array:
        k, along = place_on_patches(self.readings, self.inverses, readings)
        return self.centres[k] + einsum("br,brp->bp", along, self.bases[k])


def place_on_patches(
    known: jax.Array, inverses: jax.Array, readings: jax.Array, hidden: jax.Array | None = None
) -> tuple[jax.Array, jax.Array]:
    """(B,) the patches whose `known` readings are nearest, and (B, r) the coordinates on those."""
    k = nearest(known, readings, 1, hidden=hidden)[0][:, 0]
    return k, einsum("bd,bdr->br", readings - known[k], inverses[k])
