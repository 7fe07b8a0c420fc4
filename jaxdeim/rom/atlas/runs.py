"""A ROM's runs or solutions: checked, and read a block of columns at a time."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import equinox
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxdeim.core import checks
from jaxdeim.core.columns import Columns, release_pages
from jaxdeim.core.streaming import Sliceable, memory_budget, unpacked
from jaxdeim.core.types import Array
from jaxdeim.rom.states import StateLayout

_FEWEST_SNAPSHOTS = 3
_STEADY = "For the solutions of a steady problem, use `rom.from_solutions`."


@dataclass(frozen=True)
class _Field:
    """One leaf of the state in some runs, as one (m, *grid) array that is read when sliced."""

    runs: tuple[tuple[Sliceable, tuple[int, ...]], ...]  # an array, and the index of the run in it

    @staticmethod
    def of(leaf: PyTree) -> "_Field":
        """From an (R, T, *grid) array or a list of (T, *grid) arrays."""

        def sliceable(array: PyTree) -> Sliceable:
            return unpacked(array) if hasattr(array, "shape") else np.asarray(array)

        if isinstance(leaf, list):
            return _Field(tuple((sliceable(run), ()) for run in leaf))
        array = sliceable(leaf)
        if len(array.shape) < 2:
            raise ValueError(
                f"runs must have the shape (R, T, *shape), not {array.shape}. {_STEADY}"
            )
        return _Field(tuple((array, (i,)) for i in range(array.shape[0])))

    @property
    def run_shapes(self) -> list[tuple[int, ...]]:
        return [tuple(array.shape[len(index) :]) for array, index in self.runs]

    @property
    def shape(self) -> tuple[int, ...]:
        return sum(shape[0] for shape in self.run_shapes), *(self.run_shapes[0][1:] or (1,))

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*{array.dtype for array, _ in self.runs})

    @property
    def on_device(self) -> bool:
        return all(isinstance(array, jax.Array) for array, _ in self.runs)

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        parts, on_device = [], self.on_device
        for (array, index), shape in zip(self.runs, self.run_shapes, strict=True):
            part = array[index + key[: len(shape)]]
            if not on_device:
                mapped = np.asanyarray(part)
                part = np.ma.filled(mapped.copy(), np.nan)
                release_pages(mapped)
            parts.append(part.reshape(len(part), -1))
        return jnp.concatenate(parts) if on_device else np.concatenate(parts)

    def only(self, kept: Sequence[int]) -> "_Field":
        return _Field(tuple(self.runs[i] for i in kept))

    def snapshot(self, run: int, number: int) -> Array:
        array, index = self.runs[run]
        return array[(*index, number)]


@dataclass(frozen=True)
class _Solutions:
    """Like a `_Field`, for some rows of an (S, *grid) array. Each is a run of one snapshot."""

    array: Any
    rows: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), *(self.array.shape[1:] or (1,))

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    @property
    def on_device(self) -> bool:
        return isinstance(self.array, jax.Array)

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        part = self.array[key[: len(self.array.shape)]]
        return part[self.rows].reshape(len(self.rows), -1)

    def only(self, kept: Sequence[int]) -> "_Solutions":
        return _Solutions(self.array, self.rows[list(kept)])

    def snapshot(self, run: int, number: int) -> Array:
        return self.array[int(self.rows[run])]


@dataclass(frozen=True)
class Runs:
    """R runs. A row is one snapshot; the runs lie end to end, and have m rows in all."""

    layout: StateLayout
    fields: Sequence[_Field | _Solutions]
    times: list[np.ndarray]
    args: PyTree  # its arrays have a leading axis R
    scale: np.ndarray  # (n,) the unit of each entry of a state vector

    def __len__(self) -> int:
        return len(self.times)

    @property
    def run_of_row(self) -> np.ndarray:
        return np.repeat(np.arange(len(self)), list(map(len, self.times)))

    def args_of(self, runs: int | np.ndarray) -> PyTree:
        return select_args(self.args, runs)

    def only(self, kept: Sequence[int]) -> "Runs":
        """These runs alone."""
        fields = [field.only(kept) for field in self.fields]
        times, args = [self.times[i] for i in kept], self.args_of(np.array(kept))
        return dataclasses.replace(self, fields=fields, times=times, args=args)

    def numbers_in_args(self) -> np.ndarray:
        """(R, p) as `flat_numbers` orders them."""
        return np.stack([flat_numbers(self.args_of(run), np) for run in range(len(self))]).astype(
            float
        )

    def state(self, run: int, snapshot: int) -> list[np.ndarray]:
        """The leaves of one snapshot."""
        pairs = zip(self.fields, self.layout.dtypes, strict=True)
        return [np.asarray(field.snapshot(run, snapshot), dtype) for field, dtype in pairs]

    def blocks(self, label: str) -> Iterator[tuple[slice, jax.Array]]:
        """Each span of a state vector with its (m, width) block, in units of `scale`."""
        layout = self.layout
        for field, start in zip(self.fields, layout.starts, strict=True):
            for span, block in Columns(field, memory_budget(None), field.on_device).blocks(label):
                parts = [(start, block.real)]
                parts += [(start + layout.size, block.imag)] if layout.is_complex else []
                for first, part in parts:
                    entries = slice(first + span.start, first + span.stop)
                    part, scale = part.astype(layout.real, copy=False), self.scale[None, entries]
                    yield entries, jnp.asarray(part if (scale == 1).all() else part / scale)


def flat_numbers(args: PyTree, library: ModuleType) -> Array:
    """The real numbers in one run's args, as an array of NumPy or of `jax.numpy`."""
    leaves = [x for x in jax.tree.leaves(args) if equinox.is_array_like(x)]
    flat = library.concatenate(
        [library.zeros(0, "f4"), *(1.0 * library.ravel(library.asarray(x)) for x in leaves)]
    )
    return library.concatenate([flat.real, flat.imag]) if library.iscomplexobj(flat) else flat


