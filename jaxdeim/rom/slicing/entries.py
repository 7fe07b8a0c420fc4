"""Tables of entries: which parts of an array each of several sets of points needs.

An entry is a flat C-order index. The first axis of a table runs over the sets, and has length 1
if they all agree. Every set gets a row of the same width, so one compiled program serves them all,
and picks its row at run time.
"""

from collections.abc import Sequence

import jax
import numpy as np

from jaxdeim.core.types import Array, Number
from jaxdeim.linalg.indexing import take

UNUSED = -1  # It pads a table of indices. The value that it reads is masked out.
NOTHING = np.zeros((1, 0), np.int64)


def everything(size: int) -> np.ndarray:
    return np.arange(size)[None]


def pick(table: np.ndarray, choice: Number) -> Array:
    """The row of the set `choice`, which may be traced. It is a constant if the rows agree."""
    return table[0] if (table == table[:1]).all() else take(table, choice)


def gather(flat: jax.Array, positions: np.ndarray, choice: Number) -> jax.Array:
    """`flat` at the positions of the set `choice`."""
    row = pick(positions.astype(np.int32), choice)
    if isinstance(row, np.ndarray) and row.size and (np.diff(row.ravel()) == 1).all():
        return flat[row.flat[0] : row.flat[-1] + 1].reshape(row.shape)
    return take(flat, row)


def side_by_side(tables: Sequence[np.ndarray]) -> np.ndarray:
    """(sets, total width) the rows of some tables, joined."""
    sets = max(map(len, tables))
    rows = (table.reshape(len(table), table[0].size) for table in tables)
    return np.hstack([np.broadcast_to(x, (sets, x.shape[1])) for x in rows])


def union(tables: Sequence[np.ndarray]) -> np.ndarray:
    """Each set's distinct entries, in rising order.

    Short rows repeat their last entry, and an empty row borrows one from another set. So every
    value that a program computes is one that the whole function computes too, and padding can
    bring no NaN into a derivative.
    """
    rows = [np.unique(row[row != UNUSED]) for row in side_by_side([NOTHING, *tables])]
    longest = max(rows, key=len)
    if not len(longest):
        return NOTHING
    rows = [row if len(row) else longest[:1] for row in rows]
    table = np.stack([np.pad(row, (0, len(longest) - len(row)), "edge") for row in rows])
    return table[:1] if (table == table[:1]).all() else table


def locate(held: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """Where each set's `entries` lie in its row of the union `held`."""
    if len(held) == 1:
        return np.searchsorted(held[0], entries)
    entries = np.broadcast_to(entries, (len(held), *entries.shape[1:]))
    return np.stack([np.searchsorted(*pair) for pair in zip(held, entries, strict=True)])


def look_up(table: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """`table[set, positions[set]]` for each set."""
    sets = np.arange(len(table)).reshape(-1, *[1] * (positions.ndim - 1))
    return table[sets, positions]


def contains(held: np.ndarray, entries: np.ndarray) -> bool:
    """Whether each set's row of the union `held` has all of its `entries`."""
    if not held.size or not entries.size:
        return not entries.size
    positions = np.minimum(locate(held, entries), held.shape[1] - 1)
    return bool((look_up(held, positions) == entries).all())
