"""Full models, written as their users would write them, with no thought of reduction."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import Delaunay

WIDTHS = np.linspace(0.1, 0.5, 25)  # those of `datasets.burgers`
TIMES = 0.002 * np.arange(500)


def grid(*axes):
    """Latents with the shape (*lengths, number of axes)."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1)


def relative_error(states, truth):
    return float(np.linalg.norm(states - truth) / np.linalg.norm(truth))


@functools.partial(jax.jit, static_argnums=(0, 3))
def runge_kutta(f, u, times, substeps, args=None):
    """The states at even `times`, with `substeps` classical steps between each two."""
    dt = (times[1] - times[0]) / substeps
    # A loop over the stages keeps XLA from fusing them, which would repeat work.
    table = dt * jnp.array(
        [[0, 1 / 2, 1 / 6], [1 / 2, 1 / 2, 1 / 3], [1 / 2, 1, 1 / 3], [1, 0, 1 / 6]]
    )

    def step(t, u):
        def stage(carry, row):
            rate = f(t + row[0], carry[0], args)
            return (u + row[1] * rate, carry[1] + row[2] * rate), None

        return jax.lax.scan(stage, (u, u), table)[0][1]

    def interval(u, t):
        return (jax.lax.fori_loop(0, substeps, lambda i, u: step(t + i * dt, u), u),) * 2

    return jnp.concatenate([u[None], jax.lax.scan(interval, u, times[:-1])[1]])


@functools.partial(jax.jit, static_argnums=(0, 3))
def stepped(step, u, times, substeps, args=None):
    """The same for a solver that takes its own steps."""
    dt = (times[1] - times[0]) / substeps

    def interval(u, t):
        return (jax.lax.fori_loop(0, substeps, lambda i, u: step(t + i * dt, u, args), u),) * 2

    return jnp.concatenate([u[None], jax.lax.scan(interval, u, times[:-1])[1]])


def burgers(t, u, args):
    """The scheme of `datasets.burgers`."""
    n, right = len(u), jnp.roll(u, -1)
    flux = (jnp.maximum(u, 0) ** 2 + jnp.minimum(right, 0) ** 2) / 2 - 1e-3 * n * (right - u)
    return n * (jnp.roll(flux, 1) - flux)


def front(t, u, args):
    """Fisher's equation with drift, u_t + 0.3 u_x = 0.002 lap(u) + 8 u (1 - u), on a square."""
    n, p = len(u), jnp.pad(u, 1, "edge")
    laplacian = p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2] - 4 * u
    return 0.002 * n**2 * laplacian - 0.15 * n * (p[2:, 1:-1] - p[:-2, 1:-1]) + 8 * u * (1 - u)


def ellipse(aspect, side):
    x, y = jnp.ogrid[:side, :side]
    radius = jnp.hypot((x / side - 0.35) / aspect, (y / side - 0.5) * aspect)
    return jax.nn.sigmoid((0.1 - radius) / 0.02)


def triangulation(side):
    """(n, 2) jittered nodes in the unit square, and the (cells, 3) triangles between them."""
    nodes = grid(*[np.arange(side)] * 2).reshape(-1, 2).astype(float)
    inner = (nodes % (side - 1) > 0).all(1, keepdims=True)
    nodes = (nodes + inner * np.random.default_rng(0).uniform(-0.3, 0.3, nodes.shape)) / (side - 1)
    return nodes, Delaunay(nodes).simplices


def mesh(side):
    """The nodes of that mesh, and f for a stirred blob that grows at the rate `args`."""
    nodes, cells = triangulation(side)
    a, b, c = (np.roll(cells, -i, 1).ravel() for i in range(3))
    (p, q), (r, s) = (nodes[a] - nodes[c]).T, (nodes[b] - nodes[c]).T
    areas = (p * s - q * r) / 2
    conductance, volumes = 0.004 * (p * r + q * s) / (4 * areas), np.bincount(a, areas / 3)

    def stream(x):
        return 0.15 * np.sin(np.pi * x).prod(1)

    flow = stream((nodes[a] + nodes[b] + nodes[c]) / 3) - stream((nodes[a] + nodes[b]) / 2)

    def f(t, u, args):
        flux = flow * (u[a] + u[b]) / 2 + conductance * (u[a] - u[b])
        net = jax.ops.segment_sum(flux, b, len(u)) - jax.ops.segment_sum(flux, a, len(u))
        return net / volumes + args * u * (1 - u)

    return nodes, f
