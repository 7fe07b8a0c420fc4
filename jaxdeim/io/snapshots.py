"""`read_snapshots`: one reader for every kind of snapshot file."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxdeim.core.progress import progress
from jaxdeim.core.streaming import memory_budget, require_memory
from jaxdeim.io.containers import Stored, open_arrays, refusing_damage
from jaxdeim.io.series import list_series
from jaxdeim.io.text import Table, read_table, time_columns
from jaxdeim.io.views import View
from jaxdeim.model.model import NEGLIGIBLE_IMAGINARY

_STREAM_ABOVE = 25_000_000  # values


@dataclass(frozen=True, eq=False)
class Snapshots:
    """The result of `read_snapshots`. `fit` takes it as it is, with its grid and names.

    Attributes:
        gridded: (m, *grid_shape), with NaN in masked cells.
        names: a label for each coordinate, if the file has them.
        numbers: each coordinate's index in the file, if columns were left out.
        fields: the variables that were stacked, each with its number of coordinates.
        notes: how the file was understood.
    """

    gridded: Any
    names: tuple[str, ...] | None = None
    numbers: np.ndarray | None = None
    fields: tuple[tuple[str, int], ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def values(self) -> np.ndarray:
        """(m, n) flat snapshots, in C order."""
        return self.gridded[:, :].reshape(self.gridded.shape[0], -1)

    @property
    def grid_shape(self) -> tuple[int, ...]:
        """The shape of one snapshot."""
        return tuple(self.gridded.shape[1:])


def read_snapshots(
    path: str | os.PathLike[str],
    *,
    var: str | Sequence[str] | None = None,
    transpose: bool = False,
    drop_columns: Sequence[int | str] = (),
    stream: bool = False,
) -> Snapshots:
    """Read .npy, .npz, MAT, HDF5, NetCDF or text, or a folder or glob of one-snapshot files.

    Args:
        path: files in a folder or glob are taken in natural order.
        var: the array to read, or several to stack as fields. A file with only one needs none.
        transpose: snapshots lie along the last axis, not the first.
        drop_columns: columns of the file to leave out, by index from 0 or by name.
        stream: leave a large .npy, HDF5 or NetCDF array on disk, for `fit` to read in blocks.
    """
    path = Path(path).expanduser()
    variables: list[Any] = [var] if isinstance(var, str) or not var else list(var)
    variables = [name or None for name in variables]
    if not path.is_file():
        if transpose:
            raise ValueError(
                "In a folder or glob each file is one snapshot, so there is nothing to transpose."
            )
        return _real_if_possible(_read_series(path, variables, drop_columns))
    parts = [
        _read_file(path, name, transpose, drop_columns, stream and len(variables) == 1)
        for name in variables
    ]
    return _real_if_possible(_stack(parts, variables))


def read_array(path: Path, var: str | None = None) -> Table:
    """The one array in a small file, of any shape, with its header if it is text."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    with contextlib.ExitStack() as files:
        arrays = open_arrays(path, files)
        if arrays is None:
            return _text(path, var)
        return Table(_load(path, *_pick(arrays, var, path, 0)), None, {}, [])


def _text(path: Path, var: str | None) -> Table:
    if var is not None:
        raise ValueError(
            f"{path.name} is text, which has no variable {var!r}. Leave out var (--var)."
        )
    return read_table(path)


def _read_file(
    path: Path, var: str | None, transpose: bool, drop: Sequence[int | str], stream: bool
) -> Snapshots:
    with contextlib.ExitStack() as files:
        arrays = open_arrays(path, files)
        if arrays is None:
            return _from_table(_text(path, var), transpose, drop, path)
        name, stored = _pick(arrays, var, path, 2)
        if len(stored.shape) < 2 or 0 in stored.shape:
            raise ValueError(
                f"{name} has shape {stored.shape}, but snapshots need two axes or more, none empty."
            )
        timed = [i for i, axis in enumerate(stored.axes or ()) if axis.lower() in ("time", "t")]
        axis = len(stored.shape) - 1 if transpose else timed[0] if timed else 0
        kept = _kept(stored.shape, None, drop) if len(drop) else None
        if stream and stored.sliceable and math.prod(stored.shape) > _STREAM_ABOVE:
            if math.prod(stored.shape) > 1e4 * path.stat().st_size:  # beyond any compression
                raise ValueError(
                    f"{name} claims shape {stored.shape}, far more than {path.name} can hold."
                )
            array: Any = View(stored, axis, kept, path, files)
        else:
            array = _load(path, name, stored)
            array = np.moveaxis(array if kept is None else array[:, kept], axis, 0)
    called = f" ({stored.axes[axis]})" if stored.axes else ""
    note = (
        f"Read {name} {stored.shape}, with axis {axis}{called} as its {array.shape[0]} snapshots."
    )
    return Snapshots(array, numbers=None if transpose else kept, notes=(note,))


def _pick(arrays: dict[str, Stored], var: str | None, path: Path, axes: int) -> tuple[str, Stored]:
    """The named array, or the only one with that many axes longer than 1."""
    if not arrays:
        raise ValueError(
            f"{path.name} holds no array of numbers. Objects, cells and pickles are never opened."
        )
    if var is not None and var.lstrip("/") in arrays:
        return var, arrays[var.lstrip("/")]
    fitting = [
        k
        for k, v in arrays.items()
        if sum(s > 1 for s in v.shape) >= max(axes, 1) and not v.auxiliary
    ]
    if var is None and len(fitting or arrays) == 1:
        name = next(iter(fitting or arrays))
        return name, arrays[name]
    listing = ", ".join(f"{name} {stored.shape}" for name, stored in arrays.items())
    problem = "holds several arrays" if var is None else f"has no array {var!r}"
    raise ValueError(f"{path.name} {problem}. Choose with var (--var) among: {listing}.")


