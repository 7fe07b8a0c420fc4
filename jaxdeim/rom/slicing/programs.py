"""A traced function as a flat list of operations, with its constants worked out."""

import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend import core, source_info_util
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxdeim.core.types import Array, Record

_CALLS = {"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat2"}
_LIBRARIES = tuple(f"{Path(file).parent}{os.sep}" for file in (jax.__file__, __file__))


class Operation(NamedTuple):
    """One primitive, on values that are known by their numbers."""

    equation: core.JaxprEqn
    inputs: list[int]
    outputs: list[int]
    constants: list[Array | None]  # for each input: its value, or None if that is traced
    run: Callable[..., list[jax.Array]]  # on whole arrays
    line: str  # of the user's code

    @property
    def name(self) -> str:
        # From JAX 0.12, some functions are objects that one generic primitive calls.
        if self.equation.primitive.name == "call_hi_primitive":
            return type(self.params["_prim"]).__name__.lower()
        return self.equation.primitive.name

    @property
    def params(self) -> Record:
        return self.equation.params

    @property
    def traced(self) -> list[int]:
        """The positions of the inputs that are not constant."""
        return [i for i, constant in enumerate(self.constants) if constant is None]

    @property
    def operands(self) -> list[Any]:
        """The shapes and types of the inputs."""
        return [variable.aval for variable in self.equation.invars]

    @property
    def results(self) -> list[Any]:
        """And of the outputs."""
        return [variable.aval for variable in self.equation.outvars]


