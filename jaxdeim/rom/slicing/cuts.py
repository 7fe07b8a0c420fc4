"""A solver, cut at each operation y = G(x) that couples the whole state.

FFTs, linear solves, dense products and sums are such operations. Given every y, the rest of the
solver is local, and can be restricted. A ROM then finds the entries of each y that it needs as an
affine function of a few numbers, its *sources*:

- In general they are some entries of x, as in DEIM. Such a cut is *sampled*.
- If G is affine, and x is affine in the state and in earlier results, then y needs no entry of x.
  It has their sources. So a chain of FFTs and constant factors costs as much as one cut.

For the vorticity equation, with w the state and numbers for the cuts:

    1: fft(w)                     the state's coordinates z
    2-5: u, v, dw/dx, dw/dy       z, as each is the inverse FFT of a constant times 1
    6: fft(u dw/dx + v dw/dy)     sampled
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jaxtyping import PyTree

from jaxdeim.core.types import Array, Number
from jaxdeim.rom.slicing.calls import can_unroll, unrolled
from jaxdeim.rom.slicing.coupling import is_affine, is_wide
from jaxdeim.rom.slicing.programs import Operation, Program, is_inexact, is_traced, type_of
from jaxdeim.rom.states import MOST_FIELDS, Rate, StateLayout

STATE = 0  # As a source, the state has this number. Cuts count from 1.
_MOST_STAGES = 8  # A loop up to this long holds the stages of a step. A longer one is cut whole.
_MOST_COEFFICIENTS = 8


class Cut(NamedTuple):
    """An operation y = G(x). Both are taken as flat real vectors."""

    size: int  # of y
    sources: tuple[int, ...]  # its own number, if it is sampled
    blocks: int  # x is its operands, and then their product with each arg on which G depends
    is_affine: bool  # whether G is sure to be
    place: str  # its name and line


class _Site(NamedTuple):
    """Where a cut lies in a program."""

    cut: Cut
    operands: list[int]  # the positions of those that make up x
    results: list[int]  # and of those that make up y
    coefficients: list[int]  # the positions of the program's inputs on which G depends


class CutSolver:
    """`rate(t, state, args)` with its cuts. `args` is an example.

    Attributes:
        cuts: in the order in which they are computed.
        sampled: the numbers of those that have points.
        uncuttable: the place of an operation that couples the state, but gives whole numbers.
    """

    def __init__(self, rate: Rate, layout: StateLayout, args: PyTree, *, cut: bool = True):
        self.rate, self.layout, self.args = rate, layout, args
        self._is_wide: dict[object, bool] = {}
        sites = list(self._sites(self._program(args)).values()) if cut else []
        self.uncuttable = next((x.cut.place for x in sites if not x.cut.size), None)
        self.cuts = [] if self.uncuttable else [site.cut for site in sites]
        self.sampled = [i for i, cut in enumerate(self.cuts, 1) if i in cut.sources]

    def uncut(self) -> "CutSolver":
        return CutSolver(self.rate, self.layout, self.args, cut=False)

    def stage_sizes(self) -> list[int]:
        """The length of each sampled cut's x, and then that of the rate."""
        t, state = (jax.ShapeDtypeStruct(x, self.layout.real) for x in ((), (self.layout.n,)))
        return [x.size for x in jax.eval_shape(lambda t, x: self(t, x, self.args)[0], t, state)]

    def __call__(
        self, t: jax.Array, state: jax.Array, args: PyTree, given: Sequence[jax.Array] | None = None
    ) -> tuple[list[jax.Array], list[jax.Array]]:
        """The x of each sampled cut and then the rate; and every y. Those may be `given`."""
        if not self.cuts:
            return [self.rate(t, state, args)], []
        args = _like(self.args, args)
        program = self._program(args)
        sites, xs, ys = self._sites(program), list[jax.Array](), list[jax.Array]()
        if [site.cut[:3] for site in sites.values()] != [cut[:3] for cut in self.cuts]:
            raise ValueError(
                "With these args, f couples the state by other operations than with those of the "
                "runs. Pass args of the same kinds as theirs, or build the ROM again."
            )
        inputs = [state, t, *map(jnp.asarray, _traced_leaves(args))]
        # Coefficients are divided by a typical value, so that every block of x has one size.
        units: list[Number] = [1, 1, *(np.where(x != 0, x, 1) for x in _traced_leaves(self.args))]

        def apply(op: Operation, operands: list[Array]) -> Sequence[Array]:
            if id(op) not in sites:
                return op.run(*operands)
            site = sites[id(op)]
            if len(ys) + 1 in self.sampled:
                factors = [1.0, *_flat([inputs[i] / units[i] for i in site.coefficients], t.dtype)]
                x = _flat(_arguments(op, operands, site.operands), t.dtype)
                xs.append(jnp.concatenate([factor * x for factor in factors]))
            if given is not None:
                ys.append(given[len(ys)])
                return _as_results(ys[-1], op, site.results)
            results = op.run(*operands)
            ys.append(_flat([results[i] for i in site.results], t.dtype))
            return results

        (rate,) = program.evaluate(inputs, apply)
        return [*xs, jnp.asarray(rate)], ys

    def _program(self, args: PyTree) -> Program:
        """Of the rate, with short loops written out. Its inputs are the state, t and the args."""
        traced, constants = equinox.partition(args, is_traced)
        leaves, structure = jax.tree.flatten(traced)

        def on_arrays(state: jax.Array, t: jax.Array, *arrays: jax.Array) -> jax.Array:
            return self.rate(
                t, state, equinox.combine(jax.tree.unflatten(structure, arrays), constants)
            )

        def opened(op: Operation, operands: list[Array]) -> Sequence[Array]:
            return unrolled(op, operands) if _holds_stages(op) else op.run(*operands)

        examples = [jax.ShapeDtypeStruct(x, self.layout.real) for x in ((self.layout.n,), ())]
        examples += map(type_of, leaves)
        program = Program(on_arrays, examples)
        while any(map(_holds_stages, program.operations)):
            evaluate = functools.partial(program.evaluate, apply=opened)
            program = Program(lambda *inputs, evaluate=evaluate: evaluate(inputs), examples)
        return program

    def _sites(self, program: Program) -> dict[int, _Site]:
        """By the `id` of their operations."""
        used, sites = _used_values(program), dict[int, _Site]()
        # For each value: the inputs on which it depends, and its sources if it is affine in any.
        inputs_of = {value: {i} for i, value in enumerate(program.inputs)}
        sources_of = {program.inputs[STATE]: {STATE}}
        for op in (op for op in program.operations if used.intersection(op.outputs)):
            behind = {i: inputs_of.get(op.inputs[i], set()) for i in op.traced}
            known = [sources_of.get(op.inputs[i], set()) for i in op.traced]
            sources = set().union(*known) if all(known) and is_affine(op) else set()
            inputs_of |= dict.fromkeys(op.outputs, set().union(*behind.values()))
            if self._needs_a_cut(op, any(STATE in inputs for inputs in behind.values())):
                sources = sources or {len(sites) + 1}
                sites[id(op)] = _site(program, op, behind, used, sources)
            sources_of |= dict.fromkeys(op.outputs, sources)
        return sites

    def _needs_a_cut(self, op: Operation, reads_state: bool) -> bool:
        """Work on t and the args alone stays exact, unless it is linear and as large as a field."""
        taken = sum(op.operands[i].size for i in op.traced)
        if not reads_state and not (is_affine(op) and taken * MOST_FIELDS >= self.layout.size):
            return False
        # Probing takes long, and a solver is traced many times.
        kind = op.name, *op.traced, *(x.shape for x in (*op.operands, *op.results)), op.line
        if kind not in self._is_wide:
            self._is_wide[kind] = is_wide(op, self.layout.side)
        return self._is_wide[kind]


