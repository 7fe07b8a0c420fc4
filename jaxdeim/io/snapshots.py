"""`read_snapshots`: one reader for every kind of snapshot file."""

import contextlib
import math
import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxdeim.core.checks import as_count
from jaxdeim.core.progress import progress
from jaxdeim.core.streaming import host_memory, require_memory
from jaxdeim.data.points import in_order_of
from jaxdeim.data.snapshots import NEGLIGIBLE_IMAGINARY, Snapshots, only_fields, stack
from jaxdeim.io.arrays.choosing import from_arrays, load, open_arrays, pick
from jaxdeim.io.folders import join, list_series
from jaxdeim.io.formats import entry_point, kind_of
from jaxdeim.io.meshes import from_mesh
from jaxdeim.io.request import Request, column_mask
from jaxdeim.io.text.columns import columns_of, having
from jaxdeim.io.text.layouts import from_table
from jaxdeim.io.text.numbers import is_number, to_array
from jaxdeim.io.text.parsing import read_table
from jaxdeim.io.text.sheets import read_excel, read_parquet
from jaxdeim.io.text.table import NoRows, Table

_STREAM_ABOVE = 25_000_000  # An array of more values than this stays on disk.
_MOST_OPEN = 256  # At most this many files are kept open.
_MOST_FIELDS = 12  # A table with a row for each point has at most this many columns.
_TABLES = "text", "excel", "parquet"


def read_snapshots(
    path: str | os.PathLike[str],
    *,
    var: str | Sequence[str] | None = None,
    transpose: bool = False,
    drop_columns: Sequence[int | str] = (),
    stream: bool = False,
    runs: bool = False,
    keep_columns: Sequence[int | str] = (),
    fields: int | None = None,
    time_column: int | str | None = None,
    position_columns: Sequence[int | str] = (),
    header_rows: int | None = None,
    missing_values: str | float | Sequence[str | float] | None = None,
) -> Snapshots:
    """Read snapshots, with their times, runs, positions and units, from a file, folder or glob.

    Args:
        path: NumPy, MAT, HDF5, NetCDF, Zarr, text, Excel, Parquet, VTK, XDMF, Exodus or OpenFOAM.
            Each file of a folder or glob is a snapshot or, if it has times, a stretch of them.
        var: the array, field or sheet to read, or several to stack. A file with one needs none.
        transpose: snapshots lie along the last axis, not the first.
        drop_columns: columns of the file to leave out, by index from 0 or by name.
        stream: leave a large .npy, HDF5, NetCDF or Zarr array on disk, for `fit` to read in blocks.
        runs: each file, cell or leading index is a run, which `fit` then holds out whole.
        keep_columns: columns that are state, though they are named like a clock or a position.
        fields: a snapshot is this many fields of equal size, end to end.
        time_column, position_columns: those of a table or a matrix that hold the times, and the
            positions of a row's point. By default they are found by their names.
        header_rows: how many rows of a text file or a sheet, besides comments and empty lines,
            lie above its numbers. By default that is inferred.
        missing_values: marks for no value, such as "MM" or -999. A number counts however it is
            written, in the state of any format, which is then not streamed.

    Returns:
        The snapshots. Their `notes` say how the file was understood.

    Raises:
        ValueError: if the file cannot be read or is ambiguous, with the place and the remedy.
        ImportError: if its format needs an extra, with the command that installs it.

    Examples:
        >>> np.savetxt("taps.csv", [[0, 1.5, 2], [0.1, 1.7, 3]], header="time p q")
        >>> data = jd.read_snapshots("taps.csv")
        >>> data.names, data.times.tolist()
        (('p', 'q'), [0.0, 0.1])
    """
    path, count = (
        Path(path).expanduser(),
        1 if fields is None else as_count(fields, "fields (--fields)"),
    )
    variables = [name for name in ([var] if isinstance(var, str) else var or ()) if name]
    marks = [
        str(mark).strip() for mark in np.ravel([] if missing_values is None else missing_values)
    ]
    numbers = [mark for mark in marks if is_number(mark)]
    above = _STREAM_ABOVE if stream and len(variables) <= 1 and not numbers else np.inf
    request = Request(variables, transpose, drop_columns, keep_columns, runs, count, above)
    request = request._replace(
        time_column=time_column,
        position_columns=position_columns,
        header_rows=header_rows,
        missing=set(marks) - set(numbers),
    )
    entry = entry_point(path)
    if entry is None or entry.suffix == ".series":
        data = _read_series(entry or path, request)
    else:
        data = _read_file(entry, request)
    if runs and data.trajectories is None:
        raise ValueError(
            f"{path.name} holds only one run. For runs that lie end to end, give "
            "--trajectory-length, or a column `run`."
        )
    return _real_if_possible(_in_fields(_without(data, numbers), count))


