"""The pivots of one matrix's QR factorization, as LAPACK's xGEQP3 picks them, in a few passes.

LAPACK reads the whole matrix for each pivot, to bring every column's residual norm up to date. But
a residual norm only falls, so an old one is an upper bound. A round here pivots among the few
columns with the largest norms, for as long as the best of them beats every old norm outside. One
matrix product then updates all the norms. Armstrong and Damle's CCEQR rests on the same fact.

The matrix is never changed: the reflections act on an (r, r) factor Q^H.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdeim.core.sharding import max_across, sum_across
from jaxdeim.core.status import Status
from jaxdeim.core.types import Number
from jaxdeim.factor.algorithm import (
    TIE_ULPS,
    Pivoting,
    Settings,
    final_status,
    ranks_and_thresholds,
)
from jaxdeim.factor.stacks import Dense
from jaxdeim.linalg.householder import reflect
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import abs2, matmul, safe_divide, total, ulp

# Subtracting from a norm cancels. Once the largest has fallen by this factor, all are formed anew.
LARGEST_FALL = 16
_SHARE = 16  # One in so many columns is a candidate. More make the rounds fewer, but each dearer.
_FEWEST_CANDIDATES = 2048
_GROUP = 8  # Adjacent columns become candidates together, since they are read together.
_ROWS = 16  # One product updates the norms for up to so many pivots.
_NO_COLUMN = jnp.iinfo(jnp.int32).max


class _Progress(NamedTuple):
    """The factorization so far, and the norms of all the columns or of a round's candidates."""

    rows: jax.Array  # (r, r) Q^H; the first `taken` rows span the pivot columns
    pivots: jax.Array  # (r,) and then -1
    taken: jax.Array
    norms: jax.Array  # the squared residuals c(j)
    largest: jax.Array  # C, the largest of those on any device
    formed_at: jax.Array  # C when the norms were last formed anew

    @property
    def tie(self) -> jax.Array:
        """Squared norms that differ by no more than this are equal but for round-off."""
        return 2 * TIE_ULPS * ulp(self.norms) * self.formed_at

    @property
    def has_cancelled(self) -> jax.Array:
        return self.largest < self.formed_at / LARGEST_FALL


def single_patch_pivots(stack: Dense, settings: Settings) -> Pivoting:
    """SimPQR on a stack of one patch, which is pivoted QR whatever gamma is."""
    (_, r, n), matrix = stack.shape, stack.values[0]
    norms, ends = column_norms(matrix), stack.first_column() + jnp.arange(1, n + 1, dtype=jnp.int32)
    last_used = max_across(jnp.where(norms > 0, ends, 0).max(), stack.axes)
    ranks, eps, status = ranks_and_thresholds(stack.row_energies(), last_used, settings)
    count = jnp.where(status == Status.OK, ranks[0], 0)
    pivots = pivot_columns(matrix, norms, eps[0], count, axes=stack.axes)[None]
    stages = jnp.where(pivots >= 0, jnp.arange(r, dtype=jnp.int32)[None], -1)
    taken = (pivots >= 0).sum(1, dtype=jnp.int32)
    return Pivoting(pivots, stages, ranks, final_status(status, taken, ranks))


def column_norms(matrix: jax.Array, scale: Number = 1) -> jax.Array:
    """(n,) the squared norms of the columns of `scale` times an (r, n) matrix."""
    return _sum_of_squares(matrix, lambda block: block * scale, 0, len(matrix))


def pivot_columns(
    matrix: jax.Array,
    norms: jax.Array,
    eps: Number,
    count: Number,
    scale: Number = 1,
    axes: tuple[str, ...] = (),
) -> jax.Array:
    """(r,) the first `count` pivots of `scale` times an (r, n) matrix, and then -1.

    Each is the column with the largest residual, or the lowest of those that tie with it. There
    are fewer if no squared residual exceeds `eps`. `norms` are the `column_norms`. Inside
    `shard_map`, the columns are split over the mesh `axes`.
    """
    r = len(matrix)

    def one_round(before: _Progress) -> _Progress:
        now = _pivot_among_candidates(matrix, scale, before, eps, count, axes)
        # The norms are those along the rows that remain, or the old ones less those along the new
        # rows. The first way does not cancel, and late in the factorization it is also less work.
        is_anew = now.has_cancelled | (r - now.taken <= now.taken - before.taken)
        first = jnp.where(is_anew, now.taken, before.taken)
        last = jnp.where(now.taken < count, jnp.where(is_anew, r, now.taken), 0)
        squares = _sum_of_squares(now.rows * scale, lambda rows: matmul(rows, matrix), first, last)
        norms = jnp.where(is_anew, squares, before.norms - squares)
        largest = max_across(norms.max(), axes)
        formed_at = jnp.where(is_anew, largest, now.formed_at)
        return now._replace(norms=norms, largest=largest, formed_at=formed_at)

    def is_unfinished(now: _Progress) -> jax.Array:
        # Norms that have cancelled are formed anew before they may end the factorization.
        return (now.taken < count) & ((now.largest > eps) | now.has_cancelled)

    identity, unset = jnp.eye(r, dtype=matrix.dtype), jnp.full(r, -1, jnp.int32)
    largest = max_across(norms.max(), axes)
    start = _Progress(identity, unset, jnp.int32(0), norms, largest, largest)
    return lax.while_loop(is_unfinished, one_round, start).pivots


