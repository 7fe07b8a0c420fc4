"""Snapshots whose points come in different orders, matched by their positions."""

from dataclasses import replace

import numpy as np
import scipy

from jaxdeim.data.snapshots import Snapshots

_SAME = 1e-5  # Points within this share of the domain's size are one, since text keeps few digits.


def matching_order(wanted: np.ndarray, given: np.ndarray) -> np.ndarray | None:
    """Indices with `given[order] == wanted`, or None if the (n, axes) points are not the same."""
    if wanted.shape != given.shape or not (np.isfinite(wanted).all() and np.isfinite(given).all()):
        return None
    tolerance = _SAME * np.ptp(wanted, axis=0).max()
    if abs(wanted - given).max() <= tolerance:
        return np.arange(len(wanted))
    distances, order = scipy.spatial.KDTree(given).query(wanted, p=np.inf)
    is_one_to_one = len(np.unique(order)) == len(order)
    return order if distances.max() <= tolerance and is_one_to_one else None


def in_order_of(first: Snapshots, other: Snapshots, name: str, notes: list[str]) -> Snapshots:
    """`other` on the points of `first`, whose domain it then shares. Notes are added to `notes`."""
    if (
        first.positions is None
        or first.grid_shape != other.grid_shape
        or first.fields != other.fields
    ):
        return other
    spans = [span for *_, span in first.domain.spans(len(first.positions))]
    given = first.positions[:0] if other.positions is None else other.positions
    orders = [matching_order(first.positions[span], given[span]) for span in spans]
    if all(order is not None for order in orders):
        order = np.concatenate([span.start + x for span, x in zip(spans, orders, strict=True)])
        if (order == np.arange(len(order))).all():
            return replace(other, domain=first.domain)
        notes.append("The points change their order, and were matched by their positions.")
        names = other.names and tuple(other.names[j] for j in order)
        gridded = other.values[:, order].reshape(-1, *first.grid_shape)
        return replace(other, gridded=gridded, names=names, domain=first.domain)
    # Points that keep their cells have moved. Otherwise they are other points.
    if first.domain.cells is not None and np.array_equal(first.domain.cells, other.domain.cells):  # type: ignore[arg-type]
        notes.append("The mesh moves. Its points are followed, and have their first positions.")
        return replace(other, domain=first.domain)
    raise ValueError(
        f"{name} and the first snapshot have different positions. Sample them at the same points. "
        "If the positions are state, pass keep_columns (--keep-columns)."
    )
