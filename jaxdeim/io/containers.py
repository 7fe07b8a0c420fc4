"""The numeric arrays in binary files, listed before any is read."""

import contextlib
import functools
import math
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from jaxdeim.core.extras import require

_HDF5 = b"\x89HDF\r\n\x1a\n"
_BINARY_SUFFIXES = {".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".nc", ".nc4", ".cdf"}
_INTEGERS = (f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))
_MAT_NUMBERS = {"double", "single", "sparse", *_INTEGERS}


@dataclass(frozen=True)
class Stored:
    """An array in a file, with its axes as the file's author saw them."""

    shape: tuple[int, ...]
    read: Callable[[tuple[slice, ...]], np.ndarray]  # missing values come as NaN
    sliceable: bool = False  # whether a part can be read without the whole
    axes: tuple[str, ...] | None = None
    auxiliary: bool = False  # coordinates or their bounds
    packed: tuple[int, ...] | None = None  # the shape of its chunks, if they are compressed


@contextlib.contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    """Turn whatever a reader raises into one clear error."""
    try:
        yield
    except (PermissionError, ImportError, MemoryError):
        raise
    except Exception as error:  # each library has its own, and documents few
        raise ValueError(
            f"{path.name} is truncated, damaged or unreadable ({error}). Write or copy it again."
        ) from None


def open_arrays(path: Path, files: contextlib.ExitStack) -> dict[str, Stored] | None:
    """The arrays in a binary file, known by its first bytes; None for text."""
    with path.open("rb") as stream:
        start = stream.read(1024)
    if not start:
        raise ValueError(f"{path.name} is empty. Write or copy it again.")
    suffix = path.suffix.lower()
    with refusing_damage(path):
        if start.startswith(b"\x93NUMPY"):
            return _npy(path)
        if start.startswith(b"PK") and suffix not in (".xlsx", ".ods"):
            return open_npz(files.enter_context(zipfile.ZipFile(path)))
        if start[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05") or (
            start.startswith(_HDF5) and suffix in (".nc", ".nc4", ".cdf")
        ):
            return _netcdf(path, start, files)
        if _HDF5 in (start[:8], start[512:520]):
            h5py = require("h5py", "hdf5", "Reading HDF5 and MAT v7.3 files")
            return _hdf5(files.enter_context(h5py.File(path, "r")), start.startswith(b"MATLAB"))
        if start.startswith(b"MATLAB") or (suffix == ".mat" and b"\0" in start):
            return _mat(path)
        if suffix in _BINARY_SUFFIXES - {".mat"}:
            raise ValueError(f"it does not start as a {suffix} file does; pickles are never opened")
    return None


