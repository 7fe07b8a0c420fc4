"""The linearise step: evenly spread training states, and the tangent patches on them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core.blocks import resized
from jaxdeim.core.checks import as_count
from jaxdeim.core.compiling import quick_jit
from jaxdeim.core.status import warn
from jaxdeim.fitting import dimension
from jaxdeim.linalg.indexing import take
from jaxdeim.tangents import Patches, eigenmaps, local_fit, place
from jaxdeim.tangents.local import default_neighbors, term_count

WIDTH = 64  # POD coordinates in which the geometry is measured

Estimator = str | Callable[..., Patches]


class Atlas(NamedTuple):
    """M states in farthest-point order. Repeats of the first pad them to a common length."""

    rows: np.ndarray  # (M,) the snapshots
    live: np.ndarray  # (M,) false for the repeats
    states: jax.Array  # (M, WIDTH)
    bases: jax.Array  # (M, r, WIDTH) orthonormal rows, or zero where there is no patch
    valid: np.ndarray  # (M,) where there is one
    placed: np.ndarray  # (M,) the patches that selection and the model use
    is_manifold: bool
    notes: tuple[str, ...]

    @property
    def dim(self) -> int:
        return self.bases.shape[1]


def linearise(
    coordinates: jax.Array,
    spread: np.ndarray,
    length: int,
    varying: int,
    dim: int | None,
    estimator: Estimator,
    n_patches: int | None,
    tolerance: float | None,
) -> Atlas:
    """An atlas of `length` on the rows `spread` of (m, p) coordinates of `varying` features."""
    count, rank, notes = len(spread), min(coordinates.shape[1], WIDTH), []
    live = np.arange(length) < count
    rows = np.where(live, np.resize(spread, length), spread[0])
    if dim is not None:
        why = f"the snapshots span {coordinates.shape[1]} directions"
        dim = as_count(dim, "dim", 1, coordinates.shape[1], why)
    width = max(WIDTH, 2 * (dim or 0))
    states = _states(coordinates, rows, width)
    found, is_manifold = dimension.estimate(states, count, rank)
    if dim is None:
        is_manifold &= found < varying or varying == 1
        dim = min(found, count // 3)
        notes.append(f"Dimension {dim} was {'estimated' if is_manifold else 'assumed'}.")
        if not is_manifold:
            notes.append(
                "The data does not look like a low-dimensional manifold: it may be noisy, or too "
                "sparsely sampled. Trust the measured errors alone, and give dim if you know it."
            )
            warn(notes[-1])
    else:
        if is_manifold and found != dim:
            notes.append(f"Dimension {dim} was given, but the data looks {found}-dimensional.")
        is_manifold = True
    if count < 2 * dim + 2:
        raise ValueError(
            f"{count} training snapshots are too few for dimension {dim}. Pass more, or lower dim."
        )
    least = min(count, max(6 * dim, 0 if n_patches is None else n_patches))
    size = max(dimension.patch_count(states, count, dim), least)
    cloud = _states(coordinates, np.where(np.arange(length) < size, rows, rows[0]), width)
    patches = _tangents(cloud, size, dim, estimator)
    valid = placed = np.asarray(patches.valid) & (np.arange(length) < size)
    if valid.sum() < size / 2:
        raise ValueError(
            f"Only {valid.sum()} of {size} patches span {dim} directions. Lower dim. On a long "
            "thin surface or separate pieces, eigenfunctions miss directions: use the estimator "
            '"local_fit".'
        )
    if n_patches is not None or tolerance is not None:
        patches = Patches(states, patches.bases, jnp.asarray(valid), patches.status)
        placed = np.isin(
            np.arange(length), place(patches, n_patches=n_patches, tolerance=tolerance)
        )
    return Atlas(rows, live, states, patches.bases, valid, placed, is_manifold, tuple(notes))


@quick_jit(2)
def _states(coordinates: jax.Array, rows: jax.Array, width: int) -> jax.Array:
    return resized(take(coordinates, rows), len(rows), width)


def _tangents(cloud: jax.Array, size: int, dim: int, estimator: Estimator) -> Patches:
    """On the first `size` points. The estimators ignore the repeats that follow them."""
    if estimator == "local_fit":
        degree = 2 if size > 2 * term_count(dim, 2) and dim <= 4 else 1
        count = min(default_neighbors(dim, degree), len(cloud) - 1)
        return local_fit(cloud, dim, degree=degree, n_neighbors=count)
    if estimator == "eigenmaps":
        points = cloud if size >= 64 else cloud[:size]
        patches = eigenmaps(points, dim, n_neighbors=min(6 * dim, size // 2))
    elif callable(estimator):
        patches = estimator(cloud[:size], dim)
    else:
        raise ValueError(
            f'estimator must be "local_fit", "eigenmaps" or a function, but is {estimator!r}.'
        )
    bases, valid = (resized(jnp.asarray(x), len(cloud)) for x in (patches.bases, patches.valid))
    return Patches(cloud, bases.astype(cloud.dtype), valid)