def _holds_stages(op: Operation) -> bool:
    return can_unroll(op) and op.params["length"] <= _MOST_STAGES


def _like(example: PyTree, args: PyTree) -> PyTree:
    """The args with arrays where the example has them. A whole number would change the cuts."""
    wanted, (leaves, structure) = jax.tree.leaves(example), jax.tree.flatten(args)
    if isinstance(example, np.ndarray):
        return jnp.asarray(args, type_of(example).dtype).reshape(example.shape)
    if len(leaves) != len(wanted):
        return args
    pairs = zip(leaves, wanted, strict=True)
    return jax.tree.unflatten(
        structure, [jnp.asarray(x, type_of(y).dtype) if is_traced(y) else x for x, y in pairs]
    )


def _traced_leaves(args: PyTree) -> list[Array]:
    return list(filter(is_traced, jax.tree.leaves(args)))


def _used_values(program: Program) -> set[int]:
    used = set(program.outputs)
    for op in reversed(program.operations):
        used.update(op.inputs if used.intersection(op.outputs) else ())
    return used


def _site(
    program: Program, op: Operation, behind: dict[int, set[int]], used: set[int], sources: set[int]
) -> _Site:
    """`behind` has the program's inputs on which each traced operand depends."""
    on_state = [i for i in behind if STATE in behind[i]] or list(behind)
    operands = list({op.inputs[i]: i for i in on_state}.values())
    results = [i for i, value in enumerate(op.outputs) if value in used]
    size = sum(_real_size(op.results[i]) for i in results)

    # If G depends on a few args, as a matrix on a viscosity, it is taken to be affine in them.
    args = sorted(set().union(*(behind[i] for i in behind if i not in on_state)) - {STATE, 1})
    count = sum(_real_size(program.types[program.inputs[i]]) for i in args)
    args, count = ([], 0) if count > _MOST_COEFFICIENTS or _is_inner_product(op) else (args, count)
    is_real = all(is_inexact(op.results[i]) for i in results)
    cut = Cut(
        size * is_real,
        tuple(sorted(sources)),
        1 + count,
        is_affine(op),
        f"`{op.name}` at {op.line}",
    )
    return _Site(cut, operands, results, args)


