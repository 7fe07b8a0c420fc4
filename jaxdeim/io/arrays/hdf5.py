"""The numeric datasets in HDF5 and MAT 7.3 files."""

import contextlib
import functools
import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxdeim.core.extras import require
from jaxdeim.io.arrays.containers import MAT_NUMBERS, gathered
from jaxdeim.io.stored import Index, Stored, unwritten_chunks

if TYPE_CHECKING:
    from h5py import Dataset, Group

_LEAST_MARKER = 999  # A fill value at least this large marks missing data.
_PACKING = "_FillValue", "missing_value", "_Unsigned", "scale_factor", "add_offset"


def open_hdf5(path: Path, files: contextlib.ExitStack) -> dict[str, Stored]:
    """Soft and external links are followed. A dataset with several names counts once."""
    h5py = require("h5py", "hdf5", "Reading HDF5 and MAT v7.3 files")
    with path.open("rb") as stream:
        matlab = stream.read(6) == b"MATLAB"
    file, seen = files.enter_context(h5py.File(path, "r")), set()

    def contents(name: str, item: "Dataset | Group", parents: tuple[int, ...]) -> dict[str, Stored]:
        if hash(item.id) in parents or isinstance(item, h5py.Datatype):
            return {}
        parents = *parents, hash(item.id)
        if isinstance(item, h5py.Group):
            found: dict[str, Stored] = {}
            for key in (key for key in item if not key.startswith("#")):
                inner, child = f"{name}/{key}".lstrip("/"), item.get(key)
                if child is None:  # A broken link is an error only if it is read.
                    link = item.get(key, getlink=True)
                    found[inner] = Stored((0, 0), functools.partial(_missing, link))
                else:
                    found |= contents(inner, child, parents)
            return found
        if matlab and h5py.check_ref_dtype(item.dtype):
            return gathered([contents(name, file[x], parents) for x in item[()].ravel()])
        stored, repeated = _stored(item, matlab), parents[-1] in seen
        seen.add(parents[-1])
        return {} if stored is None else {name: replace(stored, auxiliary=repeated)}

    return contents("", file, ())


def _missing(link: object, _: Index) -> np.ndarray:
    raise FileNotFoundError(f"A link leads nowhere: {link}. Put its target beside the file.")


def _stored(dataset: "Dataset", matlab: bool) -> Stored | None:
    """None for a dataset that is no array of numbers."""
    kind = dataset.attrs.get("MATLAB_class", "double")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    is_numeric = dataset.dtype.kind in "iufc" or dataset.dtype.names == ("real", "imag")
    if not (dataset.shape and is_numeric and kind in MAT_NUMBERS):
        return None
    order = slice(None, None, -1 if matlab else 1)  # MATLAB reverses the axes.
    check = functools.cache(lambda: _check_storage(dataset))

    def read(index: Index) -> np.ndarray:
        check()
        raw = dataset[index[order]].T if matlab else dataset[index]
        return _unpack(raw["real"] + 1j * raw["imag"] if raw.dtype.names else raw, dataset)

    warning = ""
    if dataset.chunks and not dataset.is_virtual:
        total = math.prod(-(-a // b) for a, b in zip(dataset.shape, dataset.chunks, strict=True))
        if unwritten := total - dataset.id.get_num_chunks():
            warning = unwritten_chunks(dataset.name, unwritten, total, dataset.fillvalue)
    packed = dataset.chunks[order] if dataset.compression else None
    return Stored(dataset.shape[order], read, True, packed, warning=warning)


def _check_storage(dataset: "Dataset") -> None:
    """HDF5 would give fill values for all of these, without a word."""
    if not dataset.is_virtual and not dataset.id.get_storage_size():
        raise ValueError(f"{dataset.name} claims shape {dataset.shape}, but none of it was written")
    folder = Path(dataset.file.filename).parent
    for name in {x.file_name for x in dataset.virtual_sources()} if dataset.is_virtual else ():
        places = folder / name, folder / Path(name).name, Path(name)
        if "%b" not in name and not any(place.exists() for place in places):
            raise FileNotFoundError(
                f"The virtual dataset {dataset.name} needs {name}. Put that file in {folder}."
            )


def _unpack(raw: np.ndarray, dataset: "Dataset") -> np.ndarray:
    """Apply the fill value, signedness, scale and offset that a dataset declares."""
    about = {key: np.ravel(dataset.attrs[key]) for key in _PACKING if key in dataset.attrs}
    fills = [about[key] for key in ("_FillValue", "missing_value") if key in about]
    # HDF5's own fill value only initialises a dataset. It is a mask if it looks like a marker.
    if dataset.dtype.kind in "iuf" and abs(float(dataset.fillvalue)) >= _LEAST_MARKER:
        fills.append(np.ravel(dataset.fillvalue))
    missing = np.isin(raw, np.concatenate(fills).astype(raw.dtype)) if fills else None
    if raw.dtype.kind == "i" and "true" in str(about.get("_Unsigned")).lower():
        raw = raw.astype(f"u{raw.dtype.itemsize}")
    if "scale_factor" in about or "add_offset" in about:
        scale, offset = about.get("scale_factor", [1])[0], about.get("add_offset", [0])[0]
        raw = raw * float(scale) + float(offset)
    return raw if missing is None else np.where(missing, np.nan, raw)
