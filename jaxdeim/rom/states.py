"""The user's states, which may be pytrees or complex, as flat real vectors."""

import itertools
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

MOST_FIELDS = 8  # A first or last axis up to this long holds fields. A longer one is space.
_LATTICES = 9, 15, 19, 27  # the numbers of directions that lattice Boltzmann methods have


@dataclass(frozen=True)
class StateLayout:
    """A vector holds the flattened leaves end to end, and then any imaginary parts likewise."""

    structure: PyTreeDef  # of the pytree
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    seams: tuple[int, ...] = ()  # where new fields begin, if the state is one long vector

    @staticmethod
    def of(example: PyTree) -> "StateLayout":
        """For a pytree of arrays, or of their shapes and types."""
        leaves, structure = jax.tree.flatten(example)
        return StateLayout(
            structure, tuple(x.shape for x in leaves), tuple(x.dtype for x in leaves)
        )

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

    @property
    def side(self) -> int:
        """The longest axis of the grid."""
        return max(max(shape, default=1) for shape in self.shapes)

    def field_of_entry(self, *, by_direction: bool = False) -> np.ndarray:
        """(n,) labels from 0. The populations of a lattice are one field, unless `by_direction`."""
        labels, count = [], 0
        for shape in self.shapes:
            within, names = self._fields(
                shape, _LATTICES if by_direction and len(shape) > 2 else ()
            )
            labels.append(count + np.broadcast_to(within, shape).ravel())
            count += len(names)
        return np.resize(np.concatenate(labels), self.n)

    def field_names(self) -> tuple[str, ...]:
        """How each field is taken from a state u."""
        return tuple(
            f"u{jax.tree_util.keystr(path)}{name}"
            for path, leaf in jax.tree.leaves_with_path(self.example)
            for name in self._fields(leaf.shape)[1]
        )

    def _fields(
        self, shape: tuple[int, ...], lattices: tuple[int, ...] = ()
    ) -> tuple[np.ndarray, list[str]]:
        """A leaf is one field, or several if it has seams, or a short first or last axis."""
        if self.seams:
            spans = itertools.pairwise([0, *self.seams, *shape])
            within = np.searchsorted(self.seams, np.arange(*shape), "right")
            return within, [f"[{start}:{stop}]" for start, stop in spans]
        for axis, name in (0, "[{}]"), (-1, "[..., {}]"):
            if len(shape) > 1 and shape[axis] in (*range(2, MOST_FIELDS + 1), *lattices):
                return np.indices(shape, sparse=True)[axis], list(
                    map(name.format, range(shape[axis]))
                )
        return np.zeros((), int), [""]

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

    def entries(self, coordinates: jax.Array) -> jax.Array:
        """Where some coordinates lie in a vector."""
        parts = [coordinates, coordinates + self.size] if self.is_complex else [coordinates]
        return jnp.concatenate(parts)

    def values(self, entries: jax.Array) -> jax.Array:
        """The values of some coordinates, from their `entries` along the last axis."""
        return jax.lax.complex(*jnp.split(entries, 2, axis=-1)) if self.is_complex else entries


def on_vectors(
    f: VectorField,
    layout: StateLayout,
    scale: np.ndarray,
    discrete: bool = False,
    row_scale: np.ndarray | None = None,
) -> Rate:
    """f for vectors in units of `scale`. Of a step, it gives the change that the step makes.

    The result is in those units too, unless the equations have their own in `row_scale`.
    """
    row_scale = scale if row_scale is None else row_scale
    unscaled = bool((scale == 1).all() and (row_scale == 1).all())

    def rate(t: jax.Array, vector: jax.Array, args: PyTree) -> jax.Array:
        # A GPU would round the factors of f's products to TF32, but not those of its restriction.
        with jax.default_matmul_precision("highest"):
            result = f(t, layout.unflatten(vector if unscaled else vector * scale), args)
        flat = layout.flatten(layout.checked_leaves(result, "The result of f"))
        flat = flat if unscaled else flat / row_scale
        return flat - vector if discrete else flat

    return rate