def _pivot_among_candidates(
    matrix: jax.Array,
    scale: Number,
    start: _Progress,
    eps: Number,
    count: Number,
    axes: tuple[str, ...],
) -> _Progress:
    """Take the pivots that can be proved without reading the other columns."""
    columns, norms, best_outside = _candidates(start)
    best_outside = max_across(best_outside, axes)
    candidates = scale * take(matrix, slice(None), columns).T
    if axes:
        columns += lax.axis_index(axes) * matrix.shape[1]

    def pivot(now: _Progress) -> _Progress:
        tied = jnp.where(now.norms >= now.largest - now.tie, columns, _NO_COLUMN)
        place = lax.argmin(tied, 0, jnp.int32)
        j = -max_across(-take(tied, place), axes)
        column = sum_across(jnp.where(take(tied, place) == j, take(candidates, place), 0), axes)
        rows = reflect(now.rows, matmul(now.rows, column), now.taken, jnp.bool_(True))
        norms = now.norms - abs2(matmul(candidates, take(rows, now.taken)))
        pivots, largest = now.pivots.at[now.taken].set(j), max_across(norms.max(), axes)
        return _Progress(rows, pivots, now.taken + 1, norms, largest, now.formed_at)

    def is_proved(now: _Progress) -> jax.Array:
        # At first no norm is out of date, and the candidates include the lowest of the best.
        is_best = (now.taken == start.taken) | (now.largest - now.tie > best_outside)
        return is_best & (now.taken < count) & (now.largest > eps) & ~now.has_cancelled

    end = lax.while_loop(is_proved, pivot, start._replace(norms=norms))
    return end._replace(largest=jnp.maximum(end.largest, best_outside))


def _candidates(now: _Progress) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The columns with the largest norms on this device, their norms, and the largest left out."""
    n = len(now.norms)
    wanted = max(n // _SHARE, _FEWEST_CANDIDATES)
    if n <= 2 * wanted:
        return jnp.arange(n, dtype=jnp.int32), now.norms, jnp.zeros_like(now.largest)
    norms = jnp.pad(now.norms, (0, -n % _GROUP), constant_values=-jnp.inf).reshape(-1, _GROUP)
    maxima = norms.max(1)
    # Among equal keys top_k prefers the lowest index. It is fast only in single precision.
    keys = jnp.where(maxima >= now.largest - now.tie, 2, safe_divide(maxima, now.largest))
    groups = lax.top_k(keys.astype(jnp.float32), wanted // _GROUP)[1]
    columns = _GROUP * groups[:, None] + jnp.arange(_GROUP, dtype=jnp.int32)[None]
    best_outside = maxima.at[groups].set(0).max()
    return jnp.minimum(columns.ravel(), n - 1), take(norms, groups).ravel(), best_outside


def _sum_of_squares(
    rows: jax.Array, times: Callable[[jax.Array], jax.Array], first: Number, last: Number
) -> jax.Array:
    """(n,) the squared column norms of `times(rows[first:last])`, a block of rows at a time."""
    length = min(_ROWS, len(rows))

    def add_block(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        done, sums = carry
        start = jnp.minimum(done, len(rows) - length)
        index = start + jnp.arange(length, dtype=jnp.int32)[:, None]
        block = lax.dynamic_slice_in_dim(rows, start, length, allow_negative_indices=False)
        # XLA's own sum down the columns is thirty times slower on a CPU.
        block = times(jnp.where((index >= done) & (index < last), block, 0))
        return done + length, sums + total(map(abs2, block))

    shape = jax.eval_shape(lambda: abs2(times(rows[:length])[0]))
    start = jnp.asarray(first, jnp.int32), jnp.zeros(shape.shape, shape.dtype)
    return lax.while_loop(lambda carry: carry[0] < last, add_block, start)[1]
