"""A first pass over the snapshots: masks, markers, and whether they are truly complex."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxdeim.core.columns import Columns
from jaxdeim.core.sharding import to_host
from jaxdeim.core.status import Status, warn
from jaxdeim.core.threads import map_columns
from jaxdeim.core.types import Array
from jaxdeim.data.snapshots import NEGLIGIBLE_IMAGINARY

_ROUND_OFF = 2e-15  # A coordinate that varies by less than this share of its size is constant.
# Loggers and solvers customarily write these in the place of a missing value.
_NINES = (999, 999.9, 999.99, 9999, 9999.9, 99999, 999999)
_SENTINELS = (*_NINES, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31)


class Screening(NamedTuple):
    """What each coordinate holds."""

    masked: np.ndarray  # (n,)
    varies: np.ndarray  # (n,)
    half_range: np.ndarray  # (n,) zero where it does not vary
    is_complex: bool
    first: np.ndarray  # (n,) the first snapshot, in double precision
    row_means: np.ndarray  # (m,) of the real parts; NaN if anything is masked
    column_means: np.ndarray  # (n,) likewise; NaN where masked


class _Statistics(NamedTuple):
    """Of a block of columns, which are on the last axis of each."""

    first: Array
    low: Array  # (parts, width) of the real part, and any imaginary part
    high: Array
    missing: Array
    column_means: Array
    row_sums: Array  # (m, 1)


def _statistics(block: Array) -> _Statistics:
    xp, real = block.__array_namespace__(), block.real
    parts = (real, block.imag) if block.dtype.kind == "c" else (real,)
    low, high = xp.stack([x.min(0) for x in parts]), xp.stack([x.max(0) for x in parts])
    with np.errstate(invalid="ignore", over="ignore"):
        sums = real.mean(0), real.sum(1, keepdims=True)
    return _Statistics(block[0], low, high, (block != block).sum(0), *sums)


_statistics_on_device = jax.jit(_statistics)


def _statistics_on_host(block: Array) -> _Statistics:
    each = map_columns(lambda part: _statistics(block[:, part]), block)
    return _Statistics(*(np.concatenate(x, -1) for x in zip(*each, strict=True)))


def screen(columns: Columns) -> Screening:
    """Read every value once, and refuse those that cannot be states."""
    m, n = columns.shape
    parts = 2 if columns.array.dtype.kind == "c" else 1
    low, high, missing = np.zeros((parts, n)), np.zeros((parts, n)), np.zeros(n, int)
    first = np.zeros(n, complex if parts == 2 else float)
    row_means, column_means = np.zeros(m), np.zeros(n)
    for span, block in columns.blocks("checking"):
        if columns.on_device:
            found = _Statistics(*map(to_host, _statistics_on_device(block)))
        else:  # It stays on the host, where double precision can show a small variation.
            found = _statistics_on_host(block)
        first[span], low[:, span], high[:, span], missing[span], column_means[span] = found[:5]
        with np.errstate(invalid="ignore", over="ignore"):
            row_means += found.row_sums.sum(1) / n

    _refuse(columns, (missing > 0) & (missing < m), np.isnan, "is NaN or masked")
    masked = missing == m
    low[:, masked] = high[:, masked] = 0
    extremes = np.maximum(np.abs(low), np.abs(high)).max(0)
    _refuse(columns, np.isinf(extremes), np.isinf, "is infinite")
    half_range = high / 2 - low / 2
    # A boundary that a solver holds fixed may still vary by round-off.
    half_range[half_range < _ROUND_OFF * extremes[None]] = 0

    marker = _marker(low[0], high[0])
    if marker is not None:
        holds = extremes == marker
        cause = f"holds {marker:g}, which looks like an undeclared marker for missing data,"
        _refuse(columns, holds & (half_range[0] > 0), lambda x: np.abs(x) == marker, cause)
        warn(
            f"{holds.sum()} coordinates hold {marker:g} in every snapshot. That looks like a "
            "marker for missing data, so they are masked."
        )
        masked |= holds
        extremes[holds] = 0

    if masked.all():
        raise ValueError("Every coordinate is NaN or masked. Pass some data.")
    if not half_range.any():
        raise ValueError(Status.NO_VARIATION.message)
    imaginary = np.maximum(np.abs(low[-1]), np.abs(high[-1]))[~masked].max()
    is_complex = parts == 2 and imaginary > NEGLIGIBLE_IMAGINARY * half_range[0].max()
    half_range = half_range.max(0) if is_complex else half_range[0]
    varies = half_range > 0
    return Screening(masked, varies, half_range, bool(is_complex), first, row_means, column_means)


def looks_transposed(found: Screening) -> bool:
    """Whether the mean changes smoothly from row to row, and far more than from column to column.

    A field's mean varies over space more than over time. Centred data gives no such sign,
    and a field that rises and falls as a whole can give it wrongly.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        steps, is_wide = np.diff(found.row_means), len(found.column_means) >= 32
        jump = np.quantile(abs(steps), 0.95)  # A few jumps are changes of regime, and are cut off.
        down_the_rows = np.cumsum(steps.clip(-jump, jump)).var()
        varies_down = down_the_rows > 4 * found.column_means.var()
        is_centred = (found.column_means**2).mean() < 0.25 * down_the_rows
        is_smooth = np.median(abs(steps)) < 0.25 * np.sqrt(down_the_rows)
        return bool(is_wide and varies_down and is_smooth and not is_centred)


def _marker(low: np.ndarray, high: np.ndarray) -> float | None:
    """The largest magnitude, if it stands too far above the others to be a measurement."""
    sizes = np.abs(np.r_[low, high])
    largest = float(sizes.max())
    second = float(sizes[sizes < largest].max(initial=0))
    is_customary = np.isclose(largest, _SENTINELS, rtol=1e-7).any() and largest > 10 * second
    is_huge = largest >= 1e15 and largest / 1e8 > second
    return largest if second > 0 and (is_customary or is_huge) else None


def _refuse(
    columns: Columns, suspects: np.ndarray, test: Callable[[np.ndarray], np.ndarray], cause: str
) -> None:
    """If a mask has any coordinate, name the first, and its snapshots whose values meet `test`."""
    if suspects.any():
        j = int(suspects.argmax())
        rows = np.flatnonzero(test(columns.take(np.array([j]))[:, 0]))
        raise ValueError(
            f"Coordinate {j} {cause} in {len(rows)} of the {columns.shape[0]} snapshots, first in "
            f"snapshot {rows[0]}; {suspects.sum()} coordinates are affected. Gaps that move are "
            "filled only if they are NaN in a real array that is neither streamed nor sharded. "
            "Make them so, drop those snapshots, or set those coordinates to NaN in every snapshot."
        )
