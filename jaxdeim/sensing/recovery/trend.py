"""A global linear trend, for inputs so many that no neighbourhood can determine one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core.types import Array
from jaxdeim.linalg.products import matmul, safe_divide, ulp

LOCAL_INPUTS = 64  # For up to this many inputs, kriging alone is enough.


def detrend(
    inputs: jax.Array, targets: Any, noise: Array, known: Array
) -> tuple[jax.Array, jax.Array | None]:
    """(m, p) targets less `inputs @ slope`, and that (d, p) slope; None for few inputs."""
    if inputs.shape[1] <= LOCAL_INPUTS:
        return targets, None
    return _ridge(inputs, targets, noise, known)


@jax.jit
def _ridge(
    inputs: jax.Array, targets: jax.Array, noise: Array, known: Array
) -> tuple[jax.Array, jax.Array]:
    """Fitted to the `known` rows, with the penalty that generalised cross-validation picks."""
    inputs, weights = inputs[: len(targets)], known[: len(targets), None].astype(inputs.dtype)
    count = weights.sum()
    x, y = (weights * (z - (weights * z).sum(0)[None] / count) for z in (inputs, targets))
    scales = jax.lax.stop_gradient(safe_divide(1, jnp.linalg.norm(x, axis=0)))
    x *= scales[None]
    gram, right = matmul(x.T, x) + jnp.diag(count * (noise * scales) ** 2), matmul(x.T, y)

    # In the eigenvectors of the Gram matrix, every penalty can be scored at once.
    values, axes = jnp.linalg.eigh(jax.lax.stop_gradient(gram))
    penalties = np.geomspace(16 * ulp(x), 1, 32, dtype=x.dtype)[:, None] * values[-1]
    inverses = 1 / (jnp.maximum(values[None], 0) + penalties)
    explained = matmul(
        inverses * (2 - values[None] * inverses), (matmul(axes.T, right) ** 2).sum(1)
    )
    residual_squares = jnp.maximum((y**2).sum() - explained, 16 * ulp(y) * (y**2).sum())
    degrees_of_freedom = jnp.maximum(count - 1 - matmul(inverses, values), ulp(x))

    gram += penalties[jnp.argmin(residual_squares / degrees_of_freedom**2), 0] * np.eye(
        len(gram), dtype=x.dtype
    )
    slope = scales[:, None] * jnp.linalg.solve(gram, right)
    return targets - matmul(inputs, slope), slope