def _npy_header(stream: Any, size: int) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and type of a .npy stream of `size` bytes, checked against that size."""
    if np.lib.format.read_magic(stream) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > size - stream.tell():
        raise ValueError(f"its header claims shape {shape}, more than its {size} bytes hold")
    return shape, dtype


def _npy(path: Path) -> dict[str, Stored]:
    with path.open("rb") as stream:
        shape, dtype = _npy_header(stream, path.stat().st_size)
    if dtype.kind not in "biufc" or 0 in shape:
        return {}
    return {path.stem: Stored(shape, np.load(path, mmap_mode="r").__getitem__, sliceable=True)}


def open_npz(archive: zipfile.ZipFile) -> dict[str, Stored]:
    """The numeric arrays in a zip of .npy files."""

    def read(member: zipfile.ZipInfo, index: Any) -> np.ndarray:
        return np.lib.format.read_array(archive.open(member), allow_pickle=False)[index]

    arrays = {}
    for member in (m for m in archive.infolist() if m.filename.endswith(".npy")):
        shape, dtype = _npy_header(archive.open(member), member.file_size)
        if dtype.kind in "biufc":
            arrays[member.filename[:-4]] = Stored(shape, functools.partial(read, member))
    return arrays


def _mat(path: Path) -> dict[str, Stored]:
    def read(name: str, index: Any) -> np.ndarray:
        array = scipy.io.loadmat(path, variable_names=[name], spmatrix=False)[name]
        return (array.toarray() if hasattr(array, "toarray") else array)[index]

    return {
        name: Stored(shape, functools.partial(read, name))
        for name, shape, kind in scipy.io.whosmat(path)
        if kind in _MAT_NUMBERS
    }


def _hdf5(file: Any, matlab: bool) -> dict[str, Stored]:
    arrays = {}

    def visit(name: str, item: Any) -> None:
        if not getattr(item, "shape", None) or name.startswith("#"):
            return
        kind = item.attrs.get("MATLAB_class", "double")
        numeric = item.dtype.kind in "iufc" or item.dtype.names == ("real", "imag")
        written = item.id.get_storage_size() > 0 or item.is_virtual
        if not numeric or (kind.decode() if isinstance(kind, bytes) else kind) not in _MAT_NUMBERS:
            return

        def read(index: Any) -> np.ndarray:
            if not written:
                raise ValueError(f"{name} claims shape {item.shape}, but none of it was written")
            raw = item[index[::-1]].T if matlab else item[index]  # MATLAB reverses the axes
            return _unpack(raw["real"] + 1j * raw["imag"] if raw.dtype.names else raw, item)

        order = slice(None, None, -1 if matlab else 1)
        packed = item.chunks[order] if item.compression else None
        arrays[name] = Stored(item.shape[order], read, sliceable=True, packed=packed)

    file.visititems(visit)
    return arrays


def _unpack(raw: np.ndarray, dataset: Any) -> np.ndarray:
    """Apply the fill value, scale and offset that an HDF5 dataset declares."""
    attributes = dataset.attrs
    fills = [
        np.ravel(attributes[key]) for key in ("_FillValue", "missing_value") if key in attributes
    ]
    if dataset.dtype.kind in "iuf" and dataset.fillvalue != 0:
        fills.append(np.ravel(dataset.fillvalue))
    missing = np.isin(raw, np.concatenate(fills).astype(raw.dtype)) if fills else None
    if "scale_factor" in attributes or "add_offset" in attributes:
        scale = float(np.ravel(attributes.get("scale_factor", 1))[0])
        offset = float(np.ravel(attributes.get("add_offset", 0))[0])
        raw = raw * scale + offset
    return raw if missing is None else np.where(missing, np.nan, raw)


def _netcdf(path: Path, start: bytes, files: contextlib.ExitStack) -> dict[str, Stored]:
    netcdf = require("netCDF4", "netcdf", "Reading NetCDF files")
    root = files.enter_context(netcdf.Dataset(path.resolve()))
    groups, arrays = [root], {}
    if start.startswith(b"CDF"):
        # The library pads a truncated classic file with zeros, without a word.
        claimed = sum(
            variable.size * variable.dtype.itemsize for variable in root.variables.values()
        )
        if claimed > path.stat().st_size:
            raise ValueError(f"its header claims {claimed} bytes, more than it holds")
        if start[3] < 5:
            with path.open("rb") as stream:
                scipy.io.netcdf_file(stream, mmap=True).close()

    def read(variable: Any, index: Any) -> np.ndarray:
        raw = variable[index]
        return np.ma.filled(raw if raw.dtype.kind == "f" else raw.astype(float), np.nan)

    for group in groups:
        groups += group.groups.values()
        links = (
            getattr(v, key, "")
            for v in group.variables.values()
            for key in ("bounds", "coordinates")
        )
        auxiliary = {*" ".join(links).split(), *group.dimensions}
        for name, variable in group.variables.items():
            if getattr(variable.dtype, "kind", "O") in "iuf" and variable.shape:
                reader, axes = functools.partial(read, variable), variable.dimensions
                filters = variable.filters() or {}
                compressed = any(filters.get(x) for x in ("zlib", "szip", "zstd", "bzip2", "blosc"))
                packed = tuple(variable.chunking()) if compressed else None
                stored = Stored(variable.shape, reader, True, axes, name in auxiliary, packed)
                arrays[f"{group.path}/{name}".lstrip("/")] = stored
    return arrays