def _is_inner_product(op: Operation) -> bool:
    shapes = {x.shape for x in op.operands}
    return (
        op.name == "dot_general" and len(op.traced) == 2 and len(shapes) == op.results[0].size == 1
    )


def _arguments(op: Operation, operands: list[Array], positions: list[int]) -> list[Array]:
    """An inner product is linear in the products of the entries, and not in the entries."""
    return (
        [operands[0] * operands[1]] if _is_inner_product(op) else [operands[i] for i in positions]
    )


def _real_size(array: Array | ShapedArray) -> int:
    return array.size * (2 if array.dtype.kind == "c" else 1)


def _flat(arrays: Sequence[Array], dtype: np.dtype) -> jax.Array:
    parts = [part for x in arrays for part in ((x.real, x.imag) if jnp.iscomplexobj(x) else (x,))]
    return jnp.concatenate([jnp.zeros(0, dtype), *(jnp.ravel(x).astype(dtype) for x in parts)])


def _as_results(y: jax.Array, op: Operation, positions: list[int]) -> list[jax.Array]:
    """The inverse of `_flat`, with zeros for the results that nothing uses."""
    results = [jnp.zeros(like.shape, like.dtype) for like in op.results]
    ends = np.cumsum([_real_size(results[i]) for i in positions])
    for i, part in zip(positions, jnp.split(y, ends[:-1]), strict=True):
        values = jax.lax.complex(*jnp.split(part, 2)) if jnp.iscomplexobj(results[i]) else part
        results[i] = values.astype(results[i].dtype).reshape(results[i].shape)
    return results
