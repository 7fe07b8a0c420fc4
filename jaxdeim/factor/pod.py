"""Proper orthogonal decomposition."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, Integer, Num, Real

from jaxdeim.core import checks
from jaxdeim.core.columns import Columns
from jaxdeim.core.offsets import as_offsets, level_and_spread, resolution_status
from jaxdeim.core.placement import any_placement
from jaxdeim.core.sharding import by_columns, layout_of, to_host
from jaxdeim.core.status import Status, concrete, enforce, first_failure, worst_of
from jaxdeim.core.streaming import OnDisk, Sliceable, memory_budget, on_disk, require_memory
from jaxdeim.core.types import Array
from jaxdeim.factor.compression import EXACT_UP_TO, compress, working_bytes
from jaxdeim.linalg.products import abs2, adjoint, matmul, safe_divide, safe_sqrt, ulp
from jaxdeim.linalg.svd import leading_svd

_ROUND_OFF = 2  # A singular value within this many ulps of the largest is only round-off.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pod:
    """The result of `pod`.

    Attributes:
        modes: (r, n) orthonormal rows, the most energetic first. With `weights`, the rows of
            `modes * weights` are orthonormal.
        singular_values: (r,) of the centred snapshots, times any weights.
        energy: (r,) the share of the variance that the first 1, 2, ... modes hold.
        mean: (n,) what was subtracted from each snapshot.
        status: a `Status`.
    """

    modes: Inexact[jax.Array, "r n"]
    singular_values: Float[jax.Array, " r"]
    energy: Float[jax.Array, " r"]
    mean: Inexact[jax.Array, " n"]
    status: Integer[jax.Array, ""]


@any_placement("snapshots")
def pod(
    snapshots: Num[Array, "m n"] | OnDisk,
    *,
    rank: int | None = None,
    energy: float | None = None,
    center: bool = True,
    memory: int | str | None = None,
    weights: Real[Array, " n"] | None = None,
) -> Pod:
    """The leading right singular vectors of (m, n) snapshots.

    Args:
        snapshots: an array; one that is sharded over n or on disk is read in blocks.
        rank: how many modes to keep. Under `jit`, give this or nothing. Beyond the rank of the
            snapshots there is a warning and a `status`, and a read in blocks stops short.
        energy: or else the share of the variance to keep, in (0, 1]. By default, every mode.
        center: whether to subtract the mean first.
        memory: the budget for reading in blocks, in bytes or like "1GB".
        weights: (n,) they multiply the coordinates in every norm, as in `fit`. For a mesh's inner
            product, pass the square roots of its cells' sizes.

    Returns:
        A `Pod`.

    Raises:
        ValueError: if an argument has the wrong shape or a value that is not finite.
        MemoryError: if the modes do not fit.

    Examples:
        >>> jd.pod(snapshots, energy=0.99).modes.shape
        (4, 48)
    """
    if rank is not None and energy is not None:
        raise ValueError("Give rank or energy, not both.")
    if energy is not None and not 0 < energy <= 1:
        raise ValueError(f"energy must be a share in (0, 1], such as 0.99, but is {energy}.")
    origin = None
    if not on_disk(snapshots):
        if center:
            snapshots, origin = as_offsets(snapshots, "snapshots")
        snapshots = by_columns(checks.as_floats(snapshots, "snapshots"))
    checks.check_shape(snapshots.shape, "snapshots", "m, n")
    if weights is not None:
        weights = checks.as_weights(weights, snapshots.shape[1], snapshots.dtype)
    if rank is not None:
        why = "the shorter side of the snapshots"
        rank = checks.as_count(rank, "rank", 1, min(snapshots.shape), why)
    traced = isinstance(snapshots, jax.core.Tracer)
    if on_disk(snapshots) or (layout_of(snapshots) and not traced):
        return _pod_in_blocks(snapshots, rank, energy, center, weights, memory_budget(memory))
    result = _pod(snapshots, origin, weights, rank, center)
    enforce(result.status)
    if energy is None:
        return result
    shares = concrete(result.energy)
    if shares is None:
        raise ValueError("The count that `energy` gives depends on the data. Under jit, give rank.")
    kept = slice(_count_for(shares, energy))
    leading = result.modes[kept], result.singular_values[kept], result.energy[kept]
    return Pod(*leading, result.mean, result.status)


def _count_for(shares: np.ndarray, energy: float) -> int:
    return int(np.searchsorted(shares, energy - 4 * ulp(shares))) + 1


@functools.partial(jax.jit, static_argnums=(3, 4))
def _pod(
    snapshots: jax.Array,
    origin: Array | None,
    weights: jax.Array | None,
    rank: int | None,
    center: bool,
) -> Pod:
    (m, n), finite = snapshots.shape, jnp.isfinite(snapshots).all()
    snapshots = jnp.where(finite, snapshots, 0)
    # Differences from one snapshot keep the digits that the round-off of a large mean would take.
    first = snapshots[:1] * int(center)
    step_to_mean = matmul(jnp.full((1, m), center / m, snapshots.dtype), snapshots - first)
    centred, mean = snapshots - first - step_to_mean, (first + step_to_mean)[0]
    is_metric = jnp.bool_(True) if weights is None else checks.are_weights(weights)
    factors = 1 if weights is None else jnp.where(is_metric, weights, 0).astype(mean.dtype)[None]

    # Squares and their derivatives stay in range for a matrix of unit size.
    unit = jax.lax.stop_gradient(abs(centred * factors).max())
    to_unit = safe_divide(1, unit).astype(mean.dtype)
    matrix = centred * factors * to_unit
    values, modes = leading_svd(matrix, rank or min(m, n))
    held = jnp.cumsum(values**2)
    shares = safe_divide(held, held[-1] if rank is None else abs2(matrix).sum()).clip(max=1)
    if weights is not None:
        coordinates = matmul(matrix, adjoint(modes))
        modes = _unweighted(modes, coordinates, centred * to_unit, weights, weights.max())

    # Rounding the snapshots adds a random matrix, in proportion to their level.
    squares = jnp.where(snapshots != first, abs2(snapshots * factors * to_unit), 0)
    of_level = jnp.sqrt(squares.mean()) * (m**0.5 + n**0.5) / 2
    round_off = ulp(values) * jnp.maximum(_ROUND_OFF * values[0], of_level)
    status = first_failure(
        (~finite, Status.NOT_FINITE),
        (~is_metric, Status.BAD_METRIC),
        (values[0] == 0, Status.NO_VARIATION),
        (values[(rank or 1) - 1] <= round_off, Status.BEYOND_RANK),
    )
    if center:
        status = worst_of(resolution_status(level_and_spread(snapshots)), status)
    return Pod(modes, values * unit, shares, mean if origin is None else mean + origin, status)


@jax.jit
def _unweighted(
    rows: jax.Array,
    coordinates: jax.Array,
    centred: jax.Array,
    weights: jax.Array,
    heaviest: jax.Array,
) -> jax.Array:
    """Some columns of the modes, from the singular `rows` of the weighted snapshots.

    Dividing by a weight near zero would magnify round-off. There the `centred` snapshots are fitted
    to their (m, r) `coordinates` instead, which in exact arithmetic gives the same.
    """
    to_unit = jax.lax.stop_gradient(safe_divide(1, abs(coordinates).max())).astype(rows.dtype)
    coordinates = coordinates * to_unit
    sizes = safe_sqrt(abs2(coordinates).sum(0))
    is_live = sizes > _ROUND_OFF * ulp(sizes) * sizes[0]
    reciprocals = safe_divide(1, jnp.where(is_live, sizes, 0)).astype(rows.dtype)
    left = coordinates * reciprocals[None]
    gram = matmul(adjoint(left), left) + jnp.diag(~is_live).astype(rows.dtype)
    fitted = matmul(jnp.linalg.solve(gram, adjoint(left)), centred * to_unit)
    is_heavy = weights > ulp(weights) ** 0.25 * heaviest
    divisors = jnp.where(is_heavy, weights, 1).astype(rows.dtype)
    return jnp.where(is_heavy[None], rows / divisors[None], reciprocals[:, None] * fitted)


def _pod_in_blocks(
    array: Sliceable,
    rank: int | None,
    energy: float | None,
    center: bool,
    weights: jax.Array | None,
    budget: int,
) -> Pod:
    if weights is not None:
        enforce(first_failure((~checks.are_weights(weights), Status.BAD_METRIC)))
    columns = Columns(array, budget)
    (m, n), dtype = columns.shape, checks.working_dtype(array.dtype, "snapshots")
    if rank is None and energy is None and min(m, n) > EXACT_UP_TO:
        raise ValueError(f"Every mode of {m} x {n} snapshots is too many to stream. Give rank.")
    most = rank or min(m, n, EXACT_UP_TO if min(m, n) <= EXACT_UP_TO else EXACT_UP_TO // 4)
    origin, extremes = np.zeros(n, np.result_type(dtype, float)), {}

    def require(count: int) -> int:
        # The modes are held twice: in blocks, and then joined.
        held = 0 if columns.sharded else 2 * count * n * dtype.itemsize
        needed = working_bytes((m, n), most) + columns.device_bytes + held
        require_memory(needed, budget, f"POD of {m} x {n}", "Lower rank, or raise `memory`.")
        return count

    def shifted() -> Iterator[tuple[slice, jax.Array]]:
        """Blocks less their first row, since a large offset would cost digits in the cast."""
        for span, block in columns.blocks("POD"):
            first = block[:1] * int(center)
            origin[span] = to_host(first)[0]
            if center and block.dtype == dtype and span.start not in extremes:
                extremes[span.start] = to_host(level_and_spread(block))
            yield span, jnp.asarray(block - first, dtype)

    def weighted() -> Iterator[tuple[slice, jax.Array]]:
        for span, block in shifted():
            yield span, block if weights is None else block * weights[None, span]

    def count(values: np.ndarray, total: float) -> int:
        if energy is None:
            return most
        needed = _count_for((np.cumsum(values**2) / total).astype(real), energy)
        if needed > most and min(m, n) > EXACT_UP_TO:
            raise ValueError(f"energy = {energy} takes over {most} modes. Lower it, or give rank.")
        return require(needed)

    require(most if energy is None else 1)
    real = np.finfo(dtype).dtype
    tolerance = _ROUND_OFF * float(np.finfo(dtype).eps)
    found = compress(weighted, (m, n), np.ones(m, bool), tolerance, most, count, center)
    shares = jnp.asarray(np.cumsum(found.singular_values**2) / found.energies.sum(), real)
    values = jnp.asarray(found.singular_values, real)
    status = first_failure((len(values) < (rank or 0), Status.BEYOND_RANK))
    if extremes:
        status = worst_of(resolution_status(np.max(list(extremes.values()), 0)), status)
    enforce(status)
    modes, mean = found.modes, found.mean
    if weights is not None:
        parts, mean = [], np.zeros_like(origin)
        for span, block in shifted():
            mean[span] = to_host(own_mean := int(center) * block.mean(0))
            known = block - own_mean[None], weights[span], weights.max()
            parts.append(_unweighted(modes[:, span], found.coordinates, *known))
        modes = jnp.concatenate(parts, axis=1)
    return Pod(modes, values, shares, jnp.asarray(origin + mean, dtype), status)
