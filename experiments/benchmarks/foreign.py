"""The benchmark of `patches`, on solvers that others wrote. They are used as PyPI has them.

`make benchmark-foreign` installs them in an environment of their own.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from scipy.sparse.linalg import splu

from experiments import elements
from experiments.benchmarks.patches import run_all, with_own_arrays
from experiments.flows import Flow


def on_a_grid(*axes):
    return np.array(list(itertools.product(*axes)))


def jax_cfd_vortices(side=160):
    """Two vortices in a periodic box, by jax-cfd's projection step with its default limiter.

    The args are the viscosity and the strength of one vortex.
    """
    from jax_cfd import base as cfd

    grid, dt = cfd.grids.Grid((side, side), domain=((0, 2 * np.pi),) * 2), 2 / side
    periodic = cfd.boundaries.periodic_boundary_conditions(2)

    def step(t, velocity, args):
        faces = zip(velocity, grid.cell_faces, strict=True)
        fields = tuple(
            cfd.grids.GridVariable(cfd.grids.GridArray(*x, grid), periodic) for x in faces
        )
        solver = cfd.equations.semi_implicit_navier_stokes(1.0, args[0], dt, grid)
        return jnp.stack([field.data for field in solver(fields)])

    x, y = grid.mesh((1, 1))
    left, right = (
        jnp.exp(-2 * ((x - np.pi - shift) ** 2 + (y - np.pi) ** 2)) for shift in (-0.8, 0.8)
    )

    def start(args):
        stream = side / (4 * np.pi) * (left + args[1] * right)
        return jnp.stack([stream - jnp.roll(stream, 1, 1), jnp.roll(stream, 1, 0) - stream])

    known, unseen = (
        on_a_grid([0.004, 0.006, 0.008], [0.8, 0.9, 1]),
        np.array([[0.005, 0.85], [0.0072, 0.96]]),
    )
    return Flow(step, start, 4 * dt * np.arange(101), 4, known, unseen, step=dt)


def exponax_vorticity(side=256):
    """The same by exponax's spectral stepper of order 2, whose coefficients follow the args."""
    import exponax

    def step(t, vorticity, args):
        stepper = exponax.stepper.NavierStokesVorticity(
            2, 2 * np.pi, side, 0.025, diffusivity=args[0]
        )
        return stepper(vorticity)

    x, y = exponax.make_grid(2, 2 * np.pi, side) - np.pi
    left, right = (jnp.exp(-np.pi * ((x - shift) ** 2 + y**2))[None] for shift in (-0.8, 0.8))
    known, unseen = (
        on_a_grid([0.002, 0.003, 0.004], [0.8, 0.9, 1]),
        np.array([[0.0025, 0.85], [0.0036, 0.96]]),
    )
    return Flow(
        step,
        lambda args: left + args[1] * right,
        0.1 * np.arange(151),
        4,
        known,
        unseen,
        step=0.025,
    )


def xlb_cavity(side=96, settling=1000):
    """XLB's lid-driven cavity. The arg is the rate of relaxation.

    The lid starts with a jerk, which makes sound. The runs begin `settling` steps later.
    """
    import xlb
    from xlb.operator.boundary_condition import EquilibriumBC, HalfwayBounceBackBC
    from xlb.operator.stepper import IncompressibleNavierStokesStepper

    backend, precision = xlb.ComputeBackend.JAX, xlb.PrecisionPolicy.FP32FP32
    xlb.init(xlb.velocity_set.D2Q9(precision, backend), backend, precision)
    grid = xlb.grid.grid_factory((side, side), backend)
    edges = grid.bounding_box_indices()
    walls = np.unique(np.hstack([edges[name] for name in ("bottom", "left", "right")]), axis=1)
    lid = EquilibriumBC(
        1.0, (0.08, 0.0), indices=grid.bounding_box_indices(remove_edges=True)["top"]
    )
    stepper = IncompressibleNavierStokesStepper(
        grid, [HalfwayBounceBackBC(indices=walls.tolist()), lid]
    )
    rest, _, *masks = map(np.asarray, stepper.prepare_fields())

    def step(t, populations, args):
        return stepper(populations, populations, *masks, args[0], 0)[1]

    start = jax.lax.fori_loop(0, settling, lambda t, u: step(t, u, [1.45]), jnp.asarray(rest))
    known, unseen = np.linspace(1.3, 1.6, 5)[:, None], np.array([[1.41], [1.56]])
    return Flow(step, lambda _: start, 20.0 * np.arange(201), 20, known, unseen, step=1.0)


