"""`Snapshots`: states with their times, runs and positions, from arrays, pandas or xarray."""

import itertools
import math
import re
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdeim.core.streaming import Sliceable
from jaxdeim.data.domain import Domain

if TYPE_CHECKING:
    from xarray import DataArray

NEGLIGIBLE_IMAGINARY = 1e-5  # Imaginary parts below this share of the real ones are round-off.
_MEMBERS = r"reali[sz]ations?|(ens(emble)?_?)?members?(_id)?|ens(emble)?|number"


@dataclass(frozen=True, eq=False)
class Snapshots:
    """The result of `read_snapshots`. `fit` and `track` take it whole.

    Attributes:
        gridded: (m, *grid_shape), with NaN in masked cells.
        names: a label for each coordinate, if the file has them.
        numbers: each coordinate's index in the file, if columns were left out.
        fields: the variables that were stacked, each with its number of coordinates.
        notes: how the file was understood.
        times: (m,) numbers, dates or, where dates could be read in two ways, their text.
        trajectories: (m,) the run of each snapshot.
        domain: the positions, units and mesh.
        clocklike: coordinates that rise like a clock, though nothing says that they are one.
    """

    gridded: Any  # an array, or a dataset that stays on disk
    names: tuple[str, ...] | None = None
    numbers: np.ndarray | None = None
    fields: tuple[tuple[str, int], ...] = ()
    notes: tuple[str, ...] = ()
    times: np.ndarray | None = None
    trajectories: np.ndarray | None = None
    domain: Domain = field(default_factory=Domain)
    clocklike: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if len(self.domain.fields) > 1:
            object.__setattr__(self, "fields", self.domain.fields)
        elif self.fields:
            object.__setattr__(self, "domain", replace(self.domain, fields=self.fields))

    @property
    def values(self) -> np.ndarray:
        """(m, n) flat snapshots, in C order."""
        return self.gridded[:, :].reshape(self.gridded.shape[0], -1)

    @property
    def grid_shape(self) -> tuple[int, ...]:
        """The shape of one snapshot."""
        return tuple(self.gridded.shape[1:])

    @property
    def positions(self) -> np.ndarray | None:
        """(n, axes) where each coordinate is, if the file says."""
        return self.domain.positions

    @property
    def units(self) -> dict[str, str]:
        """The unit of each field and axis that has one."""
        domain = self.domain
        named = zip((name for name, _ in domain.fields), domain.units, strict=False)
        return {k: v for k, v in (*named, *zip(domain.axes, domain.axis_units, strict=False)) if v}


# `Collection` admits lists, and the objects of pandas and xarray.
Data = Snapshots | Sliceable | Collection


def as_snapshots(data: Any) -> Snapshots:
    """Whatever `fit` takes, with the labels that it carries."""
    if isinstance(data, Snapshots):
        return data
    if hasattr(data, "data_vars"):
        timed = [x for x in data.data_vars.values() if time_axis(x) is not None and x.ndim > 1]
        return stack([as_snapshots(x) for x in timed or data.data_vars.values()])
    if hasattr(data, "dims") and hasattr(data, "coords"):
        data = data.transpose(data.dims[time_axis(data) or 0], ...)
        return Snapshots(
            data.values, times=times_of(data, 0), domain=domain_of(data, data.dims[1:])
        )
    columns = getattr(data, "columns", None)
    named = columns is not None and all(isinstance(name, str) for name in columns)
    if not named:
        return Snapshots(data)
    return Snapshots(data, tuple(data.columns), clocklike=clocklike(np.asarray(data)))


def clocklike(table: np.ndarray) -> tuple[int, ...]:
    """The columns that rise in even steps. If many do, the states do, and only the first counts."""
    if table.ndim != 2 or len(table) < 3 or table.dtype.kind not in "iuf":
        return ()
    steps = np.diff(table[:256].astype(float), axis=0)
    with np.errstate(invalid="ignore"):
        even = np.flatnonzero((steps > 0).all(0) & (np.ptp(steps, axis=0) <= 0.02 * steps.mean(0)))
    rising = [j for j in even[:3].tolist() if (table[1:, j] > table[:-1, j]).mean() > 0.9]
    return tuple(j for j in rising if len(even) <= 2 or j == 0)


def time_axis(array: "DataArray") -> int | None:
    """Of an xarray DataArray, by section 4.4 of the CF conventions or, failing that, by name."""

    def is_time(name: Hashable) -> bool:
        values = array[name]
        about = values.encoding | values.attrs
        marked = about.get("axis") == "T" or about.get("standard_name") == "time"
        return marked or values.dtype.kind in "Mm" or " since " in str(about.get("units", ""))

    marked = {array[x].dims[0] for x in array.coords if array[x].ndim == 1 and is_time(x)}
    named = {x for x in array.dims if re.fullmatch(r"t|(.*_)?times?(_.*)?", str(x).lower())}
    axes = [i for i, name in enumerate(array.dims) if name in marked | named]
    return max(axes, key=lambda i: (array.shape[i] > 1, array.dims[i] in marked), default=None)


