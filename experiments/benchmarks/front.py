"""Fisher's equation with drift, u_t + 0.3 u_x = 0.002 lap(u) + 8 u (1 - u): a front in 2D."""

import jax
import jax.numpy as jnp
import numpy as np

SIDE, DT, STEPS = 96, 0.005, 160
ASPECTS = np.linspace(0.6, 1.6, 21)
TIMES = DT * np.arange(STEPS)
_CELLS = np.arange(SIDE**2).reshape(SIDE, SIDE)
STENCILS = np.stack(
    [np.roll(_CELLS, s, a).ravel() for s, a in [(0, 0), (1, 0), (-1, 0), (1, 1), (-1, 1)]], 1
)


def rhs(t, values, args):
    here, west, east, south, north = values.T
    diffusion = 0.002 * SIDE**2 * (west + east + south + north - 4 * here)
    return diffusion - 0.3 * SIDE * (east - west) / 2 + 8 * here * (1 - here)


def runge_kutta(rate, u, dt):
    k1 = rate(u)
    k2 = rate(u + dt / 2 * k1)
    k3 = rate(u + dt / 2 * k2)
    return u + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rate(u + dt * k3))


@jax.jit
def solve(aspect):
    """(STEPS, SIDE^2) states that grow from an ellipse of this aspect."""
    x, y = np.divmod(np.arange(SIDE**2), SIDE)
    radius = jnp.hypot((x / SIDE - 0.35) / aspect, (y / SIDE - 0.5) * aspect)
    start = jax.nn.sigmoid((0.1 - radius) / 0.02)
    return jax.lax.scan(
        lambda u, _: (runge_kutta(lambda v: rhs(0, v[STENCILS], None), u, DT), u),
        start,
        length=STEPS,
    )[1]
