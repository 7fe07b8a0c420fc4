"""Proper orthogonal decomposition."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, Integer, Num

from jaxdeim.core import checks
from jaxdeim.core.columns import Columns
from jaxdeim.core.placement import any_placement
from jaxdeim.core.sharding import by_columns, layout_of, to_host
from jaxdeim.core.status import Status, concrete, enforce, first_failure
from jaxdeim.core.streaming import OnDisk, Sliceable, memory_budget, on_disk, require_memory
from jaxdeim.core.types import Array
from jaxdeim.factor.compression import EXACT_UP_TO, compress, working_bytes
from jaxdeim.linalg.products import matmul, safe_divide, ulp
from jaxdeim.linalg.subspace import svd_rows

_ROUND_OFF = 2  # A singular value within this many ulps of the largest is only round-off.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pod:
    """The result of `pod`.

    Attributes:
        modes: (r, n) orthonormal rows, the most energetic first.
        singular_values: (r,) of the centred snapshots.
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
) -> Pod:
    """The leading right singular vectors of (m, n) snapshots.

    Args:
        snapshots: an array; one that is sharded over n or on disk is read in blocks.
        rank: how many modes to keep. Under `jit`, give this or nothing. Beyond the rank of the
            snapshots there is a warning and a `status`, and a read in blocks stops short.
        energy: or else the share of the variance to keep, in (0, 1]. By default, every mode.
        center: whether to subtract the mean first.
        memory: the budget for reading in blocks, in bytes or like "1GB".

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
    if not on_disk(snapshots):
        snapshots = by_columns(checks.as_floats(snapshots, "snapshots"))
    checks.check_shape(snapshots.shape, "snapshots", "m, n")
    if rank is not None:
        why = "the shorter side of the snapshots"
        rank = checks.as_count(rank, "rank", 1, min(snapshots.shape), why)
    traced = isinstance(snapshots, jax.core.Tracer)
    if on_disk(snapshots) or (layout_of(snapshots) and not traced):
        return _pod_in_blocks(snapshots, rank, energy, center, memory_budget(memory))
    result = _pod(snapshots, rank, center)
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


@functools.partial(jax.jit, static_argnums=(1, 2))
def _pod(snapshots: jax.Array, rank: int | None, center: bool) -> Pod:
    finite = jnp.isfinite(snapshots).all()
    snapshots = jnp.where(finite, snapshots, 0)
    share = jnp.full(len(snapshots), center / len(snapshots), snapshots.dtype)
    mean = matmul(share, snapshots)
    values, modes = svd_rows(snapshots - mean[None])
    held = jnp.cumsum(safe_divide(values, values[0]) ** 2)
    status = first_failure(
        (~finite, Status.NOT_FINITE),
        (values[0] == 0, Status.NO_VARIATION),
        (values[(rank or 1) - 1] <= _ROUND_OFF * ulp(values) * values[0], Status.BEYOND_RANK),
    )
    return Pod(modes[:rank], values[:rank], safe_divide(held, held[-1])[:rank], mean, status)


def _pod_in_blocks(
    array: Sliceable, rank: int | None, energy: float | None, center: bool, budget: int
) -> Pod:
    columns = Columns(array, budget)
    (m, n), dtype = columns.shape, checks.working_dtype(array.dtype, "snapshots")
    if rank is None and energy is None and min(m, n) > EXACT_UP_TO:
        raise ValueError(f"Every mode of {m} x {n} snapshots is too many to stream. Give rank.")
    most = rank or min(m, n, EXACT_UP_TO if min(m, n) <= EXACT_UP_TO else EXACT_UP_TO // 4)
    origin = np.zeros(n, np.result_type(dtype, float))

    def require(count: int) -> int:
        # The modes are held twice: in blocks, and then joined.
        held = 0 if columns.sharded else 2 * count * n * dtype.itemsize
        needed = working_bytes((m, n), most) + held
        require_memory(needed, budget, f"POD of {m} x {n}", "Lower rank, or raise `memory`.")
        return count

    def shifted() -> Iterator[tuple[slice, jax.Array]]:
        """Blocks less their first row, since a large offset would cost digits in the cast."""
        for span, block in columns.blocks("POD"):
            first = block[:1] * center
            origin[span] = to_host(first)[0]
            yield span, jnp.asarray(block - first, dtype)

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
    found = compress(shifted, (m, n), np.ones(m, bool), tolerance, most, count, center)
    shares = jnp.asarray(np.cumsum(found.singular_values**2) / found.energies.sum(), real)
    values = jnp.asarray(found.singular_values, real)
    status = first_failure((len(values) < (rank or 0), Status.BEYOND_RANK))
    enforce(status)
    return Pod(found.modes, values, shares, jnp.asarray(origin + found.mean, dtype), status)
