"""Snapshots as real features on the device, and the compress step: their POD."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core import checks
from jaxdeim.core.blocks import bucket, padded
from jaxdeim.core.columns import Columns
from jaxdeim.core.compiling import unoptimised_jit
from jaxdeim.core.sharding import take_columns, to_host
from jaxdeim.core.streaming import Sliceable, memory_budget, on_disk, require_memory
from jaxdeim.core.types import Array, PerCoordinate
from jaxdeim.factor import compression
from jaxdeim.fitting.screening import screen
from jaxdeim.linalg.products import matmul, safe_sqrt
from jaxdeim.recovery.learning import sample_columns, summarize

_MODE_BYTES = 500_000_000  # for streamed snapshots, unless `memory` says otherwise
_MOST_SKETCHED = 1024  # modes of snapshots whose sides are both too long for an exact POD
WEAKEST_MODE = 1e-6  # of the strongest
_BYTES_PER_COORDINATE = 200


def as_array(snapshots: Any) -> Any:
    """Anything with snapshots along its first axis, as an array that may stay where it is."""
    if isinstance(snapshots, jax.core.Tracer):
        raise ValueError("fit cannot run under jit or grad. Use jd.regress and jd.simpqr there.")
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


class Features:
    """An (m, *grid) array as the real matrix `(snapshots - origin) / scale`, of about unit size.

    A complex coordinate is two features, side by side. Masked and constant ones are zero.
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
        self.shape = len(found.levels), len(weights) * self.parts
        checks.check_lengths(self.shape, "snapshots, as real numbers,")
        self.unit = float((weights * found.half_range).max())  # in the user's weighted units
        if self.unit == 0:
            raise ValueError("weights is zero on every coordinate that varies. Raise some.")
        # What has no weight is still rebuilt, so the POD must see it.
        ignored = found.half_range[weights == 0].max(initial=0) or 1.0
        scale = np.where(weights > 0, self.unit / np.where(weights > 0, weights, 1), ignored)
        self.scale, self.is_weighted = scale.repeat(self.parts), (weights > 0).repeat(self.parts)
        self.origin = _real(np.where(found.masked, np.nan, found.first)[None], self.parts)[0]
        self._factors = found.varies.repeat(self.parts) / self.scale
        self._keep = not on_disk(array) and 4 * math.prod(self.shape) * self.dtype.itemsize < budget
        self._kept: list[tuple[slice, jax.Array]] = []

    def of(self, coordinates: Array) -> np.ndarray:
        """The features of some coordinates."""
        return (self.parts * np.asarray(coordinates)[:, None] + np.arange(self.parts)).ravel()

    def blocks(self) -> Iterator[tuple[slice, jax.Array]]:
        """Each span of features with its block, which stays on the device if there is room."""
        if self._kept:
            yield from self._kept
            return
        for span, block in self.columns.blocks("compressing"):
            span = slice(span.start * self.parts, span.stop * self.parts)
            scaled = span, self._scaled(block, span)
            self._kept += [scaled] * self._keep
            yield scaled

    def read(self, coordinates: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The features of a few coordinates, in some rows, on the host."""
        return self._scaled_on_host(self.columns.take(coordinates, rows), self.of(coordinates))

    def read_features(self, features: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Some features, in some rows."""
        coordinates, part = np.divmod(features, self.parts)
        return self.read(coordinates, rows)[:, self.parts * np.arange(len(part)) + part]

    def _scaled_on_host(self, block: Array, features: np.ndarray | slice) -> np.ndarray:
        factors = self._factors[features]
        with np.errstate(invalid="ignore", over="ignore"):
            scaled = (_real(block, self.parts) - self.origin[features]) * factors
            return np.where(factors > 0, scaled, 0).astype(self.dtype)

    def _scaled(self, block: Array, features: slice) -> jax.Array:
        if np.finfo(block.dtype).dtype != self.dtype:  # An offset would cost digits in the cast.
            return jax.device_put(self._scaled_on_host(block, features))
        origin, factors = (
            x[None, features].astype(self.dtype) for x in (self.origin, self._factors)
        )
        return _shifted(_real(block, self.parts), origin, factors)


class Basis(NamedTuple):
    """The features are `mean + coordinates @ modes`, up to what the modes leave out."""

    coordinates: np.ndarray  # (m, p)
    modes: jax.Array  # (p, features) orthonormal
    mean: np.ndarray  # (features,) of the training snapshots
    variance: np.ndarray  # (features,) about that
    lost: np.ndarray  # (features,) the part of the variance that the modes leave out
    importance: np.ndarray | None  # (p, p) leaves out the features whose weight is zero
    complete: bool  # false if memory limited the modes
    summary: np.ndarray  # (m, 64) with the distances of the weighted coordinates
    sampled: np.ndarray  # (32,) some of the features, on which `std` is calibrated
    samples: np.ndarray  # (m, 32) their values, less their means

    def modes_at(self, features: np.ndarray) -> np.ndarray:
        """(p, len(features)) columns of the modes."""
        return _columns(self.modes, features)

    def weighted(self, coordinates: np.ndarray) -> np.ndarray:
        """(q, p) coordinates whose norms count only the features that have a weight."""
        return coordinates if self.importance is None else coordinates @ self.importance

    def squared_norms(self, coordinates: np.ndarray) -> np.ndarray:
        return np.square(self.weighted(coordinates), dtype=float).sum(1)

    def mean_squares(self, coordinates: np.ndarray) -> np.ndarray:
        """(features,) the mean squares of some (q, p) POD coordinates, once they are decoded."""
        moments = (coordinates.T @ coordinates / len(coordinates)).astype(self.modes.dtype)
        return to_host(_diagonal(moments, self.modes))


def compress(features: Features, train: np.ndarray) -> Basis:
    """The POD of the `train` rows, followed by any directions that only the others have."""
    m = features.shape[0]
    is_training = np.isin(np.arange(m), train)
    found = compression.compress(
        features.blocks, features.shape, is_training, WEAKEST_MODE, features.most_modes
    )
    importance = None
    if not features.is_weighted.all():
        importance = to_host(_importance(found.modes, features.is_weighted))
    sampled = sample_columns(features.of(np.flatnonzero(features.screening.varies)))
    modes = _columns(found.modes, sampled)
    summary, samples = _regression_targets(found.coordinates, importance, modes)
    return Basis(
        coordinates=to_host(found.coordinates),
        modes=found.modes,
        mean=found.mean.astype(float),
        variance=found.energies / m,
        lost=found.lost / m,
        importance=importance,
        complete=found.complete,
        summary=to_host(summary),
        sampled=sampled,
        samples=to_host(samples),
    )


def truncation_error(features: Features, basis: Basis) -> float:
    """The relative error that the modes alone leave."""
    lost, variance = (x[features.is_weighted].sum() for x in (basis.lost, basis.variance))
    return float(np.sqrt(lost / variance))


def _columns(modes: jax.Array, features: np.ndarray) -> np.ndarray:
    # The indices are padded, so that one compiled program serves most calls.
    indices = padded(features.astype(np.int32), bucket(len(features), 64))
    return to_host(take_columns(modes, indices))[:, : len(features)]


@unoptimised_jit()
def _regression_targets(
    coordinates: jax.Array, importance: Array | None, sampled: Array
) -> tuple[jax.Array, jax.Array]:
    weighted = coordinates if importance is None else matmul(coordinates, importance)
    return summarize(weighted), matmul(coordinates, sampled)


@unoptimised_jit()
def _diagonal(moments: jax.Array, modes: jax.Array) -> jax.Array:
    """The diagonal of `modes.T @ moments @ modes`, without forming that product."""
    return (matmul(moments, modes) * modes).sum(0).clip(0)


def _most_modes(columns: Columns, dtype: np.dtype, budget: int, limited: bool) -> int:
    """How many modes to keep at most, or a refusal if not even a few fit."""
    m, n = columns.shape
    width = n * (2 if columns.array.dtype.kind == "c" else 1)
    most = min(m, width)
    if most > compression.EXACT_UP_TO:  # only a stated budget buys more, at 64 bytes an entry
        most = min(most, max(_MOST_SKETCHED, limited * budget // (64 * max(m, width))))
    fixed = compression.working_bytes((m, width), most) + _BYTES_PER_COORDINATE * n
    if columns.sharded:
        require_memory(fixed, budget, f"Fitting {m} x {n} snapshots", "Raise `memory`.")
        return most
    mode, least = width * dtype.itemsize, min(most, 16)
    remedy = "Raise `memory`, pass fewer snapshots, or shard the coordinates over more devices."
    require_memory(fixed + 2 * least * mode, budget, f"Fitting {m} x {n} snapshots", remedy)
    room = (budget - fixed) // 2  # the modes are held in blocks, and then joined
    if on_disk(columns.array) and not limited:
        room = min(room, _MODE_BYTES)
    return int(np.clip(room // mode, least, most))


def _real(block: Array, parts: int) -> Array:
    """Real features of a block: the real part, or both parts side by side."""
    if block.dtype.kind != "c":
        return block
    xp = block.__array_namespace__()
    return xp.stack([block.real, block.imag][:parts], axis=2).reshape(len(block), -1)


@jax.jit
def _shifted(block: jax.Array, origin: jax.Array, factors: jax.Array) -> jax.Array:
    return jnp.where(factors > 0, (block - origin) * factors, 0)


@jax.jit
def _importance(modes: jax.Array, is_weighted: jax.Array) -> jax.Array:
    squares, axes = jnp.linalg.eigh(matmul(jnp.where(is_weighted[None], modes, 0), modes.T))
    return matmul(axes * safe_sqrt(squares)[None], axes.T)
