"""Tangent spaces of a manifold, from snapshots, a parameter grid or a decoder."""

from jaxdeim.tangents.building_blocks import Eigenfunctions, eigenfunctions, neighbors
from jaxdeim.tangents.choosing import choose
from jaxdeim.tangents.estimator import ChosenEstimator
from jaxdeim.tangents.features import of_features
from jaxdeim.tangents.laplacian import eigenmaps
from jaxdeim.tangents.local import local_fit
from jaxdeim.tangents.parametric import from_decoder, from_grid
from jaxdeim.tangents.patches import Patches
from jaxdeim.tangents.placement import place
from jaxdeim.tangents.tuning import Tuned, tune

__all__ = [
    "ChosenEstimator",
    "Eigenfunctions",
    "Patches",
    "Tuned",
    "choose",
    "eigenfunctions",
    "eigenmaps",
    "from_decoder",
    "from_grid",
    "local_fit",
    "neighbors",
    "of_features",
    "place",
    "tune",
]