def select_args(args: PyTree, runs: int | Array) -> PyTree:
    """The args of one run or of several, from those whose arrays have a leading axis of runs."""
    return jax.tree.map(lambda x: x[runs, ...] if equinox.is_array(x) else x, args)


def checked_runs(runs: PyTree, times: ArrayLike | Sequence[ArrayLike], args: PyTree) -> Runs:
    """The arguments of `from_runs`, in one form."""
    _refuse_tracers("from_runs", runs, times, args)
    if isinstance(runs, list) and runs and not hasattr(runs[0], "shape"):
        runs = _list_of_each_leaf(runs, "runs")
    leaves, structure = jax.tree.flatten(runs, is_leaf=lambda x: isinstance(x, list))
    fields = list(map(_Field.of, leaves))
    if not fields or not all(field.runs and all(field.run_shapes) for field in fields):
        raise ValueError("runs holds no run. Pass an (R, T, *shape) array, or a list of runs.")
    lengths = [shape[0] for shape in fields[0].run_shapes]
    for field in fields:
        grid = field.run_shapes[0][1:]
        if field.run_shapes != [(length, *grid) for length in lengths] or not math.prod(grid):
            raise ValueError(
                f"The runs have the shapes {field.run_shapes}. Each must be (T, *shape), with one "
                f"shape for all runs, and with the same T in every field: {lengths}."
            )
    layout = StateLayout(
        structure,
        tuple(field.run_shapes[0][1:] for field in fields),
        tuple(checks.working_dtype(field.dtype, "runs") for field in fields),
    )
    times, args = _checked_times(times, lengths), _checked_args(args, len(lengths))
    return Runs(layout, fields, times, args, np.ones(layout.n, layout.real))


