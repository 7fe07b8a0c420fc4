"""The snapshots as a real matrix of about unit size, whose columns are called features.

A feature is a real coordinate of the state, or one of the two parts of a complex one. The steps of
`fit` see only features, so they need not know about units, masks, weights or complex numbers.
"""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core import checks
from jaxdeim.core.columns import Columns
from jaxdeim.core.streaming import Sliceable, memory_budget, on_disk, require_memory
from jaxdeim.core.threads import map_columns
from jaxdeim.core.types import Array, PerCoordinate
from jaxdeim.factor import compression
from jaxdeim.sensing.fitting.screening import screen

_STREAMED_MODE_BYTES = 500_000_000  # for the modes of snapshots on disk, unless `memory` is given
_MOST_SKETCHED_MODES = 1024  # if both sides of the matrix are too long for an exact POD
_FEWEST_MODES = 16  # A budget that has no room for these is refused.
_BYTES_PER_COORDINATE = 200  # for the arrays of length n that a fit holds
_BYTES_PER_SKETCH_ENTRY = 64


def as_array(snapshots: Any) -> Any:
    """Anything with snapshots along its first axis, as an array. Files and devices keep theirs."""
    if isinstance(snapshots, jax.core.Tracer):
        raise ValueError("fit cannot run under jit or grad. Use jd.regress and jd.simpqr there.")
    if not (on_disk(snapshots) or isinstance(snapshots, np.ndarray | jax.Array)):
        has_masks = isinstance(snapshots, list | tuple) and any(map(np.ma.is_masked, snapshots))
        snapshots = np.ma.stack(snapshots) if has_masks else np.asarray(snapshots)
        if snapshots.dtype == object:  # pandas gives this for its nullable types.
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


