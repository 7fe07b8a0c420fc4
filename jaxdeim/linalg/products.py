"""Products that keep full precision on every backend."""

import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core.types import Array, Number

# Accelerators round float32 operands to TF32 or bfloat16 unless told otherwise.
matmul = functools.partial(jnp.matmul, precision="highest")
einsum = functools.partial(jnp.einsum, precision="highest")

_UNROLL_UP_TO = 8  # Sums of up to this many terms are written out, so that XLA fuses them.


def total(terms: Iterable[jax.Array]) -> jax.Array:
    """The sum of some arrays, written out so that XLA fuses it into one pass."""
    return functools.reduce(operator.add, terms)


def abs2(x: jax.Array) -> jax.Array:
    """|x|^2, smooth at zero."""
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x


def adjoint(x: jax.Array) -> jax.Array:
    """The conjugate transpose of the last two axes."""
    return x.conj().swapaxes(-1, -2)


def small_matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """`a @ b` for a short inner axis, where a batch of library calls would be slow."""
    inner = a.shape[-1]
    if inner > _UNROLL_UP_TO:
        return matmul(a, b)
    return total(a[..., :, i, None] * b[..., i, None, :] for i in range(inner))


def squared_column_norms(a: jax.Array, b: jax.Array) -> jax.Array:
    """The squared norms of the columns of `a @ b`, without storing a short product."""
    rows = a.shape[-2]
    if rows > _UNROLL_UP_TO:
        product = matmul(a, b)  # XLA's own sum over its rows is ten times slower on a CPU.
        return total(abs2(product[..., i, :]) for i in range(rows))
    return total(
        abs2(total(a[..., i, j, None] * b[..., j, :] for j in range(a.shape[-1])))
        for i in range(rows)
    )


def safe_sqrt(x: jax.Array) -> jax.Array:
    """The square root, with value and gradient zero where x <= 0."""
    positive = x > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, x, 1)), 0)


def safe_divide(a: Number, b: jax.Array) -> jax.Array:
    """`a / b`, with value and gradient zero where b is zero."""
    return jnp.where(b != 0, a / jnp.where(b != 0, b, 1), 0)


def rms(values: Array) -> np.float64:
    """The root mean square of a host array, in double precision."""
    return np.sqrt(np.mean(np.square(values, dtype=float)))


def ulp(x: Array) -> float:
    """The spacing of floating-point numbers at 1, in the precision of `x`."""
    return float(jnp.finfo(x.dtype).eps)


def running_sum(counts: jax.Array, most: int) -> jax.Array:
    """Along the last axis of whole numbers that add up to `most` or less.

    A product with a triangle is several times quicker than XLA's scan, and exact up to 2^24.
    """
    if most > 2**24 or counts.shape[-1] % 32:
        return jnp.cumsum(counts, -1, jnp.int32)
    groups = counts.reshape(*counts.shape[:-1], -1, 32).astype(jnp.float32)
    within = matmul(groups, np.triu(np.ones((32, 32), np.float32)))
    ends = within[..., -1]
    before = jnp.cumsum(ends, -1) - ends
    return (within + before[..., None]).astype(jnp.int32).reshape(counts.shape)
