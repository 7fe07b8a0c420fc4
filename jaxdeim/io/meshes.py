"""Fields on a mesh: VTK and OpenFOAM through PyVista, and XDMF and Exodus through meshio."""

import contextlib
import io
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np

from jaxdeim.core.extras import require
from jaxdeim.core.progress import progress
from jaxdeim.core.streaming import host_memory, require_memory
from jaxdeim.data.domain import Domain
from jaxdeim.data.points import in_order_of
from jaxdeim.data.snapshots import Snapshots, stack
from jaxdeim.io.formats import time_of_folder
from jaxdeim.io.stored import refusing_unreadable

if TYPE_CHECKING:
    from pyvista import DataSet

Step = tuple[float | None, int, "DataSet"]  # a time, the number of times, and the mesh then
_POLYHEDRON = 42


def from_mesh(path: Path, variables: Sequence[str]) -> Snapshots:
    """Some point or cell fields at every time. A vector is a field for each component."""
    steps: list[Snapshots] = []
    times, lacking, notes, offered = [], [], list[str](), {}
    for time, count, mesh in _read_steps(path):
        offered = _fields(mesh)
        names = variables or list(offered)
        # A solver often writes only some of its fields at the start.
        if (not variables and len(offered) != 1) or set(names) - set(offered):
            lacking.append(time)
            continue
        step = _snapshot(mesh, {name: offered[name] for name in names})
        if not steps:
            size = 16 * count * step.gridded.size
            require_memory(size, host_memory(), f"Reading {path.name}", "Read fewer fields.")
        elif step.grid_shape != steps[0].grid_shape:
            raise ValueError(
                f"The mesh of {path.name} changes size over time. Sample it on one mesh."
            )
        steps.append(
            in_order_of(steps[0], step, f"Time {time} of {path.name}", notes) if steps else step
        )
        times.append(time)
    if not steps or (not variables and len(offered) != 1):
        listing = ", ".join(f"{name} {x.shape}" for name, (x, _) in offered.items()) or "none"
        raise ValueError(f"Choose fields of {path.name} with var (--var) among: {listing}.")
    if lacking:
        notes.append(f"Times {lacking[:5]} lack one of those fields, and were left out.")
    listing = ", ".join(variables or offered)
    read = f"Read {listing} from {path.name}, with its {len(steps)} times as snapshots."
    return replace(
        steps[0],
        gridded=np.concatenate([step.gridded for step in steps]),
        notes=(read, *dict.fromkeys(notes)),
        times=None if None in times else np.array(times),
    )


def _read_steps(path: Path) -> Iterator[Step]:
    with refusing_unreadable(path):
        yield from _READERS.get(path.suffix.lower(), _vtk)(path)


def _snapshot(mesh: "DataSet", fields: dict[str, tuple[np.ndarray, bool]]) -> Snapshots:
    grid, parts = mesh.cast_to_unstructured_grid(), []
    points, cells, types = np.array(grid.points, float), _cells(grid), np.array(grid.celltypes)
    for name, (values, at_points) in fields.items():
        at = points if at_points else np.asarray(grid.cell_centers().points, float)
        components = values.reshape(len(at), -1).T
        labels = component_names(name, len(components))
        sizes, positions = tuple((x, len(at)) for x in labels), np.tile(at, (len(labels), 1))
        domain = Domain(
            positions, ("x", "y", "z"), fields=sizes, points=points, cells=cells, cell_types=types
        )
        parts.append(Snapshots(components[None] if len(labels) > 1 else components, domain=domain))
    return stack(parts)


def _cells(grid: Any) -> np.ndarray:
    """Each cell's length and points. A polyhedron lists its faces, as VTK needs to rebuild it."""
    if _POLYHEDRON not in grid.celltypes:
        return np.array(grid.cells)
    ids, stream = require("vtkmodules.vtkCommonCore", "meshes", "Reading VTK").vtkIdList(), []
    for cell in range(grid.n_cells):
        grid.GetFaceStream(cell, ids)
        count = ids.GetNumberOfIds()
        stream += [count, *map(ids.GetId, range(count))]
    return np.array(stream)


def component_names(name: str, count: int) -> list[str]:
    """Like U_x, U_y and U_z."""
    return (
        [name]
        if count == 1
        else [f"{name}_{k}" for k in ("xyz"[:count] if count <= 3 else range(count))]
    )


def _fields(mesh: "DataSet") -> dict[str, tuple[np.ndarray, bool]]:
    """The values of each, and whether they are at the points. Whole numbers are only labels."""
    both = [(k, v, False) for k, v in mesh.cell_data.items()]
    both += [(k, v, True) for k, v in mesh.point_data.items()]
    return {k: (np.array(v), at_points) for k, v, at_points in both if v.dtype.kind in "fc"}


def _vtk(path: Path) -> Iterator[Step]:
    return _steps_of(require("pyvista", "meshes", "Reading VTK").get_reader(path))


