"""The variables in NetCDF files and Zarr stores, through xarray."""

import contextlib
import functools
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import scipy.io

from jaxdeim.core.extras import require
from jaxdeim.io.stored import Index, Stored, unwritten_chunks

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_COMPRESSORS = "zlib", "szip", "zstd", "bzip2", "blosc", "compressors"


def open_netcdf(path: Path, files: contextlib.ExitStack) -> dict[str, Stored]:
    fills = require("netCDF4", "netcdf", "Reading NetCDF files").default_fillvals
    groups = _groups(path, files, engine="netcdf4")
    variables = [variable for group in groups.values() for variable in group.variables.values()]
    with path.open("rb") as stream:
        start = stream.read(4)
        if start.startswith(b"CDF"):
            # The library pads a truncated classic file with zeros, without a word.
            if (claimed := sum(variable.nbytes for variable in variables)) > path.stat().st_size:
                raise ValueError(f"its header claims {claimed} bytes, more than it holds")
            if start[3] < 5:
                stream.seek(0)
                scipy.io.netcdf_file(stream, mmap=True).close()
    # A cell that was never written holds netCDF's default fill value, which xarray would keep.
    for variable in variables:
        if variable.ndim > 1 and variable.dtype.kind in "iuf" and variable.dtype.itemsize > 1:
            default = variable.dtype.type(fills[variable.dtype.str[1:]])
            variable.attrs.setdefault("_FillValue", default)
    return _variables(groups)


def open_zarr(path: Path, files: contextlib.ExitStack) -> dict[str, Stored]:
    zarr = require("zarr", "zarr", "Reading Zarr stores")
    root = zarr.open(path, mode="r")
    members = root.members(None) if isinstance(root, zarr.Group) else [(path.stem, root)]
    raw = {k: x for k, x in members if isinstance(x, zarr.Array) and x.dtype.kind in "iufc"}
    arrays = {name: Stored(x.shape, x.__getitem__, True, x.chunks) for name, x in raw.items()}
    if isinstance(root, zarr.Group):
        with contextlib.suppress(KeyError):  # Its arrays do not name their axes.
            arrays = _variables(_groups(path, files, engine="zarr", consolidated=False))
    for name, x in raw.items():
        # Chunks that hold only NaN, such as land, are left unwritten on purpose.
        if (
            name in arrays
            and x.fill_value == x.fill_value
            and (count := x.nchunks - x.nchunks_initialized)
        ):
            warning = unwritten_chunks(name, count, x.nchunks, x.fill_value)
            arrays[name] = replace(arrays[name], warning=warning)
    return arrays


def _groups(path: Path, files: contextlib.ExitStack, **options: object) -> dict[str, "Dataset"]:
    xarray = require("xarray", "netcdf", "Reading NetCDF and Zarr")
    undecoded = dict.fromkeys(
        ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords"), False
    )
    with warnings.catch_warnings(action="ignore"):  # about metadata that is of no use here
        groups = xarray.open_groups(path.resolve(), cache=False, **undecoded, **options)
    for group in groups.values():
        files.callback(group.close)
    return groups


def _variables(groups: dict[str, "Dataset"]) -> dict[str, Stored]:
    xarray, arrays = require("xarray", "netcdf", "Reading NetCDF and Zarr"), {}
    for prefix, raw in groups.items():
        with warnings.catch_warnings(action="ignore"):
            variables = {name: x.copy(deep=False) for name, x in raw.variables.items()}
            for x in variables.values():  # NetCDF lets an axis occur twice, and xarray does not
                if len(set(x.dims)) < x.ndim:
                    x.dims = [
                        str(dim) + "_" * x.dims[:i].count(dim) for i, dim in enumerate(x.dims)
                    ]
            decode = functools.partial(
                xarray.decode_cf, xarray.Dataset(variables), decode_coords="all"
            )
            try:
                group = decode(decode_timedelta=False)
            except ValueError:  # A unit such as "months since" has no fixed length.
                group = decode(decode_times=False)
        for name in group.variables:
            array = group[name]
            if array.dtype.kind in "iufc" and array.ndim:
                about = array.encoding
                chunks = about.get("chunksizes") or about.get("chunks")
                packed = tuple(chunks) if chunks and any(map(about.get, _COMPRESSORS)) else None
                read = functools.partial(_read, array)
                stored = Stored(array.shape, read, True, packed, name in group.coords, array)
                arrays[f"{prefix}/{name}".lstrip("/")] = _one_version(stored, array)
    return arrays


def _one_version(stored: Stored, array: "DataArray") -> Stored:
    """ERA5 has final and preliminary values along `expver`, each NaN where the other is not."""
    if "expver" not in array.dims or array.ndim < 3:
        return stored
    axis, merged = array.dims.index("expver"), array.isel(expver=0, drop=True)

    def read(index: Index) -> np.ndarray:
        versions = np.moveaxis(stored.read((*index[:axis], slice(None), *index[axis:])), axis, 0)
        return functools.reduce(lambda a, b: np.where(np.isnan(a), b, a), versions)

    packed = stored.packed and (*stored.packed[:axis], *stored.packed[axis + 1 :])
    note = "The versions along expver were merged, the first taking precedence."
    return replace(
        stored, shape=merged.shape, read=read, packed=packed, labels=merged, notes=(note,)
    )


def _read(array: "DataArray", index: Index) -> np.ndarray:
    """With NaN outside the valid range (CF 2.5.1), which is declared in the stored numbers."""
    values, about = array.variable[index].values, array.attrs | array.encoding
    if np.dtype(about.get("dtype", float)).kind in "iu" and "scale_factor" not in about:
        values = values.astype(float)
    ends = about.get("valid_min", -np.inf), about.get("valid_max", np.inf)
    limits = np.asarray(about.get("valid_range", ends))
    declared = [about[key] for key in ("valid_range", "valid_min", "valid_max") if key in about]
    if limits.dtype.kind not in "iuf" or np.isinf(limits).all():
        return values
    if limits.dtype.kind == "i" and str(about.get("_Unsigned")).lower() == "true":
        limits = limits.astype(f"u{limits.dtype.itemsize}")
    # Against CF, many files give the range of packed integers in unpacked units, as floats.
    if (
        np.asarray(declared[0]).dtype.kind == "f"
        and np.dtype(about.get("dtype", float)).kind in "iu"
    ):
        slack = abs(about.get("scale_factor", 0)) / 2
        return np.where((values < limits[0] - slack) | (values > limits[1] + slack), np.nan, values)
    stored = (values - about.get("add_offset", 0)) / about.get("scale_factor", 1)
    stored = stored.round() if np.dtype(about.get("dtype", float)).kind in "iu" else stored
    return np.where((stored < limits[0]) | (stored > limits[1]), np.nan, values)
