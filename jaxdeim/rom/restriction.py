"""`restrict`: the equations at the sensors, derived from a solver for the whole state."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Integer, PyTree

from jaxdeim.core import checks
from jaxdeim.core.status import warn
from jaxdeim.core.types import Array, Indices, Scalar, VectorField
from jaxdeim.linalg.indexing import take
from jaxdeim.rom.programs import Program
from jaxdeim.rom.slicing import Slice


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
    rhs = Restriction(f, u, sensors, args)
    for obstacle in rhs.obstacles:
        warn(obstacle)
    return rhs, rhs.stencil


class Entries:
    """Some flat `indices` of the pytree that `function(*arrays)` returns.

    It is called with the entries in `reads` of each array.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        examples: Sequence[PyTree],
        indices: np.ndarray,
        name: str,
    ):
        program = Program(lambda *arrays: jax.tree.leaves(function(*arrays)), examples)
        shapes = [program.types[value].shape for value in program.outputs]
        starts = np.cumsum([0, *map(math.prod, shapes)])
        distinct, self._order = np.unique(indices, return_inverse=True)
        parts = np.split(distinct, np.searchsorted(distinct, starts[1:-1]))
        self._slice = Slice(program, list(map(np.subtract, parts, starts)), True)
        self.reads = self._slice.reads
        # A sum over a few fields is local; one along a side of the grid is not.
        side = max(max(shape, default=1) for shape in shapes)
        wide = {
            (c.name, c.line): c.reach for c in self._slice.couplings if c.reach > max(side // 2, 1)
        }
        self.obstacles = [
            f"`{operation}` at {line} works on {reach} values at once, so that part of {name} is "
            "evaluated in full. The result is right, but its cost grows with the state. Use local "
            "operations there, with index tables and matrices as constants and not in args."
            for (operation, line), reach in reversed(wide.items())
        ]

    def __call__(self, *parts: jax.Array) -> jax.Array:
        return take(jnp.concatenate(self._slice(*parts)), self._order)


class Restriction:
    """The `rhs` that `restrict` returns. Other types or kinds of args are traced as they come."""

    def __init__(self, f: VectorField, u: PyTree, sensors: Indices, args: PyTree) -> None:
        self._f, self._args = f, args
        self._fields, self._structure = jax.tree.flatten(jax.tree.map(_type, u))
        if not self._fields or not all(jnp.issubdtype(x.dtype, jnp.inexact) for x in self._fields):
            raise ValueError("u must be an array of floats, or a pytree of them. Pass a state.")
        self._starts = np.cumsum([0, *(x.size for x in self._fields)])
        self._sensors = checks.as_indices(sensors, "sensors", self._starts[-1])
        if isinstance(self._sensors, jax.core.Tracer):
            raise ValueError("sensors decide what is computed, so they cannot be traced.")
        self._traces: list[tuple[Any, Entries]] = []
        first = self._entries(np.result_type(*(x.dtype for x in self._fields)), args)
        self.stencil, self.obstacles = np.concatenate(self._read(first)), first.obstacles

    def __call__(self, t: Scalar, values: Array, args: PyTree = None) -> jax.Array:
        """(s,) values on the stencil -> (d,) time derivatives. args default to the example."""
        values, args = checks.as_floats(values, "values"), self._args if args is None else args
        if values.shape != self.stencil.shape:
            raise ValueError(
                f"values must be the state on the stencil, {self.stencil.shape}, but has shape "
                f"{values.shape}. Pass u.ravel()[stencil]."
            )
        entries = self._entries(values.dtype, args)
        if not np.isin(np.concatenate(self._read(entries)), self.stencil).all():
            raise ValueError(
                "With these args f reads more of the state than with the example. Restrict it "
                "again with them, and keep what decides its stencil out of traced arguments."
            )
        state = [take(values, np.searchsorted(self.stencil, x)) for x in self._read(entries)]
        state = [
            x if _complex(like) else x.real for x, like in zip(state, self._fields, strict=True)
        ]
        others = [jnp.asarray(t, values.real.dtype), *filter(_traceable, jax.tree.leaves(args))]
        reads = zip(others, entries.reads[len(state) :], strict=True)
        return entries(*state, *(take(jnp.ravel(x), these) for x, these in reads))

    def _read(self, entries: Entries) -> list[np.ndarray]:
        return list(map(np.add, entries.reads, self._starts[:-1]))

    def _entries(self, dtype: DTypeLike, args: PyTree) -> Entries:
        leaves, structure = jax.tree.flatten(args)
        kind = dtype, structure, [_type(x) if _traceable(x) else x for x in leaves]
        for known, entries in self._traces:
            if known == kind:
                return entries
        real, count = jnp.finfo(dtype).dtype, len(self._fields)

        def flat(*arrays: jax.Array) -> PyTree:
            state, (t, *traced) = arrays[:count], arrays[count:]
            given = jax.tree.unflatten(
                structure, [traced.pop(0) if _traceable(x) else x for x in leaves]
            )
            rate = self._f(t, jax.tree.unflatten(self._structure, state), given)
            found, wanted = ([np.shape(x) for x in jax.tree.leaves(y)] for y in (rate, state))
            if found != wanted:
                raise ValueError(f"f must return du/dt in the shape of u, {wanted}, not {found}.")
            return rate

        examples = [x.update(dtype=dtype if _complex(x) else real) for x in self._fields]
        examples += [jax.ShapeDtypeStruct((), real), *map(_type, filter(_traceable, leaves))]
        self._traces.append((kind, Entries(flat, examples, self._sensors, "f")))
        return self._traces[-1][1]


def _complex(array: jax.ShapeDtypeStruct) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.complexfloating))


def _traceable(leaf: object) -> bool:
    """Whole numbers, names and functions may decide shapes or branches, so they are not traced."""
    return isinstance(leaf, jax.Array | np.ndarray | np.floating | float | complex)


def _type(leaf: Any) -> jax.ShapeDtypeStruct:
    weak = getattr(leaf, "weak_type", type(leaf) in (float, complex))
    dtype = (
        jax.dtypes.canonicalize_dtype(leaf.dtype)
        if hasattr(leaf, "dtype")
        else jnp.result_type(leaf)
    )
    return jax.ShapeDtypeStruct(np.shape(leaf), dtype, weak_type=weak)
