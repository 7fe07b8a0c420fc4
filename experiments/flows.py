"""The standard test problems of hyper-reduction, with the args to train and to test on."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from experiments.solvers import runge_kutta, stepped


class Flow(NamedTuple):
    f: Callable
    start: Callable  # args -> the first state
    times: np.ndarray
    substeps: int  # of the Runge-Kutta rule, between two snapshots
    known: np.ndarray  # (R, p) args
    unseen: np.ndarray
    step: float | None = None  # if f takes a step, and does not give a rate
    mass: object = None
    solver: Callable | None = None  # args -> the run, if that takes more than steps of f

    @property
    def options(self):
        return {"discrete": self.step is not None, "step": self.step, "mass": self.mass}

    def run(self, args):
        if self.solver is not None:
            return self.solver(args)
        if self.step is not None:
            return stepped(self.f, self.start(args), self.times, self.substeps, args)
        return runge_kutta(self.f, self.start(args), self.times, self.substeps, args)


INFLOWS_AND_RATES = np.array(list(itertools.product([4.25, 4.875, 5.5], [0.015, 0.0225, 0.03])))


def cell_centres(length, cells):
    return (np.arange(cells) + 0.5) * length / cells


def upwind(flux, inflow, axis=0):
    """The difference of each cell's flux and that of the cell before it."""
    return jnp.diff(flux, axis=axis, prepend=inflow)


