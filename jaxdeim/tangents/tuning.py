"""Learning an estimator's bandwidth and coordinate weights from the snapshots alone."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float, PyTree, Real

from jaxdeim.core import checks
from jaxdeim.core.offsets import level_and_spread, resolution_status
from jaxdeim.core.placement import any_placement
from jaxdeim.core.progress import progress
from jaxdeim.core.status import enforce, is_error
from jaxdeim.core.types import Array
from jaxdeim.linalg.neighbors import nearest, normalize
from jaxdeim.linalg.products import einsum, matmul, safe_divide
from jaxdeim.linalg.subspace import orthonormalize
from jaxdeim.tangents.cloud import check_inputs
from jaxdeim.tangents.local import local_fit
from jaxdeim.tangents.patches import Patches

_PATCHES_PER_STEP = 256
_SNAPSHOTS_PER_STEP = 4096
_HELD_OUT_SHARE = 0.2
_FLOOR = 0.01  # Every coordinate is taken to misfit by at least this share of the offsets' size.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tuned:
    """The result of `tune`: pass `alpha` and `weights` to the estimator.

    Attributes:
        alpha: the bandwidth.
        weights: (n,) the largest is 1.
        losses: (steps,) each on a fresh split of the snapshots.
    """

    alpha: Float[jax.Array, ""]
    weights: Float[jax.Array, " n"]
    losses: Float[jax.Array, " steps"]


@any_placement()
def tune(
    snapshots: Real[Array, "m n"],
    dim: int,
    *,
    estimator: Callable[..., Patches] = local_fit,
    alpha: float = 0.7,
    steps: int = 100,
    optimizer: optax.GradientTransformation | None = None,
    seed: int = 0,
) -> Tuned:
    """Learn `alpha` and `weights` by gradient descent, with no true tangents.

    Each step holds out some snapshots, and scores their offsets from nearby centres under a
    Gaussian that is wide along the patch and has width 1 / weight across it. A coordinate that
    the patches do not explain therefore loses weight.

    Args:
        snapshots: (m, n), real.
        dim: the dimension of the manifold.
        estimator: `local_fit` or `eigenmaps`; fix their other options with `functools.partial`.
        alpha: where the bandwidth starts. The weights start at 1.
        steps: of the optimiser.
        optimizer: acts on the logarithms of both. By default Adam, with a decaying rate of 0.1.
        seed: for the splits.

    Returns:
        A `Tuned`.

    Raises:
        ValueError: if the snapshots are complex, not finite or too few, or no patch is valid.

    Examples:
        >>> jd.tangents.tune(surface.snapshots, 2, steps=2).weights.shape
        (10,)
    """
    inputs, dim = check_inputs(snapshots, dim, alpha, None)
    points, steps = inputs.snapshots, checks.as_count(steps, "steps")
    m, n = points.shape
    if n == dim or m < 10 * (dim + 1):
        raise ValueError(
            f"Tuning needs more coordinates than dim and at least {10 * (dim + 1)} snapshots."
        )
    checks.check_finite(points, "snapshots")
    enforce(resolution_status(level_and_spread(points)))
    shift, scale = normalize(points)
    points = (points - shift) * scale
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.1, steps, 0.1))
    update = optax.with_extra_args_support(optimizer).update
    sample_size = min(m, _SNAPSHOTS_PER_STEP)
    held = int(_HELD_OUT_SHARE * sample_size)

    def loss(logs: PyTree, sample: jax.Array) -> tuple[jax.Array, jax.Array]:
        alpha, weights = jax.tree.map(jnp.exp, logs)
        at = np.arange(min(_PATCHES_PER_STEP, sample_size - held))
        patches = estimator(sample[held:], dim, alpha=alpha, weights=weights, at=at)
        misfit = _negative_log_likelihood(patches, sample[:held], weights)
        return jnp.where(is_error(patches.status), jnp.inf, misfit), patches.status

    @jax.jit
    def step(logs: PyTree, state: optax.OptState, sample: jax.Array) -> PyTree:
        (value, status), gradient = jax.value_and_grad(loss, has_aux=True)(logs, sample)
        # An optimiser with a line search needs these.
        extras = {"value": value, "grad": gradient, "value_fn": lambda x: loss(x, sample)[0]}
        updates, state = update(gradient, state, logs, **extras)
        log_alpha, log_weights = jax.tree.map(lambda x, u: x + u.astype(x.dtype), logs, updates)
        return (log_alpha, log_weights - log_weights.max()), state, value, status

    logs = jnp.log(inputs.alpha), jnp.zeros(n, points.dtype)
    state, losses, rng = optimizer.init(logs), [], np.random.default_rng(seed)
    for _ in progress(range(steps), "tuning"):
        logs, state, value, status = step(
            logs, state, points[rng.choice(m, sample_size, replace=False)]
        )
        if is_error(status):  # Noise draws no warning, since the weights are there to remove it.
            enforce(status)
        losses.append(value)
    return Tuned(jnp.exp(logs[0]), jnp.exp(logs[1]), jnp.asarray(losses))


def _negative_log_likelihood(patches: Patches, held: jax.Array, weights: jax.Array) -> jax.Array:
    """The negative log-likelihood of held-out neighbours, each patch at its best two widths."""
    _, r, n = patches.bases.shape
    found, _ = nearest(
        held * weights[None], patches.centers * weights[None], min(2 * r + 2, len(held))
    )
    unweighted = held[found] - patches.centers[:, None]
    offsets = unweighted * weights[None, None]
    bases, _ = jax.vmap(orthonormalize)(jnp.asarray(patches.bases) * weights[None, None])
    along = einsum("kqn,krn->kqr", offsets, bases)
    across = ((offsets - matmul(along, bases)) ** 2).sum((1, 2))
    # Without a floor, a coordinate that hardly varies would take all the weight.
    floor = _FLOOR * (unweighted**2).sum((1, 2)) * (weights**2).mean()
    usable = patches.valid & (floor > 0)
    log_across, log_along = (
        jnp.log(jnp.where(usable, x + floor, 1)) for x in (across, (along**2).sum((1, 2)))
    )
    mean = safe_divide(
        ((n - r) * log_across + r * log_along).sum(), usable.sum().astype(weights.dtype)
    )
    return (mean / 2 - jnp.log(weights).sum()) / n
