"""Manifolds with known tangents: maps of the unit cube, and ways to sample it."""

import numpy as np


def knot(z):
    t = 2 * np.pi * z
    return np.hstack([np.sin(t) + 2 * np.sin(2 * t), np.cos(t) - 2 * np.cos(2 * t), np.sin(3 * t)])


def torus(z):
    tube, ring = np.hsplit(2 * np.pi * z, 2)
    radius = 2 + np.cos(tube)
    return np.hstack([radius * np.cos(ring), radius * np.sin(ring), np.sin(tube)])


def surface(z):
    """The paper's, in ten coordinates."""
    s = 2 * z - 1
    first, second = (np.hstack([np.sin(np.pi * x), np.cos(np.pi * x)]) for x in np.hsplit(s, 2))
    products = (first[:, :, None] * second[:, None] * np.array([[[2, 1]]])).reshape(-1, 4)
    return np.hstack([s, first, second, products])


def pulses(z):
    place, width = np.hsplit(z, 2)
    x = np.linspace(0, 1, 400)[None]
    return np.exp(-(((x - 0.2 - 0.6 * place) / (0.06 + 0.08 * width)) ** 2))


def solid(z):
    return np.hstack([z, np.sin(3 * z), np.cos(2 * z + np.roll(z, 1, axis=1))])


def lifted(points, n):
    return points @ np.linalg.qr(np.random.default_rng(0).normal(size=(n, points.shape[1])))[0].T


def sphere(z):
    height, angle = 1.98 * z[:, :1] - 0.99, 2 * np.pi * z[:, 1:]
    radius = np.sqrt(1 - height**2)
    return lifted(np.hstack([radius * np.cos(angle), radius * np.sin(angle), height]), 256)


def swiss_roll(z):
    angle = np.pi * (1.5 + 3 * z[:, :1])
    return lifted(np.hstack([angle * np.cos(angle), 20 * z[:, 1:], angle * np.sin(angle)]), 30)


def waves(z):
    """Of any dimension, in 64 coordinates."""
    rng = np.random.default_rng(0)
    return np.sin(z @ rng.normal(0, 2, (z.shape[1], 64)) + rng.uniform(0, 6, (1, 64)))


def at_random(rng, m, dim):
    return rng.uniform(size=(m, dim))


def unevenly(rng, m, dim):
    """Along each axis, about 20 times as densely at one end as at the other."""
    return -np.log(1 - 0.95 * rng.uniform(size=(m, dim))) / np.log(20)


def along_trajectories(rng, m, dim, count=20):
    """Finely along the first axis, and coarsely along the others."""
    time = np.tile(np.linspace(0, 1, m // count), count)[:, None]
    starts = np.stack([rng.permutation(count) + rng.uniform(size=count) for _ in range(dim - 1)], 1)
    return np.hstack([time, 0.9 * starts.repeat(m // count, 0) / count + 0.1 * time**2])


def sample(manifold, dim, noise=0.0, m=2000, seed=0, spread=at_random):
    """Snapshots, with noise over a coordinate's RMS spread, and their (m, dim, n) true tangents."""
    rng = np.random.default_rng(seed)
    z = spread(rng, m, dim)
    # A complex step differentiates to round-off.
    slopes = np.stack([manifold(z + 1e-20j * step[None]).imag for step in np.eye(dim)], 2)
    states = manifold(z)
    states += noise * np.sqrt(states.var(0).mean()) * rng.normal(size=states.shape)
    return states, np.linalg.qr(1e20 * slopes)[0].mT
