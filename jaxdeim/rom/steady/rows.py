"""The units of a steady problem's equations, which the user may have scaled in any way.

Galerkin's method adds the equations up, so their sizes matter. Fixed values are the hard case:
the row `u - g(args)` would be lost beside forces in newtons. So each such row is given the size
of the others, which on smooth states is a stiff penalty.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core.types import VectorField
from jaxdeim.linalg.products import ulp
from jaxdeim.rom.atlas.mass import random_images
from jaxdeim.rom.atlas.runs import Runs
from jaxdeim.rom.states import on_vectors

_SAME_UNITS = (
    16  # Fields whose equations differ by less than about this factor keep their symmetry.
)


def row_units(f: VectorField, runs: Runs, run: int) -> np.ndarray:
    """(n,) divisors that give the Jacobian at one solution rows of about one size and sign."""
    layout, rate = runs.layout, on_vectors(f, runs.layout, runs.scale)
    state, args = layout.flatten(runs.state(run, 0)) / runs.scale, runs.args_of(run)

    def jacobian_times(direction: jax.Array) -> jax.Array:
        return jax.jvp(lambda x: rate(jnp.zeros(()), x, args), (state,), (direction,))[1]

    signs, images = random_images(jacobian_times, layout)
    images = np.nan_to_num(images, posinf=0, neginf=0)
    diagonal, norms = (signs * images).mean(0), np.sqrt((images**2).mean(0))
    if not norms.any():
        raise ValueError(
            "residual does not depend on u, or is not finite at the solutions. Check it."
        )
    is_fixed = (np.ptp(signs * images, axis=0) <= np.sqrt(ulp(signs)) * norms) & (norms > 0)

    units, fields, is_free = np.ones(layout.n), layout.field_of_entry(), ~is_fixed & (norms > 0)
    usual = np.median(norms[is_free]) if is_free.any() else 1
    for field in np.unique(fields[is_free]):
        rows = is_free & (fields == field)
        power = np.round(np.log(np.median(norms[rows]) / usual) / np.log(_SAME_UNITS))
        units[fields == field] = np.copysign(usual * _SAME_UNITS**power, diagonal[rows].sum())
    units[is_fixed] = diagonal[is_fixed]
    return (units * runs.scale).astype(layout.real)
