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
        k = nearest(self.readings, readings, 1)[0][:, 0]
        along = einsum("bd,bdr->br", readings - self.readings[k], self.inverses[k])
        return self.centres[k] + einsum("br,brp->bp", along, self.bases[k])
