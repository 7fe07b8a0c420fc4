"""The numeric arrays in NumPy and MAT files, listed before any is read."""

import functools
import math
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np
import scipy.io

from jaxdeim.io.stored import Index, Stored, collection

_INTEGERS = (f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))
MAT_NUMBERS = {"double", "single", "sparse", *_INTEGERS}


def _npy_header(stream: IO[bytes], size: int) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and type of a .npy stream of `size` bytes, checked against that size."""
    if np.lib.format.read_magic(stream) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > size - stream.tell():
        raise ValueError(f"its header claims shape {shape}, more than its {size} bytes hold")
    return shape, dtype


def open_npy(path: Path) -> dict[str, Stored]:
    with path.open("rb") as stream:
        shape, dtype = _npy_header(stream, path.stat().st_size)
    if dtype.kind not in "biufc" or 0 in shape:
        return {}
    return {path.stem: Stored(shape, np.load(path, mmap_mode="r").__getitem__, sliceable=True)}


def open_npz(archive: zipfile.ZipFile) -> dict[str, Stored]:
    def read(member: zipfile.ZipInfo, index: Index) -> np.ndarray:
        return np.lib.format.read_array(archive.open(member), allow_pickle=False)[index]

    arrays = {}
    for member in (m for m in archive.infolist() if m.filename.endswith(".npy")):
        shape, dtype = _npy_header(archive.open(member), member.file_size)
        if dtype.kind in "biufc":
            arrays[member.filename[:-4]] = Stored(shape, functools.partial(read, member))
    return arrays


def open_mat(path: Path) -> dict[str, Stored]:
    """Up to version 7.2, with what structs and cells hold."""

    def load(source: Path | IO[bytes], name: str, index: Index = ()) -> np.ndarray:
        array = scipy.io.loadmat(source, variable_names=[name], spmatrix=False)[name]
        return (array.toarray() if hasattr(array, "toarray") else array)[index]

    # Each variable is listed on its own, because SciPy cannot list MATLAB's objects.
    with path.open("rb") as stream:
        parted = scipy.io.matlab.matfile_version(stream)[0] == 1
        sources = [x for _, x in scipy.io.matlab.varmats_from_mat(stream)] if parted else [path]
    arrays: dict[str, Stored] = {}
    for source in sources:
        try:
            variables = scipy.io.whosmat(source)
        except TypeError:
            continue
        for name, shape, kind in variables:
            if kind in MAT_NUMBERS and not name.startswith("__"):
                arrays[name] = Stored(shape, functools.partial(load, source, name))
            elif kind in ("struct", "cell"):
                arrays |= _contents(name, load(source, name))
    return arrays


def _contents(name: str, value: np.ndarray) -> dict[str, Stored]:
    if type(value) is not np.ndarray or not value.size:
        return {}
    if value.dtype.kind in "iufc":
        return {name: Stored.of(value)}
    if value.dtype.names:
        inner = (_contents(f"{name}.{key}", value[key]) for key in value.dtype.names)
        return {key: stored for found in inner for key, stored in found.items()}
    return gathered([_contents(name, x) for x in value.ravel("F")]) if value.dtype == object else {}


def gathered(cells: list[dict[str, Stored]]) -> dict[str, Stored]:
    """The arrays that every cell of a cell or struct array holds, each as a collection."""
    if len(cells) == 1:
        return cells[0]
    common = [name for name in cells[0] if all(name in cell for cell in cells)]
    return {k: x for name in common for k, x in _sorted_out(name, [c[name] for c in cells]).items()}


def _sorted_out(name: str, members: list[Stored]) -> dict[str, Stored]:
    """A cell array like {t, U} or {t1, u1; t2, u2} holds times beside its states."""
    ranks = [sum(length > 1 for length in member.shape) for member in members]
    states = [x for x, rank in zip(members, ranks, strict=True) if rank == max(ranks)]
    others = [x for x, rank in zip(members, ranks, strict=True) if rank < max(ranks)]
    if not others:
        return {name: collection(members)}
    if len(others) == len(states) > 1 and min(ranks) == 0:
        times = np.concatenate([np.ravel(x.whole()) for x in others])
    elif len(states) in (1, len(others)) and max(others[0].shape) in states[0].shape:
        times = np.ravel(others[0].whole())
    else:
        return {name: collection(members)}
    if not (np.diff(times.real) > 0).all():
        return {name: collection(members)}
    note = f"The cells of {name} that hold rising numbers were taken as its times."
    kept = replace(states[0] if len(states) == 1 else collection(states), notes=(note,))
    return {name: kept, f"{name}.t": Stored.of(times)}
