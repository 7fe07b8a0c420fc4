"""Whether readings immerse and embed the manifold, as far as its samples can show."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core.compiling import quick_jit
from jaxdeim.core.types import Number
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.neighbors import nearest_among, squared_distances
from jaxdeim.linalg.products import einsum, matmul, safe_divide, ulp

_SUSPECTS = 4  # far states with the nearest readings, which are tested for each state
_FAR = 1.8  # neighbourhood radii, of each of two states; nearer ones are the same place
_OVERLAP = 0.36  # the squared share of the way to its neighbours that a state stands for


class Branches(NamedTuple):
    """For each of M states, those far from it whose readings are nearest."""

    near: jax.Array  # (M, k) its own neighbours on the manifold
    others: jax.Array  # (M, suspects)
    confused: jax.Array  # (M, suspects) whether the readings around the two overlap
    separation: jax.Array  # (M, suspects) the distance of the readings over that of the states


@quick_jit(3)
def find_branches(
    states: jax.Array, readings: jax.Array, live: jax.Array, dim: int, blur: Number, radius: Number
) -> Branches:
    """Where the (M, d) readings of evenly spread (M, p) states lie on top of each other.

    The steps to a state's 2 `dim` neighbours span an ellipsoid of readings, which follows the
    manifold's slope and curvature. Noise of variance `blur` thickens it. A positive `radius` puts
    one ball in the place of them all, and then the mean slope says which states are far apart.
    """
    allowed = live[None] & ~np.eye(len(live), dtype=bool)
    near = nearest_among(states, states, 2 * dim, allowed)[0]
    steps = take(readings, near) - readings[:, None]
    spacing = jnp.linalg.norm(take(states, near) - states[:, None], axis=2)
    stretch = safe_divide(spacing.sum(), jnp.linalg.norm(steps, axis=2).sum())
    typical = jnp.maximum(_FAR * spacing[:, -1].mean(), 1.5 * radius * stretch)
    reach = jnp.where(radius > 0, typical, _FAR * spacing[:, -1])
    steps = jnp.where(radius > 0, 0, steps)
    size = jnp.where(live, jnp.linalg.norm(states, axis=1), 0).max()
    # However sparse the samples, states half the diameter apart are not the same place.
    gap = jnp.clip(reach[:, None] + reach[None], 0.04 * size, size)
    far = allowed & (squared_distances(states, states) > gap**2)
    others, exist = nearest_among(readings, readings, _SUSPECTS, far)

    def compare(i: jax.Array, j: jax.Array) -> tuple[jax.Array, jax.Array]:
        axes = jnp.concatenate([take(steps, i), take(steps, j)]) * _OVERLAP**0.5
        step = take(readings, j) - take(readings, i)
        gram = matmul(axes, axes.T)
        thickness = 4 * blur + radius**2 + 16 * ulp(gram) * (jnp.trace(gram) + ulp(gram))
        gram += thickness * np.eye(len(gram), dtype=gram.dtype)
        along = jax.scipy.linalg.solve(gram, matmul(axes, step), assume_a="pos")
        inside = (along**2).sum() + ((step - matmul(along, axes)) ** 2).sum() / thickness <= 1
        return inside, jnp.linalg.norm(step) / jnp.linalg.norm(take(states, j) - take(states, i))

    inside, separation = jax.vmap(jax.vmap(compare, (None, 0)))(jnp.arange(len(live)), others)
    exist &= live[:, None]
    inside &= separation * stretch < 0.5  # else they are read as far apart as neighbours are
    return Branches(near, others, exist & inside, jnp.where(exist, separation, jnp.inf))


@quick_jit()
def changes_orientation(
    bases: jax.Array, sampled: jax.Array, near: jax.Array, live: jax.Array
) -> jax.Array:
    """Whether (M, r, r) tangents at the sensors flip between neighbouring (M, r, p) patches."""
    turns = jnp.linalg.det(einsum("map,mkbp->mkab", bases, take(bases, near)))
    signs = jnp.sign(jnp.linalg.det(sampled))
    flipped = (
        turns * signs[:, None] * take(signs, near) < -0.7
    )  # patches at a steep angle say little
    return (flipped & live[:, None]).any()
