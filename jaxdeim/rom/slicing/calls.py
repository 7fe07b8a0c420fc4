"""The rules of `dependence` for operations that call a function, which is sliced in its turn.

They are branches, loops of known length, and functions with a derivative rule of their own.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import PyTree

from jaxdeim.core.types import Array, Number
from jaxdeim.rom.slicing.dependence import Piece
from jaxdeim.rom.slicing.entries import contains, gather, locate, union
from jaxdeim.rom.slicing.programs import Operation, Program, equations_in, is_inexact

_MOST_UNROLLED = 4096  # A loop of more operations would take minutes to compile.


class Sliced(Protocol):
    """What these rules need of `slices.Slice`, which applies them."""

    reads: list[np.ndarray]
    with_derivatives: bool

    def __call__(self, choice: Number, *inputs: jax.Array) -> list[jax.Array]: ...

    def nested(
        self, program: Program, wanted: Sequence[np.ndarray], derivatives: bool
    ) -> "Sliced": ...


def piece_of(outer: Sliced, op: Operation, wanted: list[np.ndarray]) -> Piece | None:
    """None if the operation is of none of these kinds, or must be run whole."""
    if op.name.startswith(("custom_jvp_call", "custom_vjp_call")):
        return _custom_derivative(outer, op, wanted)
    rule = {"cond": _branches, "scan": _loop}.get(op.name)
    return rule(outer, op, wanted) if rule else None


def program_of(
    function: Callable[..., PyTree], op: Operation, traced: list[int], *more: PyTree
) -> Program:
    """Of `function(operands, *more)`, with the operands that are not `traced` held constant."""

    def filled(*arrays: jax.Array) -> PyTree:
        operands = dict(enumerate(op.constants)) | dict(zip(traced, arrays, strict=False))
        return function(list(operands.values()), *arrays[len(traced) :])

    types = (*(op.operands[i] for i in traced), *more)
    examples = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types]
    return Program(filled, examples, op.line, may_not_run=True)


def _branches(outer: Sliced, op: Operation, wanted: list[np.ndarray]) -> Piece:
    """`lax.cond` and `lax.switch` read what any of their branches does."""
    traced = [i for i in op.traced if i]
    bodies = (core.jaxpr_as_fun(branch) for branch in op.params["branches"])
    programs = (program_of(lambda xs, body=body: body(*xs[1:]), op, traced) for body in bodies)
    slices = [outer.nested(program, wanted, True) for program in programs]
    reads = _joined(op, [pair for s in slices for pair in zip(traced, s.reads, strict=True)])

    def branch(inner: Sliced, choice: Number, *operands: jax.Array) -> list[jax.Array]:
        return inner(choice, *_parts(choice, operands, reads, traced, inner.reads))

    def compute(choice: Number, *operands: jax.Array) -> list[jax.Array]:
        branches = [functools.partial(branch, inner, choice) for inner in slices]
        return jax.lax.switch(operands[0], branches, *operands)

    return Piece([None, *reads[1:]], compute)


def can_unroll(op: Operation) -> bool:
    """Whether it is a `scan`, or a `fori_loop` of known length, of not too many operations."""
    body = equations_in(op.params["jaxpr"]) if op.name == "scan" else ()
    return 0 < sum(op.params["length"] for _ in body) <= _MOST_UNROLLED


def unrolled(op: Operation, operands: Sequence[Array]) -> list[Array]:
    """The results of such a loop, with each pass written out."""
    length, body = op.params["length"], op.params["jaxpr"]
    # What is carried, and what is held fixed, has the same number of axes inside as outside.
    scanned = [x.ndim > y.ndim for x, y in zip(op.operands, body.in_avals, strict=True)]
    carried = sum(x.ndim == y.ndim for x, y in zip(op.results, body.out_avals, strict=True))
    fixed = scanned.count(False) - carried
    carry, outputs = operands[fixed : fixed + carried], {}
    for i in reversed(range(length)) if op.params["reverse"] else range(length):
        rows = (jax.lax.index_in_dim(x, i, keepdims=False) for x in operands[fixed + carried :])
        results = core.jaxpr_as_fun(body)(*operands[:fixed], *carry, *rows)
        carry, outputs[i] = results[:carried], results[carried:]
    return [*carry, *map(jnp.stack, zip(*(outputs[i] for i in range(length)), strict=True))]


def _loop(outer: Sliced, op: Operation, wanted: list[np.ndarray]) -> Piece | None:
    """A loop is unrolled, and each pass then needs fewer entries."""
    if not can_unroll(op):
        return None
    traced = op.traced
    inner = outer.nested(program_of(functools.partial(unrolled, op), op, traced), wanted, True)
    reads = _joined(op, list(zip(traced, inner.reads, strict=True)))
    largest = max((op.operands[i].size for i in traced), default=0)
    if largest > 1 and any(table.shape[1] == largest for table in reads):
        return None  # It reads everything, so it might as well stay a loop.
    return Piece(reads, lambda choice, *operands: inner(choice, *(operands[i] for i in traced)))


def _custom_derivative(outer: Sliced, op: Operation, wanted: list[np.ndarray]) -> Piece | None:
    """A function with a derivative rule of its own keeps that rule."""
    traced = op.traced
    varied = [i for i in traced if i >= op.params["num_consts"] and is_inexact(op.operands[i])]
    smooth = [i for i, result in enumerate(op.results) if is_inexact(result)]
    body = core.jaxpr_as_fun(op.params["call_jaxpr"])
    primal = outer.nested(program_of(lambda operands: body(*operands), op, traced), wanted, True)

    @functools.cache
    def derivative() -> Sliced:  # A rule may call its own function, so this waits to be needed.
        push = functools.partial(_pushforward, op, varied, smooth)
        program = program_of(push, op, traced, *(op.operands[i] for i in varied))
        return outer.nested(program, [wanted[i] for i in smooth], False)

    uses = list(zip(traced, primal.reads, strict=True))
    if outer.with_derivatives and varied and smooth:
        try:
            uses += zip(traced + varied, derivative().reads, strict=True)
        except Exception:  # JAX has no one kind of error for a rule that it cannot transpose.
            return None
    reads = _joined(op, uses)

    @jax.custom_jvp
    def compute(choice: Number, *operands: jax.Array) -> list[jax.Array]:
        return primal(choice, *_parts(choice, operands, reads, traced, primal.reads))

    @compute.defjvp
    def _(primals: PyTree, tangents: PyTree) -> tuple[list[jax.Array], list[PyTree]]:
        (choice, *operands), results = primals, compute(*primals)
        slopes: dict[int, PyTree] = {
            i: np.zeros(x.shape, x.dtype if i in smooth else jax.float0)
            for i, x in enumerate(results)
        }
        if varied and smooth:
            rule = derivative()
            known = _parts(choice, operands, reads, traced, rule.reads)
            moved = _parts(choice, tangents[1:], reads, varied, rule.reads[len(traced) :])
            slopes |= zip(smooth, rule(choice, *known, *moved), strict=True)
        return results, list(slopes.values())

    return Piece(reads, compute)


def _pushforward(
    op: Operation, varied: list[int], smooth: list[int], operands: PyTree, *tangents: jax.Array
) -> PyTree:
    def function(*values: jax.Array) -> list[jax.Array]:
        replaced = dict(enumerate(operands)) | dict(zip(varied, values, strict=True))
        results = op.run(*replaced.values())
        return [results[i] for i in smooth]

    primals = tuple(operands[i] for i in varied)
    if op.name.startswith("custom_jvp"):
        return jax.jvp(function, primals, tangents)[1]
    results, pullback = jax.vjp(function, *primals)
    return jax.linear_transpose(lambda y: tuple(pullback(y)), results)(tangents)[0]


def _joined(op: Operation, uses: list[tuple[int, np.ndarray]]) -> list[np.ndarray]:
    """For each operand, the entries that any of some (operand, entries) pairs has."""
    return [union([entries for j, entries in uses if j == i]) for i in range(len(op.inputs))]


def _parts(
    choice: Number,
    operands: Sequence[jax.Array],
    held: list[np.ndarray],
    slots: list[int],
    reads: Sequence[np.ndarray],
) -> list[jax.Array]:
    """The entries in `reads` of the operands at `slots`, of which those in `held` are at hand."""
    pairs = list(zip(slots, reads, strict=False))
    if not all(contains(held[i], entries) for i, entries in pairs):
        raise NotImplementedError(
            "A higher derivative of a custom rule reads more of the state than its first does. "
            "Write that function without the rule."
        )
    return [gather(operands[i], locate(held[i], entries), choice) for i, entries in pairs]
