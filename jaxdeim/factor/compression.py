"""The SVD of a matrix that is only ever seen a block of columns at a time.

A random sketch finds the range (Halko, Martinsson and Tropp, 2011), and is widened until it holds
all of it, or all the modes that are wanted. The sketch also evens out the singular values before
any product squares them, so weak modes keep their digits in single precision.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdeim.core.compiling import unoptimised_jit
from jaxdeim.core.sharding import gathered, to_host
from jaxdeim.core.status import Status
from jaxdeim.core.types import Number
from jaxdeim.linalg.products import abs2, adjoint, matmul, ulp
from jaxdeim.linalg.sketch import random_rows
from jaxdeim.linalg.subspace import whitening_of
from jaxdeim.linalg.svd import POWER_STEPS, leading_svd, oversampled

EXACT_UP_TO = 4096  # If both sides of the matrix are longer, only the leading modes are found.
_FIRST_WIDTH = 160  # of the sketch

Blocks = Callable[[], Iterator[tuple[slice, jax.Array]]]


class Compressed(NamedTuple):
    """The matrix, as `mean + coordinates @ modes`."""

    mean: np.ndarray  # (n,) of the training rows, or zero
    coordinates: jax.Array  # (m, p)
    modes: jax.Array  # (p, n) orthonormal rows; sharded like the blocks
    singular_values: np.ndarray  # (p,) of the training rows
    energies: np.ndarray  # (n,) each column's sum of squares about the mean
    lost: np.ndarray  # (n,) the part of it that the modes leave out
    complete: bool  # whether every mode above the tolerance was kept


def _widest(shape: tuple[int, int], most: int) -> int:
    """The widest sketch that is needed. One a quarter wider than its rank is well conditioned."""
    return min(8 + 5 * min(shape) // 4, max(oversampled(most), _FIRST_WIDTH))


def working_bytes(shape: tuple[int, int], most: int) -> int:
    """Memory that `compress` needs, its blocks and the modes aside."""
    width = min(_widest(shape, most), min(shape))
    # These are the sketch and its SVD, and the Gram matrix or the columns that start an iteration.
    start = min(shape) if width < min(shape) <= EXACT_UP_TO else 0
    return 8 * shape[0] * 3 * max(width, start)


def rank_for(variances: np.ndarray, allowed_loss: float) -> int:
    """The fewest leading modes beyond which the falling `variances` add up to no more than that."""
    return int(np.sum(np.cumsum(variances[::-1]) > allowed_loss))


def sketch(blocks: Blocks, width: int) -> jax.Array:
    """(m, width) random combinations of the columns, which nearly keep the rows' distances."""
    return _summed(_sketch_block(block, span.start, width) for span, block in blocks())


def compress(
    uncentred: Blocks,
    shape: tuple[int, int],
    train: np.ndarray,
    tolerance: float,
    most: int,
    count: Callable[[np.ndarray, float], int] | None = None,
    center: bool = True,
) -> Compressed:
    """The singular vectors of the rows in the mask `train`, then any more that the others need.

    Directions weaker than `tolerance` times the strongest are dropped. At most `most` are kept, or
    as many as `count` says, given the singular values and the matrix's sum of squares.
    """
    means = {}

    def blocks() -> Iterator[tuple[slice, jax.Array]]:
        for span, block in uncentred():
            shares = (center * train / train.sum()).astype(block.dtype)
            block, means[span.start] = _centred(block, shares)
            yield span, block

    # A few combinations of the rows span them all.
    combinations, complete = _range(blocks, shape, train, tolerance, most)

    # Orthonormalise those, and rotate them onto the principal axes of the training rows.
    products = (_products(combinations, block) for _, block in blocks())
    gram, projections, total = _summed(products)
    mixing, coordinates, values = _rotation(gram, projections, train)
    values = np.asarray(values, float)
    kept = min(len(values), most, most if count is None else count(values, float(total)))
    mixing, coordinates = _leading(mixing, coordinates, kept)

    # Form the modes in a last pass, and measure what they leave out.
    parts = [_modes(mixing, combinations, coordinates, block) for _, block in blocks()]
    modes = parts[0][0] if len(parts) == 1 else jnp.concatenate([part[0] for part in parts], 1)
    energies, lost = np.concatenate([to_host(part[1]) for part in parts], 1).astype(float)
    complete &= kept == len(values)
    mean = np.concatenate([to_host(part) for part in means.values()])
    return Compressed(mean, coordinates, modes, values[:kept], energies, lost, complete)