def checked_solutions(solutions: PyTree, args: PyTree) -> Runs:
    """The arguments of `from_solutions`, as runs of one snapshot each."""
    _refuse_tracers("from_solutions", solutions, args)
    if isinstance(solutions, list) and solutions:
        each = _list_of_each_leaf(solutions, "solutions")
        solutions = jax.tree.map(np.stack, each, is_leaf=lambda x: isinstance(x, list))
    leaves, structure = jax.tree.flatten(solutions)
    shapes = [np.shape(leaf) for leaf in leaves]
    if len({shape[:1] for shape in shapes}) != 1 or not all(x and math.prod(x) for x in shapes):
        raise ValueError(
            f"solutions must be (S, *shape), with one S for every field, not {shapes}."
        )
    count, leaves = shapes[0][0], list(map(unpacked, leaves))
    if count < _FEWEST_SNAPSHOTS:
        raise ValueError(f"A ROM needs at least {_FEWEST_SNAPSHOTS} solutions. Add more of them.")
    fields = [_Solutions(leaf, np.arange(count)) for leaf in leaves]
    dtypes = tuple(checks.working_dtype(leaf.dtype, "solutions") for leaf in leaves)
    layout = StateLayout(structure, tuple(shape[1:] for shape in shapes), dtypes)
    times, args = [np.zeros(1)] * count, _checked_args(args, count)
    return Runs(layout, fields, times, args, np.ones(layout.n, layout.real))


def _refuse_tracers(name: str, *arguments: PyTree) -> None:
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arguments)):
        raise ValueError(f"{name} cannot run under jit or grad. Its result's `solve` can.")


def _list_of_each_leaf(items: list[PyTree], name: str) -> PyTree:
    """A list of pytrees as a pytree of lists."""
    if len({jax.tree.structure(item) for item in items}) > 1:
        raise ValueError(f"The items of {name} differ in structure. Give each the same fields.")
    return jax.tree.map(lambda *leaves: list(leaves), *items)


def _checked_times(times: Any, lengths: list[int]) -> list[np.ndarray]:
    shared = np.ndim(times[0]) == 0 if hasattr(times, "__len__") and len(times) else True
    each = [np.asarray(x, float) for x in ([times] * len(lengths) if shared else times)]
    if [x.shape for x in each] != [(length,) for length in lengths]:
        raise ValueError(
            f"runs has {len(lengths)} runs with {lengths[:8]} snapshots, but times has the shapes "
            f"{[x.shape for x in each[:8]]}. runs must be (R, T, *shape) and times (T,), or one "
            f"array for each run. For a single run, pass [run]. {_STEADY}"
        )
    if min(lengths) < _FEWEST_SNAPSHOTS:
        raise ValueError(f"A run needs at least {_FEWEST_SNAPSHOTS} snapshots. {_STEADY}")
    if not all(np.isfinite(x).all() and (np.diff(x) > 0).all() for x in each):
        raise ValueError("times must be finite and must rise. Sort each run, and drop repeats.")
    return each


def _checked_args(args: PyTree, count: int) -> PyTree:
    """Arrays get a leading axis R. Single numbers, names and functions are shared by all runs."""
    if isinstance(args, list) and len(args) == count:
        if count > 1 and all(getattr(item, "shape", ())[:1] == (count,) for item in args):
            raise ValueError(
                f"args lists {count} arrays of length {count}, so either axis may be that of the "
                "runs. Pass np.stack(args) if each array is a run's, and tuple(args) if not."
            )
        each = _list_of_each_leaf(args, "args")
        args = jax.tree.map(_stacked, each, is_leaf=lambda x: isinstance(x, list))

    def with_run_axis(leaf: PyTree) -> PyTree:
        if not equinox.is_array(leaf) and not isinstance(leaf, float):
            return leaf
        array = np.asarray(leaf)
        if array.shape[:1] not in ((), (count,)):
            raise ValueError(
                f"Each array in args needs one entry for each of the {count} runs, but one has "
                f"the shape {array.shape}. Stack it over the runs, or let f hold what they share."
            )
        if not np.isfinite(array).all():
            raise ValueError("args holds NaN or infinity. Drop that run, or correct its args.")
        return array if array.ndim else np.full(count, array)

    return jax.tree.map(with_run_axis, args)


def _stacked(values: list[PyTree]) -> PyTree:
    """One leaf of every run's args."""
    numbers = any(equinox.is_array(x) or isinstance(x, float) for x in values)
    if not numbers and all(x == values[0] for x in values):
        return values[0]
    stacked = np.stack(values)
    if stacked.dtype.kind not in "biufc":
        raise ValueError(f"Only numbers may differ between the runs' args, not {values[:2]}.")
    return stacked
