"""Snapshots in the one form that the rest of `fit` uses: centred, weighted and compressed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core import checks
from jaxdeim.core.columns import Columns
from jaxdeim.core.sharding import take_columns, to_host
from jaxdeim.core.streaming import memory_budget, on_disk, require_memory
from jaxdeim.factor.compression import compress, working_bytes
from jaxdeim.fitting.survey import survey
from jaxdeim.selection.rules import per_coordinate

_MOST_MODES = 512
_MODE_BYTES = 500_000_000  # for streamed snapshots, unless `memory` says otherwise
_LOST_ENERGY = 1e-12
_BYTES_PER_COORDINATE = 200


@dataclass(frozen=True)
class Data:
    """The snapshots are `mean + scale * (coordinates @ modes)`, up to what the modes leave out.

    A complex coordinate is two real `features`, side by side. The last axis of `mean`, `scale`,
    `modes` and `variance` runs over features.
    """

    columns: Columns
    shape: tuple[int, ...]
    parts: int  # features for each coordinate
    masked: np.ndarray  # (n,)
    varies: np.ndarray  # (n,)
    mean: np.ndarray
    scale: np.ndarray
    unit: float  # a length of 1 among the coordinates, in the user's weighted units
    coordinates: np.ndarray  # (m, p)
    modes: jax.Array  # (p, features) orthonormal
    variance: np.ndarray  # of each scaled feature
    lost: np.ndarray  # (m,) squared distance of each snapshot from the modes' span

    def features(self, coordinates: np.ndarray) -> np.ndarray:
        """The features of some coordinates."""
        return (self.parts * np.asarray(coordinates)[:, None] + np.arange(self.parts)).ravel()

    def read(self, coordinates: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        """Those features, centred and scaled, from the snapshots themselves."""
        raw, features = self.columns.take(coordinates, rows), self.features(coordinates)
        return (_split(raw, self.parts) - self.mean[features]) / self.scale[features]

    def modes_at(self, coordinates: np.ndarray) -> np.ndarray:
        """(p, features) columns of the modes, on the host."""
        modes = self.modes if self.columns.sharded else np.asarray(self.modes)
        return to_host(take_columns(modes, self.features(coordinates))).astype(float)


def as_array(snapshots: Any) -> Any:
    """Anything with snapshots along its first axis, as an array that may stay where it is."""
    if isinstance(snapshots, jax.core.Tracer):
        raise ValueError("fit cannot run under jit or grad. Use jd.tangents and jd.simpqr there.")
    if not (on_disk(snapshots) or isinstance(snapshots, np.ndarray | jax.Array)):
        listed = isinstance(snapshots, list | tuple) and any(map(np.ma.is_masked, snapshots))
        snapshots = np.ma.stack(snapshots) if listed else np.asarray(snapshots)
        if snapshots.dtype == object:  # pandas' nullable types
            try:
                snapshots = snapshots.astype(float)
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"snapshots must hold only numbers: {error}. Drop the other columns."
                ) from None
    shape = snapshots.shape
    flat = (shape[0], math.prod(shape[1:])) if len(shape) > 2 else shape
    checks.check_shape(flat, "snapshots", "m, n")
    checks.working_dtype(snapshots.dtype, "snapshots")
    return snapshots


def prepare(array: Any, weights: Any, memory: int | str | None) -> Data:
    """Check and compress an (m, *grid) array."""
    budget, shape = memory_budget(memory), tuple(array.shape[1:])
    columns = Columns(array, budget)
    dtype = np.finfo(checks.working_dtype(array.dtype, "snapshots")).dtype
    m, n = columns.shape
    most = _most_modes(columns, dtype, budget, memory is not None)
    weights = per_coordinate(1 if weights is None else weights, "weights", shape, positive=True)
    found = survey(columns)
    parts = 2 if found.is_complex else 1
    unit = float((weights * found.reach).max())
    scale, live = (unit / weights).repeat(parts), found.varies.repeat(parts)
    mean, variance, norms = np.zeros(n * parts), np.zeros(n * parts), np.zeros(m)
    fresh = True

    def scaled() -> Iterator[tuple[slice, Any]]:
        nonlocal fresh
        for span, block in columns.blocks("compressing"):
            span, block = slice(span.start * parts, span.stop * parts), _split(block, parts)
            xp = block.__array_namespace__()
            if fresh:
                mean[span] = to_host(block[0])  # exact for a constant, and no overflow for a marker
            if not live[span].all():
                block = xp.where(live[None, span], block, 0)
            block -= xp.asarray(np.where(live[span], mean[span], 0)[None], block.dtype)
            block *= xp.asarray(1 / scale[None, span], block.dtype)
            if fresh:
                average = block.mean(0, keepdims=True)
                block -= average
                mean[span] += to_host(average)[0] * scale[span]
                variance[span] = to_host(xp.einsum("ij,ij->j", block, block)) / m
                norms[:] += to_host(xp.einsum("ij,ij->i", block, block))
            yield span, block
        fresh = False

    def count(squares: np.ndarray) -> int:
        return int(np.count_nonzero(np.cumsum(squares[::-1]) > _LOST_ENERGY * squares.sum()))

    coordinates, modes, _ = compress(scaled, (m, n * parts), count, most, dtype, columns.sharded)
    mean[found.masked.repeat(parts)] = np.nan
    lost = norms - (coordinates**2).sum(1)
    lost[lost < 64 * np.finfo(dtype if columns.sharded else float).eps * norms.max()] = 0
    return Data(
        columns,
        shape,
        parts,
        found.masked,
        found.varies,
        mean,
        scale,
        unit,
        coordinates,
        jnp.asarray(modes),
        variance,
        lost,
    )


def _most_modes(columns: Columns, dtype: np.dtype, budget: int, limited: bool) -> int:
    """How many modes to keep at most, or a refusal if not even a few fit."""
    m, n = columns.shape
    mode = n * dtype.itemsize * (2 if columns.array.dtype.kind == "c" else 1)
    most = min(m, _MOST_MODES)
    fixed = working_bytes(columns.shape, most) + _BYTES_PER_COORDINATE * n
    if columns.sharded:
        require_memory(fixed, budget, f"Fitting {m} x {n} snapshots", "Raise `memory`.")
        return most
    least = min(most, 16)
    remedy = "Raise `memory`, pass fewer snapshots, or shard the coordinates over more devices."
    require_memory(fixed + 2 * least * mode, budget, f"Fitting {m} x {n} snapshots", remedy)
    room = (budget - fixed) // 2  # the modes are held on the host and on a device
    if on_disk(columns.array) and not limited:
        room = min(room, _MODE_BYTES)
    return int(np.clip(room // mode, least, most))


def _split(block: Any, parts: int) -> Any:
    """Real features of a block: the real part, or both parts side by side."""
    if block.dtype.kind != "c":
        return block
    xp = block.__array_namespace__()
    return xp.stack([block.real, block.imag][:parts], axis=2).reshape(len(block), -1)
