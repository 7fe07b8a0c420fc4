"""Snapshots that repeat a state, exactly or nearly. A test must not find its answer in training."""

import numpy as np

from jaxdeim.linalg.sampling import SAMPLE_SIZE, evenly_spread

_ROUND_OFF = 1e-5  # Snapshots closer than this share of the spread of them all are the same.
_NEGLIGIBLE = 1e-3  # A group narrower than this share of that spread holds no signal worth keeping.
_ISOLATION = 6  # A typical group lies this many times its own radius from the next.
_FEWEST_STATES = 8  # With fewer groups, dropping the repeats would leave too little to train on.
_FEWEST_SET_POINTS = 12  # Fewer groups, each with a structure, are separate pieces of a manifold.
_OUTLYING = 1e4  # An outlier is this many times as far from the median as the next snapshot.


def find_repeats(sketches: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The rows to keep of (m, s) sketches and, if those still form tight groups, (m,) labels.

    A repeat is dropped if it differs from the first of its group only by round-off or by noise.
    If the differences have a structure, as a small signal on top of set points has, all stay.
    """
    distances = np.linalg.norm(sketches - np.median(sketches, 0), axis=1)
    _refuse_outliers(distances)
    spread = float(np.median(distances))
    distinct, radii = _without_exact_repeats(sketches, _ROUND_OFF * spread)
    count = _group_count(radii, len(sketches))
    if count is None:
        return distinct, None

    nearest_pick = evenly_spread(sketches, count=count).nearest_pick
    _, first_rows, groups, sizes = np.unique(
        nearest_pick, return_index=True, return_inverse=True, return_counts=True
    )
    if np.median(sizes) < 2:  # One crowded spot, such as a steady state, is no set of repeats.
        return distinct, None
    centres = np.zeros((count, sketches.shape[1]))
    np.add.at(centres, groups, sketches / sizes[groups, None])
    no_signal = radii[count] < _NEGLIGIBLE * spread or _is_noise(sketches - centres[groups])
    if no_signal and count >= _FEWEST_STATES:
        return np.sort(first_rows), None
    fewest_groups = 3 if no_signal else _FEWEST_SET_POINTS
    if fewest_groups <= count <= len(distinct) // 2:
        order_of_appearance = np.argsort(np.argsort(first_rows))
        return distinct, order_of_appearance[groups].astype(np.int32)
    return distinct, None


def _without_exact_repeats(sketches: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct state, and the radii of farthest-point sampling."""
    _, radii, nearest_pick = evenly_spread(sketches, radius=tolerance)
    # If the sample filled up before it had every state, a much finer grid tells the rest apart.
    cell_size = radii[-1] / 100 if len(radii) == SAMPLE_SIZE else np.inf
    # Adding zero turns -0.0 into 0.0.
    cells = np.round((sketches - sketches[nearest_pick]) / cell_size) + 0.0
    return np.sort(np.unique(np.c_[nearest_pick, cells], axis=0, return_index=True)[1]), radii


def _group_count(radii: np.ndarray, m: int) -> int | None:
    """How many tight groups m points form, if any, from the radii of farthest-point sampling.

    The sampling reaches every group before it takes a second point of any, and then its radius
    drops sharply.
    """
    counts = np.arange(2, min(len(radii), m // 2 + 1))
    counts = counts[radii[counts // 2] > _ISOLATION * radii[counts]]
    return int(counts[np.argmax(radii[counts - 1] / radii[counts])]) if len(counts) else None


def _is_noise(deviations: np.ndarray) -> bool:
    """Whether some rows spread over at least a third of all directions, as noise does."""
    variances = np.linalg.eigvalsh(deviations.T @ deviations)
    return bool(variances.sum() ** 2 > len(variances) / 3 * (variances**2).sum())


def _refuse_outliers(distances: np.ndarray) -> None:
    """Name the few snapshots that lie so far out that the others look alike beside them."""
    farthest = np.argsort(-distances)[: min(9, len(distances) // 2)]
    outer, inner = distances[farthest[:-1]], distances[farthest[1:]]
    gaps = np.flatnonzero((outer > _OUTLYING * inner) & (inner > 0))
    if len(gaps):
        raise ValueError(
            f"Snapshots {np.sort(farthest[: gaps[0] + 1]).tolist()} lie up to "
            f"{outer[0] / inner[gaps[0]]:.2g} times as far out as the others, which all look alike "
            "beside them. Correct their wild values, or drop them."
        )
