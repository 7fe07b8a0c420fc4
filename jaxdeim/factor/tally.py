"""One pass over patches: each patch's largest residual, and a summary of each column."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdeim.core.blocks import sizes
from jaxdeim.factor.objective import LEVEL_ULPS, Objective, Residuals, to_ratio
from jaxdeim.factor.sources import Source, max_across, set_live
from jaxdeim.linalg.indexing import TRUSTED, take
from jaxdeim.linalg.products import safe_divide, squared_column_norms, total, ulp

# XLA's CPU reductions are slow, and its elementwise loops fast: combine this many slices
# elementwise before reducing what is left.
_FOLD = 8


class Tally(NamedTuple):
    """Each column's summary over the patches counted so far, in lanes that are merged last."""

    counts: jax.Array  # (lanes, n) patches that can use the column
    lowest: jax.Array  # (lanes, n) their smallest c / C, if no patch has been taken out
    histogram: jax.Array  # (levels, n or a few more) their ratios, if asked for
    scratch: jax.Array  # (B, n) a block's squares, reused so as not to fault in new pages


def histogram_levels(K: int) -> int:
    """Levels in a column's histogram: enough to prune well, and a small share of the patches.

    Level 0 counts the ratio 1, and the last level the patches that cannot use the column or lie
    further than a `span` below 1. Between them the levels are even in sqrt(1 - theta): finest near
    1, where a large gamma's winners lie.
    """
    return _FOLD * min(max(K // (6 * _FOLD), 2), 128)


def _block_shape(source: Source) -> tuple[int, int]:
    """A block of patches, as (groups, lanes)."""
    _, r, n = source.shape
    # Devices agree on the peaks once a block, so theirs are long enough to hide that wait.
    least = _FOLD * (8 if source.axes else 1)
    length = source.block_length(max(sizes().sweep, least * r * n))
    return (_FOLD, length // _FOLD) if length >= _FOLD else (length, 1)


def empty_tally(source: Source, dtype: Any) -> Tally:
    """The tally of no patches."""
    (K, _, n), (groups, lanes) = source.shape, _block_shape(source)
    # XLA vectorises a loop only if its threads get equal shares.
    histogram = jnp.zeros((histogram_levels(K), n + -n % 16), jnp.int32)
    scratch = jnp.zeros((groups * lanes, n), dtype)
    return Tally(jnp.zeros((lanes, n), jnp.int32), jnp.ones((lanes, n), dtype), histogram, scratch)


def count(
    source: Source, tally: Tally, state: Residuals, patches: jax.Array, sign: Any, span: Any
) -> tuple[jax.Array, Tally]:
    """Add `patches` to the tally, or with sign -1 take them out; also returns the new peaks."""
    groups, lanes = _block_shape(source)
    carry = jnp.copy(state.peak), tally
    return source.fold(_count_block, carry, patches, groups * lanes, (state, sign, span))


def _larger(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.where(a > b, a, b)  # jnp.maximum also pays for propagating NaN


def _smaller(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.where(a < b, a, b)


def _row_maxima(x: jax.Array) -> jax.Array:
    n = x.shape[1]
    width = -(-n // _FOLD)
    starts = sorted({min(i * width, n - width) for i in range(_FOLD)})
    slices = (lax.slice_in_dim(x, start, start + width, axis=1) for start in starts)
    return functools.reduce(_larger, slices).max(1)


def _count_block(
    carry: Any, read: Any, indices: jax.Array, live: jax.Array, args: Any, axes: Any
) -> tuple[jax.Array, Tally]:
    (peaks, tally), (state, sign, span) = carry, args
    # The branch is always taken. It makes XLA store the squares once, straight from the patches,
    # where it would otherwise copy the block and square it again for each use.
    squares = lax.cond(
        live[0],
        lambda: squared_column_norms(take(state.rows, indices), read()),
        lambda: tally.scratch,
    )
    floor = jnp.where(live, take(state.floor, indices), jnp.inf)
    peak = max_across(_row_maxima(squares), axes)
    peak = jnp.where(peak > floor, peak, 0)
    scale, floor = safe_divide(1, peak)[:, None], floor[:, None]

    lanes = len(tally.counts)
    groups = [
        [lax.slice_in_dim(x, start, start + lanes) for x in (squares, floor, scale)]
        for start in range(0, len(live), lanes)
    ]
    counts = tally.counts + sign * total((c > low).astype(jnp.int32) for c, low, _ in groups)
    relative = (jnp.where(c > low, c * s, 1) for c, low, s in groups)
    lowest = functools.reduce(_smaller, relative, tally.lowest)

    # Binning costs several times the rest, so it goes in halves and skips an empty one.
    half = len(live) // 2 if len(live) % 2 == 0 else len(live)

    def levels_of(i: jax.Array) -> jax.Array:
        c, low, s = (lax.dynamic_slice_in_dim(x, i * half, half) for x in (squares, floor, scale))
        return _levels(c * s, c > low, span, len(tally.histogram))

    def bin_half(i: jax.Array, histogram: jax.Array) -> jax.Array:
        # Another branch that is always taken: fused into the scatter, this would not vectorise.
        level = lax.cond(i >= 0, levels_of, lambda _: jnp.zeros_like(squares[:half], jnp.int32), i)
        return _bin(histogram, level, sign)

    halves = jnp.where(span > 0, (live.sum(dtype=jnp.int32) + half - 1) // half, 0)
    histogram = lax.fori_loop(jnp.int32(0), halves, bin_half, tally.histogram)
    return set_live(peaks, indices, live, peak), Tally(counts, lowest, histogram, squares)


def _levels(relative: jax.Array, usable: jax.Array, span: jax.Array, levels: int) -> jax.Array:
    theta = to_ratio(relative)
    depth = jnp.sqrt((1 - theta).astype(jnp.float32) * (1 / span).astype(jnp.float32))
    level = _smaller(depth * (levels - 2), jnp.float32(levels - 3)).astype(jnp.int32) + 1
    return jnp.where(usable & (1 - theta <= span), jnp.where(theta == 1, 0, level), levels - 1)


def _bin(histogram: jax.Array, level: jax.Array, sign: jax.Array) -> jax.Array:
    levels, n = histogram.shape
    column = lax.broadcasted_iota(jnp.int32, level.shape, 1)
    if levels * n >= 2**31:
        return histogram.at[level, column].add(sign, **TRUSTED)
    # One index scatters faster than two.
    return histogram.ravel().at[level * n + column].add(sign, **TRUSTED).reshape(levels, n)


@jax.jit
def lower_bounds(tally: Tally, objective: Objective, span: jax.Array) -> jax.Array:
    """(n,) losses that no winning set of patches can undercut in each column.

    Without a histogram this is the loss of taking every usable patch, which is the optimum for
    gamma <= 1/K.
    """
    (levels, width), dtype, spacing = tally.histogram.shape, span.dtype, ulp(span)
    # The highest ratio in each level, with room for the float32 in which levels are found.
    depth = np.r_[0, np.arange(levels - 1)] / (levels - 2) * (1 - 1e-6)
    tops = 1 + (LEVEL_ULPS + 1) * spacing - span * jnp.asarray(depth**2, dtype)
    tops = jnp.minimum(tops, np.r_[1, np.full(levels - 2, 1 - spacing), -np.inf].astype(dtype))
    at = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)

    def descend(group: jax.Array, carry: Any) -> Any:
        above, bound = carry
        for level in (group * _FOLD + i for i in range(_FOLD)):
            above += at(tally.histogram, level)
            bound = _smaller(bound, objective.loss(above, at(tops, level)))
        return above, bound

    winnable = ((tops[::_FOLD] >= 1 - 1 / objective.gamma) & (span > 0)).sum(dtype=jnp.int32)
    start = jnp.zeros(width, jnp.int32), jnp.full(width, jnp.inf, dtype)
    binned = lax.fori_loop(jnp.int32(0), winnable, descend, start)[1]
    everything = objective.loss(tally.counts.sum(0, dtype=jnp.int32), to_ratio(tally.lowest.min(0)))
    return jnp.where(span > 0, binned[: len(everything)], everything)
