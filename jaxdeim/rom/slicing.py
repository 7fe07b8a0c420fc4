"""A program cut down to some entries of its results (Weiser, Program Slicing, 1984).

A backward pass finds the entries that each value must have. A forward pass then lays them out, so
that a chain of moves becomes one gather with constant indices.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import PyTree

from jaxdeim.linalg.indexing import take
from jaxdeim.rom.dependence import NOTHING, RULES, Piece
from jaxdeim.rom.programs import Operation, Program

Values = dict[int, Any]


class Coupling(NamedTuple):
    """An operation of which one entry takes `reach` entries to compute."""

    reach: int
    name: str
    line: str


class _Storage(NamedTuple):
    """Where a value's sorted `entries` lie in the flat array of the value `owner`."""

    entries: np.ndarray | None  # None for all
    owner: int
    positions: np.ndarray | None = None  # None if they fill it, in order


class Slice:
    """`self(*inputs)` maps each input's sorted entries in `reads` to the `wanted` ones.

    Custom derivative rules are sliced too. What they read is counted in if `with_derivatives`.
    """

    def __init__(self, program: Program, wanted: Sequence[np.ndarray], with_derivatives: bool):
        self.couplings: list[Coupling] = []
        self._with_derivatives = with_derivatives
        requests: dict[int, list[Any]] = defaultdict(list)

        def needed(value: int) -> np.ndarray | None:
            return _union(requests[value], program.types[value].size)

        for value, asked in zip(program.outputs, wanted, strict=True):
            requests[value].append(asked)
        pieces = []
        for op in reversed(program.operations):
            entries = list(map(needed, op.outputs))
            if any(these is None or len(these) for these in entries):
                piece, entries = self._piece(op, entries)
                pieces.append((op, piece, entries))
                for value, these in zip(op.inputs, piece.reads, strict=True):
                    requests[value].append(these)
        reads = list(map(needed, program.inputs))
        self.reads = [
            _listed(x, program.types[v].shape) for v, x in zip(program.inputs, reads, strict=True)
        ]
        self._inputs, self._captured = program.inputs, program.captured
        self._lay_out(program, reads, pieces[::-1], wanted)

    def __call__(self, *inputs: jax.Array) -> list[jax.Array]:
        values = dict(zip(self._inputs, inputs, strict=True)) | self._captured
        for compute, operands, outputs in self._steps:
            results = compute(*(fetch(values) for fetch in operands))
            values.update(zip(outputs, results, strict=True))
        return [jnp.asarray(fetch(values)) for fetch in self._results]

    def _piece(self, op: Operation, entries: list[Any]) -> tuple[Piece, list[Any]]:
        """How to compute an operation, and the entries that then exist."""
        whole = Piece([None] * len(op.inputs), op.run), [None] * len(op.outputs)
        traced = (x.size for x, c in zip(op.operands, op.constants, strict=True) if c is None)
        taken, given = max(traced, default=0), max(x.size for x in op.results)
        rule = RULES.get(op.name) or {"cond": self._branches}.get(op.name)
        rule = self._custom if op.name.startswith(("custom_jvp_call", "custom_vjp_call")) else rule
        if op.name in RULES and taken < 2 * given and all(these is None for these in entries):
            return whole  # nothing can be saved, and gathers would be slower
        listed = [_listed(x, result.shape) for x, result in zip(entries, op.results, strict=True)]
        with jax.ensure_compile_time_eval():
            piece = rule(op, listed) if rule else None
        self.couplings.append(
            Coupling(piece.reach if piece else max(taken, given), op.name, op.line)
        )
        return (piece, entries) if piece else whole

    def _lay_out(self, program: Program, reads: list[Any], pieces: list[Any], wanted: Any) -> None:
        stored = {value: _Storage(None, value) for value in program.captured}
        stored |= {v: _Storage(x, v) for v, x in zip(program.inputs, reads, strict=True)}

        def locate(value: int, entries: Any) -> np.ndarray:
            held, _, positions = stored[value]
            slots = entries if held is None else np.searchsorted(held, entries)
            return slots if positions is None else positions[slots]

        def fetcher(value: int, entries: Any) -> Callable[[Values], Any]:
            shape = program.types[value].shape
            if value in program.constants:
                constant = program.constants[value]
                part = constant if entries is None else np.asarray(constant).reshape(-1)[entries]
                return lambda _: part
            if entries is not None and not entries.size:
                return lambda _: np.zeros(entries.shape, program.types[value].dtype)
            owner = stored[value].owner
            if entries is None and stored[value].positions is None:
                return lambda values: values[owner].reshape(shape)
            slots = locate(
                value, _listed(None, shape).reshape(shape) if entries is None else entries
            )
            return functools.partial(_gather, owner, *_as_range(slots))

        self._steps = []
        for op, piece, entries in pieces:
            compute = piece.compute
            if compute is None:
                slot = next(i for i, these in enumerate(piece.reads) if len(these))
                if op.constants[slot] is None:
                    source, these = op.inputs[slot], piece.reads[slot]
                    stored[op.outputs[0]] = _Storage(
                        entries[0], stored[source].owner, locate(source, these)
                    )
                    continue
                compute = functools.partial(lambda i, *operands: [operands[i]], slot)
            self._steps.append((compute, list(map(fetcher, op.inputs, piece.reads)), op.outputs))
            stored |= {v: _Storage(x, v) for v, x in zip(op.outputs, entries, strict=True)}
        self._results = list(map(fetcher, program.outputs, wanted))

    def _inner(
        self, function: Any, op: Operation, free: list[int], wanted: Any, *more: Any
    ) -> "Slice":
        """Of `function(operands, *more)`, with the operands that are not `free` held constant."""

        def filled(*arrays: jax.Array) -> Any:
            operands = dict(enumerate(op.constants)) | dict(zip(free, arrays, strict=False))
            return function(list(operands.values()), *arrays[len(free) :])

        examples = [
            jax.ShapeDtypeStruct(x.shape, x.dtype) for x in (*(op.operands[i] for i in free), *more)
        ]
        inner = Slice(
            Program(filled, examples, op.line), wanted, self._with_derivatives and not more
        )
        self.couplings += inner.couplings
        return inner

    def _branches(self, op: Operation, wanted: list[np.ndarray]) -> Piece:
        """`lax.cond` and `lax.switch` read what any of their branches does."""
        free = [i for i, constant in enumerate(op.constants) if constant is None and i]
        slices = [
            self._inner(lambda xs, b=branch: core.jaxpr_as_fun(b)(*xs[1:]), op, free, wanted)
            for branch in op.params["branches"]
        ]
        reads = _joined(op, [pair for s in slices for pair in zip(free, s.reads, strict=True)])
        calls = [lambda *xs, s=s: s(*_picked(xs, reads, free, s.reads)) for s in slices]
        return Piece([None, *reads[1:]], lambda *xs: jax.lax.switch(xs[0], calls, *xs))

    def _custom(self, op: Operation, wanted: list[np.ndarray]) -> Piece | None:
        """A function with a derivative rule of its own keeps that rule."""
        free = [i for i, constant in enumerate(op.constants) if constant is None]
        moving = [i for i in free if i >= op.params["num_consts"] and _inexact(op.operands[i])]
        smooth = [i for i, result in enumerate(op.results) if _inexact(result)]
        body = core.jaxpr_as_fun(op.params["call_jaxpr"])
        primal = self._inner(lambda operands: body(*operands), op, free, wanted)

        @functools.cache
        def derivative() -> Slice:  # a rule may call its own function, so this waits to be needed
            push = functools.partial(_pushforward, op, moving, smooth)
            tangents = (op.operands[i] for i in moving)
            return self._inner(push, op, free, [wanted[i] for i in smooth], *tangents)

        uses = list(zip(free, primal.reads, strict=True))
        if self._with_derivatives and moving and smooth:
            try:
                uses += zip(free + moving, derivative().reads, strict=True)
            except (NotImplementedError, AssertionError, TypeError):  # the rule is not linear
                return None
        reads = _joined(op, uses)

        @jax.custom_jvp
        def compute(*operands: jax.Array) -> list[jax.Array]:
            return primal(*_picked(operands, reads, free, primal.reads))

        @compute.defjvp
        def _(operands: PyTree, tangents: Any) -> tuple[list[jax.Array], list[PyTree]]:
            results = compute(*operands)
            slopes: dict[int, PyTree] = {
                i: np.zeros(x.shape, x.dtype if i in smooth else jax.float0)
                for i, x in enumerate(results)
            }
            if moving and smooth:
                rule = derivative()
                known = _picked(operands, reads, free, rule.reads)
                pushed = rule(*known, *_picked(tangents, reads, moving, rule.reads[len(free) :]))
                slopes |= zip(smooth, pushed, strict=True)
            return results, list(slopes.values())

        return Piece(reads, compute)


