"""Nonlinear DEIM on one page (Otto and Rowley, sections 3 and 4).

The coordinates P_I immerse the manifold if they see every direction of every tangent space U_k.
States that share their readings then lie on separate branches. Further coordinates P_B that see
the steps w_l between the branches make P_E, the union of the two, an embedding.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Real

from jaxdeim.core import checks
from jaxdeim.core.offsets import as_offsets, level_and_spread, resolution_status
from jaxdeim.core.placement import any_placement
from jaxdeim.core.status import Status, enforce, first_failure, worst_of
from jaxdeim.core.types import Array, Scalar
from jaxdeim.embedding.branches import separate_branches
from jaxdeim.embedding.result import Embedding
from jaxdeim.embedding.states import States
from jaxdeim.embedding.thinning import MOST_STATES, clearest_count, even_sample
from jaxdeim.factor.simpqr import as_stack, factor_stack
from jaxdeim.tangents import Patches, eigenmaps
from jaxdeim.tangents.cloud import check_snapshots
from jaxdeim.tangents.estimator import ChosenEstimator

Estimator = Callable[[jax.Array, int], Patches]


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _nldeim(
    snapshots: jax.Array,
    origin: Array | None,
    gamma: jax.Array | None,
    eps: jax.Array | None,
    dim: int,
    estimator: Estimator,
    n_patches: int | None,
) -> Embedding:
    is_finite = jnp.isfinite(snapshots).all()

    # 1. Spread the points x_k evenly, and so far apart that their neighbours show `dim` directions.
    sample = even_sample(snapshots, max(MOST_STATES, n_patches or 0))
    sample = sample.first(jnp.maximum(clearest_count(sample, dim), n_patches or 0))
    points = jnp.where(is_finite, snapshots[sample.rows], 0)

    # 2. Estimate the tangent spaces U_k at them (appendix B).
    states = States.for_patches(points, dim)
    if isinstance(estimator, ChosenEstimator):  # Its scale suits all the snapshots.
        found = estimator(states.coordinates_of(snapshots, points[0]), dim, at=sample.rows)
    else:
        found = _checked(estimator(states.coordinates, dim), states, dim)
    valid = found.valid & sample.used
    bases = jnp.where(valid[:, None, None], jnp.asarray(found.bases), 0)
    centers, K = points if origin is None else points + origin[None], slice(n_patches)
    errors = None if found.errors is None else jnp.where(valid, found.errors, 90)[K]
    patches = Patches(centers[K], states.as_bases(bases[K]), valid[K], found.status, errors)

    # 3. SimPQR of the U_k gives the immersion P_I (section 3).
    factorization = factor_stack(as_stack(patches), gamma, eps)
    immersion = factorization.selected

    # 4. SimPQR of the steps between branches gives P_B (section 4). A fold that the patches
    #    missed lays two branches on top of each other, so this repairs it too.
    frozen = lax.stop_gradient((points, states, bases))
    selected, of_branches = separate_branches(*frozen, sample.used, immersion)

    status = worst_of(
        first_failure((~is_finite, Status.NOT_FINITE)),
        resolution_status(level_and_spread(centers)),
        jnp.where(found.status == Status.NOISY, jnp.int32(Status.OK), found.status),
        factorization.status,
        of_branches,
        found.status,  # Any other warning says more than that the patches are rough.
    )
    return Embedding(immersion, selected, patches, factorization, status)


@any_placement()
def nldeim(
    snapshots: Real[Array, "m n"],
    dim: int,
    *,
    estimator: Estimator = eigenmaps,
    n_patches: int | None = None,
    gamma: Scalar | None = None,
    eps: Scalar | None = None,
) -> Embedding:
    """The few coordinates that determine a state on the manifold of (m, n) snapshots.

    This is Otto and Rowley's method: tangents, SimPQR, the directions between branches, and SimPQR
    again. It is one compiled program, and works under `jit` and `vmap`. Gradients flow through the
    patches and the factors, with the sample and the pivots held fixed.

    Args:
        snapshots: (m, n), real. They may lie along trajectories, since they are thinned first.
        dim: the dimension of the manifold.
        estimator: `estimator(points, dim)` gives a patch at each of some points, among which a
            repeat must count once. Fix the options of those in `tangents` by `functools.partial`.
            One from `tangents.choose` gets all the snapshots, which averages out their noise.
            If the patches would have over 2^27 entries, the points are in 256 POD modes.
        n_patches: this many, evenly spread. By default there are up to 2,048, and fewer of them
            are valid where that shows the tangents more clearly.
        gamma, eps: of the first SimPQR, as for `simpqr`.

    Returns:
        An `Embedding`. It warns if distant snapshots still have the same readings.

    Raises:
        ValueError: if the snapshots are complex, not finite or too few, or no patch is valid.
        RuntimeError: if the estimator's eigensolver does not converge.

    Examples:
        >>> found = jd.nldeim(jd.datasets.spiral(turns=2).snapshots, 2)
        >>> found.immersion.tolist(), found.sensors.tolist()
        ([True, True, False], [0, 1, 2])
    """
    snapshots, origin = as_offsets(snapshots, "snapshots", "m, n")
    dim = check_snapshots(snapshots, dim)
    if not callable(estimator):
        raise ValueError(
            f"estimator must be a function, such as jd.tangents.local_fit, but is {estimator!r}."
        )
    if n_patches is not None:
        n_patches = checks.as_count(n_patches, "n_patches", 1, len(snapshots), "one a snapshot")
    gamma, eps = (
        None if value is None else checks.as_scalar(value, name, snapshots.dtype)
        for name, value in [("gamma", gamma), ("eps", eps)]
    )
    found = _nldeim(snapshots, origin, gamma, eps, dim, estimator, n_patches)
    enforce(found.status)
    return found


def _checked(tangents: Patches, states: States, dim: int) -> Patches:
    M, p = states.coordinates.shape
    if not isinstance(tangents, Patches) or tangents.bases.shape != (M, dim, p):
        raise ValueError(
            f"estimator must return Patches with one for each point, of shape {(M, dim, p)}. For "
            "fewer patches, give n_patches."
        )
    return tangents
