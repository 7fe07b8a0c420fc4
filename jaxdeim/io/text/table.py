"""What every reader of a table returns."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxdeim.data.domain import Domain

if TYPE_CHECKING:
    from xarray import DataArray


class Table(NamedTuple):
    """The numbers in a text file, a sheet or a small array."""

    values: np.ndarray  # (rows, columns); NaN in the columns of `words`
    names: list[str] | None
    words: dict[int, list[str]]  # columns of dates or labels
    notes: list[str]
    numbered: bool = False  # whether the names only count the columns
    units: list[str] | None = None  # from a row of their own
    header: str = ""  # where the names and units were found, for a note
    positions: tuple[int, ...] = ()  # the columns that its format says are positions
    domain: Domain | None = None  # of the columns after the first, if the header describes them
    labels: "DataArray | None" = None  # for an array that has them
