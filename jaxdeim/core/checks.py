"""Turning what users pass into arrays, or into an error that names the cause."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jaxdeim.core.status import concrete
from jaxdeim.core.types import Array, Labels, PerCoordinate, Scalar


def working_dtype(dtype: DTypeLike, name: str) -> np.dtype:
    """The floating type in which JAX processes data of this type."""
    return jax.dtypes.canonicalize_dtype(float_dtype(dtype, name))


def float_dtype(dtype: DTypeLike, name: str) -> np.dtype:
    """The floating type that holds data of this type: at least single precision."""
    dtype = np.dtype(dtype).newbyteorder("=") if np.dtype(dtype).kind != "V" else np.dtype(dtype)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        wanted: DTypeLike = np.complex64 if dtype.itemsize == 8 else np.complex128
    elif jnp.issubdtype(dtype, jnp.floating):
        wanted = np.float32 if dtype.itemsize <= 4 else np.float64
    elif dtype.kind in "biu":
        wanted = np.float64
    else:
        raise ValueError(f"{name} must hold numbers, but its type is {dtype}. Convert it first.")
    return np.dtype(wanted)


def check_shape(shape: tuple[int, ...], name: str, axes: str) -> None:
    """Require one non-empty axis for each of the comma-separated `axes`."""
    wanted = axes.count(",") + 1
    if len(shape) != wanted:
        raise ValueError(
            f"{name} must have {wanted} axes, ({axes}), but has shape {shape}. "
            "Reshape it so that the coordinates are on the last axis."
        )
    if 0 in shape:
        raise ValueError(f"{name} is empty: its shape ({axes}) is {shape}. Pass some data.")
    check_lengths(shape, name)


def check_lengths(shape: tuple[int, ...], name: str, each: int = 1) -> None:
    """Require that 32 bits can index every axis, with `each` entries for every position."""
    most = (2**31 - 2**16) // each  # This leaves room for padding.
    if max(shape, default=0) > most:
        raise ValueError(
            f"{name} has shape {shape}, but indices have 32 bits, so an axis can be at most {most} "
            "long. Coarsen it, or treat its parts in turn."
        )


def as_floats(
    value: Any,
    name: str,
    axes: str | None = None,
    dtype: DTypeLike | None = None,
    may_alias: bool = False,
) -> jax.Array:
    """`value` as a real or complex JAX array with the given axes, and `dtype` if one is given.

    One that `may_alias` the user's array is made in a third less time, but must not be kept.
    """
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Drop those coordinates, or use `fit`.")
    if not isinstance(value, jax.Array):
        host = as_host_array(value)
        value = jnp.asarray(value) if host is None else host
    if axes is not None:
        check_shape(value.shape, name, axes)
    check_lengths(value.shape, name)
    natural = working_dtype(value.dtype, name)
    with np.errstate(over="ignore"):  # the result is infinite, which callers report
        value = value.astype(dtype or natural, copy=False)
    return jax.device_put(value) if may_alias and type(value) is np.ndarray else jnp.asarray(value)


def as_host_floats(value: ArrayLike, name: str) -> Array:
    """`as_floats`, but in NumPy unless it is traced. Even making a JAX array compiles a program."""
    is_traced = any(isinstance(x, jax.core.Tracer) for x in [value, *_items(value)])
    if is_traced or np.ma.is_masked(value):
        return as_floats(value, name)
    value = np.asarray(value)
    with np.errstate(over="ignore"):
        return value.astype(working_dtype(value.dtype, name), copy=False)


def as_host_array(value: ArrayLike) -> np.ndarray | None:
    """`value` in NumPy and in its own type, or None if it holds JAX arrays or masked entries."""
    on_a_device = any(isinstance(x, jax.Array) for x in [value, *_items(value)])
    return None if on_a_device or np.ma.is_masked(value) else np.asarray(value)


def _items(value: object) -> list[object]:
    return jax.tree.leaves(value) if isinstance(value, list | tuple) else []


def check_rows_fit(shape: tuple[int, ...], name: str) -> None:
    """Require r <= n of an array of shape (..., r, n)."""
    r, n = shape[-2:]
    if r > n:
        raise ValueError(
            f"{name} has r = {r} vectors of only n = {n} coordinates. The last axis holds the "
            f"coordinates: transpose it with {name}.swapaxes(-1, -2)."
        )


def check_finite(value: jax.Array, name: str) -> jax.Array:
    """Raise on NaN or infinity when values are known; the flag serves traced callers."""
    finite = jnp.isfinite(value).all()
    known = concrete(finite)
    if known is not None and not known:
        raise ValueError(f"{name} holds NaN or infinity. Remove or fill those entries.")
    return finite


def as_weights(value: ArrayLike, n: int, dtype: DTypeLike) -> jax.Array:
    """(n,) possibly traced weights, in the precision of snapshots of this type."""
    weights = as_floats(value, "weights", "n")
    if weights.shape != (n,) or jnp.iscomplexobj(weights):
        raise ValueError(f"weights needs {n} real numbers, one for each coordinate.")
    return weights.astype(np.finfo(working_dtype(dtype, "snapshots")).dtype)


def are_weights(weights: jax.Array) -> jax.Array:
    """Whether they are finite, not negative and not all zero."""
    return (jnp.isfinite(weights) & (weights >= 0)).all() & (weights > 0).any()


def as_scalar(value: Scalar, name: str, dtype: DTypeLike) -> jax.Array:
    """A possibly traced real scalar, in a form that does not trigger a new compilation."""
    if np.shape(value) != () or jnp.iscomplexobj(value) or isinstance(value, str):
        raise ValueError(f"{name} must be one real number, but is {value!r}.")
    if not isinstance(value, jax.Array) and np.isfinite(value) and value != 0:
        # The cast must not turn a legal value into zero or infinity.
        limits = np.finfo(dtype)
        value = np.sign(value) * np.clip(abs(float(value)), float(limits.tiny), float(limits.max))
    if isinstance(value, jax.Array):
        return jnp.asarray(value, dtype)
    return jax.device_put(np.asarray(value, dtype))  # jnp.asarray would compile a program.


def as_count(value: object, name: str, low: int = 1, high: int | None = None, why: str = "") -> int:
    """A whole number from `low` to `high`; `why` says where the limits come from."""
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        known = concrete(value)
        value = value if known is None else known.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ValueError(f"{name} must be a whole number (static under jit), but is {value!r}.")
    count = int(value)
    if count < low or (high is not None and count > high):
        span = f"at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be {span}{f' ({why})' if why else ''}, but is {count}.")
    return count


def as_indices(value: Any, name: str, n: int, empty: bool = False) -> Any:
    """Distinct indices into an axis of length n: NumPy when known, else the traced array."""
    if isinstance(value, set | frozenset):
        value = sorted(value)
    indices = value if isinstance(value, jax.core.Tracer) else np.asarray(value)
    if empty and indices.size == 0:
        return np.zeros(0, np.int64)
    if indices.ndim != 1 or indices.size == 0 or indices.dtype.kind not in "iu":
        raise ValueError(
            f"{name} must be a non-empty list of whole numbers, but has shape {indices.shape} and "
            f"type {indices.dtype}. For a boolean mask, pass np.flatnonzero(mask)."
        )
    if isinstance(indices, jax.core.Tracer):
        return indices
    outside = indices[(indices < 0) | (indices >= n)]
    if outside.size:
        raise ValueError(f"{name} holds {outside[0]}, but indices run from 0 to {n - 1}.")
    values, counts = np.unique(indices, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"{name} lists {values[counts.argmax()]} more than once. Remove repeats.")
    return indices.astype(np.int64)


def per_coordinate(value: PerCoordinate, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """(n,) from one number, one for each coordinate, or an array that broadcasts to the grid."""
    n, array = int(np.prod(shape)), np.asarray(value)
    try:
        values = np.broadcast_to(array, (n,) if array.shape == (n,) else shape)
        values = values.astype(float, casting="same_kind")
    except (ValueError, TypeError):
        raise ValueError(
            f"{name} must be one real number or one for each coordinate, shape {shape}, but has "
            f"shape {array.shape} and type {array.dtype}."
        ) from None
    if not np.isfinite(values).all() or (values < 0).any():
        raise ValueError(f"{name} must be finite and not negative.")
    return values.ravel()


def as_runs(trajectories: Labels, m: int) -> np.ndarray:
    """(m,) each snapshot's trajectory, numbered from 0 in order of first appearance."""
    if np.shape(trajectories) != (m,):
        raise ValueError(
            f"trajectories needs a label for each of the {m} snapshots, but has shape "
            f"{np.shape(trajectories)}."
        )
    _, first, runs = np.unique(np.asarray(trajectories), return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first)).astype(np.int32)[runs]
