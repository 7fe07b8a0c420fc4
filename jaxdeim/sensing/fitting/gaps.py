"""Snapshots with gaps that move, such as clouds, filled from each other."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdeim.core.checks import working_dtype
from jaxdeim.core.progress import progress
from jaxdeim.core.types import Number
from jaxdeim.linalg.products import matmul, safe_divide
from jaxdeim.linalg.sketch import random_rows
from jaxdeim.sensing.recovery.missing import from_present

MOST_MISSING = 0.5  # At most this share of the values can be filled.
_HIDDEN = 0.1  # About this share of the values is hidden in a trial, to judge each step.
_RANKS = 1, 2, 4, 8, 16, 32, 64
_SWEEPS = 12  # The gaps are refilled this many times at each rank,
_ROUNDS = 3  # and then up to this many times by kriging.


class Filling(NamedTuple):
    """How much was filled, and the error of those values over the data's spread."""

    share: float = 0.0
    error: float = 0.0


def fill(array: Any, weights: np.ndarray) -> tuple[Any, Filling]:
    """The array with its moving gaps filled. One that is streamed or sharded is left as it is.

    First come modes of rising rank (Beckers and Rixen's DINEOF), then kriging from each snapshot's
    neighbours. A trial with more values hidden shows which steps help, and the error.
    """
    on_one_device = isinstance(array, jax.Array) and len(array.devices()) == 1
    in_memory = on_one_device or type(array) in (np.ndarray, np.ma.MaskedArray)
    if not in_memory or array.dtype.kind != "f":
        return array, Filling()
    if on_one_device and not _has_moving_gaps(array):
        return array, Filling()
    values = np.ma.filled(np.asanyarray(array), np.nan).reshape(len(array), -1)
    columns = np.flatnonzero(np.isnan(values.min(0)))
    gaps = np.isnan(values[:, columns])
    if gaps.all() or np.isinf(values).any():  # No gap moves, or screening will refuse the data.
        return array, Filling()

    # The coordinates that are not masked throughout are centred, weighted and scaled.
    unmasked = np.setdiff1d(np.arange(values.shape[1]), columns[gaps.all(0)])
    x = values[:, unmasked]
    gaps = np.isnan(x)
    _check(gaps, unmasked)
    mean, scale = np.nanmean(x, 0, keepdims=True), weights[None, unmasked]
    scale = np.where(scale > 0, scale, scale.max() or 1)
    scale = scale / (np.nanstd((x - mean) * scale) or 1)
    known = jnp.asarray((x - mean) * scale, working_dtype(x.dtype, "snapshots"))

    # Gaps come in patches, so the hidden values take the shapes of other snapshots' gaps.
    rng = np.random.default_rng(0)
    hidden = gaps[rng.permutation(len(x))] & (rng.random((len(x), 1)) < _HIDDEN / gaps.mean())
    hidden = (hidden | (rng.random(x.shape) < _HIDDEN / 3)) & ~gaps

    def hidden_error(estimate: jax.Array) -> float:
        return float(jnp.sqrt((jnp.where(hidden, estimate - known, 0) ** 2).sum() / hidden.sum()))

    test_fill, helpful_steps = _refined(
        jnp.where(hidden, jnp.nan, known), lambda _, a, b: hidden_error(a) < hidden_error(b)
    )
    best, _ = _refined(known, lambda step, *_: step in helpful_steps)
    filled = np.array(values)
    filled[:, unmasked] = np.where(gaps, np.asarray(best) / scale + mean, x)
    return filled.reshape(array.shape), Filling(float(gaps.mean()), hidden_error(test_fill))


@jax.jit
def _has_moving_gaps(array: jax.Array) -> jax.Array:
    return (jnp.isnan(array) != jnp.isnan(array[:1])).any()


def _refined(
    known: jax.Array, helps: Callable[[int, jax.Array, jax.Array], bool]
) -> tuple[jax.Array, list[int]]:
    """The filled array, and the steps that were kept because `helps(step, after, before)`."""
    (m, n), best, kept = known.shape, jnp.nan_to_num(known), []
    width, ranks = min(_RANKS[-1], m, n), [rank for rank in _RANKS if rank < min(m, n)]
    modes = random_rows(0, width, n, known.dtype)
    for step in progress(range(len(ranks) + _ROUNDS), "filling gaps"):
        if step < len(ranks):
            estimate, modes = _low_rank(known, best, modes, ranks[step])
        else:
            modes = _low_rank(best, best, modes, width)[1]
            found = from_present(known, matmul(best, modes.T), modes, np.arange(m, dtype=np.int32))
            estimate = jnp.where(jnp.isnan(known), matmul(found, modes), known)
        if helps(step, estimate, best):
            best = estimate
            kept.append(step)
        elif step >= len(ranks):
            break
    return best, kept


def _check(gaps: np.ndarray, columns: np.ndarray) -> None:
    if gaps.mean() > MOST_MISSING:
        raise ValueError(
            f"{gaps.mean():.0%} of the values are NaN or masked, but at most {MOST_MISSING:.0%} "
            "can be filled. Drop the emptiest snapshots or coordinates."
        )
    for axis, kind, numbers in [(0, "Coordinate", columns), (1, "Snapshot", np.arange(len(gaps)))]:
        shares = gaps.mean(axis)
        if shares.max() > 0.9:
            raise ValueError(
                f"{kind} {numbers[shares.argmax()]} is {shares.max():.0%} NaN or masked, too much "
                f"to fill; {np.sum(shares > 0.9)} are over 90%. Drop such snapshots, and set such "
                "coordinates to NaN in every snapshot."
            )


@jax.jit
def _low_rank(
    known: jax.Array, filled: jax.Array, modes: jax.Array, rank: Number
) -> tuple[jax.Array, jax.Array]:
    """Alternate a step of subspace iteration with refilling the gaps from `rank` modes."""

    def sweep(_: int, carry: PyTree) -> PyTree:
        filled, modes = carry
        coordinates = matmul(filled, modes.T)
        coordinates *= safe_divide(1, jnp.linalg.norm(coordinates, axis=0, keepdims=True))
        modes = jnp.linalg.qr(matmul(filled.T, coordinates))[0].T
        kept = jnp.where(jnp.arange(len(modes))[:, None] < rank, modes, 0)
        return jnp.where(jnp.isnan(known), matmul(matmul(filled, kept.T), kept), known), modes

    return jax.lax.fori_loop(0, _SWEEPS, sweep, (filled, modes))
