"""How a set of sensors sees the patches: the checks in the report, and the paper's recovery."""

from typing import NamedTuple

import jax
import numpy as np

from jaxdeim.core.blocks import padded
from jaxdeim.embedding.overlap import Branches, changes_orientation, find_branches, transverse_pairs
from jaxdeim.linalg.distances import pairwise_squares
from jaxdeim.sensing.fitting.linearise import Linearisation
from jaxdeim.sensing.recovery.local import Local


class Geometry(NamedTuple):
    """The first fields of a `Report`, with distances in the units of the features."""

    immersed: bool
    embedded: bool
    amplification: np.ndarray
    closest_pair: tuple[int, int]
    closest_distances: tuple[float, float]


def noise_weights(noise: np.ndarray) -> np.ndarray:
    """The factors that give all readings the same noise. That of a typical reading is 1."""
    if not noise.any():
        return np.ones_like(noise)
    typical = np.median(noise[noise > 0])
    return typical / np.maximum(noise, 1e-3 * typical)


def sample_patches(linearised: Linearisation, modes: np.ndarray) -> np.ndarray:
    """(M, r, d) the paper's P^T U_k, transposed, from the (p, d) modes at the sensors."""
    return linearised.bases @ padded(modes, linearised.bases.shape[2])


def branches(linearised: Linearisation, readings: np.ndarray, noise: np.ndarray) -> Branches:
    """Where (M, d) readings with this (d,) noise confuse the states that have a patch."""
    weights, states = noise_weights(noise), linearised.states[linearised.valid]
    variance = float((noise * weights).max() ** 2)
    weighted = (readings[linearised.valid] * weights).astype(readings.dtype)
    squares = pairwise_squares(states, states)
    transverse = transverse_pairs(states, linearised.bases[linearised.valid], squares)
    return find_branches(squares, weighted, linearised.dim, variance, transverse=transverse)


def examine(
    linearised: Linearisation,
    coordinates: np.ndarray,
    readings: np.ndarray,
    modes: np.ndarray,
    noise: np.ndarray,
) -> Geometry:
    """For (m, p) coordinates with (m, d) readings, and the (p, d) modes at the sensors."""
    # A patch amplifies noise by one over the smallest of its r singular values at the sensors.
    sampled, r, valid = sample_patches(linearised, modes), linearised.dim, linearised.valid
    with_r_columns = padded(sampled, len(sampled), r, max(r, sampled.shape[2]))
    smallest = np.linalg.svd(with_r_columns.astype(float), compute_uv=False)[:, -1]
    is_regular = smallest > 2 * r**1.5 * np.finfo(sampled.dtype).eps
    amplification = np.divide(1, smallest, out=np.full_like(smallest, np.inf), where=is_regular)

    found = branches(linearised, readings[linearised.rows], noise)
    immersed, confused = bool(is_regular[valid].all()), bool(found.confused.any())
    # With r sensors, a fold between two patches flips their orientation. It also lays two branches
    # on top of each other; without those, a flip is only an error in a tangent.
    if confused and sampled.shape[2] == r:
        immersed &= not changes_orientation(linearised.bases[valid], sampled[valid], found.near)

    state, candidate = np.unravel_index(found.separation.argmin(), found.others.shape)
    i, j = sorted(linearised.rows[valid][[state, found.others[state, candidate]]].tolist())
    of_readings, of_states = (float(np.linalg.norm(x[i] - x[j])) for x in (readings, coordinates))
    return Geometry(
        immersed=immersed,
        embedded=immersed and linearised.is_manifold and not confused,
        amplification=amplification[linearised.placed],
        closest_pair=(i, j),
        closest_distances=(of_readings, of_states),
    )


def local_recovery(
    linearised: Linearisation, coordinates: np.ndarray, readings: np.ndarray, modes: np.ndarray
) -> Local:
    """The paper's reconstruction on the placed patches. The arguments are those of `examine`."""
    rows = linearised.rows[linearised.placed]
    inverses = np.linalg.pinv(sample_patches(linearised, modes)[linearised.placed], 1e-7)
    bases = padded(
        linearised.bases[linearised.placed], len(rows), linearised.dim, coordinates.shape[1]
    )
    return Local(*jax.device_put((readings[rows], inverses, coordinates[rows], bases)))
