"""Snapshots that repeat a state, exactly or nearly. A test must not see a repeat in training."""

import numpy as np

from jaxdeim.linalg.sampling import evenly_spread

_SAMPLED = 1024  # snapshots on which the spacing is measured
_ROUND_OFF = 1e-5  # of the spread of the snapshots
_NEGLIGIBLE = 1e-3  # of that spread: groups no wider than this hold no signal worth keeping
_ISOLATION = 6  # how many times its own radius a typical group lies from the next
_FEWEST_STATES = 8  # that can be trained on, once their repeats are dropped
_FEWEST_SET_POINTS = 12  # fewer groups with a structure of their own are pieces of the manifold
_OUTLYING = 1e4  # times the distance of the next snapshot from the median


def find_repeats(sketches: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The rows to keep of (m, s) sketches and, if those still form tight groups, (m,) labels.

    A repeat is dropped if it differs from the first of its group only by round-off or by noise.
    If the differences have a structure, as a small signal on top of set points has, all stay.
    """
    distances = np.linalg.norm(sketches - np.median(sketches, 0), axis=1)
    _refuse_outliers(distances)
    spread = float(np.median(distances))
    _, radii, nearest_pick = evenly_spread(sketches, _SAMPLED, radius=_ROUND_OFF * spread)
    # Beyond the sample, two rows are repeats if they share a cell of a much finer grid.
    cell = radii[-1] / 100 if len(radii) == _SAMPLED else np.inf
    cells = np.round((sketches - sketches[nearest_pick]) / cell) + 0.0
    distinct = np.sort(np.unique(np.c_[nearest_pick, cells], axis=0, return_index=True)[1])

    count = _group_count(radii, len(sketches))
    if count is None:
        return distinct, None
    nearest_pick = evenly_spread(sketches, _SAMPLED, count=count)[2]
    _, firsts, groups, sizes = np.unique(
        nearest_pick, return_index=True, return_inverse=True, return_counts=True
    )
    if np.median(sizes) < 2:  # One crowded spot, such as a steady state, is no set of repeats.
        return distinct, None
    centres = np.zeros((count, sketches.shape[1]))
    np.add.at(centres, groups, sketches / sizes[groups, None])
    no_signal = radii[count] < _NEGLIGIBLE * spread or _is_noise(sketches - centres[groups])
    if no_signal and count >= _FEWEST_STATES:
        return np.sort(firsts), None
    if (3 if no_signal else _FEWEST_SET_POINTS) <= count <= len(distinct) // 2:
        return distinct, np.argsort(np.argsort(firsts))[groups].astype(np.int32)
    return distinct, None


def _group_count(radii: np.ndarray, m: int) -> int | None:
    """How many tight groups m points form, if any, from the radii of farthest-point sampling.

    The sampling reaches every group before it takes a second point of any, and then its radius
    drops.
    """
    counts = np.arange(2, min(len(radii), m // 2 + 1))
    counts = counts[radii[counts // 2] > _ISOLATION * radii[counts]]
    return int(counts[np.argmax(radii[counts - 1] / radii[counts])]) if len(counts) else None


def _is_noise(deviations: np.ndarray) -> bool:
    """Whether rows spread over many directions: their participation ratio is a third of all."""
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