class Features:
    """An (m, *grid) array as the matrix `(snapshots - origin) / scale`, read in blocks.

    Masked and constant coordinates give features that are zero.

    Attributes:
        parts: features for each coordinate: 1, or 2 side by side if the snapshots are complex.
        shape: (m, n * parts).
        origin, scale: (n * parts,) the first snapshot, and the size of each feature's unit.
        unit: the size of a feature's unit among the user's weighted coordinates.
        is_weighted: (n * parts,) false where the user's weight is zero.
        most_modes: how many POD modes there is memory for.
    """

    def __init__(
        self, array: Sliceable, weights: PerCoordinate | None, memory: int | str | None
    ) -> None:
        budget, self.grid = memory_budget(memory), tuple(array.shape[1:])
        self.columns = Columns(array, budget)
        self.dtype = np.finfo(checks.working_dtype(array.dtype, "snapshots")).dtype
        self.most_modes = _most_modes(self.columns, self.dtype, budget, memory is not None)
        weights = checks.per_coordinate(1 if weights is None else weights, "weights", self.grid)
        self.screening = found = screen(self.columns)
        self.parts = 2 if found.is_complex else 1
        self.shape = self.columns.shape[0], len(weights) * self.parts
        checks.check_lengths(self.shape, "snapshots, as real numbers,")

        self.unit = float((weights * found.half_range).max())
        if self.unit == 0:
            raise ValueError("weights is zero on every coordinate that varies. Raise some.")
        # A coordinate without weight is still rebuilt, so it needs a scale at which POD sees it.
        unweighted_scale = found.half_range[weights == 0].max(initial=0) or 1.0
        scale = np.divide(
            self.unit, weights, out=np.full(len(weights), unweighted_scale), where=weights > 0
        )
        self.scale, self.is_weighted = scale.repeat(self.parts), (weights > 0).repeat(self.parts)
        first = np.where(found.masked, np.nan, found.first)
        self.origin = _real_parts(first[None], self.parts)[0]
        self._factors = found.varies.repeat(self.parts) / self.scale

        # Keeping the blocks spares the host's data a transfer in each pass.
        has_room = 4 * math.prod(self.shape) * self.dtype.itemsize < budget
        self._keeps_blocks = has_room and not (on_disk(array) or self.columns.on_device)
        self._kept_blocks: list[tuple[slice, jax.Array]] = []

    def of(self, coordinates: Array) -> np.ndarray:
        """The indices of the features that belong to some coordinates."""
        return (self.parts * np.asarray(coordinates)[:, None] + np.arange(self.parts)).ravel()

    def blocks(self) -> Iterator[tuple[slice, jax.Array]]:
        """Each span of features with its (m, span) block on the device."""
        if self._kept_blocks:
            yield from self._kept_blocks
            return
        for coordinates, block in self.columns.blocks("compressing"):
            span = slice(coordinates.start * self.parts, coordinates.stop * self.parts)
            scaled = self._scaled_on_device(block, span)
            if self._keeps_blocks:
                self._kept_blocks.append((span, scaled))
            yield span, scaled

    def read(self, coordinates: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """All the features of a few coordinates, in some rows, on the host."""
        return self._scaled_on_host(self.columns.take(coordinates, rows), self.of(coordinates))

    def read_features(self, features: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """As `read`, but for single features."""
        coordinates, part = np.divmod(features, self.parts)
        return self.read(coordinates, rows)[:, self.parts * np.arange(len(part)) + part]

    def _scaled_on_host(self, block: Array, features: np.ndarray | slice) -> np.ndarray:
        factors = self._factors[features]
        with np.errstate(invalid="ignore", over="ignore"):
            scaled = (_real_parts(block, self.parts) - self.origin[features]) * factors
            return np.where(factors > 0, scaled, 0).astype(self.dtype)

    def _scaled_on_device(self, block: Array, features: slice) -> jax.Array:
        # A cast to a lower precision comes last, or else a large offset would cost digits.
        if np.finfo(block.dtype).dtype != self.dtype:
            indices = np.arange(features.start, features.stop).reshape(-1, self.parts)
            scaled = map_columns(
                lambda part: self._scaled_on_host(block[:, part], indices[part].ravel()), block
            )
            return jax.device_put(np.hstack(scaled))
        origin = self.origin[None, features].astype(self.dtype)
        factors = self._factors[None, features].astype(self.dtype)
        return _scaled(_real_parts(block, self.parts), origin, factors)


def _most_modes(columns: Columns, dtype: np.dtype, budget: int, user_set_budget: bool) -> int:
    """How many POD modes fit in `budget` bytes. It is an error if not even a few do."""
    m, n = columns.shape
    width = n * (2 if columns.array.dtype.kind == "c" else 1)
    most = min(m, width)
    if most > compression.EXACT_UP_TO:
        affordable = budget // (_BYTES_PER_SKETCH_ENTRY * max(m, width)) if user_set_budget else 0
        most = min(most, max(_MOST_SKETCHED_MODES, affordable))
    working_bytes = compression.working_bytes((m, width), most) + _BYTES_PER_COORDINATE * n
    working_bytes += columns.device_bytes
    job = f"Fitting {m} x {n} snapshots"
    if columns.sharded:
        require_memory(working_bytes, budget, job, "Raise `memory`.")
        return most

    # The modes are held twice: in blocks, and then joined.
    mode_bytes, fewest = width * dtype.itemsize, min(most, _FEWEST_MODES)
    remedy = "Raise `memory`, pass fewer snapshots, or shard the coordinates over more devices."
    require_memory(working_bytes + 2 * fewest * mode_bytes, budget, job, remedy)
    room = (budget - working_bytes) // 2
    if on_disk(columns.array) and not user_set_budget:
        room = min(room, _STREAMED_MODE_BYTES)
    return int(np.clip(room // mode_bytes, fewest, most))


def _real_parts(block: Array, parts: int) -> Array:
    """The real part of an (m, n) block or, if `parts` is 2, both parts side by side."""
    if block.dtype.kind != "c":
        return block
    xp = block.__array_namespace__()
    return xp.stack([block.real, block.imag][:parts], axis=2).reshape(len(block), -1)


@jax.jit
def _scaled(block: jax.Array, origin: jax.Array, factors: jax.Array) -> jax.Array:
    return jnp.where(factors > 0, (block - origin) * factors, 0)
