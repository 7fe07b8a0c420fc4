"""Tangent spaces of a manifold, from snapshots, a parameter grid or a decoder."""

from jaxdeim.tangents.laplacian import eigenmaps
from jaxdeim.tangents.local import local_fit
from jaxdeim.tangents.parametric import from_decoder, from_grid
from jaxdeim.tangents.patches import Patches
from jaxdeim.tangents.placement import place
from jaxdeim.tangents.tuning import Tuned, tune

__all__ = [
    "Patches",
    "Tuned",
    "eigenmaps",
    "from_decoder",
    "from_grid",
    "local_fit",
    "place",
    "tune",
]
