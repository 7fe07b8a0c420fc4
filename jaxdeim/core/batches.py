"""Batches of any size, from a bounded number of compiled programs."""

import functools
import math
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdeim.core.blocks import sizes
from jaxdeim.core.compiling import quick_jit, tracing
from jaxdeim.core.types import Array

_CHUNK = 16  # A scan runs this many steps at a time.
_LARGEST_HOST_BLOCK = 1 << 22  # entries; copying them takes about as long as compiling a join


def map_blocks_on_host(function: Callable[[PyTree], PyTree], rows: PyTree, length: int) -> PyTree:
    """`map_blocks` as a Python loop over host arrays, with the results on the host."""
    total, results = len(jax.tree.leaves(rows)[0]), _each_block(function, rows, length)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:total], *results)


def _each_block(function: Callable[[PyTree], PyTree], rows: PyTree, length: int) -> list[PyTree]:
    """The last block is filled up with copies of the last row, so `function` sees one shape."""
    total = len(jax.tree.leaves(rows)[0])
    blocks = np.minimum(np.arange(total + -total % length), total - 1).reshape(-1, length)
    return [function(jax.tree.map(operator.itemgetter(block), rows)) for block in blocks]


def in_fixed_batches(
    function: Callable[[Array], PyTree],
    rows: Array,
    batch: tuple[int, ...],
    reads: PyTree,
    width: int = 1,
) -> PyTree:
    """`function(rows)`, which treats each row alone, with its first axis reshaped to `batch`.

    JAX compiles anew for every shape, even to cut or reshape an array, and a service that sees many
    batch sizes would run out of memory maps. So the rows go through in blocks of one length, and
    the host joins the results. That is not done within a larger program, or if the arrays that the
    function `reads` lie on several devices, where the results should stay.

    If a row's result has a large `width`, idle rows and the way through the host would cost more
    than compiling. The blocks are then as short as they can be, and are joined on the device.
    """
    arrays = [x for x in jax.tree.leaves((reads, rows)) if isinstance(x, jax.Array)]
    if len(rows) <= 1 or tracing(arrays) or any(len(x.sharding.device_set) > 1 for x in arrays):
        return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), function(rows))
    if width * sizes().queries > _LARGEST_HOST_BLOCK:
        length = min(sizes().queries, 1 << (len(rows) - 1).bit_length())
        return _joined(_each_block(function, np.asarray(rows), length), batch)
    results = map_blocks_on_host(function, np.asarray(rows), sizes().queries)
    device = next((x.sharding for x in arrays if x.committed), None)
    return jax.tree.map(lambda x: jax.device_put(x.reshape(*batch, *x.shape[1:]), device), results)


@quick_jit(1)
def _joined(results: list[PyTree], batch: tuple[int, ...]) -> PyTree:
    def join(*parts: jax.Array) -> jax.Array:
        return jnp.concatenate(parts)[: math.prod(batch)].reshape(*batch, *parts[0].shape[1:])

    return jax.tree.map(join, *results)


def filled_up(items: Array, least: int) -> Array:
    """With the last item repeated up to a power of two, so that few lengths need a program.

    Within a larger program nothing would be saved, and the items stay as they are.
    """
    length = max(least, 1 << (len(items) - 1).bit_length())
    return items if tracing([]) else items[np.minimum(np.arange(length), len(items) - 1)]


def cut_back(results: PyTree, *lengths: int) -> PyTree:
    """Small results with their first axes cut to `lengths`. The host does it with no program."""

    def cut(x: jax.Array) -> jax.Array:
        kept = tuple(map(slice, lengths))
        if x.shape[: len(lengths)] == lengths:
            return x
        if isinstance(x, jax.core.Tracer):
            return x[kept]
        return jax.device_put(np.asarray(x)[kept], x.sharding if x.committed else None)

    return jax.tree.map(cut, results)


def scan_in_chunks(
    step: Callable[[PyTree, PyTree, PyTree], tuple[PyTree, PyTree]],
    parameters: PyTree,
    carry: PyTree,
    inputs: PyTree,
    keep: Callable[[PyTree], PyTree],
) -> PyTree:
    """What `keep` takes of the outputs of a scan of `step(parameters, carry, input)`.

    Outside a larger program the scan runs in chunks of one length, so that series of all lengths
    share one compiled program, and the result is on the host.
    """
    if tracing(jax.tree.leaves((parameters, carry, inputs))):
        return keep(_scan(step, parameters, carry, inputs)[1])
    parameters = jax.device_put(parameters)

    def one_chunk(chunk: PyTree) -> PyTree:
        nonlocal carry
        carry, outputs = _scan(step, parameters, carry, chunk)
        return keep(outputs)

    return map_blocks_on_host(one_chunk, jax.tree.map(np.asarray, inputs), _CHUNK)


@quick_jit(0)
def _scan(step: Callable[..., PyTree], parameters: PyTree, carry: PyTree, inputs: PyTree) -> PyTree:
    return jax.lax.scan(functools.partial(step, parameters), carry, inputs)
