"""Writing reconstructed states, with their positions and times where the format has room."""

import os
import re
import tempfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import numpy as np
import scipy.io

from jaxdeim.core.extras import require
from jaxdeim.io.writing import as_text, atomically, csv_line
from jaxdeim.sensing.model.labels import as_dataset
from jaxdeim.sensing.model.readings import Description

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t", ".dat": "\t"}
_LARGEST_MAT = 2**32 - 4096  # bytes in one array, with room for its header
STATE_SUFFIXES = (".npy", ".npz", ".mat", ".nc", ".pvd", *_SEPARATORS)


def write_states(
    path: Path, states: np.ndarray, about: Description, times: np.ndarray | None
) -> None:
    """Write (m, *grid) states as one of `STATE_SUFFIXES`; text gets a flat row for each."""
    suffix = path.suffix.lower()
    if suffix in (".nc", ".pvd") and states.dtype.kind == "c":
        raise ValueError(f"{suffix} files hold no complex numbers. Write .npy, .npz or .mat.")
    if suffix == ".mat" and states.nbytes > _LARGEST_MAT:
        raise ValueError(
            f"The states take {states.nbytes / 1e9:.1f} GB, but a .mat file holds at most 4. Write "
            ".npy or .nc, which MATLAB reads with ncread."
        )
    with atomically(path) as draft:
        if suffix == ".nc":
            _write_netcdf(draft, states, about, times)
        elif suffix == ".pvd":
            _write_series(path, draft, states.reshape(len(states), -1), about, times)
        elif suffix in _SEPARATORS:
            with draft.open("w", encoding="utf-8", newline="") as text:
                if about.names is not None:
                    text.write(csv_line(map(as_text, about.names), _SEPARATORS[suffix]))
                text.writelines(csv_line(x.ravel().tolist(), _SEPARATORS[suffix]) for x in states)
        else:
            with draft.open("wb") as stream:
                if suffix == ".mat":
                    scipy.io.savemat(stream, {"states": states})
                elif suffix == ".npz":
                    np.savez(stream, states=states)
                else:
                    np.save(stream, states)


def _write_netcdf(
    draft: Path, states: np.ndarray, about: Description, times: np.ndarray | None
) -> None:
    require("netCDF4", "netcdf", "Writing NetCDF")
    data = as_dataset(about.domain, about.shape, states, times)
    if about.names is not None and data.sizes.get("point") == len(about.names):
        data = data.assign_coords(name=("point", list(about.names)))
    # A name must start with a letter, a digit or _, and have no / and no control character. The
    # user's own is kept as the long name.
    for name in list(data.variables):
        legal = re.sub(r"^(?=\W)|[/\x00-\x1f\x7f]|\s$", "_", name)
        while legal != name and legal in data.variables:
            legal += "_"
        if legal != name:
            data[name].attrs["long_name"] = name
            data = data.rename({name: legal})
    data.to_netcdf(draft)


def _save_vtu(mesh: Any, fields: dict[str, np.ndarray], path: Path) -> None:
    """VTK writes names into its XML as they are, so it gets stand-ins, which are then replaced."""
    names = list(fields)
    for i, values in enumerate(fields.values()):
        (mesh.point_data if len(values) == mesh.n_points else mesh.cell_data)[f"field:{i}"] = values
    mesh.save(path)

    def name(found: re.Match[bytes]) -> bytes:
        text = re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", " ", names[int(found[1])])
        entities = {'"': "&quot;", "\n": "&#10;", "\r": "&#13;", "\t": "&#9;"}
        return f'"{escape(text, entities)}"'.encode()

    path.write_bytes(re.sub(rb'"field:(\d+)"', name, path.read_bytes()))


def _write_series(
    path: Path, draft: Path, states: np.ndarray, about: Description, times: np.ndarray | None
) -> None:
    """A .vtu file for each state, in a new folder, so that no earlier series is overwritten."""
    pyvista, domain = require("pyvista", "meshes", "Writing VTK"), about.domain
    spans = domain.spans(states.shape[1])
    size = spans[0][2].stop
    if domain.cells is not None:
        mesh = pyvista.UnstructuredGrid(domain.cells, domain.cell_types, domain.points)
    elif any(span.stop - span.start != size for *_, span in spans):
        raise ValueError("The fields differ in size and have no mesh. Write .nc or .npy.")
    else:
        grid = about.shape[len(spans) > 1 :] if len(about.shape) > 1 else (size,)
        at = (
            np.indices(grid).reshape(len(grid), -1).T[:, ::-1][:, :3]
            if domain.positions is None
            else domain.positions[:size]
        )
        at = at[:, ::-1] if domain.axes[:1] in (("lat",), ("latitude",)) else at
        at = np.pad(at.astype(float), ((0, 0), (0, 3 - at.shape[1])))
        mesh = pyvista.PolyData(at)
        if len(grid) in (2, 3):
            mesh = pyvista.StructuredGrid()
            mesh.points, mesh.dimensions = at, (*grid[::-1], 1)[:3]
        mesh = mesh.cast_to_unstructured_grid()
    if times is None or times.dtype.kind not in "fiuM":
        times = np.arange(len(states))
    elif times.dtype.kind == "M":
        times = (times - times[0]) / np.timedelta64(1, "s")
    folder = Path(tempfile.mkdtemp(prefix=f"{path.stem}_", dir=path.parent))
    folder.chmod(os.stat(path.parent).st_mode)
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    listing = ElementTree.SubElement(root, "Collection")
    for i, (time, state) in enumerate(zip(times.tolist(), states, strict=True)):
        fields = {name or "states": state[span] for name, _, span in spans}
        for name in [name[:-2] for name in fields if name.endswith("_x")]:
            if all(f"{name}_{k}" in fields for k in "yz"):
                fields[name] = np.stack([fields.pop(f"{name}_{k}") for k in "xyz"], 1)
        _save_vtu(mesh, fields, folder / f"{i}.vtu")
        ElementTree.SubElement(
            listing, "DataSet", timestep=repr(time), part="0", file=f"{folder.name}/{i}.vtu"
        )
    ElementTree.ElementTree(root).write(draft, xml_declaration=True)
