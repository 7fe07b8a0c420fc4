"""Snapshots from a file of arrays: which array, which axis is time, and what lies beside it."""

import contextlib
import functools
import math
import re
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxdeim.core.domain import Domain, as_positions
from jaxdeim.core.status import warn
from jaxdeim.core.streaming import host_memory, require_memory
from jaxdeim.io.containers import open_mat, open_npy, open_npz
from jaxdeim.io.hdf5 import open_hdf5
from jaxdeim.io.netcdf import open_netcdf, open_zarr
from jaxdeim.io.objects import Snapshots, clocklike, domain_of, ensemble_axis, time_axis, times_of
from jaxdeim.io.request import Request, column_mask
from jaxdeim.io.stored import FEWEST_STEPS, Stored, View, joined, refusing_unreadable, with_siblings

_TIMES = r"tt?|times?|tspan|t[-_]coord(inate)?s?"
_POINTS = r"coord(inate)?s|points|nodes|positions|vertices|geometry|xyz?|mesh"
_TRIANGLES = r"tri(angles)?|faces|cells|connectivity|elements|topology"
_VTK_TRIANGLE = 5


def open_arrays(path: Path, kind: str, files: contextlib.ExitStack) -> dict[str, Stored]:
    """Every array in a file of one of the binary kinds, by name."""
    with refusing_unreadable(path):
        if kind == "npz":
            return with_siblings(open_npz(files.enter_context(zipfile.ZipFile(path))))
        if kind in ("npy", "mat"):
            return with_siblings((open_npy if kind == "npy" else open_mat)(path))
        reader = {"hdf5": open_hdf5, "netcdf": open_netcdf, "zarr": open_zarr}[kind]
        return with_siblings(reader(path, files))


def pick(
    arrays: dict[str, Stored], var: str | None, path: Path, axes: int, runs: bool = False
) -> str:
    """The named array, or the only one with that many axes longer than 1 that is not the mesh."""
    if not arrays:
        raise ValueError(
            f"{path.name} holds no array of numbers. Objects and pickles are never opened."
        )
    for name in (var.strip("/"), var.replace(".", "/"), var.replace("/", ".")) if var else ():
        if name in arrays:
            return name
    members = {id(member.read) for stored in arrays.values() for member in stored.members}
    shown = {k: v for k, v in arrays.items() if not (v.auxiliary and id(v.read) in members)}
    wanted = {k: v for k, v in shown.items() if not v.auxiliary}
    if runs and any(v.members for v in shown.values()):
        wanted = {k: v for k, v in shown.items() if id(v.read) not in members}
    fitting = [k for k, v in wanted.items() if sum(s != 1 for s in v.shape) >= max(axes, 1)]
    lengths = {s for k in fitting if not _called(_POINTS, k) for s in arrays[k].shape}
    points = [k for k in fitting if _called(_POINTS, k) and max(arrays[k].shape) in lengths]
    fitting = [k for k in fitting if k not in points and not (points and _called(_TRIANGLES, k))]
    fitting = [
        k for k in fitting if not (_called(_TIMES, k) and sum(s > 1 for s in arrays[k].shape) < 2)
    ] or fitting
    if var is None and len(fitting or arrays) == 1:
        return next(iter(fitting or arrays))
    listing = ", ".join(f"{name} {stored.shape}" for name, stored in list(shown.items())[:40])
    problem = "holds several arrays" if var is None else f"has no array {var!r}"
    raise ValueError(f"{path.name} {problem}. Choose with var (--var) among: {listing}.")


def _called(pattern: str, name: str) -> bool:
    return bool(re.fullmatch(pattern, re.split(r"[/.]", name)[-1], re.I))


def load(path: Path, name: str, stored: Stored) -> np.ndarray:
    """The whole array, in memory."""
    job = f"Reading {name} {stored.shape} from {path.name}"
    remedy = "Stream it from a .npy, HDF5, NetCDF or Zarr file."
    require_memory(12 * math.prod(stored.shape), host_memory(), job, remedy)
    with refusing_unreadable(path):
        array = stored.whole()
        return np.array(array, array.dtype.newbyteorder("="))