def skfem_plate(side=241):
    """scikit-fem's matrices for a square: a stiffness for each quarter, the mass and a load."""
    import skfem
    from skfem.models import laplace, mass, unit_load

    mesh, element = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, side)] * 2), skfem.ElementTriP1()
    basis, quarter = skfem.Basis(mesh, element), [1, 2] @ (mesh.p[:, mesh.t].mean(1) > 0.5)
    free = basis.complement_dofs(basis.get_dofs())
    parts = [skfem.Basis(mesh, element, elements=np.flatnonzero(quarter == i)) for i in range(4)]
    *stiffnesses, masses = (
        x[free][:, free] for x in (*map(laplace.assemble, parts), mass.assemble(basis))
    )
    return stiffnesses, masses, unit_load.assemble(basis)[free], mesh.p[:, free]


def skfem_radiating():
    """A heated plate that radiates. The args are three conductivities and the emissivity."""
    stiffnesses, masses, load, _ = skfem_plate()
    *parts, consistent = (functools.partial(product, x.tocoo()) for x in (*stiffnesses, masses))

    def residual(u, args):
        conducted = sum(c * part(u) for c, part in zip([1, *args[:3]], parts, strict=True))
        return conducted + args[3] * consistent(u**4) - 20 * load

    args = np.random.default_rng(0).uniform([0.3, 0.3, 0.3, 1], [3, 3, 3, 20], (36, 4))
    solver = elements.newton(residual, masses.tocsr(), load.shape)
    return elements.SteadyProblem(residual, solver, args[:32], args[32:])


def product(matrix, u):
    """In the precision of u."""
    indices = np.stack(matrix.coords, 1)
    return BCOO((matrix.data.astype(u.dtype), indices), shape=matrix.shape) @ u


def skfem_reacting():
    """Fisher's equation with a consistent mass. The args are a diffusivity and the growth rate.

    The full model factors one matrix, and takes Crank-Nicolson steps with an extrapolated reaction.
    """
    stiffnesses, masses, _, (x, y) = skfem_plate()
    stiffness, start = sum(stiffnesses), 0.5 * np.exp(-100 * ((x - 0.4) ** 2 + (y - 0.45) ** 2))
    sparse_stiffness, sparse_masses = map(BCOO.from_scipy_sparse, (stiffness, masses))
    times, dt = np.linspace(0, 1, 51), 0.005

    def f(t, u, args):
        return args[1] * (sparse_masses @ (u * (1 - u))) - args[0] * (sparse_stiffness @ u)

    def solver(args):
        factors = splu((masses + dt / 2 * args[0] * stiffness).tocsc(), "MMD_AT_PLUS_A", 0.01)
        states = [start, start]
        for _ in range(round(times[-1] / dt)):
            u, middle = states[-1], 1.5 * states[-1] - 0.5 * states[-2]
            rate = args[1] * (masses @ (middle * (1 - middle))) - args[0] * (stiffness @ u)
            states.append(u + dt * factors.solve(rate))
        return np.array(states[1 :: round(times[1] / dt)], "f4")

    known, unseen = (
        on_a_grid([0.002, 0.004, 0.006], [3, 4.5, 6]),
        np.array([[0.003, 5.3], [0.0052, 3.6]]),
    )
    first = jnp.asarray(start)
    return Flow(f, lambda _: first, times, 4, known, unseen, mass=sparse_masses, solver=solver)


PROBLEMS = {
    "jax-cfd": jax_cfd_vortices,
    "exponax": exponax_vorticity,
    "XLB": xlb_cavity,
    "XLB-from-rest": functools.partial(xlb_cavity, settling=0),
    "scikit-fem-steady": functools.partial(with_own_arrays, skfem_radiating),
    "scikit-fem-mass": skfem_reacting,
}

if __name__ == "__main__":
    run_all(PROBLEMS, __doc__)
