"""How a set of sensors sees the atlas: the checks in the report, and the paper's recovery."""

from typing import NamedTuple

import jax
import numpy as np

from jaxdeim.core.blocks import padded
from jaxdeim.fitting.atlas import Atlas
from jaxdeim.linalg.neighbors import pairwise_squares
from jaxdeim.recovery.local import Local
from jaxdeim.selection.embedding import Branches, changes_orientation, find_branches


class Geometry(NamedTuple):
    """The first fields of a `Report`, with distances in the units of the features."""

    immersed: bool
    embedded: bool
    amplification: np.ndarray
    closest_pair: tuple[int, int]
    closest_distances: tuple[float, float]


def noise_weights(noise: np.ndarray) -> np.ndarray:
    """What scales each reading so that all have the same noise; a typical one gets 1."""
    if not noise.any():
        return np.ones_like(noise)
    typical = np.median(noise[noise > 0])
    return typical / np.maximum(noise, 1e-3 * typical)


def sample_patches(atlas: Atlas, modes: np.ndarray) -> np.ndarray:
    """(M, r, d) tangents at some features, from the (p, d) columns of the modes there."""
    return atlas.bases @ padded(modes, atlas.bases.shape[2])


def branches(atlas: Atlas, readings: np.ndarray, noise: np.ndarray) -> Branches:
    """Where (M, d) readings with this (d,) noise confuse the states that have a patch."""
    scales, states = noise_weights(noise), atlas.states[atlas.valid]
    variance = float((noise * scales).max() ** 2)
    scaled = (readings[atlas.valid] * scales).astype(readings.dtype)
    return find_branches(pairwise_squares(states, states), scaled, atlas.dim, variance)


def examine(
    atlas: Atlas,
    coordinates: np.ndarray,
    readings: np.ndarray,
    modes: np.ndarray,
    noise: np.ndarray,
) -> Geometry:
    """For (m, p) coordinates with (m, d) readings, and the (p, d) modes at the sensors."""
    sampled, found = sample_patches(atlas, modes), branches(atlas, readings[atlas.rows], noise)
    square = padded(sampled, len(sampled), atlas.dim, max(atlas.dim, sampled.shape[2]))
    smallest = np.linalg.svd(square.astype(float), compute_uv=False)[:, -1]
    regular = smallest > 2 * atlas.dim**1.5 * np.finfo(sampled.dtype).eps
    amplification = np.divide(1, smallest, out=np.full_like(smallest, np.inf), where=regular)
    immersed, confused = bool(regular[atlas.valid].all()), bool(found.confused.any())
    # A fold lays two sheets on top of each other. Without those, a flip is an error in a tangent.
    if confused and sampled.shape[2] == atlas.dim:
        valid = atlas.valid
        immersed &= not changes_orientation(atlas.bases[valid], sampled[valid], found.near)
    state, slot = np.unravel_index(found.separation.argmin(), found.others.shape)
    i, j = sorted(atlas.rows[atlas.valid][[state, found.others[state, slot]]].tolist())
    of_readings, of_states = (float(np.linalg.norm(x[i] - x[j])) for x in (readings, coordinates))
    embedded = immersed and atlas.is_manifold and not confused
    return Geometry(
        immersed, embedded, amplification[atlas.placed], (i, j), (of_readings, of_states)
    )


def local_recovery(
    atlas: Atlas, coordinates: np.ndarray, readings: np.ndarray, modes: np.ndarray
) -> Local:
    """The paper's reconstruction on the placed patches. The arguments are those of `examine`."""
    rows = atlas.rows[atlas.placed]
    inverses = np.linalg.pinv(sample_patches(atlas, modes)[atlas.placed], 1e-7)
    bases = padded(atlas.bases[atlas.placed], len(rows), atlas.dim, coordinates.shape[1])
    return Local(*jax.device_put((readings[rows], inverses, coordinates[rows], bases)))
