"""What kind of file a path is, by its first bytes where those tell."""

import re
import zipfile
from pathlib import Path

_HDF5 = b"\x89HDF\r\n\x1a\n"
_NETCDF = ".nc", ".nc4", ".cdf"
_BINARY = ".npy", ".npz", ".h5", ".hdf5", ".hdf", *_NETCDF
_MESHES = (
    ".pvd .vtk .vtu .vts .vti .vtr .vtp .vtm .pvtu .pvts .pvti .pvtr .pvtp .vtkhdf "
    ".xdmf .xmf .e .exo .ex2 .foam .case"
)
_UNSUPPORTED = {
    b"GRIB": "GRIB. Convert it to NetCDF",
    b"\x0e\x03\x13\x01": "HDF4. Convert it to HDF5",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook. Save it as .xlsx",
    b"TDSm": "TDMS. Export it as CSV or HDF5",
    b"#!TDV": "binary Tecplot. Export it as text with point packing, or as VTK",
    b"ARROW1": "Arrow or Feather. Save it as Parquet",
    b"\x89PNG": "an image. Save its pixels as .npy",
    b"\xff\xd8\xff": "an image. Save its pixels as .npy",
    b"II*\0": "an image. Save its pixels as .npy",
    b"%PDF": "a PDF. Export the table as CSV",
    b"<?xml": "XML of an unknown kind. VTK and XDMF files need their usual suffixes",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it",
}


def entry_point(path: Path) -> Path | None:
    """The file or store that `path` stands for; None for a folder or glob of separate files."""
    if not path.is_dir():
        return path if path.is_file() else None
    if any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray")):
        return path
    if (path / "system/controlDict").exists() or (path / "constant/polyMesh").exists():
        return path / "case.foam"  # It need not exist: the reader takes only its folder.
    indexes = [*path.glob("*.pvd"), *path.glob("*.xdmf"), *path.glob("*.series")]
    return indexes[0] if len(indexes) == 1 else None


def time_of_folder(folder: Path) -> float | None:
    """The time that a folder is named by, as OpenFOAM's are. "0.orig" is none."""
    is_number = re.fullmatch(r"-?\d+(\.\d+)?(e[-+]?\d+)?", folder.name)
    return float(folder.name) if is_number else None


def kind_of(path: Path) -> str:
    """One of npy, npz, mat, hdf5, netcdf, zarr, mesh, excel, parquet and text."""
    suffix = path.suffix.lower()
    if path.is_dir():
        return "zarr"
    if suffix in _MESHES.split():
        return "mesh"
    with path.open("rb") as stream:
        start = stream.read(1024)
    if not start:
        raise ValueError(f"{path.name} is empty. Write or copy it again.")
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _zipped(path)
    if start.startswith(b"PAR1\x15"):
        return "parquet"
    if start[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return "netcdf"
    if _is_hdf5(path):
        return "netcdf" if suffix in _NETCDF else "hdf5"
    if b"\0" in start and (start.startswith(b"MATLAB") or suffix == ".mat"):
        return "mat"
    for signature, what in _UNSUPPORTED.items():
        is_binary = not start.isascii() or b"\0" in start
        if start.startswith(signature) and (is_binary or signature == b"<?xml"):
            raise ValueError(f"{path.name} cannot be read, because it is {what}.")
    if suffix in _BINARY or (start.startswith(b"MATLAB") and suffix == ".mat"):
        raise ValueError(
            f"{path.name} is truncated, or is not a {suffix} file: it does not start as one does. "
            "Write or copy it again. Pickles are never opened."
        )
    return "text"


def only_member(path: Path) -> str | None:
    """The name of the text in a zip archive; None for any other text file."""
    if not zipfile.is_zipfile(path):
        return None
    with zipfile.ZipFile(path) as archive:
        return archive.namelist()[0]


def _is_hdf5(path: Path) -> bool:
    """The signature follows a user block of 0, 512, 1024, 2048... bytes."""
    with path.open("rb") as stream:
        for offset in (0, *(2**k for k in range(9, path.stat().st_size.bit_length()))):
            stream.seek(offset)
            if stream.read(8) == _HDF5:
                return True
    return False


def _zipped(path: Path) -> str:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except zipfile.BadZipFile:
        raise ValueError(
            f"{path.name} is a truncated zip archive. Write or copy it again."
        ) from None
    if "xl/workbook.xml" in names:
        return "excel"
    if any(name.endswith(".npy") for name in names) or path.suffix.lower() == ".npz":
        return "npz"
    if "content.xml" in names:
        raise ValueError(f"{path.name} is an OpenDocument file. Save it as .xlsx or CSV.")
    if len(names) == 1:
        return "text"
    raise ValueError(f"{path.name} is an archive of {len(names)} files. Unpack it first.")
