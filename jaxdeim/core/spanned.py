"""Patches in factored form."""

from dataclasses import dataclass

import jax
from jaxtyping import Num

from jaxdeim.core.types import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spanned:
    """The (K, r, n) patches `coefficients @ modes`, for when that product is too large to store.

    `simpqr`, and all that takes patches as it does, forms them a block at a time. Each pass over
    them then costs 2 K r p n operations. Gradients reach both arrays.

    Attributes:
        coefficients: (K, r, p) each patch's rows, as combinations of the modes.
        modes: (p, n), such as those of `pod`. They may be sharded over n.
    """

    coefficients: Num[Array, "K r p"]
    modes: Num[Array, "p n"]

    @property
    def shape(self) -> tuple[int, ...]:
        """(K, r, n)."""
        return *self.coefficients.shape[:-1], self.modes.shape[-1]