def from_arrays(path: Path, kind: str, var: str | None, request: Request) -> Snapshots:
    """One array of a file."""
    with contextlib.ExitStack() as files:
        arrays = open_arrays(path, kind, files)
        name = pick(arrays, var, path, 1 if request.one_state else 2, request.runs)
        source = arrays[name]
        lazy = source.sliceable and math.prod(source.shape) > request.stream_above
        absurd = kind == "netcdf" and math.prod(source.shape) > 1e4 * path.stat().st_size
        if lazy and absurd:  # beyond any compression
            raise ValueError(
                f"{name} claims shape {source.shape}, far more than {path.name} can hold."
            )
        if not (lazy or source.members):
            source = replace(source, read=load(path, name, source).__getitem__)
        kept, stretch = (
            None,
            _named(arrays, _TIMES, source.shape[0]) if len(source.shape) > 1 else None,
        )
        if len(request.drop):
            kept = np.flatnonzero(~column_mask(request.drop, source.shape, None, "drop"))
            labels = None if source.labels is None else source.labels[:, kept]
            source = replace(source.columns(kept), labels=labels)
        runs, order, notes = _runs(
            name, source, request._replace(one_state=request.one_state and stretch is None)
        )
        stored = runs[0] if len(runs) == 1 else joined(runs)
        with refusing_unreadable(path):
            if source.labels is not None:
                times, domain = _labels(source, order)
            else:
                others = {key: x for key, x in arrays.items() if key != name}
                times, domain = _beside(others, name, runs[0].shape, request.fields, notes)
        if lazy:
            array: np.ndarray | View = View(stored, path, files)
        else:
            array = load(path, name, stored) if source.members else stored.whole()
    if warning := arrays[name].warning:
        notes.append(warning)
        warn(warning)
    notes += arrays[name].notes
    if times is None and len(source.steps) == stored.shape[0]:
        times = np.array(source.steps)
    if not domain.fields and kind != "npy":
        domain = replace(domain, fields=((name, math.prod(array.shape[1:])),))
    lengths = [run.shape[0] for run in runs]
    return Snapshots(
        array,
        numbers=kept if order[0] == 0 else None,
        notes=tuple(notes),
        times=np.tile(times, len(runs)) if times is not None and len(set(lengths)) == 1 else None,
        trajectories=np.arange(len(runs)).repeat(lengths) if len(runs) > 1 else None,
        domain=domain,
        clocklike=clocklike(array) if isinstance(array, np.ndarray) and times is None else (),
    )


def _named(arrays: dict[str, Stored], pattern: str, *sizes: int) -> np.ndarray | None:
    """The one finite array with such a name and, if any are given, one of these sizes."""
    fitting = (k for k, x in arrays.items() if not sizes or math.prod(x.shape) in sizes)
    found = [name for name in fitting if _called(pattern, name)]
    values = arrays[found[0]].whole().real if len(found) == 1 else None
    return values if values is not None and np.isfinite(values).all() else None