def _steps_of(reader: Any) -> Iterator[Step]:
    times = list(getattr(reader, "time_values", [])) or [None]
    for time in progress(times, "reading"):
        if time is not None:
            reader.set_active_time_value(time)
        yield time, len(times), _one_mesh(reader.read(), time)


def _one_mesh(mesh: Any, time: float | None) -> "DataSet":
    pyvista = require("pyvista", "meshes", "Reading VTK")
    if isinstance(mesh, pyvista.MultiBlock):
        blocks = [x for x in mesh.recursive_iterator(skip_none=True) if x.n_points]
        mesh = (
            pyvista.merge(blocks, merge_points=False)
            if len(blocks) > 1
            else next(iter(blocks), None)
        )
    if mesh is None or not mesh.n_points:
        raise ValueError(f"it has no points at time {time}")
    return mesh


def _openfoam(path: Path) -> Iterator[Step]:
    """PyVista would want a .foam file in the case, but VTK's own reader needs only the name."""
    pyvista, parallel = (
        require(name, "meshes", "Reading OpenFOAM")
        for name in ("pyvista", "vtkmodules.vtkIOParallel")
    )
    case = path.resolve().parent
    whole, parted = (
        sum(time_of_folder(x) is not None for x in folder.glob("*/"))
        for folder in (case, case / "processor0")
    )
    reader = parallel.vtkPOpenFOAMReader()
    reader.SetCaseType(int(whole >= parted))  # 1 is reconstructed, and 0 decomposed.
    reader.SetFileName(str(case / path.name))
    reader.SetCreateCellToPoint(False)
    reader.SetSkipZeroTime(False)
    reader.UpdateInformation()
    reader.DisableAllPatchArrays()
    reader.SetPatchArrayStatus("internalMesh", 1)
    times = pyvista.convert_array(reader.GetTimeValues()).tolist()
    for time in progress(times, "reading"):
        reader.UpdateTimeStep(time)
        yield time, len(times), _one_mesh(pyvista.wrap(reader.GetOutput()), time)


def _xdmf(path: Path) -> Iterator[Step]:
    """VTK reads version 2 and structured grids, but not a series that refers to one mesh."""
    meshio, pyvista = (require(name, "meshes", "Reading XDMF") for name in ("meshio", "pyvista"))
    root = ElementTree.parse(path).getroot()
    kinds = " ".join(value for x in root.iter("Topology") for value in x.attrib.values())
    if not root.get("Version", "").startswith("3") or "mesh" in kinds.lower():
        yield from _steps_of(pyvista.XdmfReader(path))
        return
    if root.find(".//Grid[@CollectionType='Temporal']") is None:
        yield None, 1, pyvista.from_meshio(meshio.xdmf.read(path))
        return
    with meshio.xdmf.TimeSeriesReader(path) as reader:
        points, cells = reader.read_points_cells()
        for k in progress(range(reader.num_steps), "reading"):
            time, at_points, at_cells = reader.read_data(k)
            mesh = meshio.Mesh(points, cells, at_points, at_cells)
            yield time, reader.num_steps, pyvista.from_meshio(mesh)


def _exodus(path: Path) -> Iterator[Step]:
    """meshio reads only the first time, and VTK gives garbage for files that meshio wrote."""
    meshio, pyvista, netcdf = (
        require(x, "meshes", "Reading Exodus") for x in ("meshio", "pyvista", "netCDF4")
    )
    with contextlib.redirect_stderr(io.StringIO()):
        first = meshio.read(path, "exodus")
    mesh = pyvista.from_meshio(meshio.Mesh(first.points, first.cells))
    with netcdf.Dataset(path) as file:
        file.set_auto_mask(False)
        stored, times = file.variables, file["time_whole"][:]
        nodal, cellular = (
            [b"".join(row).split(b"\0")[0].decode().strip() for row in stored[key][:]]
            if key in stored
            else []
            for key in ("name_nod_var", "name_elem_var")
        )
        for k in progress(range(len(times)), "reading"):
            for i, name in enumerate(nodal):
                own = stored.get(f"vals_nod_var{i + 1}")
                mesh.point_data[name] = stored["vals_nod_var"][k, i] if own is None else own[k]
            for i, name in enumerate(cellular):
                keys = [f"vals_elem_var{i + 1}eb{b + 1}" for b in range(len(first.cells))]
                blocks = zip(keys, first.cells, strict=True)
                mesh.cell_data[name] = np.concatenate(
                    [
                        stored[key][k] if key in stored else np.full(len(block), np.nan)
                        for key, block in blocks
                    ]
                )
            yield float(times[k]), len(times), mesh


_READERS = {
    ".foam": _openfoam,
    ".xdmf": _xdmf,
    ".xmf": _xdmf,
    ".e": _exodus,
    ".exo": _exodus,
    ".ex2": _exodus,
}
