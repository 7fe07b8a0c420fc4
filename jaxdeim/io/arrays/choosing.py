"""Snapshots from a file of arrays: which array it is, and which axes are its runs and times."""

import contextlib
import math
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxdeim.core.status import warn
from jaxdeim.core.streaming import host_memory, require_memory
from jaxdeim.data.domain import Domain
from jaxdeim.data.snapshots import (
    Snapshots,
    clocklike,
    domain_of,
    ensemble_axis,
    time_axis,
    times_of,
)
from jaxdeim.io.arrays.companions import POINTS, TIMES, TRIANGLES, find, is_called, times_and_domain
from jaxdeim.io.arrays.containers import open_mat, open_npy, open_npz
from jaxdeim.io.arrays.hdf5 import open_hdf5
from jaxdeim.io.arrays.netcdf import open_netcdf, open_zarr
from jaxdeim.io.request import Request, column_mask
from jaxdeim.io.stored import FEWEST_STEPS, Stored, View, joined, refusing_unreadable, with_siblings


class _Runs(NamedTuple):
    """An array of a file, understood as one or more runs."""

    runs: list[Stored]  # each with time as its first axis
    axes: list[int]  # the file's axes in the order of a run's; the first is -1 for a single state
    note: str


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
    parts = {id(member.read) for stored in arrays.values() for member in stored.members}
    shown = {k: v for k, v in arrays.items() if not (v.auxiliary and id(v.read) in parts)}
    eligible = {k: v for k, v in shown.items() if not v.auxiliary}
    if runs and any(v.members for v in shown.values()):  # Numbered arrays are then the runs.
        eligible = {k: v for k, v in shown.items() if id(v.read) not in parts}
    shapes = {k: v.shape for k, v in eligible.items()}
    candidates = _without_mesh_and_times(
        {k: shape for k, shape in shapes.items() if sum(s != 1 for s in shape) >= max(axes, 1)}
    )
    if var is None and len(candidates or arrays) == 1:
        return next(iter(candidates or arrays))
    listing = ", ".join(f"{name} {stored.shape}" for name, stored in list(shown.items())[:40])
    problem = "holds several arrays" if var is None else f"has no array {var!r}"
    raise ValueError(f"{path.name} {problem}. Choose with var (--var) among: {listing}.")


def _without_mesh_and_times(shapes: dict[str, tuple[int, ...]]) -> list[str]:
    """The names of those arrays that do not merely describe the others."""
    lengths = {s for name, shape in shapes.items() if not is_called(POINTS, name) for s in shape}
    mesh = [name for name in shapes if is_called(POINTS, name) and max(shapes[name]) in lengths]
    if mesh:
        mesh += [name for name in shapes if is_called(TRIANGLES, name)]
    rest = [name for name in shapes if name not in mesh]
    times = [k for k in rest if is_called(TIMES, k) and sum(s > 1 for s in shapes[k]) < 2]
    return [name for name in rest if name not in times] or rest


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
        is_implausible = kind == "netcdf" and math.prod(source.shape) > 1e4 * path.stat().st_size
        if lazy and is_implausible:  # No compression shrinks data that far.
            raise ValueError(
                f"{name} claims shape {source.shape}, far more than {path.name} can hold."
            )
        if not (lazy or source.members):
            source = replace(source, read=load(path, name, source).__getitem__)
        if len(source.shape) > 1 and find(arrays, TIMES, source.shape[0]) is not None:
            request = request._replace(one_state=False)  # The file has a time for each row.
        kept = None
        if len(request.drop):
            kept = np.flatnonzero(~column_mask(request.drop, source.shape, None, "drop"))
            labels = None if source.labels is None else source.labels[:, kept]
            source = replace(source.columns(kept), labels=labels)
        runs, order, note = _as_runs(name, source, request)
        notes = [note]
        stored = runs[0] if len(runs) == 1 else joined(runs)
        with refusing_unreadable(path):
            if source.labels is not None:
                times, domain = _from_labels(source, order)
            else:
                others = {key: x for key, x in arrays.items() if key != name}
                times, domain = times_and_domain(others, name, runs[0].shape, request.fields, notes)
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