def read_array(
    path: Path,
    var: str | None = None,
    header_rows: int | None = None,
    missing: Collection[str] = (),
) -> Table:
    """The one array or table in a small file, of any shape."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    kind = kind_of(path)
    if kind == "mesh":
        return Table(from_mesh(path, [var] if var else []).values, None, {}, [])
    if kind in _TABLES:
        if var is not None and kind != "excel":
            raise ValueError(
                f"{path.name} is a table, which has no variable {var!r}. Leave out --var."
            )
        if kind == "excel":
            return read_excel(path, var, header_rows, missing)
        return read_table(path, header_rows, missing) if kind == "text" else read_parquet(path)
    with contextlib.ExitStack() as files:
        arrays = open_arrays(path, kind, files)
        name = pick(arrays, var, path, 0)
        return Table(load(path, name, arrays[name]), None, {}, [], labels=arrays[name].labels)


def _read_file(path: Path, request: Request) -> Snapshots:
    kind, variables = kind_of(path), request.variables
    names_columns = request.time_column is not None or len(request.position_columns) > 0
    if request.header_rows is not None and kind not in ("text", "excel"):
        raise ValueError(f"{path.name} is neither text nor a sheet. Leave out --header-rows.")
    if kind == "mesh":
        if request.transpose or len(request.drop) or names_columns:
            raise ValueError(f"{path.name} is a mesh, so it has no columns to name or transpose.")
        return from_mesh(path, variables)

    def as_table(var: str | None) -> Snapshots:
        table = read_array(path, var, request.header_rows, request.missing)
        if table.values.ndim != 2:
            raise ValueError(
                f"{path.name} has shape {table.values.shape}, so it has no columns of times or "
                "positions. Give --positions a file of them."
            )
        return from_table(table, path.name, request)

    each: list[str | None] = [*variables] or [None]
    if kind in ("text", "parquet"):
        return only_fields(as_table(None), variables, path.name) if variables else as_table(None)
    if kind == "excel" or names_columns:
        return stack(
            [as_table(x) if len(each) < 2 else _in_fields(as_table(x), 1, x) for x in each]
        )
    return stack([from_arrays(path, kind, var, request) for var in each])


def _read_series(path: Path, request: Request) -> Snapshots:
    if request.transpose and not request.runs:
        raise ValueError(
            "In a folder or glob each file is one snapshot, so there is nothing to transpose. If "
            "each is a run, pass runs=True (--runs)."
        )
    listed, times, notes = list_series(path)
    above = request.stream_above / len(listed) if len(listed) <= _MOST_OPEN else np.inf
    each = request._replace(runs=False, one_state=not request.runs, stream_above=above)
    if not request.runs and (positions := _unchanging_columns(listed, each)):
        each = each._replace(position_columns=positions)
        notes.append(
            f"Columns {positions} are the same in every file, and were taken as positions. If they "
            "are times, and each file is a run, pass runs=True (--runs)."
        )
    parts: dict[Path, Snapshots] = {}
    for file in progress(listed, "reading"):
        try:
            part = _read_file(file, each)
        except NoRows:
            notes.append(f"{file} has no rows of numbers, and was left out.")
            continue
        if not parts:
            size = 16 * part.gridded.size * len(listed) * isinstance(part.gridded, np.ndarray)
            remedy = "Join the files in one .npy file."
            require_memory(size, host_memory(), f"Reading {path}", remedy)
        if parts:
            part = in_order_of(next(iter(parts.values())), part, str(file), notes)
        parts[file] = part
    if not parts:
        raise ValueError(f"No file of {path} holds numbers, only blank lines or comments.")
    return join(parts, {} if request.runs else times, notes, request.runs)


def _unchanging_columns(files: list[Path], request: Request) -> list[int]:
    """The leading columns, if some tables with no clock and no positions all have them alike."""
    if len(files) < 2 or request.position_columns or kind_of(files[0]) != "text":
        return []
    try:
        sample = files[0], files[len(files) // 2], files[-1]
        first, *others = (read_table(file, request.header_rows, request.missing) for file in sample)
    except ValueError:  # It will be raised again where the file is read.
        return []
    values = first.values
    roles = having(columns_of(first, request._replace(drop=())), "time", "position")
    is_a_grid = values.shape[1] > _MOST_FIELDS  # A grid's edge may be the same in every file.
    if roles or first.domain or is_a_grid or any(x.values.shape != values.shape for x in others):
        return []
    same = np.all([(x.values == values).all(0) for x in others], 0)
    count, kept = int(same.argmin()), column_mask(request.keep, values.shape, first.names, "keep")
    are_points = 0 < count <= 3 and len(np.unique(values[:, :count], axis=0)) > len(values) / 2 >= 1
    return list(range(count)) if are_points and not kept[:count].any() else []


def _in_fields(data: Snapshots, count: int, name: str | None = None) -> Snapshots:
    n = math.prod(data.grid_shape)
    if n % count:
        raise ValueError(f"fields (--fields) must divide the {n} coordinates, but is {count}.")
    if name is None and count in (1, len(data.fields)):
        return data
    fields = tuple((name or f"field_{k}", n // count) for k in range(count))
    return replace(data, fields=(), domain=replace(data.domain, fields=fields, units=(), dims=()))


def _without(data: Snapshots, marks: list[str]) -> Snapshots:
    """With NaN in the state for some numbers. A clock may pass through those values."""
    if not marks:
        return data
    values = np.asarray(data.gridded)
    # A Python number is compared in the array's own precision.
    numbers = to_array(marks, lambda _: "missing_values").tolist()
    is_missing = np.any([values == number for number in numbers], 0)
    notes = *data.notes, f"{is_missing.sum()} values are marked as missing."
    return replace(data, gridded=np.where(is_missing, np.nan, values), notes=notes)


def _real_if_possible(snapshots: Snapshots) -> Snapshots:
    array = snapshots.gridded
    if not isinstance(array, np.ndarray) or array.dtype.kind != "c":
        return snapshots
    finite = np.nan_to_num(array)
    if np.abs(finite.imag).max() > NEGLIGIBLE_IMAGINARY * np.ptp(finite.real, axis=0).max() / 2:
        return snapshots
    notes = (*snapshots.notes, "The imaginary part is negligible, and was dropped.")
    return replace(snapshots, gridded=np.ascontiguousarray(array.real), notes=notes)
