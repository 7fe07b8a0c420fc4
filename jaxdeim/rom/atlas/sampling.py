"""The solver in full, at states on the patches. These samples choose the points and the weights."""

from collections.abc import Iterator
from typing import NamedTuple

import equinox
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdeim.core.types import Array
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import matmul, safe_divide
from jaxdeim.linalg.sketch import random_rows
from jaxdeim.linalg.subspace import whitening_of
from jaxdeim.rom.atlas.bases import LocalBases
from jaxdeim.rom.atlas.equations import PROBES
from jaxdeim.rom.atlas.runs import select_args
from jaxdeim.rom.slicing.cuts import CutSolver

BATCH = 16  # Every call takes so many samples, so the solver is compiled once for a whole build.


class Samples(NamedTuple):
    """States on one patch, with their times and args. Their number is a multiple of `BATCH`."""

    t: np.ndarray
    z: np.ndarray
    args: PyTree


class Values(NamedTuple):
    """What some samples gave, with a row for each."""

    columns: list[np.ndarray]  # of each sampled cut's x, and then of f
    targets: np.ndarray  # (samples, r + PROBES) what the weights should give
    is_finite: np.ndarray


def leverages(solver: CutSolver, local: LocalBases, k: int, samples: Samples) -> list[np.ndarray]:
    """For each x and for f, the squared norm of each column in an orthonormal basis of samples."""
    batches = [arrays for arrays, _ in _in_full(solver, local, k, samples, False)]
    return [np.asarray(_leverage(parts)) for parts in zip(*batches, strict=True)]


def values_at(
    solver: CutSolver, local: LocalBases, k: int, samples: Samples, columns: list[np.ndarray]
) -> Values:
    """Some columns of each x and of f, and the projection of f."""
    weights, found = galerkin_weights(local.bases, local.duals, np.array(k)), []
    for arrays, is_finite in _in_full(solver, local, k, samples, False):
        found.append(Values(_columns(arrays, columns), _product(arrays[-1], weights), is_finite))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *found)


def results_at(
    solver: CutSolver, local: LocalBases, k: int, samples: Samples, columns: list[np.ndarray]
) -> list[np.ndarray]:
    """Some columns of each cut's y."""
    found = [_columns(arrays, columns) for arrays, _ in _in_full(solver, local, k, samples, True)]
    return [np.concatenate(parts) for parts in zip(*found, strict=True)]


@jax.jit
def galerkin_weights(bases: jax.Array, duals: jax.Array, k: Array) -> jax.Array:
    """(n, r + PROBES) which take all of f to dz/dt, and to random combinations of what is left."""
    probes = random_rows(0, bases.shape[2], PROBES, bases.dtype) / PROBES**0.5
    return jnp.hstack([bases[k].T, probes - matmul(bases[k].T, matmul(duals[k], probes))])


def over_samples(function: PyTree, t: Array, states: Array, args: PyTree) -> PyTree:
    """`function(t, state, args)` for each sample in turn, as a solver may not take `vmap`."""
    arrays, constants = equinox.partition(args, equinox.is_array)
    return jax.lax.map(
        lambda x: function(x[0], x[1], equinox.combine(x[2], constants)), (t, states, arrays)
    )


def _in_full(
    solver: CutSolver, local: LocalBases, k: int, samples: Samples, results: bool
) -> Iterator[tuple[list[jax.Array], np.ndarray]]:
    for rows in np.arange(len(samples.t)).reshape(-1, BATCH):
        t, z, args = select_args(samples, rows)
        states = _states(local.centres, local.bases, np.array(k), z)
        arrays, is_finite = _evaluate(solver, t, states, args, results)
        yield arrays, np.asarray(is_finite)  # Waiting here keeps the batches from piling up.


@jax.jit
def _states(centres: jax.Array, bases: jax.Array, k: Array, z: Array) -> jax.Array:
    return take(centres, k)[None] + matmul(z, take(bases, k))


@equinox.filter_jit
def _evaluate(
    solver: CutSolver, t: Array, states: Array, args: PyTree, results: bool
) -> tuple[list[jax.Array], jax.Array]:
    """Each x and f, or else each y. A sample at which f is not finite gives zeros."""

    def one_sample(t: jax.Array, state: jax.Array, args: PyTree) -> PyTree:
        xs, ys = solver(t, state, args)
        is_finite = jnp.isfinite(xs[-1]).all()
        return [
            jnp.where(is_finite & jnp.isfinite(x), x, 0) for x in (ys if results else xs)
        ], is_finite

    return over_samples(one_sample, t, states, args)


@jax.jit
def _columns(arrays: list[jax.Array], columns: list[Array]) -> list[jax.Array]:
    return [take(x, slice(None), these) for x, these in zip(arrays, columns, strict=True)]


_product = jax.jit(matmul)


@jax.jit
def _leverage(batches: tuple[jax.Array, ...]) -> jax.Array:
    values = jnp.concatenate(batches)
    values = safe_divide(values, abs(values).max())
    directions = matmul(whitening_of(matmul(values, values.T)).T, values)
    return matmul(jnp.ones(len(directions), values.dtype), directions**2)
