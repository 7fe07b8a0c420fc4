"""Excel and Parquet tables, through pandas."""

from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas

from jaxdeim.core.extras import require
from jaxdeim.io.stored import refusing_unreadable
from jaxdeim.io.text.parsing import find_table
from jaxdeim.io.text.rows import as_rows, split_rows
from jaxdeim.io.text.table import Table


def read_excel(
    path: Path, sheet: str | None, header_rows: int | None, missing: Collection[str]
) -> Table:
    """A sheet may have titles, units and blank rows, so its table is found as in text."""
    require("openpyxl", "tables", "Reading Excel")
    with refusing_unreadable(path):
        sheets = pandas.read_excel(
            path, None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
    sheets = {name: cells for name, cells in sheets.items() if cells.size}
    if sheet not in sheets and (sheet is not None or len(sheets) != 1):
        raise ValueError(
            f"Choose a sheet of {path.name} with var (--var) among: {', '.join(sheets) or 'none'}."
        )
    cells = sheets[sheet or next(iter(sheets))]
    cells = cells.loc[:, (cells != "").any().cummax()]
    grid = [[str(cell).replace("\u2212", "-") for cell in row] for row in cells.to_numpy()]
    if cells.shape[1] == 1:  # Excel puts whole lines in one column if it misses their separator.
        rows, separator = split_rows([line for (line,) in grid], path.name)
    else:
        rows, separator = as_rows(grid), "\t"
    return find_table(rows, separator, path.name, header_rows, missing)


def read_parquet(path: Path) -> Table:
    require("pyarrow", "tables", "Reading Parquet")
    with refusing_unreadable(path):
        frame = pandas.read_parquet(path)
        frame = frame if isinstance(frame.index, pandas.RangeIndex) else frame.reset_index()
        values, words = np.full(frame.shape, np.nan), {}
        for j, (_, column) in enumerate(frame.items()):
            if column.dtype.kind in "biuf" or pandas.api.types.infer_dtype(column) == "decimal":
                values[:, j] = column.to_numpy(float, na_value=np.nan)
            else:
                words[j] = list(map(str, column))
    return Table(values, list(map(str, frame.columns)), words, [])
