"""The paper's test problems: three toy surfaces with exact tangents, and Burgers' equation."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Real

from jaxdeim.core.checks import as_count, as_floats
from jaxdeim.core.types import Array

__all__ = ["Surface", "burgers", "burgers_rhs", "cylinder", "spiral", "surface_10d"]

_VISCOSITY = 1e-3
_SNAPSHOT_INTERVAL = 0.002


class Surface(NamedTuple):
    """Random points of a surface."""

    snapshots: Float[np.ndarray, "m n"]  # (m, n)
    bases: Float[np.ndarray, "m 2 n"]  # (m, 2, n) exact orthonormal tangents
    parameters: Float[np.ndarray, "m 2"]  # (m, 2)


def surface_10d(*, m: int = 1000, seed: int = 0) -> Surface:
    """A graph over its first and last coordinates, whose other eight hold most of the variance.

    Args:
        m: the number of points.
        seed: for drawing them.

    Returns:
        A `Surface` (Otto and Rowley, appendix C).

    Raises:
        ValueError: if a number is not positive.

    Examples:
        >>> jd.datasets.surface_10d(m=5).snapshots.shape
        (5, 10)
    """

    def embed(a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
        sa, ca, sb, cb = np.sin(np.pi * a), np.cos(np.pi * a), np.sin(np.pi * b), np.cos(np.pi * b)
        return [a, sa, ca, sb, cb, 2 * sa * sb, sa * cb, 2 * ca * sb, ca * cb, b]

    return _sample(embed, [-1, -1], [1, 1], m, seed)


def cylinder(*, m: int = 1000, seed: int = 0) -> Surface:
    """(cos t, sin t, z) for z in [-1, 1]: no two coordinates immerse it.

    Args:
        m: the number of points.
        seed: for drawing them.

    Returns:
        A `Surface` (Otto and Rowley, appendix C).

    Raises:
        ValueError: if a number is not positive.

    Examples:
        >>> jd.datasets.cylinder(m=5).snapshots.shape
        (5, 3)
    """
    return _sample(lambda t, z: [np.cos(t), np.sin(t), z], [-np.pi, -1], [np.pi, 1], m, seed)


def spiral(*, m: int = 1000, turns: float = 1, seed: int = 0) -> Surface:
    """(s cos t, s sin t, t / 2 pi) for s in [0.2, 1]: two coordinates immerse it, three embed.

    Args:
        m: the number of points.
        turns: around the axis.
        seed: for drawing them.

    Returns:
        A `Surface` (Otto and Rowley, appendix C).

    Raises:
        ValueError: if a number is not positive.

    Examples:
        >>> jd.datasets.spiral(m=5).snapshots.shape
        (5, 3)
    """
    if not turns > 0:
        raise ValueError(f"turns must be positive, but is {turns}.")

    def embed(s: np.ndarray, t: np.ndarray) -> list[np.ndarray]:
        return [s * np.cos(t), s * np.sin(t), t / (2 * np.pi)]

    return _sample(embed, [0.2, -np.pi * turns], [1, np.pi * turns], m, seed)


def _sample(
    embed: Callable[..., list[np.ndarray]], low: list, high: list, m: int, seed: int
) -> Surface:
    parameters = np.random.default_rng(seed).uniform(low, high, (as_count(m, "m"), 2))
    # A complex step differentiates an analytic formula to round-off.
    steps = [np.stack(embed(*(parameters + 1e-30j * e).T), -1).imag * 1e30 for e in np.eye(2)]
    bases = np.linalg.qr(np.stack(steps, -1))[0].swapaxes(1, 2)
    return Surface(np.stack(embed(*parameters.T), -1), bases, parameters)


def burgers(
    *,
    widths: Real[Array, " runs"] | Sequence[float] | None = None,
    n: int = 256,
    n_times: int = 500,
) -> Float[jax.Array, "runs n_times n"]:
    """(widths, n_times, n) solutions of u_t + u u_x = 0.001 u_xx on the periodic unit interval.

    Each starts from a triangle of height 1 centred on 0.5; by default, 25 widths from 0.1 to 0.5.
    Snapshots are 0.002 apart, at x = i / n. The result is differentiable in `widths`.

    Args:
        widths: one for each run.
        n: grid points.
        n_times: snapshots in a run.

    Returns:
        The runs (Otto and Rowley, section 5.3).

    Raises:
        ValueError: if a count is too small.

    Examples:
        >>> jd.datasets.burgers(widths=[0.2], n=32, n_times=5).shape
        (1, 5, 32)
    """
    widths = as_floats(np.linspace(0.1, 0.5, 25) if widths is None else widths, "widths", "W")
    return _solve_burgers(widths, as_count(n, "n", 3), as_count(n_times, "n_times"))


def burgers_rhs(values: Float[jax.Array, "*batch 3"], n: int) -> Float[jax.Array, "*batch"]:
    """du/dt from (..., 3) values at a point's left neighbour, itself and its right neighbour.

    The flux is first-order upwind (Engquist and Osher), and the diffusion central.

    Args:
        values: as `rom.galerkin` passes them.
        n: grid points.

    Returns:
        The rate at each point.

    Examples:
        >>> float(jd.datasets.burgers_rhs(jnp.ones(3), 256))
        0.0
    """
    left, here, right = values[..., 0], values[..., 1], values[..., 2]

    def flux(a: jax.Array, b: jax.Array) -> jax.Array:
        return (jnp.maximum(a, 0) ** 2 + jnp.minimum(b, 0) ** 2) / 2

    diffusion = _VISCOSITY * n**2 * (left - 2 * here + right)
    return n * (flux(left, here) - flux(here, right)) + diffusion


@functools.partial(jax.jit, static_argnums=(1, 2))
def _solve_burgers(widths: jax.Array, n: int, n_times: int) -> jax.Array:
    # Steps this short keep the scheme monotone.
    substeps = int(np.ceil(_SNAPSHOT_INTERVAL * (n + 2 * _VISCOSITY * n**2)))
    dt = _SNAPSHOT_INTERVAL / substeps

    def euler(u: jax.Array) -> jax.Array:
        return u + dt * burgers_rhs(jnp.stack([jnp.roll(u, 1, 1), u, jnp.roll(u, -1, 1)], -1), n)

    def step(_: int, u: jax.Array) -> jax.Array:  # Shu and Osher's third-order scheme
        return (u + 2 * euler((3 * u + euler(euler(u))) / 4)) / 3

    x = jnp.arange(n, dtype=widths.dtype) / n
    start = jnp.maximum(0, 1 - 2 * jnp.abs(x - 0.5)[None] / widths[:, None])
    _, states = jax.lax.scan(
        lambda u, _: (jax.lax.fori_loop(0, substeps, step, u), u), start, length=n_times
    )
    return states.swapaxes(0, 1)
