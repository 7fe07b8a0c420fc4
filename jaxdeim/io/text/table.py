"""What every reader of a table returns."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxdeim.data.domain import Domain
from jaxdeim.io.text.numbers import is_missing, is_number, to_array
from jaxdeim.io.text.rows import Row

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


class NoRows(ValueError):
    """A file has only comments, as when a solver stops before its first step."""


def data_rows(rows: list[Row], file: str) -> list[Row]:
    """The rows that are not comments."""
    if all(row.is_comment for row in rows):
        raise NoRows(f"{file} holds no numbers, only blank lines or comments.")
    return [row for row in rows if not row.is_comment]


def from_rows(body: list[Row], width: int, usual_width: int, file: str) -> Table:
    """The numbers in rows of data. A column beyond the `usual_width` is no state if it is empty."""
    for row in body:
        if len(row.cells) != width:
            raise ValueError(
                f"{file}, line {row.line}, column {min(len(row.cells), width) + 1}: the line has "
                f"{len(row.cells)} values, but most have {width}. It may be cut off; complete it, "
                "or start it with #. If it belongs to the header, give --header-rows."
            )
    columns = zip(*(row.cells for row in body), strict=True)
    words = {
        j: list(cells)
        for j, cells in enumerate(columns)
        if not any(map(is_number, cells)) and (j >= usual_width or not all(map(is_missing, cells)))
    }
    cells = ["" if j in words else cell for row in body for j, cell in enumerate(row.cells)]

    def locate(position: int) -> str:
        return f"{file}, line {body[position // width].line}, column {position % width + 1}"

    values = to_array([cell or "nan" for cell in cells], locate).reshape(len(body), width)
    gaps = np.isnan(values) & ~np.isnan(values).all(0)
    note = f"{gaps.sum()} values are missing, the first at {locate(int(gaps.argmax()))}."
    return Table(values, None, words, [note] if gaps.any() else [])
