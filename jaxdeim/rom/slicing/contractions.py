"""The rules of `dependence` for primitives that combine several entries into one.

Each finds a (sets, W, L) table of the L entries behind each of the W that are wanted.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxdeim.core.types import Array, Number
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import matmul
from jaxdeim.rom.slicing.dependence import Piece, Rule, moving, ravel, unravel
from jaxdeim.rom.slicing.entries import NOTHING, UNUSED, locate, pick, union
from jaxdeim.rom.slicing.programs import Operation


def _fibres(shape: tuple[int, ...], axes: Sequence[int], firsts: np.ndarray) -> np.ndarray:
    """(sets, W, L) the entries along some axes, from the (sets, W) first entries of those lines."""
    lengths = tuple(shape[axis] for axis in axes)
    along = dict(zip(axes, unravel(np.arange(math.prod(lengths)), lengths), strict=True))
    offsets = ravel([along.get(axis, 0) for axis in range(len(shape))], shape)
    return firsts[..., None] + np.broadcast_to(offsets, math.prod(lengths))


def _firsts(shape: tuple[int, ...], fixed: dict[int, np.ndarray], like: np.ndarray) -> np.ndarray:
    """The entries with `fixed` coordinates on some axes, and zero on the others."""
    return np.broadcast_to(ravel([fixed.get(a, 0) for a in range(len(shape))], shape), like.shape)


def _reduction(op: Operation, wanted: list[np.ndarray]) -> Piece:
    shape, axes = op.operands[0].shape, op.params["axes"]
    kept = (axis for axis in range(len(shape)) if axis not in axes)
    fixed = dict(zip(kept, unravel(wanted[0], op.results[0].shape), strict=True))
    table = _fibres(shape, axes, _firsts(shape, fixed, wanted[0]))
    bind, params = op.equation.primitive.bind, op.params | {"axes": (1,)}
    return Piece([table], lambda _, x: [bind(x, **params)], table.shape[2])


def _cumulative(op: Operation, wanted: list[np.ndarray]) -> Piece:
    shape, axis = op.operands[0].shape, op.params["axis"]
    fixed = dict(enumerate(unravel(wanted[0], shape)))
    along = fixed.pop(axis)
    firsts = _firsts(shape, fixed, wanted[0])
    distinct = union([firsts])
    line = locate(distinct, firsts)
    bind, params = op.equation.primitive.bind, op.params | {"axis": 1}

    def compute(choice: Number, x: jax.Array) -> list[jax.Array]:
        return [take(bind(x, **params), pick(line, choice), pick(along, choice))]

    return Piece([_fibres(shape, [axis], distinct)], compute, shape[axis])


def _masked_reduce(kind: str, terms: jax.Array, valid: Array | bool) -> jax.Array:
    """The sum, prod, max or min of the `valid` terms in each row."""
    dtype = terms.dtype
    low, high = -np.inf, np.inf
    if dtype.kind in "iu":
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    elif dtype.kind == "b":
        low, high = False, True
    neutral = np.array({"sum": 0, "prod": 1, "max": low, "min": high}[kind], dtype)
    return getattr(jnp.where(valid, terms, neutral), kind)(1).astype(dtype)


def _updates_of(op: Operation, wanted: np.ndarray) -> np.ndarray | None:
    """(sets, W, L) the updates that a scatter sends to each wanted entry, in their order."""
    (target, _, updates), indices = op.operands, op.constants[1]
    if indices is None or target.size >= 2**31 - 1:
        return None

    def add(updates: jax.Array) -> jax.Array:
        layout, mode = op.params["dimension_numbers"], op.params["mode"]
        return lax.scatter_add(np.zeros(target.shape, "i4"), indices, updates, layout, mode=mode)

    # The transpose of the sum fetches, for each update, the number of the entry that it goes to.
    numbers = np.arange(1, target.size + 1, dtype="i4").reshape(target.shape)
    fetch = jax.linear_transpose(add, jax.ShapeDtypeStruct(updates.shape, "i4"))
    destinations = np.asarray(fetch(numbers)[0]).ravel() - 1
    order = np.argsort(destinations, kind="stable")
    first, end = (np.searchsorted(destinations[order], wanted, side) for side in ("left", "right"))
    slots = first[..., None] + np.arange((end - first).max())
    return np.where(slots < end[..., None], order[np.minimum(slots, len(order) - 1)], UNUSED)


def _combining_scatter(op: Operation, wanted: list[np.ndarray]) -> Piece | None:
    """Updates that are combined with what is there, as in `segment_sum`."""
    table = _updates_of(op, wanted[0])
    if table is None:
        return None
    valid = np.pad(table != UNUSED, [(0, 0), (0, 0), (1, 0)], constant_values=True)

    def compute(
        choice: Number, target: jax.Array, _: object, updates: jax.Array
    ) -> list[jax.Array]:
        terms = jnp.hstack([target[:, None], -updates if op.name == "scatter-sub" else updates])
        return [_masked_reduce(_SCATTERS[op.name], terms, pick(valid, choice))]

    return Piece([wanted[0], NOTHING, table], compute, table.shape[2])


def _scatter(op: Operation, wanted: list[np.ndarray]) -> Piece | None:
    """`.at[].set` overwrites entries. `.at[].apply` is the same primitive, with a function."""
    update = op.params["update_jaxpr"]
    if update is None or update.outvars[0] is update.invars[1]:
        return moving(slice(1, 2))(op, wanted)
    table = _updates_of(op, wanted[0])
    if table is None:
        return None
    function = jax.vmap(core.jaxpr_as_fun(core.ClosedJaxpr(update, op.params["update_consts"])))

    def compute(
        choice: Number, target: jax.Array, _: object, updates: jax.Array
    ) -> list[jax.Array]:
        valid = pick(table != UNUSED, choice)
        for i in range(table.shape[2]):
            target = jnp.where(valid[:, i], function(target, updates[:, i])[0], target)
        return [target]

    return Piece([wanted[0], NOTHING, table], compute, table.shape[2])


def _sum_of_products(op: Operation, tables: Sequence[np.ndarray], valid: Array | bool) -> Piece:
    """Over the last axis of two tables of entries. A constant zero reads nothing."""
    tables = np.broadcast_arrays(*tables)
    valid = np.broadcast_to(valid, tables[0].shape).copy()
    for table, constant in zip(tables, op.constants, strict=True):
        if constant is not None:
            valid[valid] = np.asarray(constant).reshape(-1)[table[valid]] != 0
    valid_first = np.argsort(~valid, axis=2, kind="stable")[..., : valid.sum(2).max()]
    reads = [np.take_along_axis(np.where(valid, x, UNUSED), valid_first, 2) for x in tables]
    dtype = op.results[0].dtype

    def compute(choice: Number, *factors: jax.Array) -> list[jax.Array]:
        used = pick(reads[0] != UNUSED, choice)
        left, right = (jnp.where(used, x.astype(dtype), np.zeros((), dtype)) for x in factors)
        return [(left * right).sum(1, dtype=dtype)]

    return Piece(reads, compute, valid_first.shape[2])


def _product(op: Operation, wanted: list[np.ndarray]) -> Piece:
    summed, batch = op.params["dimension_numbers"]
    coordinates, dtype = list(unravel(wanted[0], op.results[0].shape)), op.results[0].dtype
    shared = [coordinates.pop(0) for _ in batch[0]]
    firsts = []
    for x, along, batched in zip(op.operands, summed, batch, strict=True):
        fixed = dict(zip(batched, shared, strict=True))
        fixed |= {a: coordinates.pop(0) for a in range(x.ndim) if a not in (*along, *batched)}
        firsts.append(_firsts(x.shape, fixed, wanted[0]))

    def fibres(starts: Sequence[np.ndarray]) -> list[np.ndarray]:
        sides = zip(op.operands, summed, starts, strict=True)
        return [_fibres(x.shape, along, these) for x, along, these in sides]

    distinct = [union([these]) for these in firsts]
    tables = fibres(distinct)
    has_zeros = any(
        constant is not None and not np.asarray(constant).reshape(-1)[table].all()
        for constant, table in zip(op.constants, tables, strict=True)
    )
    if has_zeros or shared:
        return _sum_of_products(op, fibres(firsts), True)
    rows, columns = map(locate, distinct, firsts)

    def compute(choice: Number, left: jax.Array, right: jax.Array) -> list[jax.Array]:
        product = matmul(left.astype(dtype), right.astype(dtype).T)
        return [take(product, pick(rows, choice), pick(columns, choice))]

    return Piece(tables, compute, tables[0].shape[2])


def _window(
    centres: Sequence[np.ndarray],
    offsets: Sequence[Array],
    lengths: Sequence[int],
    *layout: Sequence[int],
) -> tuple[list[np.ndarray], Any]:
    """The (sets, W, L) coordinates under windows, and which lie on the array and not on padding."""
    coordinates, valid = [], True
    for x, offset, length, stride, (low, _), holes, spacing in zip(
        centres, offsets, lengths, *layout, strict=True
    ):
        index, rest = np.divmod(x[..., None] * stride + offset * spacing - low, holes)
        valid = valid & (rest == 0) & (index >= 0) & (index < length)
        coordinates.append(index)
    return coordinates, valid


def _convolution(op: Operation, wanted: list[np.ndarray]) -> Piece | None:
    if op.params["batch_group_count"] > 1:
        return None
    orders = op.params["dimension_numbers"]  # Each lists the batch, the feature and the space axes.
    shapes = [x.shape for x in (*op.operands, *op.results)]
    image, kernel, _ = (
        [shape[a] for a in order] for shape, order in zip(shapes, orders, strict=True)
    )
    coordinates = unravel(wanted[0], shapes[2])
    sample, feature, *centres = (coordinates[axis] for axis in orders[2])
    channel, *offsets = np.indices(kernel[1:]).reshape(len(kernel) - 1, -1)
    layout = (op.params[k] for k in ("window_strides", "padding", "lhs_dilation", "rhs_dilation"))
    under, valid = _window(centres, offsets, image[2:], *layout)
    group = feature[..., None] // (kernel[0] // op.params["feature_group_count"])
    sides = (
        [sample[..., None], group * kernel[1] + channel, *under],
        [feature[..., None], channel, *offsets],
    )
    tables = [
        ravel([side[i] for i in np.argsort(order)], shape)
        for side, order, shape in zip(sides, orders, shapes, strict=False)
    ]
    return _sum_of_products(op, tables, valid)._replace(fan_in=max(kernel[2:], default=1))


def _pooling(op: Operation, wanted: list[np.ndarray]) -> Piece:
    shape, window = op.operands[0].shape, op.params["window_dimensions"]
    layout = (
        op.params[k] for k in ("window_strides", "padding", "base_dilation", "window_dilation")
    )
    offsets = list(np.indices(window).reshape(len(window), -1))
    under, valid = _window(unravel(wanted[0], op.results[0].shape), offsets, shape, *layout)
    kind = op.name.rpartition("_")[2]

    def compute(choice: Number, x: jax.Array) -> list[jax.Array]:
        return [_masked_reduce(kind, x, pick(valid, choice))]

    return Piece([np.where(valid, ravel(under, shape), UNUSED)], compute, max(window))


_SCATTERS = {
    "scatter-add": "sum",
    "scatter-sub": "sum",
    "scatter-mul": "prod",
    "scatter-min": "min",
    "scatter-max": "max",
}
_BY_NAMES: dict[str, Rule] = {
    "argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum": _reduction,
    "cumlogsumexp cummax cummin cumprod cumsum": _cumulative,
    " ".join(_SCATTERS): _combining_scatter,
    "scatter": _scatter,
    "dot_general": _product,
    "conv_general_dilated": _convolution,
    "reduce_window_max reduce_window_min reduce_window_sum": _pooling,
}
RULES = {name: rule for names, rule in _BY_NAMES.items() for name in names.split()}
