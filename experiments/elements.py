"""Steady problems by linear finite elements on an unstructured mesh, and a solver for them."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from experiments.solvers import triangulation


class SteadyProblem(NamedTuple):
    residual: Callable
    run: Callable  # args -> the solution
    known: np.ndarray  # (S, p) args
    unseen: np.ndarray


def elements(side):
    """Nodes, cells, their areas, and the (cells, 2, 3) gradients of their shape functions."""
    nodes, cells = triangulation(side)
    edges = nodes[cells[:, 1:]] - nodes[cells[:, :1]]
    gradients = np.linalg.inv(edges) @ np.array([[-1, 1, 0], [-1, 0, 1]])
    return nodes, cells, abs(np.linalg.det(edges)) / 2, gradients


def exponential_sink(side=100):
    """The test of Grepl, Maday, Nguyen and Patera: -lap(u) + a (exp(b u) - 1) / b is a source."""
    nodes, cells, areas, gradients = elements(side)
    stiffness = areas[:, None, None] * gradients.mT @ gradients
    volumes, is_edge = np.bincount(cells.ravel(), np.repeat(areas, 3)) / 3, (nodes % 1 == 0).any(1)
    source = 100 * np.sin(2 * np.pi * nodes[:, 0]) * np.sin(2 * np.pi * nodes[:, 1])

    def residual(u, args):
        outflows = (stiffness * u[cells][:, None]).sum(2)
        sinks = volumes * (args[0] * jnp.expm1(args[1] * u) / args[1] - source)
        return jnp.where(is_edge, u, sinks.at[cells].add(outflows))

    known = np.array(list(itertools.product(np.linspace(0.01, 10, 7), repeat=2)))
    unseen = np.random.default_rng(1).uniform(0.01, 10, (6, 2))
    return SteadyProblem(
        residual, newton(residual, couplings(cells, 1), (len(nodes),)), known, unseen
    )


def rubber(side=60):
    """A neo-Hookean square with a fixed foot. The args move its top, and stiffen three quarters."""
    nodes, cells, areas, gradients = elements(side)
    quarters = (nodes[cells].mean(1) > 0.5) @ [1, 2]
    is_held, is_top = nodes[:, 1:] % 1 == 0, nodes[:, 1:] == 1

    def residual(u, args):
        deformation = jnp.eye(2)[None] + (gradients @ u[cells]).mT
        (a, b), (c, d) = deformation.transpose(1, 2, 0)
        volume, cofactor = (
            (a * d - b * c)[:, None, None],
            jnp.array([[d, -c], [-b, a]]).transpose(2, 0, 1),
        )
        modulus = jnp.append(1.0, args[2:])[quarters, None, None]
        stress = modulus * (deformation - cofactor / volume) + 4 * (volume - 1) * cofactor
        forces = jnp.zeros_like(u).at[cells].add(areas[:, None, None] * (stress @ gradients).mT)
        return jnp.where(is_held, u - is_top * args[None, :2], forces)

    args = np.random.default_rng(1).uniform([-0.3, 0, 0.5, 0.5, 0.5], [0.3, 0.4, 2, 2, 2], (66, 5))
    return SteadyProblem(
        residual, newton(residual, couplings(cells, 2), nodes.shape), args[:60], args[60:]
    )


def couplings(cells, components):
    """The pattern of the Jacobian."""
    owners = np.repeat(np.arange(len(cells)), 3)
    incidence = scipy.sparse.csr_array((np.ones(cells.size), (owners, cells.ravel())))
    return scipy.sparse.kron(incidence.T @ incidence, np.ones((components, components)), "csr")


def newton(residual, pattern, shape):
    """The full model: Newton's method with a line search and a sparse LU, in double precision.

    Columns that share no row get one colour, and each colour takes one derivative.
    """
    shared, colours = (pattern.T @ pattern).tolil().rows, np.full(pattern.shape[0], -1)
    for column, others in enumerate(shared):
        taken = set(colours[others].tolist())
        colours[column] = next(x for x in itertools.count() if x not in taken)
    rows, columns = pattern.nonzero()

    @jax.jit
    def flat(u, args):
        return residual(u.reshape(shape), args).ravel()

    @jax.jit
    def nonzeros(u, args):
        seeds = jax.nn.one_hot(colours, colours.max() + 1, dtype=u.dtype, axis=0)
        return jax.vmap(jax.linearize(lambda u: flat(u, args), u)[1])(seeds)[colours[columns], rows]

    def solve(args):
        u, size = np.zeros(len(colours)), np.inf
        with jax.enable_x64(True):
            while size > 1e-7:
                jacobian = scipy.sparse.csc_array((np.asarray(nonzeros(u, args)), (rows, columns)))
                value = np.asarray(flat(u, args))
                step = splu(jacobian, "MMD_AT_PLUS_A", 0.01).solve(value)
                for share in 0.5 ** np.arange(30):
                    size = np.linalg.norm(flat(u - share * step, args))
                    if size < np.linalg.norm(value):
                        break
                else:
                    raise RuntimeError(f"The full model finds no solution for {args}.")
                u = u - share * step
        return u.reshape(shape)

    return solve
