"""The linearise step: evenly spread training states, and the tangent patches on them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxdeim.core.batches import map_blocks_on_host
from jaxdeim.core.blocks import padded
from jaxdeim.core.checks import as_count
from jaxdeim.core.status import warn
from jaxdeim.core.threads import one_blas_thread
from jaxdeim.fitting import dimension
from jaxdeim.fitting.data import WEAKEST_MODE
from jaxdeim.linalg.neighbors import pairwise_squares, smallest_in_rows
from jaxdeim.linalg.sampling import evenly_spread
from jaxdeim.tangents import Patches, eigenmaps, place
from jaxdeim.tangents.local import default_neighbors, fit_neighborhoods, term_count

_STATES = 1024  # unless n_patches asks for more
_WIDTH = 64  # POD coordinates in which the geometry is measured
_BLOCK = 128  # patches are fitted so many at a time, so that one small program serves any number

Estimator = str | Callable[..., Patches]


class PatchOptions(NamedTuple):
    """The arguments of `fit` that concern the tangents."""

    dim: int | None
    estimator: Estimator
    n_patches: int | None
    tolerance: float | None
    varying: int  # how many features vary; a manifold has fewer dimensions


class Atlas(NamedTuple):
    """M training states in farthest-point order, with their patches."""

    train: np.ndarray  # the training snapshots, from which the states were picked
    rows: np.ndarray  # (M,) the snapshots
    states: np.ndarray  # (M, w) their leading POD coordinates
    bases: np.ndarray  # (M, r, w) orthonormal rows, or zero where there is no patch
    valid: np.ndarray  # (M,) where there is one
    placed: np.ndarray  # (M,) the patches that selection and the model use
    is_manifold: bool
    notes: tuple[str, ...]

    @property
    def dim(self) -> int:
        return self.bases.shape[1]


@one_blas_thread
def linearise(
    coordinates: np.ndarray, sketches: np.ndarray, train: np.ndarray, options: PatchOptions
) -> Atlas:
    """The atlas on the `train` rows of (m, p) POD coordinates, which `sketches` help to thin."""
    most, p, dim = max(_STATES, options.n_patches or 0), coordinates.shape[1], options.dim
    if dim is not None:
        dim = as_count(dim, "dim", 1, p, f"the snapshots span {p} directions")
    rows = evenly_spread(sketches, most, among=train)[0]
    states = padded(coordinates[rows], len(rows), max(_WIDTH, 2 * (dim or 0)))
    # Directions that only held-out snapshots have must not count.
    norms = np.linalg.norm(states, axis=0)[:_WIDTH]
    rank = int(np.sum(norms > WEAKEST_MODE * norms.max()))
    dim, is_manifold, notes = _dimension(states, rank, dim, options.varying)
    if len(rows) < 2 * dim + 2:
        raise ValueError(
            f"{len(rows)} training snapshots are too few for dimension {dim}. Pass more, or lower "
            "dim."
        )
    fewest = min(len(rows), max(6 * dim, options.n_patches or 0))
    size = max(dimension.patch_count(states, dim), fewest)
    bases, valid = (padded(x, len(rows)) for x in _tangents(states[:size], dim, options.estimator))
    if valid.sum() < size / 2:
        raise ValueError(
            f"Only {valid.sum()} of {size} patches span {dim} directions. Lower dim. On a long "
            "thin surface or separate pieces, eigenfunctions miss directions: use the estimator "
            '"local_fit".'
        )
    placed = valid
    if options.n_patches is not None or options.tolerance is not None:
        patches = Patches(*jax.device_put((states, bases, valid)))
        kept = place(patches, n_patches=options.n_patches, tolerance=options.tolerance)
        placed = np.isin(np.arange(len(rows)), kept)
    return Atlas(train, rows, states, bases, valid, placed, is_manifold, notes)


def _dimension(
    states: np.ndarray, rank: int, given: int | None, varying: int
) -> tuple[int, bool, tuple[str, ...]]:
    """The dimension, whether the states look like a manifold, and notes for the report."""
    found, is_clear = dimension.estimate(states, rank)
    if given is not None:
        note = f"Dimension {given} was given, but the data looks {found}-dimensional."
        return given, True, (note,) if is_clear and found != given else ()
    dim = min(found, len(states) // 3)
    if is_clear and (found < varying or varying == 1):
        return dim, True, (f"Dimension {dim} was estimated.",)
    caution = (
        "The data does not look like a low-dimensional manifold: it may be noisy, or too "
        "sparsely sampled. Trust the measured errors alone, and give dim if you know it."
    )
    warn(caution)
    return dim, False, (f"Dimension {dim} was assumed.", caution)


def _tangents(states: np.ndarray, dim: int, estimator: Estimator) -> tuple[np.ndarray, np.ndarray]:
    """(M, dim, w) bases at the states, and (M,) whether each is valid."""
    count = len(states)
    if estimator == "local_fit":
        degree = 2 if count > 2 * term_count(dim, 2) and dim <= 4 else 1
        k = min(default_neighbors(dim, degree), count - 1)
        near = states[smallest_in_rows(pairwise_squares(states, states), k + 1)]
        return map_blocks_on_host(
            lambda offsets: fit_neighborhoods(offsets, dim, degree), near - states[:, None], _BLOCK
        )
    if estimator == "eigenmaps":
        patches = eigenmaps(states, dim, n_neighbors=min(6 * dim, count // 2))
    elif callable(estimator):
        patches = estimator(jax.device_put(states), dim)
    else:
        raise ValueError(
            f'estimator must be "local_fit", "eigenmaps" or a function, but is {estimator!r}.'
        )
    return np.asarray(patches.bases, states.dtype), np.asarray(patches.valid)
