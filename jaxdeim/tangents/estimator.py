"""An estimator with the settings that `choose` found for some snapshots."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jaxtyping import Integer, Real

from jaxdeim.core.compiling import quick_jit
from jaxdeim.core.offsets import level_and_spread, resolution_status
from jaxdeim.core.placement import any_placement
from jaxdeim.core.status import enforce, worst_of
from jaxdeim.core.types import Array, Indices
from jaxdeim.linalg.neighbors import normalize
from jaxdeim.linalg.products import einsum, matmul
from jaxdeim.linalg.svd import leading_subspace
from jaxdeim.tangents.cloud import Inputs, check_inputs
from jaxdeim.tangents.errors import WIDE
from jaxdeim.tangents.laplacian import eigenmaps
from jaxdeim.tangents.local import NARROW
from jaxdeim.tangents.patches import Patches
from jaxdeim.tangents.polynomials import term_count


@dataclass(frozen=True)
class ChosenEstimator:
    """The result of `choose`. Call it as you would `eigenmaps`, also under `jit`, `vmap` or `grad`.

    It holds settings and no data, so it serves other snapshots of the same kind too.

    Attributes:
        dim: the dimension of the manifold.
        n_neighbors: around each site. For fewer snapshots it falls in proportion.
        degree: of the polynomials.
        rank: the number of POD modes that hold signal. Tangents are found in their span.
        error: an estimate of the median angle with the true tangents, in degrees.
        n_snapshots: from which these were chosen.
        estimator: the function that is called with them.
    """

    dim: int
    n_neighbors: int
    degree: int
    rank: int
    error: float = field(compare=False)  # It changes no program.
    n_snapshots: int
    estimator: Callable[..., Patches]

    @any_placement()
    def __call__(
        self,
        snapshots: Real[Array, "m n"],
        dim: int | None = None,
        *,
        at: Indices | None = None,
        points: Real[Array, "K n"] | None = None,
        neighbors: Integer[Array, "m k"] | None = None,
    ) -> Patches:
        """The patches of (m, n) snapshots. The arguments are those of `local_fit`."""
        dim = self.dim if dim is None else dim
        inputs, dim = check_inputs(snapshots, dim, WIDE, None, at, points, neighbors)
        patches = _estimate(inputs, self, dim)
        enforce(patches.status)
        return patches


@quick_jit(1, 2)
def _estimate(inputs: Inputs, settings: ChosenEstimator, dim: int) -> Patches:
    snapshots, alpha, _, at, origin, points, neighbors = inputs
    m, n = snapshots.shape
    in_proportion = settings.n_neighbors * m // settings.n_snapshots
    k = min(max(in_proportion, 2 * term_count(dim, settings.degree)), settings.n_neighbors, m - 1)
    k = k if neighbors is None else min(k, neighbors.shape[1])
    if getattr(settings.estimator, "func", settings.estimator) is eigenmaps:
        alpha /= NARROW
    options = {"n_neighbors": k, "degree": settings.degree, "alpha": alpha}
    estimate = functools.partial(settings.estimator, at=at, neighbors=neighbors, **options)

    if (rank := max(settings.rank, dim)) >= min(m - 1, n):
        patches = estimate(snapshots, dim, points=points)
    else:
        project, modes = projection(snapshots, rank)
        patches = estimate(
            project(snapshots), dim, points=None if points is None else project(points)
        )
        coarse = resolution_status(level_and_spread(snapshots))
        bases = einsum("krp,pn->krn", jnp.asarray(patches.bases), modes)
        patches = replace(patches, bases=bases, status=worst_of(patches.status, coarse))
    centers = snapshots if at is None else snapshots.at[at].get(mode="clip")
    centers = centers if points is None else points
    return replace(patches, centers=centers if origin is None else centers + origin[None])


def projection(
    snapshots: jax.Array, rank: int
) -> tuple[Callable[[jax.Array], jax.Array], jax.Array]:
    """The map from (K, n) states to `rank` scaled POD coordinates, and the (rank, n) modes."""
    shift, scale = normalize(snapshots)
    scaled = (snapshots - shift) * scale
    # The estimator will report values that are not finite, and its patches will be zero.
    scaled = jnp.where(jnp.isfinite(scaled).all(), scaled, 0)
    modes = leading_subspace(scaled - scaled.mean(0, keepdims=True), rank)
    return lambda states: matmul((states - shift) * scale, modes.T), modes
