"""Choosing an estimator's settings from the snapshots alone."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Real

from jaxdeim.core.compiling import quick_jit, tracing
from jaxdeim.core.placement import any_placement
from jaxdeim.core.status import enforce, warn
from jaxdeim.core.types import Array
from jaxdeim.linalg.distances import pairwise_squares
from jaxdeim.linalg.neighbors import nearest, normalize, originals
from jaxdeim.linalg.sampling import SAMPLE_SIZE, evenly_spread
from jaxdeim.tangents import dimension
from jaxdeim.tangents.cloud import Cloud, Inputs, check_inputs
from jaxdeim.tangents.errors import WIDE
from jaxdeim.tangents.estimator import ChosenEstimator, projection
from jaxdeim.tangents.laplacian import eigenmaps
from jaxdeim.tangents.local import local_fit
from jaxdeim.tangents.patches import Patches
from jaxdeim.tangents.polynomials import term_count
from jaxdeim.tangents.scale import steadiest

_SNAPSHOTS = 2048  # So many show the spectrum and the dimension.
_SITES = 192  # At so many snapshots the settings are compared,
_MODES = 24  # in at most so many POD modes.
_MOST_NEIGHBORS = 1024


@any_placement()
def choose(
    snapshots: Real[Array, "m n"],
    dim: int | None = None,
    *,
    estimator: Callable[..., Patches] = eigenmaps,
) -> ChosenEstimator:
    """An estimator that suits (m, n) snapshots, however noisy or dense they are.

    It finds the POD modes that hold signal, the dimension, the size of the neighbourhoods and the
    degree. That search cannot be traced, but the estimator that it returns can.

    Args:
        snapshots: (m, n), real.
        dim: the dimension of the manifold. By default it is estimated, as in `fit`.
        estimator: `eigenmaps` or `local_fit`. Where no curved fit is better, it is local PCA.

    Returns:
        A `ChosenEstimator`. It warns if the snapshots show no clear dimension, or no good tangents.

    Raises:
        ValueError: if the snapshots are complex, not finite, too few or traced.

    Examples:
        >>> estimate = jd.tangents.choose(snapshots)
        >>> estimate.dim, estimate(snapshots).bases.shape
        (1, (120, 1, 48))
    """
    if tracing([snapshots]):
        raise ValueError(
            "choose cannot be traced. Call it first, and trace the estimator it gives."
        )
    if not callable(estimator):
        raise ValueError(f"estimator must be a function, such as local_fit, but is {estimator!r}.")
    inputs, given = check_inputs(snapshots, 1 if dim is None else dim, WIDE, None)
    original, status = _originals(inputs)
    enforce(status)
    distinct = np.random.default_rng(0).permutation(np.unique(original))
    if len(distinct) < (fewest := 6 * term_count(given, 1)):
        raise ValueError(
            f"{len(distinct)} distinct snapshots are too few to compare neighbourhoods. Pass at "
            f"least {fewest}, or use local_fit."
        )

    rank = signal_rank(inputs.snapshots[distinct[:_SNAPSHOTS]])
    width = max(min(rank, max(_MODES, 2 * given)), given)
    coordinates = _coordinates(inputs.snapshots, width)
    if dim is None:
        given = _dimension(
            np.asarray(coordinates[distinct[: 8 * _SNAPSHOTS]]), inputs.snapshots.shape[1]
        )
    most = min(len(distinct) - 1, _MOST_NEIGHBORS)
    offsets = _offsets(coordinates, distinct[:_SITES], most)
    k, degree = steadiest(np.asarray(offsets, float), given)

    # The error is that of other sites. Once curvature is corrected, the estimators hardly differ.
    found = ChosenEstimator(given, k, degree, max(rank, given), np.nan, len(original), local_fit)
    error = float(np.median(np.asarray(found(snapshots, at=distinct[-_SITES:]).errors)))
    return replace(found, error=error, estimator=estimator if degree > 1 else local_fit)


@quick_jit()
def _originals(inputs: Inputs) -> tuple[jax.Array, jax.Array]:
    cloud = Cloud.of(inputs)
    return cloud.original, cloud.status


@quick_jit(1)
def _coordinates(snapshots: jax.Array, rank: int) -> jax.Array:
    return projection(snapshots, rank)[0](snapshots)


def signal_rank(snapshots: jax.Array) -> int:
    """How many POD modes stand out from white noise (Gavish and Donoho, 2014), or round-off.

    Their threshold takes the median mode for noise. So it is used only if that mode differs between
    neighbours about as much as between any snapshots.
    """
    values, coordinates = (np.asarray(x, float) for x in _pod(snapshots))
    m, n = snapshots.shape
    values = values[: m - 1]
    squares = pairwise_squares(coordinates[:_SITES], coordinates)
    np.fill_diagonal(squares, np.inf)
    median = coordinates[:, len(values) // 2]
    steps = median[:_SITES] - median[squares.argmin(1)]
    is_noise = np.mean(steps**2) > np.mean(median**2)  # For noise it is twice as large.
    omega = np.polyval([0.56, -0.95, 1.82, 1.43], min(m, n) / max(m, n))
    round_off = 8 * np.finfo(snapshots.dtype).eps * values[0]
    return int(np.sum(values > max(is_noise * omega * np.median(values), round_off))) or len(values)


@quick_jit()
def _pod(snapshots: jax.Array) -> tuple[jax.Array, jax.Array]:
    """All the singular values, and the snapshots' coordinates."""
    shift, scale = normalize(snapshots)
    centred = (snapshots - shift) * scale
    centred -= centred.mean(0, keepdims=True)
    if len(centred) < centred.shape[1]:
        centred = jnp.linalg.qr(centred.T, mode="r").T
    left, values, _ = jnp.linalg.svd(centred, full_matrices=False)
    return values, left * values[None]


def _dimension(coordinates: np.ndarray, n: int) -> int:
    """Noise fills all n directions, which is no manifold. Then the likeliest lower one is taken."""
    (m, rank), picks = coordinates.shape, evenly_spread(coordinates, SAMPLE_SIZE).picks
    dim, is_clear = dimension.estimate(coordinates[picks], rank)
    if dim == n > 1:
        dim, is_clear = dimension.estimate(coordinates[picks], n - 1)[0], False
    if not is_clear:
        warn(
            f"The snapshots show no dimension clearly, and {dim} was assumed. They may be too "
            "noisy or too sparse. Give dim if you know it."
        )
    return min(dim, m // 6 - 1)


@quick_jit(2)
def _offsets(coordinates: jax.Array, sites: jax.Array, k: int) -> jax.Array:
    """(sites, k + 1, p) from some snapshots to themselves and their distinct neighbours."""
    copies = originals(coordinates) != jnp.arange(len(coordinates))
    rows = jnp.hstack([sites[:, None], nearest(coordinates, None, k, sites, copies)[0]])
    return coordinates[rows] - coordinates[sites][:, None]