def _inexact(array: Any) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.inexact))


def _pushforward(
    op: Operation, moving: list[int], smooth: list[int], operands: PyTree, *tangents: Any
) -> PyTree:
    def function(*varied: jax.Array) -> list[jax.Array]:
        results = op.run(
            *(dict(enumerate(operands)) | dict(zip(moving, varied, strict=True))).values()
        )
        return [results[i] for i in smooth]

    primals = tuple(operands[i] for i in moving)
    if op.name.startswith("custom_jvp"):
        return jax.jvp(function, primals, tangents)[1]
    results, pullback = jax.vjp(function, *primals)
    return jax.linear_transpose(lambda y: tuple(pullback(y)), results)(tangents)[0]


def _union(requests: list[Any], size: int) -> np.ndarray | None:
    if any(entries is None for entries in requests):
        return None
    entries = np.sort(np.concatenate([NOTHING, *map(np.ravel, requests)]))
    entries = entries[np.diff(entries, prepend=-1) > 0]
    return None if 0 < len(entries) == size else entries


def _listed(entries: np.ndarray | None, shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape)) if entries is None else entries


def _joined(op: Operation, uses: list[tuple[int, np.ndarray]]) -> list[np.ndarray]:
    """For each operand, the entries that any of some (operand, entries) pairs has."""
    return [
        _listed(_union([entries for j, entries in uses if j == i], x.size), x.shape)
        for i, x in enumerate(op.operands)
    ]


def _picked(operands: Any, held: list[np.ndarray], slots: list[int], reads: Any) -> list[jax.Array]:
    """The entries in `reads` of some operands, of which those in `held` are at hand."""
    if not all(np.isin(entries, held[i]).all() for i, entries in zip(slots, reads, strict=False)):
        raise NotImplementedError(
            "A higher derivative of a custom rule reads more of the state than its first does. "
            "Write that function without the rule."
        )
    return [
        take(operands[i], np.searchsorted(held[i], x)) for i, x in zip(slots, reads, strict=False)
    ]


def _as_range(slots: np.ndarray) -> tuple[Any, tuple[int, ...]]:
    flat = slots.ravel()
    ranged = (np.diff(flat) == 1).all()
    return (slice(flat[0], flat[-1] + 1) if ranged else flat.astype(np.int32)), slots.shape


def _gather(owner: int, slots: Any, shape: tuple[int, ...], values: Values) -> jax.Array:
    flat = values[owner].reshape(-1)
    return (flat[slots] if isinstance(slots, slice) else take(flat, slots)).reshape(shape)