def _load(path: Path, name: str, stored: Stored) -> np.ndarray:
    job = f"Reading {name} {stored.shape} from {path.name}"
    remedy = "Stream it from a .npy or HDF5 file."
    require_memory(12 * math.prod(stored.shape), memory_budget(None), job, remedy)
    with refusing_damage(path):
        array = stored.read((slice(None),) * len(stored.shape))
        return np.array(array, array.dtype.newbyteorder("="))


def _kept(
    shape: tuple[int, ...], names: Sequence[str] | None, drop: Sequence[int | str]
) -> np.ndarray:
    if len(shape) != 2:
        raise ValueError(
            f"Columns can be dropped only from a table, but the shape is {shape}. Forbid cells "
            "instead."
        )
    keep = np.ones(shape[1], bool)
    for column in drop:
        index = names.index(str(column)) if names and column in names else column
        if isinstance(index, str) or not -shape[1] <= index < shape[1]:
            raise ValueError(
                f"There is no column {column!r} to drop: the columns are 0 to {shape[1] - 1}."
            )
        keep[index] = False
    if not keep.any():
        raise ValueError("Every column was dropped. Keep some.")
    return np.flatnonzero(keep)


def _from_table(table: Table, transpose: bool, drop: Sequence[int | str], path: Path) -> Snapshots:
    kept = _kept(table.values.shape, table.names, [*drop, *table.words])
    values = table.values[:, kept]
    each = "column (axis 1)" if transpose else "row (axis 0)"
    notes = [
        f"Read {path.name} {table.values.shape}, with each {each} as a snapshot.",
        *table.notes,
    ]
    notes += [
        f"Column {j} holds text, such as {cells[0]!r}, and is left out."
        for j, cells in table.words.items()
    ]
    notes += [
        f"Column {j} looks like time or an index, not a state. Leave it out with drop_columns "
        f"(--drop-columns {j})."
        for j in time_columns(table)
        if j in kept
    ]
    if transpose:
        labels = next(iter(table.words.values()), None)
        return Snapshots(values.T, None if labels is None else tuple(labels), notes=tuple(notes))
    names = None if table.names is None else tuple(table.names[j] for j in kept)
    return Snapshots(
        values, names, kept if len(kept) < table.values.shape[1] else None, notes=tuple(notes)
    )


def _stack(parts: list[Snapshots], variables: list[Any]) -> Snapshots:
    if len(parts) == 1:
        return parts[0]
    if len({len(part.gridded) for part in parts}) > 1:
        shapes = ", ".join(
            f"{name} {part.gridded.shape}" for name, part in zip(variables, parts, strict=True)
        )
        raise ValueError(f"Stacked fields need the same number of snapshots, but are {shapes}.")
    alike = len({part.grid_shape for part in parts}) == 1
    array = (
        np.stack([p.gridded for p in parts], 1) if alike else np.hstack([p.values for p in parts])
    )
    fields = tuple(
        (name, math.prod(part.grid_shape)) for name, part in zip(variables, parts, strict=True)
    )
    return Snapshots(
        array, fields=fields, notes=tuple(dict.fromkeys(n for part in parts for n in part.notes))
    )


def _real_if_possible(snapshots: Snapshots) -> Snapshots:
    array = snapshots.gridded
    if not isinstance(array, np.ndarray) or array.dtype.kind != "c":
        return snapshots
    finite = np.nan_to_num(array)
    if np.abs(finite.imag).max() > NEGLIGIBLE_IMAGINARY * np.ptp(finite.real, axis=0).max() / 2:
        return snapshots
    notes = (*snapshots.notes, "The imaginary part is negligible, and was dropped.")
    return dataclasses.replace(snapshots, gridded=np.ascontiguousarray(array.real), notes=notes)


def _read_series(path: Path, variables: list[Any], drop: Sequence[int | str]) -> Snapshots:
    files, notes = list_series(path)
    parts = []
    for var in variables:
        first = _one_state(files[0], var, drop)
        size, remedy = 16 * first.gridded.size * len(files), "Join the files in one .npy file."
        require_memory(size, memory_budget(None), f"Reading {path}", remedy)
        states = []
        for file in progress(files, "reading"):
            state = _one_state(file, var, drop)
            if (state.gridded.shape, state.names) != (first.gridded.shape, first.names):
                raise ValueError(
                    f"{file.name} {state.gridded.shape} and {files[0].name} {first.gridded.shape} "
                    "differ in shape or header. Pass a glob that matches only the snapshots."
                )
            states.append(state.gridded)
        grid = [length for length in first.gridded.shape if length > 1] or [1]
        array = np.stack(states).reshape(len(files), *grid)
        # The columns are the coordinates only if a file holds one row.
        labels = (first.names, first.numbers) if len(first.gridded) == 1 else (None, None)
        hints = (note for note in first.notes[1:] if note not in notes)
        parts.append(Snapshots(array, *labels, notes=(*notes, *hints)))
    return _stack(parts, variables)


def _one_state(file: Path, var: str | None, drop: Sequence[int | str]) -> Snapshots:
    table = read_array(file, var)
    if table.names or table.words or len(drop):
        return _from_table(table, False, drop, file)
    return Snapshots(np.atleast_1d(table.values))
