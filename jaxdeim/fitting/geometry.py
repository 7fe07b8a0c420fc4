"""Tangent patches of the training snapshots, in POD coordinates."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdeim.core.blocks import padded
from jaxdeim.core.checks import as_count
from jaxdeim.fitting import dimension
from jaxdeim.fitting.data import Data
from jaxdeim.selection.embedding import Atlas
from jaxdeim.tangents import Patches, eigenmaps, local_fit, place
from jaxdeim.tangents.local import default_neighbors, term_count

MOST_POINTS = 2048
_MOST_PATCHES = 1024

Estimator = str | Callable[..., Patches]


@dataclass(frozen=True)
class Geometry:
    """The manifold as the training snapshots show it."""

    dim: int
    is_manifold: bool
    rows: np.ndarray  # (K,) the snapshots in the atlas
    atlas: Atlas
    placed: np.ndarray  # those of the atlas's patches that selection uses
    notes: tuple[str, ...]


def measure(
    data: Data,
    rows: np.ndarray,
    dim: int | None,
    estimator: Estimator,
    n_patches: int | None,
    tolerance: float | None,
) -> Geometry:
    """Patches on `rows`, which are in farthest-point order."""
    points, rank, notes = data.coordinates[rows], len(data.modes), []
    whole = int(data.varies.sum()) * data.parts
    if dim is not None:
        dim = as_count(dim, "dim", 1, rank, f"the snapshots span {rank} directions")
    levels = dimension.scales(points[:, :64])
    found, is_manifold = dimension.estimate(levels, rank)
    if dim is None:
        is_manifold &= found < whole or whole == 1
        dim = min(found, len(points) // 3)
        notes.append(f"Dimension {dim} was {'estimated' if is_manifold else 'assumed'}.")
        if not is_manifold:
            notes.append(
                "The data does not look like a low-dimensional manifold: it may be noisy, or too "
                "sparsely sampled. Trust the held-out error alone, and give dim if you know it."
            )
            warnings.warn(notes[-1], stacklevel=4)
    else:
        if is_manifold and found != dim:
            notes.append(f"Dimension {dim} was given, but the data looks {found}-dimensional.")
        is_manifold = True
    if len(points) < 2 * dim + 2:
        raise ValueError(
            f"{len(points)} training snapshots are too few for dimension {dim}. Pass more, or "
            "lower dim."
        )
    count = max(dimension.patch_count(levels, dim), min(len(points), max(n_patches or 0, 6 * dim)))
    bases, valid = _tangents(points[:count], dim, estimator, data.modes.dtype)
    if valid.mean() < 0.5:
        raise ValueError(
            f"Only {valid.sum()} of {count} patches span {dim} directions. Lower dim. On a long "
            "thin surface or separate pieces, eigenfunctions miss directions: use the estimator "
            '"local_fit".'
        )
    rows, points, bases = rows[:count][valid], points[:count][valid], bases[valid]
    if n_patches is None and tolerance is None:
        n_patches = _MOST_PATCHES
    patches: Any = points, bases, np.ones(len(rows), bool)
    placed = place(Patches(*patches), n_patches=n_patches, tolerance=tolerance)
    return Geometry(dim, is_manifold, rows, Atlas(points, bases), placed, tuple(notes))


def _tangents(
    points: np.ndarray, dim: int, estimator: Estimator, dtype: Any
) -> tuple[np.ndarray, np.ndarray]:
    m, p = points.shape
    # Estimators ignore repeated points and zero columns, and so meet few distinct shapes.
    cloud = jnp.asarray(padded(padded(points, 0, 256, "edge"), 1, 64), dtype)
    if callable(estimator):
        patches = estimator(jnp.asarray(points, dtype), dim)
    elif estimator == "local_fit":
        degree = 2 if m > 2 * term_count(dim, 2) and dim <= 4 else 1
        patches = local_fit(
            cloud, dim, degree=degree, n_neighbors=min(default_neighbors(dim, degree), 255)
        )
    elif estimator == "eigenmaps":
        patches = eigenmaps(cloud if m >= 64 else cloud[:m], dim, n_neighbors=min(6 * dim, m // 2))
    else:
        raise ValueError(
            f'estimator must be "local_fit", "eigenmaps" or a function, but is {estimator!r}.'
        )
    return np.asarray(patches.bases, float)[:m, :, :p], np.asarray(patches.valid)[:m]