def _as_runs(name: str, stored: Stored, request: Request) -> _Runs:
    """One state, a collection of runs, or a single array that holds the runs along its axes."""
    labelled_time = None if stored.labels is None else time_axis(stored.labels)
    if request.one_state and labelled_time is None and not stored.members:
        long_axes = [i for i, length in enumerate(stored.shape) if length > 1]
        note = f"Read {name} {stored.shape} as one snapshot."
        return _Runs([stored.as_row()], [-1, *long_axes], note)
    if len(stored.shape) < 2 or 0 in stored.shape:
        raise ValueError(
            f"{name} has shape {stored.shape}, but snapshots need two axes or more, none empty."
        )
    if stored.members and len(stored.shape) > 2:
        ragged = len({member.shape for member in stored.members}) > 1
        if request.runs or ragged or len(stored.members) < FEWEST_STEPS:
            order = list(np.roll(range(len(stored.members[0].shape)), request.transpose))
            runs = [member.transposed(order) for member in stored.members]
            count = sum(run.shape[0] for run in runs)
            note = f"Read {name} as {len(runs)} runs, with {count} snapshots along axis {order[0]}"
            return _Runs(runs, order, f"{note} of each.")
    return _runs_along_axes(name, stored, request, labelled_time)


def _runs_along_axes(
    name: str, stored: Stored, request: Request, labelled_time: int | None
) -> _Runs:
    """Each axis is of time, of runs or of the grid. Those of length 1 before time are dropped."""
    axes, labels = list(range(len(stored.shape))), stored.labels
    if request.transpose:
        time = axes[-1]
    elif labelled_time is not None:
        time = labelled_time
    else:
        time = 1 if request.runs else 0
    dropped = []
    if time == labelled_time and len(axes) > 2:
        dropped = [i for i in axes[:time] if stored.shape[i] == 1]
    others = [i for i in axes if i != time and i not in dropped]

    ensemble, of_runs = None if labels is None else ensemble_axis(labels), []
    if ensemble in others and len(others) > 1:
        of_runs = [ensemble]
    elif request.runs:
        of_runs = others[:1]
    of_grid = [i for i in others if i not in of_runs]
    if not of_grid:
        raise ValueError(
            f"{name} has shape {stored.shape}, but runs need the axes (run, time, coordinates). "
            "For runs that lie end to end, give --trajectory-length."
        )
    arranged = stored.transposed([*dropped, *of_runs, time, *of_grid])
    for _ in dropped:
        arranged = arranged.entry(0)
    runs = [arranged.entry(i) for i in range(arranged.shape[0])] if of_runs else [arranged]

    label = "" if labels is None else f" ({labels.dims[time]})"
    note = f"Read {name} {stored.shape}, with axis {time}{label} as its "
    note += f"{stored.shape[time]} snapshots"
    note += f" in each of {len(runs)} runs." if of_runs else "."
    if labels is not None and of_runs == [ensemble]:
        note += f" The runs are the members of the ensemble along {labels.dims[of_runs[0]]}."
    if not of_runs and len(of_grid) > 1 and labelled_time is None:
        note += " If each entry along the first axis is a whole run, pass --runs."
    return _Runs(runs, [time, *of_grid], note)


def _from_labels(source: Stored, order: list[int]) -> tuple[np.ndarray | None, Domain]:
    """The times and the domain of an array that came with xarray's coordinates."""
    array = source.labels
    assert array is not None
    domain = domain_of(array, [array.dims[i] for i in order[1:]])
    if order[0] >= 0:
        return times_of(array, order[0]), domain
    dates = [x.values[None] for x in array.coords.values() if not x.ndim and x.dtype.kind == "M"]
    return dates[0] if dates else None, domain