def _range(
    blocks: Blocks, shape: tuple[int, int], train: np.ndarray, tolerance: float, most: int
) -> tuple[jax.Array, bool]:
    """(p, m) combinations of the rows that are nearly orthonormal, and whether they span all."""
    widest = _widest(shape, most)
    width = min(_FIRST_WIDTH, widest)
    while True:
        left, values = _left_vectors(sketch(blocks, width))
        values = np.asarray(values)
        if not np.isfinite(values[0]) or values[0] == 0:
            raise ValueError((Status.NOT_FINITE if values[0] else Status.NO_VARIATION).message)
        rank = min(int((values > tolerance * values[0]).sum()), *shape)
        complete = 8 + 5 * rank // 4 <= width
        if complete or width == widest:
            break
        width = min(4 * width, widest)
    if not complete:
        if min(shape) <= EXACT_UP_TO:
            left = _leading_left_vectors(blocks, shape, train, left.shape[1])
        for _ in range(POWER_STEPS):
            left, values = _orthonormal(_summed(_power(left, train, x) for _, x in blocks()))
    return _scaled(left, np.asarray(values)[:rank]), complete


def _leading_left_vectors(
    blocks: Blocks, shape: tuple[int, int], train: np.ndarray, count: int
) -> jax.Array:
    """A start for subspace iteration that is right however close the strong singular values lie."""
    if shape[0] <= EXACT_UP_TO:
        gram = _summed(_gram(train, block) for _, block in blocks())
        return jnp.linalg.eigh(gram)[1][:, ::-1][:, :count]
    matrix = jnp.where(train[:, None], jnp.hstack([gathered(block) for _, block in blocks()]), 0)
    return adjoint(leading_svd(adjoint(matrix) / abs(matrix).max(), min(count, shape[1]))[1])


def _summed(terms: Iterator[PyTree]) -> PyTree:
    total = jax.tree.map(gathered, next(terms))
    for term in terms:
        # Waiting keeps blocks from piling up behind asynchronous dispatch.
        total = jax.block_until_ready(jax.tree.map(jnp.add, total, term))
    return total


@unoptimised_jit()
def _centred(block: jax.Array, shares: jax.Array) -> tuple[jax.Array, jax.Array]:
    mean = matmul(shares, block)
    return block - mean[None], mean


@unoptimised_jit(2)
def _sketch_block(block: jax.Array, first: Number, width: int) -> jax.Array:
    mixing = random_rows(first, block.shape[1], width, block.real.dtype) / width**0.5
    return matmul(block, mixing.astype(block.dtype))


@unoptimised_jit()
def _left_vectors(sketched: jax.Array) -> tuple[jax.Array, jax.Array]:
    finite = jnp.isfinite(sketched).all()
    left, values, _ = jnp.linalg.svd(jnp.where(finite, sketched, 0), full_matrices=False)
    return left, jnp.where(finite, values, jnp.nan)


@jax.jit
def _gram(train: jax.Array, block: jax.Array) -> jax.Array:
    return jnp.where(train[:, None] & train[None], matmul(block, adjoint(block)), 0)


@jax.jit
def _orthonormal(powers: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The next left vectors, and about their singular values. An SVD would lose the weak ones."""
    left, triangle = jnp.linalg.qr(powers)
    squares = abs(jnp.diagonal(triangle))
    return left, jnp.sqrt(squares + ulp(squares) ** 2 * squares[0])


@jax.jit
def _power(left: jax.Array, train: jax.Array, block: jax.Array) -> jax.Array:
    return matmul(block, matmul(adjoint(block), jnp.where(train[:, None], left, 0)))


@unoptimised_jit()
def _scaled(left: jax.Array, values: jax.Array) -> jax.Array:
    return adjoint(left[:, : len(values)] / values[None])


@jax.jit
def _products(combinations: jax.Array, block: jax.Array) -> tuple[jax.Array, ...]:
    """The combined rows' products with themselves and with all rows, and the sum of squares."""
    rows = matmul(combinations, block)
    return matmul(rows, adjoint(rows)), matmul(block, adjoint(rows)), abs2(block).sum()


@unoptimised_jit()
def _rotation(gram: jax.Array, projections: jax.Array, train: jax.Array) -> tuple[jax.Array, ...]:
    """What makes the combined rows into modes, the coordinates in those, and singular values."""
    whitening = whitening_of(gram)
    coordinates = matmul(projections, whitening)
    triangle = jnp.linalg.qr(jnp.where(train[:, None], coordinates, 0), mode="r")
    _, values, rotation = jnp.linalg.svd(triangle)
    return matmul(rotation, adjoint(whitening)), matmul(coordinates, adjoint(rotation)), values


@functools.partial(jax.jit, static_argnums=2)
def _leading(mixing: jax.Array, coordinates: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    return mixing[:count], coordinates[:, :count]


@jax.jit
def _modes(
    mixing: jax.Array, combinations: jax.Array, coordinates: jax.Array, block: jax.Array
) -> tuple[jax.Array, jax.Array]:
    # The rows are formed as in `_products`, so that `mixing` also undoes their round-off.
    modes = matmul(mixing, matmul(combinations, block))
    return modes, jnp.stack([abs2(x).sum(0) for x in (block, block - matmul(coordinates, modes))])