def _runs(name: str, stored: Stored, request: Request) -> tuple[list[Stored], list[int], list[str]]:
    """Each run with time first; the file's axes, in the order that a run has them; and a note."""
    read, axes = f"Read {name} {stored.shape}", list(range(len(stored.shape)))
    timed = None if stored.labels is None else time_axis(stored.labels)
    if request.one_state and timed is None and not stored.members:
        return (
            [stored.as_row()],
            [-1, *(i for i in axes if stored.shape[i] > 1)],
            [f"{read} as one snapshot."],
        )
    if len(axes) < 2 or 0 in stored.shape:
        raise ValueError(
            f"{name} has shape {stored.shape}, but snapshots need two axes or more, none empty."
        )
    if stored.members and len(axes) > 2:
        ragged = len({member.shape for member in stored.members}) > 1
        if request.runs or ragged or len(stored.members) < FEWEST_STEPS:
            order = list(np.roll(range(len(stored.members[0].shape)), request.transpose))
            runs = [member.transposed(order) for member in stored.members]
            count = sum(run.shape[0] for run in runs)
            return (
                runs,
                order,
                [
                    f"Read {name} as {len(runs)} runs, with {count} snapshots along axis "
                    f"{order[0]} of each."
                ],
            )
    axis = axes[-1] if request.transpose else int(request.runs) if timed is None else timed
    leading = [i for i in axes[:axis] if stored.shape[i] == 1 and axis == timed and len(axes) > 2]
    rest = [i for i in axes if i != axis and i not in leading]
    members = None if stored.labels is None else ensemble_axis(stored.labels)
    outer = [members] if members in rest and len(rest) > 1 else rest[:1] if request.runs else []
    rest = [i for i in rest if i not in outer]
    if not rest:
        raise ValueError(
            f"{name} has shape {stored.shape}, but runs need the axes (run, time, coordinates). "
            "For runs that lie end to end, give --trajectory-length."
        )
    arranged = stored.transposed([*leading, *outer, axis, *rest])
    for _ in leading:
        arranged = arranged.entry(0)
    runs = [arranged.entry(i) for i in range(arranged.shape[0])] if outer else [arranged]
    called = "" if stored.labels is None else f" ({stored.labels.dims[axis]})"
    note = f"{read}, with axis {axis}{called} as its {stored.shape[axis]} snapshots"
    note += f" in each of {len(runs)} runs." if outer else "."
    if stored.labels is not None and outer == [members]:
        note += f" The runs are the members of the ensemble along {stored.labels.dims[outer[0]]}."
    if not outer and len(rest) > 1 and timed is None:
        note += " If each entry along the first axis is a whole run, pass --runs."
    return runs, [axis, *rest], [note]


def _labels(source: Stored, order: list[int]) -> tuple[np.ndarray | None, Domain]:
    array = source.labels
    assert array is not None
    domain = domain_of(array, [array.dims[i] for i in order[1:]])
    if order[0] >= 0:
        return times_of(array, order[0]), domain
    dates = [x.values[None] for x in array.coords.values() if not x.ndim and x.dtype.kind == "M"]
    return dates[0] if dates else None, domain


def _beside(
    arrays: dict[str, Stored], name: str, shape: tuple[int, ...], fields: int, notes: list[str]
) -> tuple[np.ndarray | None, Domain]:
    """The times, positions and triangles among a file's other arrays, by their names and sizes."""
    (m, *grid), n = shape, math.prod(shape[1:]) // fields
    named = functools.partial(_named, arrays)
    times = named(_TIMES, m)
    if times is None and len(grid) == 1 and named(_TIMES, n) is not None:
        notes.append(f"The file has {n} times, so {name} probably needs transposing (--transpose).")
    times = None if times is None else times.ravel()
    points = named(_POINTS, n, 2 * n, 3 * n)
    if points is not None and n in points.shape and points.ndim <= 2:
        points, triangles = as_positions(points, n), named(_TRIANGLES)
        domain = Domain().placed(points, n * fields)
        if (
            triangles is None
            or triangles.shape[1:] != (3,)
            or triangles.max() - triangles.min() != n - 1
        ):
            return times, domain
        corners = triangles.astype(int) - int(triangles.min())
        cells = np.c_[np.full(len(triangles), 3), corners].ravel()
        points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        types = np.full(len(triangles), _VTK_TRIANGLE)
        return times, replace(domain, points=points, cells=cells, cell_types=types)
    if fields == 1 and (points := named(_POINTS)) is not None and n % max(points.shape) == 0:
        count = n // max(points.shape)
        notes.append(
            f"The file has {max(points.shape)} positions. If {name} is {count} fields on them, end "
            f"to end, pass --fields {count}."
        )
    columns = {}
    for axis, pattern in {"x": "xx?|space", "y": "yy?", "z": "zz?"}.items():
        pattern += f"|{axis}[-_]coord(inate)?s?"
        values = named(pattern, n, *(s for s in grid if grid.count(s) == 1 and fields == 1))
        if values is not None and values.size != n:
            values = np.broadcast_to(
                values.reshape([s if s == values.size else 1 for s in grid]), grid
            )
        if values is not None and (len(grid) == 1 or list(values.shape) == grid):
            columns[axis] = np.tile(values.ravel(), fields)
    positions = np.stack(list(columns.values()), 1).astype(float) if columns else None
    return times, Domain(positions, tuple(columns))
