"""Which entries of its operands a primitive reads, to compute some entries of its results.

Entries are flat C-order indices. Each rule takes an operation and the sorted entries that are
wanted of each result. It gives a `Piece`, or None where the operation must be run whole.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import matmul
from jaxdeim.rom.programs import Operation

NOTHING = np.zeros(0, np.int64)


class Piece(NamedTuple):
    """`compute` maps the entries that are read to a list of those that are wanted."""

    reads: Sequence[Any]  # an array of entries, of any shape, for each operand; None for all
    compute: (
        Callable[..., Sequence[jax.Array]] | None
    )  # None if it copies its one operand that is read
    reach: int = 1  # how many entries lie behind one that is wanted


def _flat(coordinates: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    strides = (math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
    return np.asarray(sum(x * stride for x, stride in zip(coordinates, strides, strict=True)))


def _coordinates(entries: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    return np.unravel_index(entries, shape) if shape else ()


def _lines(shape: tuple[int, ...], along: Sequence[int], fixed: dict[int, Any], count: int) -> Any:
    """(count, L) the entries `along` some axes, at `fixed` coordinates on the others."""
    lengths = tuple(shape[axis] for axis in along)
    moving = _coordinates(np.arange(math.prod(lengths)), lengths)
    both = {a: x[:, None] for a, x in fixed.items()} | dict(zip(along, moving, strict=True))
    table = _flat([both[axis] for axis in range(len(shape))], shape)
    return np.broadcast_to(table, (count, math.prod(lengths)))


def _elementwise(op: Operation, wanted: list[np.ndarray]) -> Piece:
    shape = op.results[0].shape
    place = _coordinates(wanted[0], shape)

    def read(own: tuple[int, ...]) -> np.ndarray:
        broadcast = [x * (length > 1) for x, length in zip(place, own, strict=False)]
        return np.broadcast_to(_flat(broadcast, own), wanted[0].shape)

    params = op.params | dict.fromkeys({"sharding", "out_sharding"} & set(op.params))
    bind = op.equation.primitive.bind
    return Piece([read(x.shape) for x in op.operands], lambda *xs: [bind(*xs, **params)])


def _moving(*indexing: int | slice) -> Callable[..., Piece | None]:
    """For a primitive that only moves data, steered by the operands at `indexing`.

    Run on the numbers of the entries, it shows where each comes from.
    """

    def rule(op: Operation, wanted: list[np.ndarray]) -> Piece | None:
        slots = np.arange(len(op.inputs))
        steering = np.isin(slots, slots[indexing]) if indexing else slots < 0
        starts = np.cumsum(
            [0, *(x.size * (not s) for x, s in zip(op.operands, steering, strict=True))]
        )
        if any(op.constants[i] is None for i in slots[steering]) or starts[-1] >= 2**31:
            return None
        numbers = (
            op.constants[i]
            if steering[i]
            else np.arange(*starts[i : i + 2], dtype="i4").reshape(x.shape)
            for i, x in enumerate(op.operands)
        )
        params = op.params | ({"fill_value": -1} if op.name == "gather" else {})
        if op.name == "scatter":  # whose parameters name the type of its data
            params |= {"update_jaxpr": None, "update_consts": ()}
        moved = jax.tree.leaves(op.equation.primitive.bind(*numbers, **params))
        origins = np.concatenate(
            [np.asarray(x).reshape(-1)[w] for x, w in zip(moved, wanted, strict=True)]
        )
        owners = np.searchsorted(starts, origins, "right") - 1
        reads = [origins[owners == i].astype(np.int64) - starts[i] for i in slots]
        if len(wanted) == 1 and any(len(entries) == len(origins) for entries in reads):
            return Piece(reads, None)
        positions = np.argsort(np.argsort(owners, kind="stable"))
        fill = np.full((owners < 0).sum(), op.params.get("fill_value") or 0, op.results[0].dtype)

        def compute(*operands: jax.Array) -> list[jax.Array]:
            joined = jnp.concatenate([x for x in [jnp.asarray(fill), *operands] if len(x)])
            ends = np.cumsum(list(map(len, wanted)))
            return [take(joined, these) for these in np.split(positions, ends[:-1])]

        return Piece(reads, compute)

    return rule


def _select(op: Operation, wanted: list[np.ndarray]) -> Piece | None:
    """A constant mask, as at a boundary, reads only the side that it picks."""
    return _moving(0)(op, wanted) or _elementwise(op, wanted)


def _copy(op: Operation, wanted: list[np.ndarray]) -> Piece:
    return Piece(wanted, None if len(wanted) == 1 else lambda *operands: operands)


def _reduction(op: Operation, wanted: list[np.ndarray]) -> Piece:
    shape, axes = op.operands[0].shape, op.params["axes"]
    kept = (axis for axis in range(len(shape)) if axis not in axes)
    place = dict(zip(kept, _coordinates(wanted[0], op.results[0].shape), strict=True))
    table, params = _lines(shape, axes, place, len(wanted[0])), op.params | {"axes": (1,)}
    return Piece([table], lambda x: [op.equation.primitive.bind(x, **params)], table.shape[1])


def _cumulative(op: Operation, wanted: list[np.ndarray]) -> Piece:
    shape, axis = op.operands[0].shape, op.params["axis"]
    place = dict(enumerate(_coordinates(wanted[0], shape)))
    along = place.pop(axis)
    firsts = wanted[0] - along * math.prod(shape[axis + 1 :])
    _, rows, line = np.unique(firsts, return_index=True, return_inverse=True)
    table = _lines(shape, [axis], {a: x[rows] for a, x in place.items()}, len(rows))
    bind, params = op.equation.primitive.bind, op.params | {"axis": 1}
    return Piece([table], lambda x: [take(bind(x, **params), line, along)], shape[axis])


def _scatter(op: Operation, wanted: list[np.ndarray]) -> Piece | None:
    """Updates that are combined with what is there, as in `segment_sum`."""
    (target, _, updates), indices = op.operands, op.constants[1]
    if indices is None or target.size >= 2**31 - 1:
        return None

    def add(updates: jax.Array) -> jax.Array:
        layout, mode = op.params["dimension_numbers"], op.params["mode"]
        return lax.scatter_add(np.zeros(target.shape, "i4"), indices, updates, layout, mode=mode)

    # The transpose of the sum fetches, for each update, the label of the entry that it goes to.
    labels = np.zeros(target.size, "i4")
    labels[wanted[0]] = 1 + np.arange(len(wanted[0]))
    fetch = jax.linear_transpose(add, jax.ShapeDtypeStruct(updates.shape, "i4"))
    goals = np.asarray(fetch(labels.reshape(target.shape))[0]).ravel()
    hits = np.flatnonzero(goals)
    slots, method = goals[hits] - 1, _SCATTERS[op.name]

    def compute(target: jax.Array, _: Any, updates: jax.Array) -> list[jax.Array]:
        return [getattr(jnp.asarray(target).at[slots], method)(updates)]

    return Piece([wanted[0], NOTHING, hits], compute, int(np.bincount(slots).max(initial=1)))


def _sum_of_products(op: Operation, tables: Sequence[np.ndarray], valid: Any) -> Piece:
    """Over the rows of two (W, L) tables of entries. A constant zero reads nothing."""
    valid = np.broadcast_to(valid, tables[0].shape).copy()
    for table, constant in zip(tables, op.constants, strict=True):
        if constant is not None:
            valid[valid] = np.asarray(constant).reshape(-1)[table[valid]] != 0
    counts, dtype = valid.sum(1), op.results[0].dtype
    slots = np.arange(max(counts.max(), 1))[None]
    terms = np.where(
        slots < counts[:, None], (counts.cumsum() - counts)[:, None] + slots, counts.sum()
    )

    def compute(left: jax.Array, right: jax.Array) -> list[jax.Array]:
        products = jnp.pad(left.astype(dtype) * right.astype(dtype), (0, 1))
        return [take(products, terms).sum(1, dtype=dtype)]

    return Piece([table[valid] for table in tables], compute, slots.size)


def _product(op: Operation, wanted: list[np.ndarray]) -> Piece:
    summed, batch = op.params["dimension_numbers"]
    place, dtype = list(_coordinates(wanted[0], op.results[0].shape)), op.results[0].dtype
    shared = [place.pop(0) for _ in batch[0]]
    tables, lines = [], []
    for x, along, batched in zip(op.operands, summed, batch, strict=True):
        fixed = dict(zip(batched, shared, strict=True))
        fixed |= {a: place.pop(0) for a in range(x.ndim) if a not in (*along, *batched)}
        firsts = (
            _flat([fixed.get(a, 0 * wanted[0]) for a in range(x.ndim)], x.shape) + 0 * wanted[0]
        )
        _, rows, line = np.unique(firsts, return_index=True, return_inverse=True)
        tables.append(_lines(x.shape, along, {a: v[rows] for a, v in fixed.items()}, len(rows)))
        lines.append(line)
    sparse = any(
        c is not None and not np.asarray(c).reshape(-1)[table].all()
        for c, table in zip(op.constants, tables, strict=True)
    )
    if sparse or shared:
        return _sum_of_products(op, [t[line] for t, line in zip(tables, lines, strict=True)], True)

    def compute(left: jax.Array, right: jax.Array) -> list[jax.Array]:
        return [take(matmul(left.astype(dtype), right.astype(dtype).T), *lines)]

    return Piece(tables, compute, tables[0].shape[1])


def _window(
    place: Sequence[np.ndarray], offsets: Sequence[np.ndarray], lengths: Sequence[int], *layout: Any
) -> tuple[list[np.ndarray], Any]:
    """The (W, L) coordinates under windows, and which lie on the array and not on padding."""
    coordinates, valid = [], True
    for x, offset, length, stride, (low, _), holes, spacing in zip(
        place, offsets, lengths, *layout, strict=True
    ):
        index, rest = np.divmod(x[:, None] * stride + offset[None] * spacing - low, holes)
        valid = valid & (rest == 0) & (index >= 0) & (index < length)
        coordinates.append(index)
    return coordinates, valid


def _convolution(op: Operation, wanted: list[np.ndarray]) -> Piece | None:
    if op.params["batch_group_count"] > 1:
        return None
    orders = op.params["dimension_numbers"]  # each lists the batch, the feature and the space axes
    shapes = [x.shape for x in (*op.operands, *op.results)]
    image, kernel, _ = (
        [shape[a] for a in order] for shape, order in zip(shapes, orders, strict=True)
    )
    place = _coordinates(wanted[0], shapes[2])
    sample, feature, *spot = (place[axis] for axis in orders[2])
    channel, *offsets = np.indices(kernel[1:]).reshape(len(kernel) - 1, -1)
    layout = (op.params[k] for k in ("window_strides", "padding", "lhs_dilation", "rhs_dilation"))
    under, valid = _window(spot, offsets, image[2:], *layout)
    group = feature[:, None] // (kernel[0] // op.params["feature_group_count"])
    sides = (
        [sample[:, None], group * kernel[1] + channel, *under],
        [feature[:, None], channel, *offsets],
    )
    tables = (
        _flat([side[i] for i in np.argsort(order)], shape)
        for side, order, shape in zip(sides, orders, shapes, strict=False)
    )
    piece = _sum_of_products(op, np.broadcast_arrays(*tables), valid)
    return piece._replace(reach=max(kernel[2:], default=1))


def _pooling(op: Operation, wanted: list[np.ndarray]) -> Piece:
    shape, window = op.operands[0].shape, op.params["window_dimensions"]
    layout = (
        op.params[k] for k in ("window_strides", "padding", "base_dilation", "window_dilation")
    )
    offsets = list(np.indices(window).reshape(len(window), -1))
    under, valid = _window(_coordinates(wanted[0], op.results[0].shape), offsets, shape, *layout)
    terms = np.where(valid, valid.cumsum().reshape(valid.shape) - 1, valid.sum())
    kind, dtype = op.name.rpartition("_")[2], op.results[0].dtype
    low, high = (
        (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else (-np.inf, np.inf)
    )
    neutral = np.array([{"sum": 0, "max": low, "min": high}[kind]]).astype(dtype)

    def compute(x: jax.Array) -> list[jax.Array]:
        return [getattr(take(jnp.concatenate([x, neutral]), terms), kind)(1).astype(dtype)]

    return Piece([_flat(under, shape)[valid]], compute)


_SCATTERS = {
    "scatter-add": "add",
    "scatter-sub": "subtract",
    "scatter-mul": "multiply",
    "scatter-min": "min",
    "scatter-max": "max",
}
_ELEMENTWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp
    complex conj convert_element_type cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor
    ge gt igamma igammac imag integer_pow is_finite le lgamma log log1p logistic lt max min mul ne
    neg nextafter not or polygamma pow real reduce_precision rem round rsqrt shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh
    xor zeta
"""
_RULES: list[tuple[str, Callable[..., Piece | None]]] = [
    (_ELEMENTWISE, _elementwise),
    ("broadcast_in_dim concatenate pad reshape rev slice split squeeze", _moving()),
    ("stack tile transpose unstack", _moving()),
    ("gather scatter", _moving(1)),
    ("dynamic_slice", _moving(slice(1, None))),
    ("dynamic_update_slice", _moving(slice(2, None))),
    ("select_n", _select),
    ("copy device_put name optimization_barrier reshard sharding_constraint", _copy),
    ("argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum", _reduction),
    ("cumlogsumexp cummax cummin cumprod cumsum", _cumulative),
    (" ".join(_SCATTERS), _scatter),
    ("dot_general", _product),
    ("conv_general_dilated", _convolution),
    ("reduce_window_max reduce_window_min reduce_window_sum", _pooling),
]
RULES = {name: rule for names, rule in _RULES for name in names.split()}
