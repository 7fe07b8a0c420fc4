"""How a file is to be read."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np


class Request(NamedTuple):
    """The options of `read_snapshots`, for one file."""

    variables: Sequence[str] = ()
    transpose: bool = False
    drop: Sequence[int | str] = ()
    keep: Sequence[int | str] = ()
    runs: bool = False
    fields: int = 1
    stream_above: float = np.inf  # values
    one_state: bool = False  # unless the file has a time axis of its own
    time_column: int | str | None = None
    position_columns: Sequence[int | str] = ()
    header_rows: int | None = None
    missing: Collection[str] = ()  # the marks for no value that are not numbers


def column_mask(
    columns: Sequence[int | str], shape: tuple[int, ...], names: Sequence[str] | None, verb: str
) -> np.ndarray:
    """Which columns of a table are listed, by index or by name in any letter case."""
    if len(shape) != 2:
        raise ValueError(
            f"Columns can be dropped only from a table, but the shape is {shape}. Forbid cells "
            "instead."
        )
    bare = (re.sub(r"\s*[\[(].*", "", name) for name in names or ())  # "x" stands for "x (m)".
    lookup = {name.casefold(): j for j, name in enumerate(bare)}
    lookup |= {name.casefold(): j for j, name in enumerate(names or ())}
    lookup |= {name: j for j, name in reversed(list(enumerate(names or ())))}
    listed = np.zeros(shape[1], bool)
    for column in columns:
        index = (
            lookup.get(column, lookup.get(column.casefold())) if isinstance(column, str) else column
        )
        if index is None or not -shape[1] <= index < shape[1]:
            raise ValueError(
                f"There is no column {column!r} to {verb}: the columns are 0 to {shape[1] - 1}."
            )
        listed[index] = True
    if listed.all() and verb == "drop":
        raise ValueError("Every column was dropped. Keep some.")
    return listed
