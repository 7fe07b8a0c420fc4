"""The programs behind a transient query: encoding, marching, and judging the path.

Only `march_from` is needed by every query, and nothing in it grows with n.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jaxdeim.core.batches import filled_up
from jaxdeim.core.status import Status, first_failure
from jaxdeim.core.types import Array, Number, Scalar
from jaxdeim.linalg.indexing import take
from jaxdeim.rom.atlas.equations import Atlas, Equations, Tables
from jaxdeim.rom.atlas.marching import Path, Stepping, march
from jaxdeim.rom.atlas.patches import combinations
from jaxdeim.rom.atlas.queries import Args

_FEWEST_TIMES = 64
_CHECKED_TIMES = 0.38, 1  # f is checked at these shares of the run. No simple period rests at both.


class Query(NamedTuple):
    """The times and args of one solve."""

    t0: Number
    elapsed: Array  # filled up with the last, so that few lengths need a program
    length: Number  # of the times that were asked for
    args: Args
    max_step: Number

    @staticmethod
    def of(times: Array, args: PyTree, dtype: np.dtype, max_step: Scalar = np.inf) -> "Query":
        # Subtracting before the cast keeps the digits of late times in single precision.
        t0, elapsed = times[0].astype(dtype), (times - times[0]).astype(dtype)
        bound = (max_step if isinstance(max_step, jax.Array) else np.asarray(max_step)).astype(
            dtype
        )
        return Query(
            t0,
            filled_up(elapsed, _FEWEST_TIMES),
            np.array(len(times), np.int32),
            Args.of(args),
            bound,
        )


class Solution(NamedTuple):
    path: Path
    misfit: jax.Array  # the distance of the start from its patch
    indicator: jax.Array  # the RMS of that and the drift; infinite after a failure


def solve_from(atlas: Atlas, stepping: Stepping, leaves: Sequence[Array], query: Query) -> Solution:
    """From the state with these leaves, and with every check."""
    code, misfit, status = encoded(atlas, stepping, list(leaves))
    path = march_from(atlas.equations, atlas.tables, stepping, code, query).path
    return _checked(atlas, stepping, path, misfit, status, query)


@jax.jit
def encoded(atlas: Atlas, stepping: Stepping, leaves: list[jax.Array]) -> tuple[jax.Array, ...]:
    """[k, *z], which is NaN for a state far from every patch; its distance; and a status."""
    k, z, misfit = atlas.patches.encode(atlas.equations.layout.flatten(leaves))
    status = first_failure(
        (~jnp.isfinite(misfit), Status.NOT_FINITE),
        (misfit > stepping.drift_limit, Status.OUTSIDE_TRAINING),
        (misfit > stepping.start_limit, Status.POOR_START),
    )
    code = jnp.append(k.astype(z.dtype), z)
    return jnp.where(misfit <= stepping.drift_limit, code, jnp.nan), misfit, status


def patch_and_coordinates(code: Array, K: int) -> tuple[jax.Array, jax.Array]:
    """From (..., r + 1). The coordinates are NaN where the first number is not that of a patch."""
    k = jnp.clip(code[..., 0].astype(jnp.int32), 0, K - 1)
    return k, jnp.where(code[..., :1] == k[..., None].astype(code.dtype), code[..., 1:], jnp.nan)


@jax.jit
def march_from(
    equations: Equations, tables: Tables, stepping: Stepping, code: jax.Array, query: Query
) -> Solution:
    """From an encoded state, judged by its drift alone."""
    k, z = patch_and_coordinates(code, len(tables.bases))
    start = k, z, first_failure((~jnp.isfinite(z).all(), Status.NOT_FINITE))
    t0, elapsed, count, args, max_step = query
    path = march(equations, tables, stepping, start, t0, elapsed, args.whole(), max_step)
    return _judged(stepping, path, jnp.zeros((), z.dtype), count)


def _judged(stepping: Stepping, path: Path, misfit: jax.Array, count: Number) -> Solution:
    """With the status INACCURATE at every time if the estimated error is large."""
    is_valid = jnp.isfinite(path.z).all(1)
    counted = is_valid & (jnp.arange(len(is_valid)) < count)
    mean_square = jnp.where(counted, path.drifts**2, 0).sum() / counted.sum().astype(misfit.dtype)
    indicator = jnp.sqrt(mean_square + misfit**2)
    is_poor = (indicator * stepping.error_per_drift > stepping.error_limit) & (
        path.statuses == Status.OK
    )
    path = path._replace(statuses=jnp.where(is_poor, jnp.int32(Status.INACCURATE), path.statuses))
    return Solution(path, misfit, jnp.where(is_valid.all(), indicator, jnp.inf))


@jax.jit
def _checked(
    atlas: Atlas, stepping: Stepping, path: Path, misfit: jax.Array, status: jax.Array, query: Query
) -> Solution:
    """Evaluate f in full at a few of the times, and fail if it does what the points cannot see.

    Args can move a source to a place without a point, and no step would notice.
    """
    rows = jnp.ceil(np.array(_CHECKED_TIMES, "f4") * jnp.asarray(query.length - 1, "f4")).astype(
        jnp.int32
    )
    samples = query.t0 + query.elapsed[rows], path.k[rows], path.z[rows]
    fixed_atlas, fixed_stepping, args, samples = lax.stop_gradient(
        (atlas, stepping, query.args, samples)
    )
    unseen = lax.map(
        lambda x: _unseen_drift(fixed_atlas, fixed_stepping, args.whole(), *x), samples
    )
    failed = ~(unseen <= stepping.drift_limit) & jnp.isfinite(path.z[rows]).all(1)

    # The fault may have begun at any time after the last check that passed.
    times, last_passed = jnp.arange(len(path.k)), jnp.append(0, rows[:-1])[failed.argmax()]
    lost = failed.any() & (times > last_passed)
    statuses = jnp.where(lost, jnp.int32(Status.OUTSIDE_TRAINING), path.statuses)
    drifts = jnp.fmax(path.drifts, unseen[(times[:, None] > rows[None, :-1]).sum(1)])
    z = path.z * jnp.where(lost, jnp.nan, 1).astype(path.z.dtype)[:, None]
    # The start's own status comes first, unless it is only a warning and the solution has failed.
    takes_over = (status != Status.OK) & (jnp.isfinite(z).all(1) | (status != Status.POOR_START))
    statuses = jnp.where(takes_over, status, statuses)
    largest_drift = jnp.fmax(path.largest_drift, drifts.max())
    path = path._replace(z=z, statuses=statuses, drifts=drifts, largest_drift=largest_drift)
    return _judged(stepping, path, misfit, query.length)


def _unseen_drift(
    atlas: Atlas, stepping: Stepping, args: PyTree, t: jax.Array, k: jax.Array, z: jax.Array
) -> jax.Array:
    equations, patches, tables = atlas
    per_time = 1 / stepping.longest_steps[0] if stepping.stepper == "discrete" else 1
    duration = per_time * stepping.drift_memory
    rate, probes = jnp.split(duration * equations.rate(tables, k, t, z, args), [len(z)])
    offset, projected = combinations(patches.bases, k, jnp.stack([z, rate]))
    if patches.mass_bases is not None:
        projected = combinations(patches.mass_bases, k, rate[None])[0]
    full = duration * equations.solver.rate(t, take(patches.centres, k) + offset, args)
    dropped = jnp.linalg.norm(full - projected)
    # The norm of a few probes estimates that of the known part only to within a factor.
    return dropped - 2 * jnp.linalg.norm(probes)
