"""Reduced-order models on a manifold, which evaluate the equations only at the sensors."""

from jaxdeim.rom.projection import Galerkin, Lspg, Trajectory, galerkin, lspg
from jaxdeim.rom.reduced import ReducedModel, ReducedReport
from jaxdeim.rom.reduction import reduce
from jaxdeim.rom.restriction import restrict
from jaxdeim.rom.stencils import stencil

__all__ = [
    "Galerkin",
    "Lspg",
    "ReducedModel",
    "ReducedReport",
    "Trajectory",
    "galerkin",
    "lspg",
    "reduce",
    "restrict",
    "stencil",
]
