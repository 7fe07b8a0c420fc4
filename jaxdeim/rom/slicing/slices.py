"""A program cut down to some entries of its results (Weiser, Program Slicing, 1984).

A backward pass finds the entries that each value must have. A forward pass then lays them out, so
that a chain of moves becomes one gather with constant indices.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray

from jaxdeim.core.types import Array, Number
from jaxdeim.rom.slicing import calls, contractions, dependence
from jaxdeim.rom.slicing.dependence import Piece
from jaxdeim.rom.slicing.entries import UNUSED, everything, gather, locate, look_up, pick, union
from jaxdeim.rom.slicing.programs import Operation, Program

Values = dict[int, jax.Array]
Fetch = Callable[[Number, Values], Array]
_PRIMITIVE_RULES = dependence.RULES | contractions.RULES


class Coupling(NamedTuple):
    """An operation of which one entry takes `fan_in` entries to compute."""

    fan_in: int
    name: str
    line: str


class _Storage(NamedTuple):
    """Where a value's `entries` lie in the flat array of the value `owner`."""

    entries: np.ndarray | None  # None for all
    owner: int
    positions: np.ndarray | None = None  # None if they fill it, in order


class Slice:
    """`self(choice, *inputs)` maps the entries in `reads` of each input to the `wanted` ones.

    Both are tables of `entries`, and `choice` picks their row. Custom derivative rules are sliced
    too. What they read is counted in if `with_derivatives`.
    """

    def __init__(self, program: Program, wanted: Sequence[np.ndarray], with_derivatives: bool):
        self.couplings: list[Coupling] = []
        self.with_derivatives = with_derivatives
        requests: dict[int, list[Any]] = defaultdict(list)

        def needed(value: int) -> np.ndarray | None:
            """A table, or None where some set needs the whole value."""
            size, tables = program.types[value].size, requests[value]
            if any(table is None for table in tables):
                return None if size else union([])
            entries = union(tables)
            return None if 0 < entries.shape[1] == size else entries

        for value, asked in zip(program.outputs, wanted, strict=True):
            requests[value].append(asked)
        pieces = []
        for op in reversed(program.operations):
            entries = list(map(needed, op.outputs))
            if any(these is None or these.size for these in entries):
                piece, entries = self._piece(op, entries)
                pieces.append((op, piece, entries))
                for value, these in zip(op.inputs, piece.reads, strict=True):
                    requests[value].append(these)
        reads = list(map(needed, program.inputs))
        self.reads = list(map(_listed, reads, (program.types[v] for v in program.inputs)))
        self._inputs, self._captured = program.inputs, program.captured
        self._lay_out(program, reads, pieces[::-1], wanted)

    def __call__(self, choice: Number, *inputs: jax.Array) -> list[jax.Array]:
        values = dict(zip(self._inputs, inputs, strict=True)) | self._captured
        for compute, operands, outputs in self._steps:
            results = compute(choice, *(fetch(choice, values) for fetch in operands))
            values.update(zip(outputs, results, strict=True))
        return [jnp.asarray(fetch(choice, values)) for fetch in self._results]

    def nested(self, program: Program, wanted: Sequence[np.ndarray], derivatives: bool) -> "Slice":
        """The slice of a function that one of this program's operations calls."""
        inner = Slice(program, wanted, self.with_derivatives and derivatives)
        self.couplings += inner.couplings
        return inner

    def _piece(
        self, op: Operation, entries: list[np.ndarray | None]
    ) -> tuple[Piece, list[np.ndarray | None]]:
        """How to compute an operation, and the entries that then exist."""
        whole = Piece([None] * len(op.inputs), lambda _, *operands: op.run(*operands))
        traced = (x.size for x, c in zip(op.operands, op.constants, strict=True) if c is None)
        taken, given = max(traced, default=0), max(x.size for x in op.results)
        all_wanted = all(these is None for these in entries)
        if op.name in _PRIMITIVE_RULES and all_wanted and taken < 2 * given:
            return whole, entries  # Nothing can be saved, and gathers would be slower.
        wanted = list(map(_listed, entries, op.results))
        if op.name in _PRIMITIVE_RULES:
            with jax.ensure_compile_time_eval():
                piece = _PRIMITIVE_RULES[op.name](op, wanted)
        else:
            piece = calls.piece_of(self, op, wanted)
        fan_in = piece.fan_in if piece else max(taken, given) * bool(taken)
        self.couplings.append(Coupling(fan_in, op.name, op.line))
        return (piece, entries) if piece else (whole, [None] * len(op.outputs))

    def _lay_out(
        self,
        program: Program,
        reads: list[np.ndarray | None],
        pieces: list[tuple],
        wanted: Sequence[np.ndarray],
    ) -> None:
        stored = {value: _Storage(None, value) for value in program.captured}
        stored |= {v: _Storage(x, v) for v, x in zip(program.inputs, reads, strict=True)}

        def positions_of(value: int, entries: np.ndarray) -> np.ndarray:
            held, _, positions = stored[value]
            slots = np.maximum(entries, 0) if held is None else locate(held, entries)
            return slots if positions is None else look_up(positions, slots)

        def fetcher(value: int, entries: np.ndarray | None) -> Fetch:
            like = program.types[value]
            if not like.size or (entries is not None and (entries == UNUSED).all()):
                shape = like.shape if entries is None else entries.shape[1:]
                return lambda *_: np.zeros(shape, like.dtype)
            if value in program.constants:
                if entries is None:
                    return lambda *_: program.constants[value]
                table = np.asarray(program.constants[value]).reshape(-1)[entries]
                return lambda choice, _: pick(table, choice)
            owner = stored[value].owner
            if entries is None and stored[value].positions is None:
                return lambda _, values: values[owner].reshape(like.shape)
            entries = everything(like.size).reshape(1, *like.shape) if entries is None else entries
            positions = positions_of(value, entries)
            return lambda choice, values: gather(values[owner].reshape(-1), positions, choice)

        self._steps = []
        for op, piece, entries in pieces:
            compute = piece.compute
            if compute is None:  # The results are parts of one operand, so nothing is copied.
                slot = next(i for i, table in enumerate(piece.reads) if table.size)
                source, table = op.inputs[slot], piece.reads[slot]
                ends = np.cumsum([x.shape[1] for x in map(_listed, entries, op.results)])[:-1]
                if source not in program.constants:
                    parts = np.split(positions_of(source, table), ends, axis=1)
                    for value, these, part in zip(op.outputs, entries, parts, strict=True):
                        stored[value] = _Storage(these, stored[source].owner, part)
                    continue

                def compute(
                    _: Number, *xs: jax.Array, slot: int = slot, ends: np.ndarray = ends
                ) -> list[jax.Array]:
                    return jnp.split(xs[slot], ends)

            self._steps.append((compute, list(map(fetcher, op.inputs, piece.reads)), op.outputs))
            stored |= {v: _Storage(x, v) for v, x in zip(op.outputs, entries, strict=True)}
        self._results = list(map(fetcher, program.outputs, wanted))


def _listed(entries: np.ndarray | None, like: ShapedArray) -> np.ndarray:
    return everything(like.size) if entries is None else entries