class Program:
    """What `function(*examples)` computes. It takes arrays, and returns a list of them.

    If it `may_not_run`, as in a branch, then callbacks to Python are not run in advance.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        examples: Sequence[PyTree],
        line: str = "",
        may_not_run: bool = False,
    ):
        self._may_not_run = may_not_run
        self.types: list[ShapedArray] = []  # the shape and dtype of each value
        self.constants: dict[int, Array] = {}
        self.captured: dict[int, jax.Array] = {}  # traced values that the function closes over
        self.operations: list[Operation] = []
        self.inputs = [self._new(example) for example in examples]
        traced = _traced(function, examples)
        if _mutates(traced):  # Writes to a mutable array have no results to follow back from.
            line = line or next(_line(x) for x in traced.eqns if _makes_reference(x))
            traced = _traced(jax.jit(function), examples)
        self.outputs = self._inline(traced, self.inputs, line)

    def evaluate(
        self, inputs: Sequence[Array], apply: Callable[[Operation, list[Array]], Sequence[Array]]
    ) -> list[Array]:
        """The outputs, where `apply(operation, operands)` gives the results of each operation."""
        values = self.constants | self.captured | dict(zip(self.inputs, inputs, strict=True))
        for op in self.operations:
            values.update(zip(op.outputs, apply(op, [values[v] for v in op.inputs]), strict=True))
        return [values[v] for v in self.outputs]

    def _new(self, like: Any, value: Any = None) -> int:
        if value is not None:
            traced = isinstance(value, jax.core.Tracer)
            (self.captured if traced else self.constants)[len(self.types)] = value
        self.types.append(like)
        return len(self.types) - 1

    def _inline(self, called: Any, inputs: list[int], caller: str) -> list[int]:
        jaxpr = getattr(called, "jaxpr", called)
        numbers = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(called, "consts", ()), strict=True):
            numbers[variable] = self._new(variable.aval, value)

        def number(atom: core.Var | core.Literal) -> int:
            if isinstance(atom, core.Literal):
                return self._new(atom.aval, np.asarray(atom.val, cast(Any, atom.aval).dtype))
            return numbers[atom]

        # JAX keeps the traces of its own functions, with the lines of whoever called them first.
        library = (jaxpr.debug_info.func_filename or __file__).startswith(_LIBRARIES)
        for equation in jaxpr.eqns:
            line = caller if library and caller else _line(equation)
            outputs = self._add(equation, list(map(number, equation.invars)), jaxpr, line)
            numbers.update(zip(equation.outvars, outputs, strict=True))
        return list(map(number, jaxpr.outvars))

    def _add(self, equation: Any, inputs: list[int], jaxpr: Jaxpr, line: str) -> list[int]:
        name, constants = equation.primitive.name, list(map(self.constants.get, inputs))
        if name == "device_put":  # It may take several arrays, and a constant must stay one.
            return inputs
        run, types = _alone(equation, jaxpr), [v.aval for v in equation.outvars]
        known = all(value is not None for value in constants) and not equation.effects
        if known and not (self._may_not_run and _calls_back(equation)):
            with jax.ensure_compile_time_eval():
                return list(map(self._new, types, run(*constants)))
        called = equation.params.get("jaxpr") or equation.params.get("call_jaxpr")
        if name in _CALLS and not _mutates(called):
            return self._inline(called, inputs, line)
        if (plain := _sparse_product(equation)) is not None:
            return self._inline(_traced(plain, [v.aval for v in equation.invars]), inputs, line)
        outputs = list(map(self._new, types))
        self.operations.append(Operation(equation, inputs, outputs, constants, run, line))
        return outputs


def is_traced(leaf: object) -> bool:
    """Whole numbers, names and functions may decide shapes or branches, so they are not traced."""
    return isinstance(leaf, jax.Array | np.ndarray | np.floating | float | complex)


def is_inexact(array: Array) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.inexact))


def type_of(leaf: ArrayLike) -> jax.ShapeDtypeStruct:
    weak = getattr(leaf, "weak_type", type(leaf) in (float, complex))
    dtype = (
        jax.dtypes.canonicalize_dtype(leaf.dtype)
        if hasattr(leaf, "dtype")
        else jnp.result_type(leaf)
    )
    return jax.ShapeDtypeStruct(np.shape(leaf), dtype, weak_type=weak)


def equations_in(called: Jaxpr | core.ClosedJaxpr) -> Iterator[JaxprEqn]:
    """Those of a jaxpr, and of every function that it calls."""
    for equation in getattr(called, "jaxpr", called).eqns:
        yield equation
        for inner in _called_by(equation):
            yield from equations_in(inner)


def _called_by(equation: JaxprEqn) -> list[Jaxpr | core.ClosedJaxpr]:
    """The jaxprs among its parameters. JAX has a public function for this only from 0.10 on."""
    values = (x if isinstance(x, tuple) else (x,) for x in equation.params.values())
    return [x for group in values for x in group if isinstance(x, Jaxpr | core.ClosedJaxpr)]


def _calls_back(equation: JaxprEqn) -> bool:
    inner = (x for jaxpr in _called_by(equation) for x in equations_in(jaxpr))
    return any("callback" in x.primitive.name for x in (equation, *inner))


def _makes_reference(equation: JaxprEqn) -> bool:
    return any(hasattr(variable.aval, "inner_aval") for variable in equation.outvars)


def _mutates(called: Jaxpr | core.ClosedJaxpr) -> bool:
    return any(map(_makes_reference, getattr(called, "jaxpr", called).eqns))


def _traced(function: Callable[..., PyTree], examples: Sequence[PyTree]) -> core.ClosedJaxpr:
    with jax.default_matmul_precision("highest"):
        return jax.make_jaxpr(function)(*examples)


def _line(equation: JaxprEqn) -> str:
    return source_info_util.summarize(equation.source_info)


def _alone(equation: JaxprEqn, jaxpr: Jaxpr) -> Callable[..., list[jax.Array]]:
    """The equation as a function, whatever kind of primitive it has."""
    slots = {v: i for i, v in enumerate(equation.invars) if not isinstance(v, core.Literal)}
    single = jaxpr.replace(
        constvars=[],
        invars=list(slots),
        outvars=equation.outvars,
        eqns=[equation],
        effects=equation.effects,
        debug_info=jaxpr.debug_info._replace(arg_names=None, result_paths=None),
    )
    run = core.jaxpr_as_fun(core.ClosedJaxpr(single, ()))
    return lambda *operands: run(*(operands[i] for i in slots.values()))


def _sparse_product(equation: Any) -> Callable[..., PyTree] | None:
    """The product of a BCOO or BCSR matrix, as a gather and a sum; None for anything else."""
    if equation.primitive.name not in ("bcoo_dot_general", "bcsr_dot_general"):
        return None
    (summed, along), (batch, _) = equation.params["dimension_numbers"]
    shape, data = equation.params["lhs_spinfo"].shape, equation.invars[0].aval
    if len(shape) != 2 or data.ndim != 1 or len(summed) != 1 or len(batch):
        return None

    def product(data: jax.Array, indices: jax.Array, *rest: jax.Array) -> list[jax.Array]:
        if len(rest) == 1:
            pairs = indices[:, 0], indices[:, 1]
        else:
            pairs = jnp.searchsorted(rest[0], jnp.arange(len(data)), "right") - 1, indices
        dense, dtype = jnp.moveaxis(rest[-1], along[0], 0), equation.outvars[0].aval.dtype
        terms = dense.at[pairs[summed[0]]].get(mode="fill", fill_value=0).astype(dtype)
        terms *= jnp.expand_dims(data, tuple(range(1, dense.ndim))).astype(dtype)
        return [jax.ops.segment_sum(terms, pairs[1 - summed[0]], shape[1 - summed[0]])]

    return product
