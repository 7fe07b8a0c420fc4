"""Which entries of its operands a primitive reads, to compute some entries of its results.

Each rule takes an operation and, for each result, a (sets, W) table of the entries that are wanted.
It gives a `Piece`, or None where the operation must be run whole. This file has the rules for
primitives that work entry by entry or only move data, and `contractions` has those that combine
several entries into one.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core.types import Number
from jaxdeim.rom.slicing.entries import NOTHING, UNUSED, pick, side_by_side
from jaxdeim.rom.slicing.programs import Operation


class Piece(NamedTuple):
    """The part of an operation that computes the wanted entries.

    Attributes:
        reads: a table of entries for each operand, or None for the whole operand.
        compute: `compute(choice, *operands)` maps the entries that the set `choice` reads to a
            list of those that it wants. It is None if they are the very entries that are read from
            one operand, side by side.
        fan_in: how many entries lie behind one that is wanted.
    """

    reads: Sequence[np.ndarray | None]
    compute: Callable[..., Sequence[jax.Array]] | None
    fan_in: int = 1


Rule = Callable[[Operation, list[np.ndarray]], Piece | None]


def ravel(coordinates: Sequence[np.ndarray | int], shape: tuple[int, ...]) -> np.ndarray:
    """Flat indices. Unlike NumPy's own function, this allows coordinates outside the array."""
    strides = (math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
    return np.asarray(sum(x * stride for x, stride in zip(coordinates, strides, strict=True)))


def unravel(entries: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    return np.unravel_index(entries, shape) if shape else ()


def _elementwise(op: Operation, wanted: list[np.ndarray]) -> Piece:
    # If there are several results, as of frexp, all are computed at the entries that any wants.
    entries, ends = side_by_side(wanted), np.cumsum([x.shape[1] for x in wanted])
    coordinates = unravel(entries, op.results[0].shape)

    def read(shape: tuple[int, ...]) -> np.ndarray:
        broadcast = [x * (length > 1) for x, length in zip(coordinates, shape, strict=False)]
        return np.broadcast_to(ravel(broadcast, shape), entries.shape)

    params = op.params | dict.fromkeys({"sharding", "out_sharding"} & set(op.params))
    # These two are not primitives, and their objects take only the shapes that were traced.
    own: Any = {"frexp": jnp.frexp, "ldexp": jnp.ldexp}.get(op.name)

    def compute(_: Number, *operands: jax.Array) -> list[jax.Array]:
        results = own(*operands) if own else op.equation.primitive.bind(*operands, **params)
        if len(wanted) == 1:
            return [results]
        return [jnp.split(result, ends[:-1])[i] for i, result in enumerate(results)]

    return Piece([read(x.shape) for x in op.operands], compute)


def _bitcast(op: Operation, wanted: list[np.ndarray]) -> Piece | None:
    """Between types of different widths, an entry is split or several are joined."""
    return _elementwise(op, wanted) if op.operands[0].shape == op.results[0].shape else None


def moving(index_operands: slice = slice(0)) -> Rule:
    """The rule for a primitive that only moves data, as its `index_operands` direct.

    Run on the numbers of the entries in place of their values, it shows where each comes from.
    """

    def rule(op: Operation, wanted: list[np.ndarray]) -> Piece | None:
        indices = range(len(op.inputs))[index_operands]
        sizes = [0 if i in indices else x.size for i, x in enumerate(op.operands)]
        starts = np.cumsum([0, *sizes])
        if any(op.constants[i] is None for i in indices) or starts[-1] >= 2**31:
            return None
        numbers = (
            op.constants[i]
            if i in indices
            else np.arange(starts[i], starts[i + 1], dtype="i4").reshape(x.shape)
            for i, x in enumerate(op.operands)
        )
        params = op.params | ({"fill_value": UNUSED} if op.name == "gather" else {})
        if op.name == "scatter":  # Its parameters name the type of its data.
            params |= {"update_jaxpr": None, "update_consts": ()}
        moved = jax.tree.leaves(op.equation.primitive.bind(*numbers, **params))
        origins = side_by_side(
            [np.asarray(x).reshape(-1)[w] for x, w in zip(moved, wanted, strict=True)]
        ).astype(np.int64)
        owners = np.searchsorted(starts, origins, "right") - 1
        reads = [
            np.where(owners == i, origins - starts[i], UNUSED) if (owners == i).any() else NOTHING
            for i in range(len(op.inputs))
        ]
        if owners.min() == owners.max() != UNUSED:
            return Piece(reads, None)
        ends = np.cumsum([table.shape[1] for table in wanted])

        def compute(choice: Number, *operands: jax.Array) -> list[jax.Array]:
            merged = jnp.full(ends[-1], op.params.get("fill_value") or 0, op.results[0].dtype)
            for i, operand in enumerate(operands):
                if operand.size:
                    merged = jnp.where(pick(owners == i, choice), operand, merged)
            return jnp.split(merged, ends[:-1])

        return Piece(reads, compute)

    return rule


def _select(op: Operation, wanted: list[np.ndarray]) -> Piece | None:
    """A constant mask, as at a boundary, reads only the side that it picks."""
    return moving(slice(1))(op, wanted) or _elementwise(op, wanted)


def _copy(op: Operation, wanted: list[np.ndarray]) -> Piece:
    return Piece(wanted, None if len(wanted) == 1 else lambda _, *operands: operands)


_ELEMENTWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp
    clz complex conj convert_element_type cos cosh digamma div eq eq_to erf erf_inv erfc exp exp2
    expm1 floor fma fmuladd frexp ge gt igamma igamma_grad_a igammac imag integer_pow is_finite
    ldexp le le_to lgamma log log1p log2 logistic lt lt_to max min mul ne neg nextafter not
    one_minus_square or polygamma polynomial population_count pow real reduce_precision
    regularized_incomplete_beta rem round rsqrt shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh xor zeta
"""
_BY_NAMES: dict[str, Rule] = {
    _ELEMENTWISE: _elementwise,
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim concatenate pad reshape rev slice split squeeze": moving(),
    "stack tile transpose unstack": moving(),
    "gather": moving(slice(1, 2)),
    "dynamic_slice": moving(slice(1, None)),
    "dynamic_update_slice": moving(slice(2, None)),
    "select_n": _select,
    "copy name optimization_barrier reshard sharding_constraint": _copy,
}
RULES = {name: rule for names, rule in _BY_NAMES.items() for name in names.split()}
