"""`restrict`: the equations at the sensors, derived from a solver for the whole state."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Integer, PyTree

from jaxdeim.core import checks
from jaxdeim.core.status import warn
from jaxdeim.core.types import Array, Indices, Number, Scalar, VectorField
from jaxdeim.rom.slicing.entries import UNUSED, contains, gather, locate, side_by_side, union
from jaxdeim.rom.slicing.programs import Program, is_traced, type_of
from jaxdeim.rom.slicing.slices import Slice


def restrict(
    f: VectorField, u: PyTree, sensors: Indices, *, args: PyTree = None
) -> tuple[Callable[..., jax.Array], Integer[np.ndarray, " s"]]:
    """The part of `f(t, u, args) -> du/dt` that the sensors need, and the coordinates it reads.

    Args:
        f: any function that `jit` can trace.
        u: a state, of which only the shapes and types matter. The coordinates of a pytree are
            those of its flattened leaves, end to end.
        sensors: (d,) flat indices into the state.
        args: an example of them, likewise. Its floats and arrays stay traced and differentiable.

    Returns:
        `rhs` and the (s,) `stencil`, as `galerkin` and `lspg` take them.
        `rhs(t, u.ravel()[stencil], args)` equals `f(t, u, args).ravel()[sensors]`, slopes too.

    An operation that couples the whole state, or that is unknown here, is evaluated in full, and a
    warning gives its line.

    Raises:
        ValueError: if f does not return the shape of u, or the sensors are traced.

    Examples:
        >>> rhs, stencil = jd.rom.restrict(advection, snapshots[0], [20, 28])
        >>> stencil.tolist()
        [19, 21, 27, 29]
    """
    rhs = Restriction.at(f, u, sensors, args)
    for obstacle in rhs.obstacles:
        warn(obstacle)
    return rhs, rhs.stencil


class Entries:
    """Some flat indices of the pytree that `function(*arrays)` returns, for each of several sets.

    `indices` is (sets, d). A call takes the number of a set, and that set's entries in `reads` of
    each array. `side` is the longest axis of the grid, if the result does not show it.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        examples: Sequence[PyTree],
        indices: np.ndarray,
        name: str,
        side: int | None = None,
    ):
        program = Program(lambda *arrays: jax.tree.leaves(function(*arrays)), examples)
        shapes = [program.types[value].shape for value in program.outputs]
        starts = np.cumsum([0, *map(math.prod, shapes)])
        leaves = np.searchsorted(starts, indices, "right") - 1
        wanted = [
            union([np.where(leaves == i, indices - start, UNUSED)])
            for i, start in enumerate(starts[:-1])
        ]
        self._order = locate(side_by_side(list(map(np.add, wanted, starts))), indices)
        self._slice = Slice(program, wanted, True)
        self.reads = self._slice.reads
        # A sum over a few fields is local; one along a side of the grid is not.
        side = side or max(max(shape, default=1) for shape in shapes)
        couplings = (c for c in self._slice.couplings if c.fan_in > max(side // 2, 1))
        wide = {(c.name, c.line): c.fan_in for c in couplings}
        self.obstacles = [
            f"`{operation}` at {line} works on {fan_in} values at once, so that part of {name} is "
            "evaluated in full. The result is right, but its cost grows with the state. Use local "
            "operations there, with index tables and matrices as constants and not in args."
            for (operation, line), fan_in in reversed(wide.items())
        ]

    def __call__(self, choice: Number, *parts: jax.Array) -> jax.Array:
        return gather(jnp.concatenate(self._slice(choice, *parts)), self._order, choice)


class Restriction:
    """f at each of several sets of `points`, (sets, d), in one program.

    With one set, it is the `rhs` that `restrict` returns. Other types or kinds of args than the
    example's are traced as they come.

    Attributes:
        stencils: (sets, s) the coordinates that each set reads.
        reads: the same as a table for each leaf of u, whose entries count from that leaf's first.
        reads_time: whether f depends on t at some point.
        obstacles: a sentence on each operation that is evaluated in full.
    """

    def __init__(
        self, f: VectorField, u: PyTree, points: np.ndarray, args: PyTree, side: int | None = None
    ) -> None:
        self._f, self._args, self._points, self._side = f, args, points, side
        self._fields, self._structure = jax.tree.flatten(jax.tree.map(type_of, u))
        self._starts = np.cumsum([0, *(x.size for x in self._fields)])
        self._traces: list[tuple[object, Entries]] = []
        first = self._entries(np.result_type(*(x.dtype for x in self._fields)), args)
        stencils = side_by_side(self._state_reads(first))
        self.stencils = np.broadcast_to(stencils, (len(points), stencils.shape[1]))
        self.reads = first.reads[: len(self._fields)]
        self.reads_time = bool(first.reads[len(self._fields)].size)
        self.obstacles = first.obstacles

    @staticmethod
    def at(f: VectorField, u: PyTree, sensors: Indices, args: PyTree) -> "Restriction":
        """For one set of sensors, with the arguments checked."""
        fields = [type_of(x) for x in jax.tree.leaves(u)]
        if not fields or not all(jnp.issubdtype(x.dtype, jnp.inexact) for x in fields):
            raise ValueError("u must be an array of floats, or a pytree of them. Pass a state.")
        points = checks.as_indices(sensors, "sensors", sum(x.size for x in fields))
        if isinstance(points, jax.core.Tracer):
            raise ValueError("sensors decide what is computed, so they cannot be traced.")

        def checked(t: jax.Array, state: PyTree, args: PyTree) -> PyTree:
            rate = f(t, state, args)
            found, wanted = ([np.shape(x) for x in jax.tree.leaves(y)] for y in (rate, state))
            if found != wanted:
                raise ValueError(f"f must return du/dt in the shape of u, {wanted}, not {found}.")
            return rate

        return Restriction(checked, u, points[None], args)

    @property
    def stencil(self) -> np.ndarray:
        """(s,) of the first set."""
        return self.stencils[0].copy()

    def __call__(self, t: Scalar, values: Array, args: PyTree = None) -> jax.Array:
        """(s,) values on the stencil -> (d,) time derivatives. args default to the example."""
        values, args = checks.as_floats(values, "values"), self._args if args is None else args
        if values.shape != self.stencils.shape[1:]:
            raise ValueError(
                f"values must be the state on the stencil, {self.stencil.shape}, but has shape "
                f"{values.shape}. Pass u.ravel()[stencil]."
            )
        return self.of_set(0, t, values, args)

    def of_set(self, choice: Number, t: Scalar, values: jax.Array, args: PyTree) -> jax.Array:
        """The same for the set `choice`, which may be traced."""
        entries = self._entries(values.dtype, args)
        reads = self._state_reads(entries)
        if not all(contains(self.stencils, table) for table in reads):
            raise ValueError(
                "With these args f reads more of the state than with the example. Restrict it "
                "again with them, and keep what decides its stencil out of traced arguments."
            )
        joined = side_by_side(reads)
        if joined.shape[1] == len(values) and (joined == self.stencils).all():
            state = jnp.split(values, np.cumsum([table.shape[1] for table in reads])[:-1])
        else:
            state = [gather(values, locate(self.stencils, table), choice) for table in reads]
        state = [
            x if _complex(like) else x.real for x, like in zip(state, self._fields, strict=True)
        ]
        others = [jnp.asarray(t, values.real.dtype), *filter(is_traced, jax.tree.leaves(args))]
        tables = zip(others, entries.reads[len(state) :], strict=True)
        return entries(choice, *state, *(gather(jnp.ravel(x), y, choice) for x, y in tables))

    def _state_reads(self, entries: Entries) -> list[np.ndarray]:
        return list(map(np.add, entries.reads, self._starts[:-1]))

    def _entries(self, dtype: DTypeLike, args: PyTree) -> Entries:
        leaves, structure = jax.tree.flatten(args)
        kind = dtype, structure, [type_of(x) if is_traced(x) else x for x in leaves]
        for known, entries in self._traces:
            if known == kind:
                return entries
        real, count = jnp.finfo(dtype).dtype, len(self._fields)

        def flat(*arrays: jax.Array) -> PyTree:
            state, (t, *traced) = arrays[:count], arrays[count:]
            given = jax.tree.unflatten(
                structure, [traced.pop(0) if is_traced(x) else x for x in leaves]
            )
            return self._f(t, jax.tree.unflatten(self._structure, state), given)

        examples = [x.update(dtype=dtype if _complex(x) else real) for x in self._fields]
        examples += [jax.ShapeDtypeStruct((), real), *map(type_of, filter(is_traced, leaves))]
        self._traces.append((kind, Entries(flat, examples, self._points, "f", self._side)))
        return self._traces[-1][1]


def _complex(array: jax.ShapeDtypeStruct) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.complexfloating))
