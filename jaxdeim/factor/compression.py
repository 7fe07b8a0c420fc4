"""The SVD of a matrix that is only ever seen a block of columns at a time."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg

from jaxdeim.core.sharding import to_host
from jaxdeim.core.status import Status

EXACT_UP_TO = 4096  # the shorter side of the matrix; beyond it, a sketch finds the leading modes
_OVERSAMPLING = 32
_SKETCH_PASSES = 3

Blocks = Callable[[], Iterator[tuple[slice, Any]]]


class Compressed(NamedTuple):
    """The matrix, as `coordinates @ modes`."""

    coordinates: np.ndarray  # (m, p) on the host, in double precision
    modes: Any  # (p, n) orthonormal rows; sharded like the blocks
    singular_values: np.ndarray  # (p,)


def working_bytes(shape: tuple[int, int], most: int) -> int:
    """Host memory that `compress` needs, its blocks and the modes aside."""
    m, n = shape
    width = min(m, n) if min(m, n) <= EXACT_UP_TO else most + _OVERSAMPLING
    return 8 * m * width * 3


def compress(
    blocks: Blocks,
    shape: tuple[int, int],
    count: Callable[[np.ndarray], int],
    most: int,
    dtype: Any,
    sharded: bool,
) -> Compressed:
    """The leading singular triplets, from sums over columns alone.

    `count` says how many to keep, given the squared singular values that round-off leaves
    distinct from zero; at most `most` are kept. Blocks are NumPy arrays or one `sharded` array.
    """
    with jax.default_matmul_precision("highest"):
        left, squares = _left_vectors(blocks, shape, most, sharded)
        left = left[:, : max(1, min(count(squares), most, len(squares)))]
        left, squares = np.ascontiguousarray(left), squares[: left.shape[1]]
        if not len(squares):
            raise ValueError(Status.NO_VARIATION.message)
        scaled = (left / np.sqrt(squares)).conj().T
        rows: Any = None
        overlap = np.zeros((len(squares),) * 2, left.dtype)
        for span, block in blocks():
            part = scaled.astype(block.dtype) @ block
            overlap += to_host(part @ part.conj().T)
            if isinstance(part, jax.Array):
                rows = part
            else:
                rows = np.empty((len(part), shape[1]), dtype) if rows is None else rows
                rows[:, span] = part
        # Squaring cost the weak modes half their digits; a second orthonormalisation returns them.
        values, vectors = np.linalg.eigh(overlap)
        root = np.sqrt(np.maximum(values, np.finfo(dtype).eps))
        u, singular_values, vh = np.linalg.svd(np.sqrt(squares)[:, None] * vectors * root)
        mix = ((vh / root) @ vectors.conj().T).astype(dtype)
        if isinstance(rows, jax.Array):
            rows = mix @ rows
        else:
            for start in range(0, shape[1], 1 << 14):
                rows[:, start : start + (1 << 14)] = mix @ rows[:, start : start + (1 << 14)]
    return Compressed(left @ (u * singular_values), rows, singular_values)


def _left_vectors(
    blocks: Blocks, shape: tuple[int, int], most: int, sharded: bool
) -> tuple[np.ndarray, np.ndarray]:
    m, n = shape
    precision = np.finfo(float).eps

    def summed(term: Callable[[Any], Any]) -> np.ndarray:
        nonlocal precision
        result: Any = 0
        for _, block in blocks():
            precision = np.finfo(block.dtype).eps
            result += to_host(term(block)).astype(np.result_type(block.dtype, float), copy=False)
        return result

    if m <= min(n, EXACT_UP_TO):
        squares, left = np.linalg.eigh(summed(lambda block: block @ block.conj().T))
    elif n <= EXACT_UP_TO and not sharded:
        whole = np.concatenate([block for _, block in blocks()], axis=1)
        squares, right = np.linalg.eigh(whole.conj().T @ whole)
        left = whole @ (right / np.sqrt(np.maximum(squares, np.finfo(float).tiny ** 0.5)))
    else:
        image = np.random.default_rng(0).normal(size=(m, min(most + _OVERSAMPLING, m, n)))
        for _ in range(_SKETCH_PASSES):
            basis = scipy.linalg.qr(image, mode="economic")[0]
            image = summed(lambda block, q=basis: block @ (block.conj().T @ q.astype(block.dtype)))  # type: ignore[misc]
        squares, rotation = np.linalg.eigh(basis.conj().T @ image)
        left = basis @ rotation
    kept = np.count_nonzero(squares > 4 * precision * squares[-1])
    return left[:, ::-1][:, :kept], squares[::-1][:kept]
