"""The flow past a cylinder at Re 60, from its unstable steady state to the limit cycle.

Second-order differences on a staggered grid, Adams-Bashforth in time, and an exact projection by
FFT. The box is periodic: a fringe beyond the wake restores the free stream. The cylinder is
imposed by direct forcing. Lengths are in diameters and speeds in free-stream units.
"""

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import trange

from experiments.common import output, timed

REYNOLDS, SPACING, DT = 60, 0.06, 0.02
CELLS = 864, 512
ORIGIN = 220, 256  # the node at the cylinder's centre
BLOCKAGE = 1 / (CELLS[1] * SPACING)
INTERVAL, SNAPSHOTS, SETTLING = 0.2, 2000, 150
X, Y = -3.06 + 0.12 * np.arange(267), -3.96 + 0.12 * np.arange(67)  # the paper's grid


def positions(dx, dy):
    """Coordinates of the points that lie (dx, dy) cells from the nodes."""
    x, y = (
        SPACING * (np.arange(n) - o + d) for n, o, d in zip(CELLS, ORIGIN, (dx, dy), strict=True)
    )
    return np.meshgrid(x, y, indexing="ij")


def constants():
    faces = positions(0, 0.5), positions(0.5, 0)
    fluid = np.stack([np.clip((np.hypot(x, y) - 0.5) / SPACING + 1, 0, 1) for x, y in faces])
    fringe = 3 * np.sin(np.pi * np.clip((faces[0][0][:, :1] - 31) / 7, 0, 1)) ** 2
    kx, ky = np.meshgrid(np.fft.fftfreq(CELLS[0]), np.fft.rfftfreq(CELLS[1]), indexing="ij")
    laplacian = -4 * (np.sin(np.pi * kx) ** 2 + np.sin(np.pi * ky) ** 2) / SPACING**2
    laplacian[0, 0] = np.inf
    return tuple(jnp.asarray(a, jnp.float32) for a in (fluid, fringe, 1 / laplacian))


def ahead(f, axis):
    return jnp.roll(f, -1, axis)


def behind(f, axis):
    return jnp.roll(f, 1, axis)


def vorticity(u, v):
    return (v - behind(v, 0) - u + behind(u, 1)) / SPACING


def step(state, fluid, fringe, inverse):
    (u, v), (last_u, last_v), p = state
    # The rotational form: the gradient of the kinetic energy is part of p.
    w = vorticity(u, v)
    wv, wu = w * (v + behind(v, 0)), w * (u + behind(u, 1))
    du = (wv + ahead(wv, 1)) / 4 - (ahead(w, 1) - w) / (REYNOLDS * SPACING) + fringe * (1 - u)
    dv = -(wu + ahead(wu, 0)) / 4 + (ahead(w, 0) - w) / (REYNOLDS * SPACING) - fringe * v
    u = fluid[0] * (u + DT * (1.5 * du - 0.5 * last_u - (p - behind(p, 0)) / SPACING))
    v = fluid[1] * (v + DT * (1.5 * dv - 0.5 * last_v - (p - behind(p, 1)) / SPACING))
    divergence = (ahead(u, 0) - u + ahead(v, 1) - v) / SPACING
    q = jnp.fft.irfft2(jnp.fft.rfft2(divergence) * inverse, CELLS)
    u, v = u - (q - behind(q, 0)) / SPACING, v - (q - behind(q, 1)) / SPACING
    return (u, v), (du, dv), p + q / DT


@jax.jit
def advance(state, fixed):
    """The state one snapshot later, and its vorticity on the paper's grid."""
    state = jax.lax.fori_loop(0, round(INTERVAL / DT), lambda _, s: step(s, *fixed), state)
    i, j = ORIGIN[0] + round(X[0] / SPACING), ORIGIN[1] + round(Y[0] / SPACING)
    return state, vorticity(*state[0])[i : i + 2 * len(X) : 2, j : j + 2 * len(Y) : 2]


@jax.jit
def symmetrize(state):
    def pair(u, v):
        return (u + u[:, ::-1]) / 2, (v - behind(v[:, ::-1], 1)) / 2

    velocity, forces, p = state
    return pair(*velocity), pair(*forces), (p + p[:, ::-1]) / 2


def simulate():
    fixed, zero = constants(), jnp.zeros(CELLS, jnp.float32)
    state, steady = ((zero + 1, zero), (zero, zero), zero), 0
    for _ in trange(round(SETTLING / INTERVAL), desc="steady flow", disable=None):
        previous, (state, steady) = steady, advance(symmetrize(state), fixed)
    drift = jnp.linalg.norm(steady - previous) / jnp.linalg.norm(steady) / INTERVAL
    x, y = positions(0.5, 0)
    (u, v), *rest = state
    state = (u, v + jnp.asarray(2e-3 * np.exp(-((x - 2) ** 2) - y**2), jnp.float32)), *rest
    snapshots = np.empty((SNAPSHOTS, len(X), len(Y)), np.float32)
    for i in trange(SNAPSHOTS, desc="wake", disable=None):
        state, snapshots[i] = advance(state, fixed)
    return {"steady": np.asarray(steady), "snapshots": snapshots, "drift": float(drift)}


def strouhal(snapshots):
    """The shedding frequency, from upward zero crossings on the centre line late in the run."""
    signal = snapshots[-400:, np.argmin(abs(X - 5)), len(Y) // 2]
    i = np.flatnonzero((signal[:-1] < 0) & (signal[1:] >= 0))
    crossings = i + signal[i] / (signal[i] - signal[i + 1])
    return float(1 / (INTERVAL * np.diff(crossings).mean()))


def load():
    """The simulation, which runs once and is then read from the output folder."""
    path = output("wake_flow.npz")
    if not path.exists():
        seconds, flow = timed(simulate)
        np.savez(partial := output("wake_flow.partial.npz"), seconds=seconds, **flow)
        partial.replace(path)
    return dict(np.load(path))


if __name__ == "__main__":
    flow = load()
    print(f"Strouhal {strouhal(flow['snapshots']):.4f}, blockage {BLOCKAGE:.1%}")
    print(f"steady flow drifts by {flow['drift']:.1e} a time unit; {flow['seconds']:.0f} s")
