"""Reduced-order models on a manifold, which evaluate the equations only at the sensors."""

from jaxdeim.rom.atlas.building import from_runs
from jaxdeim.rom.atlas.calibration import Calibration
from jaxdeim.rom.atlas.model import PatchModel
from jaxdeim.rom.atlas.queries import Output
from jaxdeim.rom.atlas.report import Accuracy, PatchReport
from jaxdeim.rom.latent.reduced import ReducedModel, ReducedReport
from jaxdeim.rom.latent.reduction import reduce
from jaxdeim.rom.projection.models import Galerkin, Lspg, Trajectory, galerkin, lspg
from jaxdeim.rom.projection.stencils import stencil
from jaxdeim.rom.slicing.restriction import restrict
from jaxdeim.rom.steady.building import from_solutions
from jaxdeim.rom.steady.model import SteadyModel, SteadyReport

__all__ = [
    "Accuracy",
    "Calibration",
    "Galerkin",
    "Lspg",
    "Output",
    "PatchModel",
    "PatchReport",
    "ReducedModel",
    "ReducedReport",
    "SteadyModel",
    "SteadyReport",
    "Trajectory",
    "from_runs",
    "from_solutions",
    "galerkin",
    "lspg",
    "reduce",
    "restrict",
    "stencil",
]