def burgers1(cells=256):
    """Inviscid Burgers with an inflow and a source (Lee and Carlberg)."""
    x = cell_centres(100, cells)

    def f(t, u, args):
        inflow, rate = args
        return 0.02 * jnp.exp(rate * x) - cells / 100 * upwind(u**2 / 2, inflow**2 / 2)

    unseen = np.array([[4.56, 0.019], [5.15, 0.0285]])
    times, substeps = np.linspace(0, 35, 501), max(cells // 200, 1)
    return Flow(f, lambda _: jnp.ones(cells), times, substeps, INFLOWS_AND_RATES, unseen)


def forced(cells=256):
    """The same with an inflow that swings, at a frequency that differs from run to run."""
    steady = burgers1(cells)

    def f(t, u, args):
        mean, height, frequency, slow_height = args
        inflow = mean + height * jnp.sin(frequency * t) + slow_height * jnp.sin(0.23 * t)
        return steady.f(t, u, (inflow, 0.02))

    args = np.random.default_rng(0).uniform([4.25, -0.4, 0.1, -0.3], [5.5, 0.4, 0.6, 0.3], (14, 4))
    return steady._replace(f=f, known=args[:12], unseen=args[12:])


def sod(cells=400):
    """Sod's shock tube, by Rusanov's flux. The arg is a pressure."""
    left, gamma = cell_centres(1, cells) < 0.5, 1.4

    def f(t, state, args):
        state = jnp.concatenate([state[:, :1], state, state[:, -1:]], 1)
        density, momentum, energy = state
        velocity = momentum / density
        pressure = (gamma - 1) * (energy - momentum * velocity / 2)
        flux = jnp.stack([momentum, momentum * velocity + pressure, velocity * (energy + pressure)])
        speed = abs(velocity) + jnp.sqrt(gamma * abs(pressure / density))
        viscous = jnp.maximum(speed[:-1], speed[1:])[None] * jnp.diff(state)
        return -cells / 2 * jnp.diff(flux[:, :-1] + flux[:, 1:] - viscous)

    def start(args):
        energy = jnp.where(left, args[0], 0.1) / (gamma - 1)
        return jnp.stack([jnp.where(left, 1, 0.125), jnp.zeros(cells), energy])

    known, unseen = np.array([[0.8], [0.9], [1.1], [1.2]]), np.array([[1.0], [0.85]])
    return Flow(f, start, np.linspace(0, 0.2, 301), -(-cells // 500), known, unseen)


def kim(side=60):
    """Viscous Burgers on a square (Kim, Choi, Widemann and Zohdi)."""
    x, cells = np.linspace(0, 1, side)[1:-1], side - 1
    profile = np.where(x < 0.5, np.sin(2 * np.pi * x), 0)

    def f(t, velocity, args):
        walled = jnp.pad(velocity, ((0, 0), (1, 1), (1, 1)))
        west, east = walled[:, :-2, 1:-1], walled[:, 2:, 1:-1]
        south, north = walled[:, 1:-1, :-2], walled[:, 1:-1, 2:]
        carried = velocity[:1] * (velocity - west) + velocity[1:] * (velocity - south)
        return 1e-4 * cells**2 * (west + east + south + north - 4 * velocity) - cells * carried

    def start(args):
        return args[0] * jnp.broadcast_to(np.outer(profile, profile), (2, side - 2, side - 2))

    known, unseen = np.array([[0.9], [0.95], [1.05], [1.1]]), np.array([[1.0], [0.93]])
    return Flow(f, start, np.linspace(0, 2, 501), -(-side // 200), known, unseen)


def burgers2(side=100):
    """Inviscid Burgers on a square (the test of Farhat's group)."""
    x = cell_centres(100, side)[:, None]

    def f(t, velocity, args):
        (u, v), (inflow, rate) = velocity, args
        mixed = u * v / 2
        du = upwind(u**2 / 2, inflow**2 / 2) + upwind(mixed, 0.0, 1)
        dv = upwind(mixed, 0.0) + upwind(v**2 / 2, 0.0, 1)
        return jnp.stack([0.02 * jnp.exp(rate * x) - side / 100 * du, -side / 100 * dv])

    unseen = np.array([[4.56, 0.019], [5.19, 0.026]])
    times, substeps = np.linspace(0, 25, 501), -(-side // 250)
    return Flow(f, lambda _: jnp.ones((2, side, side)), times, substeps, INFLOWS_AND_RATES, unseen)


def flame(side=100):
    """A blob that reacts in a sheared flow, in a cube. The args are the speed and the rate."""
    x, y, z = np.meshgrid(*[cell_centres(1, side).astype("f4")] * 3, indexing="ij", sparse=True)

    def f(t, c, args):
        walled, inner = jnp.pad(c, 1, mode="edge"), slice(1, -1)
        before, after = (
            [walled[tuple(part if a == axis else inner for a in range(3))] for axis in range(3)]
            for part in (slice(None, -2), slice(2, None))
        )
        spreading = 1e-3 * side**2 * (sum(before) + sum(after) - 6 * c)
        return spreading - args[0] * side * (0.5 + y) * (c - before[0]) + args[1] * c * (1 - c)

    blob = jnp.exp(-100 * ((x - 0.2) ** 2 + (y - 0.5) ** 2 + (z - 0.4) ** 2))
    known = np.array([[0.3, 3], [0.3, 5], [0.4, 4], [0.5, 3], [0.5, 5]])
    times, substeps = np.linspace(0, 1, 61), -(-(side**2) // 5000)
    return Flow(f, lambda _: blob, times, substeps, known, np.array([[0.36, 4.5]]))


def vortices(side=160):
    """Two vortices merge, by a spectral method. The args are the viscosity and a strength."""
    kx, ky = np.meshgrid(np.fft.fftfreq(side, 1 / side), np.arange(side // 2 + 1), indexing="ij")
    laplacian, unaliased = -(kx**2 + ky**2), 1.0 * (np.maximum(abs(kx), ky) < side / 3)
    inverse = 1 / np.where(laplacian, laplacian, -np.inf)

    def gradient(spectrum):
        return jnp.fft.irfft2(1j * kx * spectrum), jnp.fft.irfft2(1j * ky * spectrum)

    def f(t, vorticity, args):
        spectrum = jnp.fft.rfft2(vorticity)
        (v, minus_u), (slope_x, slope_y) = gradient(inverse * spectrum), gradient(spectrum)
        carried = jnp.fft.rfft2(v * slope_y - minus_u * slope_x)
        return jnp.fft.irfft2(args[0] * laplacian * spectrum - unaliased * carried)

    x, y = np.meshgrid(*[np.linspace(-np.pi, np.pi, side, endpoint=False)] * 2, indexing="ij")
    left, right = (
        jnp.exp(-np.pi * ((x - centre) ** 2 + y**2)) for centre in (-np.pi / 4, np.pi / 4)
    )
    known = np.array(list(itertools.product([0.001, 0.002, 0.003], [0.8, 0.9, 1.0])))
    unseen, times = np.array([[0.0015, 0.85], [0.0026, 0.96]]), np.linspace(0, 20, 201)
    return Flow(f, lambda args: left + args[1] * right, times, -(-side // 128), known, unseen)


def cavity(side=48):
    """A staggered lid-driven cavity, whose pressure comes from conjugate gradients.

    The args are the viscosity, and the height and frequency of a swing in the lid's speed. The
    state has the velocities on the east and north face of each cell.
    """

    def on_faces(x_part, y_part):  # The last face of each line is a wall.
        return jnp.stack([jnp.pad(x_part, ((0, 1), (0, 0))), jnp.pad(y_part, ((0, 0), (0, 1)))])

    def gradient(pressure):
        return side * on_faces(jnp.diff(pressure, axis=0), jnp.diff(pressure, axis=1))

    def outflow(velocity):
        return side * (upwind(velocity[0], 0.0) + upwind(velocity[1], 0.0, 1))

    def f(t, velocity, args):
        viscosity, lid = args[0], 1 + args[1] * jnp.sin(args[2] * t)
        u, v = jnp.pad(velocity[0], ((1, 0), (0, 0))), jnp.pad(velocity[1], ((0, 0), (1, 0)))
        # Ghost cells hold the walls' speeds. Stresses lie at the cells' corners and centres.
        u_beside, v_beside = (
            jnp.hstack([-u[:, :1], u, 2 * lid - u[:, -1:]]),
            jnp.vstack([-v[:1], v, -v[-1:]]),
        )
        mixed = (u_beside[:, 1:] + u_beside[:, :-1]) * (v_beside[1:] + v_beside[:-1]) / 4
        xx = viscosity * side * jnp.diff(u, axis=0) - (u[1:] + u[:-1]) ** 2 / 4
        yy = viscosity * side * jnp.diff(v, axis=1) - (v[:, 1:] + v[:, :-1]) ** 2 / 4
        xy = viscosity * side * jnp.diff(u_beside, axis=1) - mixed
        yx = viscosity * side * jnp.diff(v_beside, axis=0) - mixed
        force = side * on_faces(
            jnp.diff(xx, axis=0) + jnp.diff(xy[1:-1], axis=1),
            jnp.diff(yy, axis=1) + jnp.diff(yx[:, 1:-1], axis=0),
        )
        accuracy = max(1e-8, 100 * jnp.finfo(force.dtype).eps)
        solved = jax.scipy.sparse.linalg.cg(
            lambda p: -outflow(gradient(p)), -outflow(force), tol=accuracy
        )
        return force - gradient(solved[0])

    known = np.random.default_rng(0).uniform([0.002, -0.3, 0.5], [0.005, 0.3, 2.0], (6, 3))
    unseen, times = np.array([[0.003, 0.2, 1.1], [0.0042, -0.15, 1.5]]), np.linspace(0, 6, 151)
    return Flow(
        f, lambda _: jnp.zeros((2, side, side)), times, 4 * (-(-side // 64)) ** 2, known, unseen
    )


def lattice(side=106):
    """A lid-driven cavity by the lattice Boltzmann method (D2Q9, BGK), as its lid speeds up.

    The args are the lid's speed and the rate of relaxation.
    """
    directions = np.array(list(itertools.product([0, 1, -1], repeat=2)))
    weights = np.array([4 / 9, 1 / 9, 1 / 36])[abs(directions).sum(1), None, None]
    opposite = np.array([directions.tolist().index((-c).tolist()) for c in directions])
    origin = np.indices((side, side))[None] - directions[..., None, None]
    from_wall, from_lid = ((origin < 0) | (origin >= side)).any(1), origin[:, 1] >= side
    push = 6 * weights * directions[:, :1, None] * from_lid

    def step(t, populations, args):
        density = populations.sum(0, keepdims=True)
        velocity = jnp.tensordot(1.0 * directions.T, populations, 1) / density
        along = 3 * jnp.tensordot(1.0 * directions, velocity, 1)
        at_rest = 1 - 1.5 * (velocity**2).sum(0, keepdims=True)
        relaxed = populations + args[1] * (
            weights * density * (at_rest + along + along**2 / 2) - populations
        )
        moved = jnp.stack(
            [jnp.roll(x, c, (0, 1)) for x, c in zip(relaxed, directions, strict=True)]
        )
        lid = args[0] * (1 - jnp.exp(-((t / (5 * side)) ** 2)))
        return jnp.where(from_wall, relaxed[opposite] + lid * push, moved)

    rest = jnp.asarray(np.broadcast_to(weights, (9, side, side)))
    known = np.array(list(itertools.product([0.06, 0.08, 0.1], [1.3, 1.42, 1.55])))
    unseen, between = np.array([[0.07, 1.49], [0.093, 1.36]]), side // 2
    return Flow(step, lambda _: rest, between * np.arange(101.0), between, known, unseen, step=1.0)