def ensemble_axis(array: "DataArray") -> int | None:
    """The axis of a DataArray along which the members of an ensemble lie, if there are several."""
    for axis, dim in enumerate(array.dims):
        named = re.fullmatch(_MEMBERS, str(dim), re.I)
        is_marked = array[dim].attrs.get("standard_name") == "realization"
        if array.shape[axis] > 1 and (named or is_marked):
            return axis
    return None


def times_of(array: "DataArray", axis: int) -> np.ndarray | None:
    """The coordinate along an axis of a DataArray."""
    dim = array.dims[axis]
    along = [x for x in array.coords if array[x].dims == (dim,)]
    name = max(along, key=lambda x: (array[x].dtype.kind in "MO", x == dim), default=None)
    return None if name is None else array[name].values


def domain_of(array: "DataArray", dims: Sequence[Hashable]) -> Domain:
    """The numeric coordinates of a DataArray that lie along `dims`."""
    sizes = {dim: array.sizes[dim] for dim in dims}
    axes = [x for x in array.coords.values() if x.dtype.kind in "iuf" and x.size > 1]
    axes = [x for x in axes if set(x.dims) <= set(dims) and np.isfinite(x.values).all()]
    # A curvilinear grid or a set of stations has both indices and true positions.
    placed = {dim for x in axes if x.name not in dims for dim in x.dims}
    axes = [x for x in axes if x.name not in placed or x.dtype.kind == "f"]
    axes = sorted(axes, key=lambda x: (list(dims).index(x.dims[0]), x.name not in dims))[:3]
    columns = [x.variable.set_dims(sizes).values.ravel() for x in axes]
    return Domain(
        np.stack(columns, 1).astype(float) if columns else None,
        tuple(str(x.name) for x in axes),
        tuple(str(x.attrs.get("units", "")) for x in axes),
        ((str(array.name or ""), math.prod(sizes.values())),),
        (str(array.attrs.get("units", "")),),
        tuple(map(str, dims)),
    )


def stack(parts: Sequence[Snapshots]) -> Snapshots:
    """Fields of the same snapshots, one after the other."""
    if len(parts) == 1:
        return parts[0]
    spans = [part.domain.spans(math.prod(part.grid_shape)) for part in parts]
    if len({len(part.gridded) for part in parts}) != 1:
        shapes = ", ".join(
            f"{s[0][0]} {p.gridded.shape}" for s, p in zip(spans, parts, strict=True)
        )
        raise ValueError(f"Stacked fields need the same number of snapshots, but are {shapes}.")
    # The components of a vector are already stacked.
    arrays = [
        p.gridded if len(s) > 1 else p.gridded[:, None] for s, p in zip(spans, parts, strict=True)
    ]
    same_shape = len({array.shape[2:] for array in arrays}) == 1
    fields = [span for own in spans for span in own]
    domain = replace(
        _stacked_positions([part.domain for part in parts], same_shape),
        fields=tuple((name, span.stop - span.start) for name, _, span in fields),
        units=tuple(unit for _, unit, _ in fields),
    )
    return Snapshots(
        np.concatenate(arrays, 1) if same_shape else np.hstack([part.values for part in parts]),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        times=parts[0].times,
        trajectories=parts[0].trajectories,
        domain=domain,
    )


def _stacked_positions(domains: Sequence[Domain], same_shape: bool) -> Domain:
    """The positions of several fields end to end, if all have them along the same axes."""
    # On a staggered grid each field has axes of its own, like xq and xh, or lon_u and lon_v.
    names = zip(*(domain.axes for domain in domains), strict=False)
    first, axes = domains[0], tuple(_common_start(x).rstrip("_") for x in names)
    positions = [x.positions for x in domains if x.positions is not None]
    axes_agree = all(len(x.axes) == len(axes) for x in domains) and all(axes)
    if len(positions) < len(domains) or not axes_agree or len(set(axes)) < len(axes):
        return Domain(dims=first.dims if same_shape else ())
    dims = first.dims if all(x.dims == first.dims for x in domains) else ()
    return replace(first, positions=np.concatenate(positions), axes=axes, dims=dims)


def _common_start(names: Sequence[str]) -> str:
    agreeing = itertools.takewhile(lambda x: len(set(x)) == 1, zip(*names, strict=False))
    return "".join(letters[0] for letters in agreeing)


def only_fields(data: Snapshots, names: Sequence[str], source: str) -> Snapshots:
    """Some of the fields of a table."""
    spans = {name: (unit, span) for name, unit, span in data.domain.spans(0) if name}
    if missing := [name for name in names if name not in spans]:
        remedy = f"Choose among: {', '.join(spans)}." if spans else "Leave out var (--var)."
        raise ValueError(f"{source} has no variable {missing[0]!r}. {remedy}")

    def part(name: str, unit: str, span: slice) -> Snapshots:
        at = None if data.positions is None else data.positions[span]
        domain = replace(
            data.domain, positions=at, fields=((name, span.stop - span.start),), units=(unit,)
        )
        labels = data.names and data.names[span]
        return replace(data, gridded=data.values[:, span], names=labels, fields=(), domain=domain)

    return stack([part(name, *spans[name]) for name in names])
