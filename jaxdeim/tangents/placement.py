"""Placing more patches where the manifold curves more."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxdeim.core.checks import as_count
from jaxdeim.linalg.sampling import euclidean, farthest
from jaxdeim.tangents.patches import Patches


def place(
    patches: Patches, *, n_patches: int | None = None, tolerance: float | None = None
) -> np.ndarray:
    """Indices of valid patches that cover the others, the most needed first.

    Two patches are as far apart as the sines of their principal angles (as a root sum of
    squares), with their distance over the data's diameter added in the same way. Picks are
    therefore dense where tangents turn quickly, and sparse but even where the manifold is flat.

    Args:
        patches: from any estimator.
        n_patches: stop at this many.
        tolerance: stop once every patch is within this many degrees of a picked one.
    """
    if n_patches is None and tolerance is None:
        raise ValueError("Give n_patches, tolerance, or both.")
    if tolerance is not None and not 0 < tolerance < 90:
        raise ValueError(f"A patch tolerance is in degrees, between 0 and 90, but is {tolerance}.")
    valid = np.flatnonzero(patches.valid)
    count = len(valid) if n_patches is None else as_count(n_patches, "n_patches")
    bases, centres = np.asarray(patches.bases)[valid], np.asarray(patches.centers)[valid]
    if np.iscomplexobj(centres):
        centres = np.hstack([centres.real, centres.imag])
    centres = centres - centres.mean(0, dtype=float)
    apart = euclidean(centres / (2 * np.linalg.norm(centres, axis=1).max() or 1.0))
    _, r, n = bases.shape

    def squares(rows: Any) -> Callable[[Any], np.ndarray]:
        these, distances = bases[rows].reshape(-1, n), apart(rows)

        def to(others: Any) -> np.ndarray:
            cosines = np.abs(these @ bases[others].reshape(-1, n).conj().T) ** 2
            return r - cosines.reshape(-1, r, len(others), r).sum((1, 3)) + distances(others)

        return to

    return valid[farthest(squares, len(valid), count, np.sin(np.radians(tolerance or 0)))]
