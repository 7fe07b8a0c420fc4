"""What the reduced-order examples share: a spline decoder, and Burgers' equation on stencils."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.interpolate import CubicSpline

import jaxdeim as jd

WIDTHS = np.linspace(0.1, 0.5, 25)
TIMES = 0.002 * np.arange(500)
_B_SPLINE = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


def spline_table(runs):
    """(n, A, B) bicubic B-spline coefficients through (a, b, n) snapshots on a parameter grid."""
    table = np.asarray(runs)
    for axis in (0, 1):
        # Marsden's identity turns the not-a-knot spline into coefficients on even knots.
        length = table.shape[axis]
        spline, knots = CubicSpline(np.arange(length), table, axis), np.arange(-1, length + 1)
        table = spline(knots) - spline(knots, 2) / 6
    return jnp.asarray(np.moveaxis(table, 2, 0))


def spline_decoder(table):
    """decoder(z, indices), where z counts grid steps along the two parameters."""

    def decoder(z, indices):
        cell = jnp.clip(jnp.floor(z).astype(int) + 1, 1, jnp.array(table.shape[1:]) - 3)
        s = (z + 1 - cell)[:, None]
        c = _B_SPLINE[:, None]
        weights = c[0] + s * (c[1] + s * (c[2] + s * c[3]))
        # With the indices taken first, XLA reads the large table once, outside the time loop.
        corners = jax.lax.dynamic_slice(table[indices], (0, *(cell - 1)), (len(indices), 4, 4))
        return (corners * weights[None, 0, :, None] * weights[None, 1, None, :]).sum((1, 2))

    return decoder


def burgers_start(width):
    """The spline's z at t = 0."""
    return jnp.stack([(width - WIDTHS[0]) / (WIDTHS[1] - WIDTHS[0]), 0.0])


def burgers_rom(kind, decoder, sensors, n=256, **options):
    """`rom.galerkin` or `rom.lspg` for Burgers' equation."""
    pattern = sum(scipy.sparse.eye_array(n, k=k) for k in (1 - n, -1, 0, 1, n - 1))
    stencil = jd.rom.stencil(pattern, sensors)
    return kind(
        decoder,
        lambda t, values, args: jd.datasets.burgers_rhs(values, n),
        sensors,
        stencil,
        **options,
    )


def relative_error(states, truth):
    return float(jnp.linalg.norm(states - truth) / jnp.linalg.norm(truth))
