"""Step 3, linearise: evenly spread training states, and the tangent patches at them.

The dimension is found as in `tangents.choose`. Tangents are estimated at the finest scale that
shows it, so that a trajectory's neighbourhoods reach the next one. Only SimPQR's start, the least
count without a budget and the report's checks depend on it. An estimate never refuses a count.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxdeim.core.batches import map_blocks_on_host
from jaxdeim.core.blocks import padded
from jaxdeim.core.checks import as_count
from jaxdeim.core.status import warn
from jaxdeim.core.threads import one_blas_thread
from jaxdeim.linalg.distances import pairwise_squares, smallest_in_rows
from jaxdeim.linalg.sampling import SAMPLE_SIZE, evenly_spread
from jaxdeim.sensing.fitting.compress import WEAKEST_MODE
from jaxdeim.tangents import Patches, dimension, eigenmaps, place
from jaxdeim.tangents.local import default_neighbors, fit_neighborhoods
from jaxdeim.tangents.polynomials import term_count

_WIDTH = 64  # The tangents are estimated in this many leading POD coordinates.
_PATCHES_PER_CALL = 128  # One small program then serves any number of them.

Estimator = str | Callable[..., Patches]


class PatchOptions(NamedTuple):
    """The arguments of `fit` that concern the tangents."""

    dim: int | None
    estimator: Estimator
    n_patches: int | None
    tolerance: float | None
    varying_features: int  # Data that has as many dimensions as this lies on no manifold.


class Linearisation(NamedTuple):
    """M training states in farthest-point order, and the paper's tangent bases U_k at them."""

    train: np.ndarray  # the rows of all the training snapshots
    rows: np.ndarray  # (M,) the rows of those that were picked
    states: np.ndarray  # (M, w) their leading POD coordinates
    bases: np.ndarray  # (M, r, w) orthonormal rows, or zero where a state has no patch
    valid: np.ndarray  # (M,) which states have a patch
    placed: np.ndarray  # (M,) which of the patches SimPQR and the model use
    is_manifold: bool
    notes: tuple[str, ...]  # for the report

    @property
    def dim(self) -> int:
        return self.bases.shape[1]


@one_blas_thread
def linearise(
    coordinates: np.ndarray, sketches: np.ndarray, train: np.ndarray, options: PatchOptions
) -> Linearisation:
    """Patches on the `train` rows of (m, p) POD coordinates. The (m, s) sketches thin them."""
    p, dim, wanted_patches = coordinates.shape[1], options.dim, options.n_patches or 0
    if dim is not None:
        dim = as_count(dim, "dim", 1, p, f"the snapshots span {p} directions")

    # Snapshots pile up along runs and on attractors, where their neighbours show too few
    # directions. Evenly spread ones do not.
    rows = evenly_spread(sketches, max(SAMPLE_SIZE, wanted_patches), among=train).picks
    states = padded(coordinates[rows], len(rows), max(_WIDTH, 2 * (dim or 0)))
    dim, is_manifold, notes = _dimension(states, dim, options.varying_features)
    if len(rows) < 2 * dim + 2:
        raise ValueError(
            f"{len(rows)} training snapshots are too few for dimension {dim}. Pass more, or lower "
            "dim."
        )

    # The states come in farthest-point order, so taking fewer of them widens the neighbourhoods.
    count = max(dimension.patch_count(states, dim), min(len(rows), max(6 * dim, wanted_patches)))
    bases, valid = _tangents(states[:count], dim, options.estimator)
    if valid.sum() < count / 2:
        raise ValueError(
            f"Only {valid.sum()} of {count} patches span {dim} directions. Lower dim. On a long "
            "thin surface or separate pieces, eigenfunctions miss directions: use the estimator "
            '"local_fit".'
        )
    bases, valid = padded(bases, len(rows)), padded(valid, len(rows))

    placed = valid
    if options.n_patches is not None or options.tolerance is not None:
        patches = Patches(*jax.device_put((states, bases, valid)))
        kept = place(patches, n_patches=options.n_patches, tolerance=options.tolerance)
        placed = np.isin(np.arange(len(rows)), kept)
    return Linearisation(train, rows, states, bases, valid, placed, is_manifold, notes)


def _dimension(
    states: np.ndarray, given: int | None, varying_features: int
) -> tuple[int, bool, tuple[str, ...]]:
    """The dimension, whether the states look like a manifold, and notes for the report."""
    # The basis may have directions that only held-out snapshots use, and those must not count.
    norms = np.linalg.norm(states[:, :_WIDTH], axis=0)
    found, is_clear = dimension.estimate(states, int(np.sum(norms > WEAKEST_MODE * norms.max())))
    if given is not None:
        note = f"Dimension {given} was given, but the data looks {found}-dimensional."
        return given, True, (note,) if is_clear and found != given else ()
    dim = min(found, len(states) // 3)
    if is_clear and (found < varying_features or varying_features == 1):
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
        # A quadratic in many variables needs more neighbours than there are nearby.
        degree = 2 if count > 2 * term_count(dim, 2) and dim <= 4 else 1
        k = min(default_neighbors(dim, degree), count - 1)
        neighbors = states[smallest_in_rows(pairwise_squares(states, states), k + 1)]
        return map_blocks_on_host(
            lambda offsets: fit_neighborhoods(offsets, dim, degree),
            neighbors - states[:, None],
            _PATCHES_PER_CALL,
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
