"""Reduced-order models on a manifold, which evaluate the equations only at the sensors."""

from jaxdeim.rom.projection import Galerkin, Lspg, Trajectory, galerkin, lspg
from jaxdeim.rom.stencils import stencil

__all__ = ["Galerkin", "Lspg", "Trajectory", "galerkin", "lspg", "stencil"]
