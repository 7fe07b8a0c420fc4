"""Reduced-order models on a manifold, which evaluate the equations only at the sensors."""

from jaxdeim.rom.atlas.building import from_runs
from jaxdeim.rom.atlas.calibration import Calibration
from jaxdeim.rom.atlas.model import PatchModel
from jaxdeim.rom.atlas.report import PatchReport
from jaxdeim.rom.latent.reduced import ReducedModel, ReducedReport
from jaxdeim.rom.latent.reduction import reduce
from jaxdeim.rom.projection.models import Galerkin, Lspg, Trajectory, galerkin, lspg
from jaxdeim.rom.projection.stencils import stencil
from jaxdeim.rom.slicing.restriction import restrict

__all__ = [
    "Calibration",
    "Galerkin",
    "Lspg",
    "PatchModel",
    "PatchReport",
    "ReducedModel",
    "ReducedReport",
    "Trajectory",
    "from_runs",
    "galerkin",
    "lspg",
    "reduce",
    "restrict",
    "stencil",
]
