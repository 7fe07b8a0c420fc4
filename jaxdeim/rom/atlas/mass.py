"""The mass matrix of `M du/dt = f`, and the units in which it is close to the identity."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, JAXSparse
from jaxtyping import PyTree

from jaxdeim.linalg.products import ulp
from jaxdeim.linalg.sketch import random_rows
from jaxdeim.rom.states import StateLayout, on_vectors

Mass = Callable[[jax.Array], jax.Array]  # a vector -> M times it
_PROBES = 32


def as_function(mass: PyTree, layout: StateLayout) -> Callable[[PyTree], PyTree]:
    """The user's matrix or function, as a function of the state."""
    if callable(mass):
        return mass
    if scipy.sparse.issparse(mass):
        mass = BCOO.from_scipy_sparse(mass)
    matrix = mass if isinstance(mass, JAXSparse) else jnp.asarray(mass)
    if matrix.shape != (layout.size, layout.size) or matrix.dtype.kind == "c":
        raise ValueError(
            f"mass must be a real matrix of the shape {(layout.size, layout.size)}, or a linear "
            f"function of the state, but has the shape {matrix.shape}. For a diagonal, pass a "
            "function that multiplies by it."
        )

    def multiply(u: PyTree) -> PyTree:
        parts = layout.flatten(jax.tree.leaves(u)).reshape(-1, layout.size)
        return layout.unflatten((matrix @ parts.T).T.ravel())

    return multiply


def on_scaled_vectors(
    mass: Callable[[PyTree], PyTree], layout: StateLayout, scale: np.ndarray, row_scale: np.ndarray
) -> Mass:
    multiply = on_vectors(lambda t, u, args: mass(u), layout, scale, row_scale=row_scale)
    return lambda vector: multiply(jnp.zeros(()), vector, None)


def mass_units(mass: Mass, layout: StateLayout) -> tuple[np.ndarray, bool]:
    """(n,) one over the root of each row's norm, and whether M couples the fields.

    In those units, plain distances between states are close to those in the norm of M.
    """
    signs, images = random_images(mass, layout)
    fields = layout.field_of_entry()
    factors = (1.0 + fields).astype(layout.real)
    doubled, weighted = (
        np.asarray(mass(jnp.asarray(x)), float) for x in (2 * signs[0], factors * signs[0])
    )
    allowed = np.sqrt(ulp(signs)) * np.linalg.norm(images[0])
    if not (np.linalg.norm(doubled - 2 * images[0]) < allowed):
        raise ValueError("mass must be linear in the state, finite and not zero. Check its values.")
    norms = np.sqrt(np.mean(images**2, 0))
    # The row of a fixed boundary value may be empty.
    norms[norms == 0] = np.median(norms[norms > 0])
    return norms**-0.5, bool(np.linalg.norm(weighted - factors * images[0]) > allowed)


def random_images(linear: Mass, layout: StateLayout) -> tuple[np.ndarray, np.ndarray]:
    """(probes, n) random signs and their images, whose RMS values are the rows' norms."""

    @functools.partial(jax.jit, static_argnums=0)
    def probed(n: int) -> tuple[jax.Array, jax.Array]:
        signs = jnp.where(random_rows(0, _PROBES, n, layout.real) > 0, 1, -1).astype(layout.real)
        return signs, jax.lax.map(linear, signs)

    signs, images = probed(layout.n)
    return np.asarray(signs), np.asarray(images, float)
