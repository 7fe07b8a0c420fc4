"""The user's states, which may be pytrees or complex, as flat real vectors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jaxdeim.core.types import Array, VectorField

Rate = Callable[[jax.Array, jax.Array, PyTree], jax.Array]  # f(t, vector, args)

_MOST_FIELDS = 8  # A first or last axis up to this long holds fields. A longer one is space.


@dataclass(frozen=True)
class StateLayout:
    """A vector holds the flattened leaves end to end, and then any imaginary parts likewise."""

    structure: PyTreeDef  # of the pytree
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @property
    def size(self) -> int:
        """The number of coordinates, to which sensors refer."""
        return sum(map(math.prod, self.shapes))

    @property
    def starts(self) -> np.ndarray:
        """The first coordinate of each leaf."""
        return np.cumsum([0, *map(math.prod, self.shapes)])[:-1]

    @property
    def is_complex(self) -> bool:
        return any(dtype.kind == "c" for dtype in self.dtypes)

    @property
    def n(self) -> int:
        """The length of a vector."""
        return 2 * self.size if self.is_complex else self.size

    @property
    def real(self) -> np.dtype:
        """The type of a vector."""
        return np.finfo(np.result_type(*self.dtypes)).dtype

    @property
    def example(self) -> PyTree:
        """The shapes and types of one state."""
        leaves = map(jax.ShapeDtypeStruct, self.shapes, self.dtypes)
        return jax.tree.unflatten(self.structure, leaves)

    def field_of_entry(self) -> np.ndarray:
        """(n,) labels. Each leaf is a field, or several if its first or last axis is short."""
        labels, count = [], 0
        for shape in self.shapes:
            short = [i for i in (0, -1) if len(shape) > 1 and 1 < shape[i] <= _MOST_FIELDS]
            within = np.indices(shape, sparse=True)[short[0]] if short else np.zeros((), int)
            labels.append(count + np.broadcast_to(within, shape).ravel())
            count += within.size
        return np.resize(np.concatenate(labels), self.n)

    def checked_leaves(self, u: PyTree, name: str) -> list[Array]:
        """The arrays of one state."""
        if jax.tree_util.treedef_is_leaf(self.structure) and isinstance(u, list | tuple):
            u = jnp.asarray(u)
        leaves, structure = jax.tree.flatten(u)
        shapes = tuple(map(np.shape, leaves))
        keys_differ = isinstance(u, dict) and structure != self.structure and len(u) == len(leaves)
        if shapes != self.shapes or keys_differ:
            wanted = jax.tree.unflatten(self.structure, self.shapes)
            raise ValueError(
                f"{name} must have the shape of one state. A state has the shape {wanted}, not "
                f"{jax.tree.unflatten(structure, shapes)}. For several states, use jax.vmap."
            )
        if not self.is_complex and any(map(jnp.iscomplexobj, leaves)):
            raise ValueError(f"{name} is complex, but the runs are real. Take its real part.")
        return leaves

    def flatten(self, leaves: Sequence[Array]) -> jax.Array:
        """The leaves of one state -> (n,)."""
        flat = jnp.concatenate([jnp.ravel(x).astype(np.result_type(*self.dtypes)) for x in leaves])
        return jnp.concatenate([flat.real, flat.imag]) if self.is_complex else flat

    def unflatten(self, vectors: jax.Array) -> PyTree:
        """(..., n) -> states with those leading axes."""
        parts = jnp.split(self.values(vectors), self.starts[1:], axis=-1)
        leaves = (
            (part if dtype.kind == "c" else part.real)
            .astype(dtype)
            .reshape(part.shape[:-1] + shape)
            for part, shape, dtype in zip(parts, self.shapes, self.dtypes, strict=True)
        )
        return jax.tree.unflatten(self.structure, leaves)

    def entries(self, coordinates: Array) -> jax.Array:
        """Where some coordinates lie in a vector."""
        parts = [coordinates, coordinates + self.size] if self.is_complex else [coordinates]
        return jnp.concatenate(parts)

    def values(self, entries: jax.Array) -> jax.Array:
        """The values of some coordinates, from their `entries` along the last axis."""
        return jax.lax.complex(*jnp.split(entries, 2, axis=-1)) if self.is_complex else entries


def on_vectors(f: VectorField, layout: StateLayout, scale: np.ndarray, discrete: bool) -> Rate:
    """f for vectors in units of `scale`. Of a step, it gives the change that the step makes."""
    unscaled = bool((scale == 1).all())

    def rate(t: jax.Array, vector: jax.Array, args: PyTree) -> jax.Array:
        # A GPU would round the factors of f's products to TF32, but not those of its restriction.
        with jax.default_matmul_precision("highest"):
            result = f(t, layout.unflatten(vector if unscaled else vector * scale), args)
        flat = layout.flatten(layout.checked_leaves(result, "The result of f"))
        flat = flat if unscaled else flat / scale
        return flat - vector if discrete else flat

    return rate
