"""The user's solver and runs, in the units and the form in which a ROM is built from them."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxdeim.core import checks
from jaxdeim.core.types import VectorField
from jaxdeim.rom.atlas.fields import balancing_units, field_weights, seams_of, variation_of
from jaxdeim.rom.atlas.holdout import Split
from jaxdeim.rom.atlas.mass import Mass, as_function, mass_units, on_scaled_vectors
from jaxdeim.rom.atlas.runs import Runs
from jaxdeim.rom.states import on_vectors


class Problem(NamedTuple):
    """The held-out runs have no part in any of its numbers."""

    runs: Runs  # with their `scale`
    split: Split
    spreads: np.ndarray  # (G,) the variation of each field, in the user's units
    row_scale: np.ndarray  # (n,) the unit of each equation
    mass: Mass | None  # in those units


def checked_options(tolerance: float, seed: int) -> int:
    """The seed."""
    if not 0 < checks.as_scalar(tolerance, "tolerance", np.float32) < 1:
        raise ValueError(f"tolerance must lie between 0 and 1, but is {tolerance}.")
    return checks.as_count(seed, "seed", 0)


def in_own_units(
    f: VectorField, runs: Runs, split: Split, neighbours: np.ndarray, mass: PyTree = None
) -> Problem:
    """`neighbours` has a row near each row of the kept runs."""
    # A fault in f should show before the long steps.
    rate, args = on_vectors(f, runs.layout, runs.scale), runs.args_of(split.kept[0])
    t, state = (jax.ShapeDtypeStruct(x, runs.layout.real) for x in ((), (runs.layout.n,)))
    jax.eval_shape(lambda t, state: rate(t, state, args), t, state)
    layout = dataclasses.replace(runs.layout, seams=seams_of(f, runs.layout, args))
    runs = dataclasses.replace(runs, layout=layout)

    kept, couples_fields = runs.only(split.kept), False
    variation = variation_of(kept, neighbours)
    if mass is None:
        is_steady = len(runs.times[0]) == 1  # Its equations then have units of their own.
        units = np.ones(layout.n) if is_steady else balancing_units(f, kept, variation)
        row_units = units
    else:
        mass = as_function(mass, layout)
        units, couples_fields = mass_units(
            on_scaled_vectors(mass, layout, runs.scale, runs.scale), layout
        )
        row_units = 1 / units
    weights, unit = field_weights(variation, layout.field_of_entry(), units)
    # Weighting the fields would make such a mass matrix unsymmetric.
    weights = unit * (np.ones_like(weights) if couples_fields else weights)
    scale, row_scale = ((weights * x).astype(layout.real) for x in (units, row_units))
    mass = None if mass is None else on_scaled_vectors(mass, layout, scale, row_scale)
    return Problem(
        dataclasses.replace(runs, scale=scale), split, variation.spreads, row_scale, mass
    )
