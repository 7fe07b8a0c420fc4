"""What every query of a ROM shares: its args, and the outputs that it decodes."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import equinox
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jaxdeim.core import checks
from jaxdeim.core.batches import cut_back, filled_up
from jaxdeim.core.compiling import quick_jit
from jaxdeim.core.status import Status, concrete, first_failure
from jaxdeim.core.types import Array, Indices
from jaxdeim.linalg.products import ulp
from jaxdeim.linalg.sketch import random_rows
from jaxdeim.rom.atlas.equations import Atlas, Equations
from jaxdeim.rom.atlas.patches import AffineMaps
from jaxdeim.rom.states import StateLayout

_SMALL = 1 << 18  # Results of up to this many entries are padded, so that they share a program.
_FEWEST_INDICES = 4
_LINEARITY_TESTS = 4


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Args:
    """The user's args. Whole numbers, names and functions may steer f, so they are static."""

    arrays: list[Array | None]
    constants: tuple[object, ...] = field(metadata={"static": True})
    structure: PyTreeDef = field(metadata={"static": True})

    @staticmethod
    def of(args: PyTree) -> "Args":
        leaves, structure = jax.tree.flatten(args)
        pairs = [
            (x, None) if isinstance(x, float | complex) or equinox.is_array(x) else (None, x)
            for x in leaves
        ]
        return Args([x for x, _ in pairs], tuple(x for _, x in pairs), structure)

    def whole(self) -> PyTree:
        return jax.tree.unflatten(
            self.structure, equinox.combine(self.arrays, list(self.constants))
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Output:
    """A linear function of the state, which a ROM's `output` has prepared. Pass it as `at`."""

    _maps: AffineMaps
    _layout: StateLayout = field(metadata={"static": True})
    _owner: Equations = field(metadata={"static": True})


def prepare_output(atlas: Atlas, g: Callable[[PyTree], PyTree]) -> Output:
    """g at the centre of each patch, and its slopes along the basis."""
    if not callable(g):
        raise ValueError("g must be a function of the state. For a matrix C, pass lambda u: C @ u.")
    layout = atlas.equations.layout
    result = StateLayout.of(jax.eval_shape(g, layout.example))
    if not result.size or not all(dtype.kind in "fc" for dtype in result.dtypes):
        raise ValueError("g must return floats: an array, or a pytree of arrays.")
    maps, values, misses = jax.jit(functools.partial(_prepared, g, layout, result))(
        atlas.patches.maps
    )
    known = concrete(misses)
    if known is not None and not (known <= np.sqrt(ulp(known)) * np.asarray(values)).all():
        raise ValueError(
            "g is not linear in the state, or not finite. Prepare its linear parts, and combine "
            "them after the solve, or decode whole states."
        )
    return Output(maps, result, atlas.equations)


def _prepared(
    g: Callable[[PyTree], PyTree], layout: StateLayout, result: StateLayout, maps: AffineMaps
) -> tuple[AffineMaps, jax.Array, jax.Array]:
    """Also the size of each value of g at some random states, and how far linearity misses it."""

    def on_vector(vector: jax.Array) -> jax.Array:
        with jax.default_matmul_precision("highest"):
            values = g(layout.unflatten(maps.scale * vector))
        return result.flatten(jax.tree.leaves(values)).astype(layout.real)

    (K, r, n), origin = maps.bases.shape, maps.centres[0]
    at_origin, slope = jax.linearize(on_vector, origin)
    bases = jax.lax.map(slope, maps.bases.reshape(K * r, n)).reshape(K, r, -1)
    steps = (1 + abs(origin).max()) * random_rows(0, _LINEARITY_TESTS, n, layout.real)
    found, slopes = jax.lax.map(lambda x: (on_vector(origin + x), slope(x)), steps)
    sizes, misses = abs(found).max(0) + abs(at_origin), abs(found - slopes - at_origin[None]).max(0)
    centres = jax.lax.map(on_vector, maps.centres)
    return AffineMaps(jnp.ones(result.n, layout.real), centres, bases), sizes, misses


def checked_outputs(atlas: Atlas, at: Indices | Output | None, name: str = "at") -> PyTree:
    """Unlike sensors that are chosen, these indices may repeat."""
    if isinstance(at, Output) and at._owner is not atlas.equations:
        raise ValueError(f"{name} was prepared for another ROM. Call this one's `output`.")
    if at is None or isinstance(at, Output):
        return at
    if callable(at):
        raise ValueError(f"{name} is a function. Prepare it once, and pass rom.output(g).")
    known, size = concrete(at), atlas.equations.layout.size
    if known is None or known.ndim != 1:
        return checks.as_indices(at, name, size)
    checks.as_indices(np.unique(known), name, size)
    return known.astype(np.int32)


def decode_outputs(
    atlas: Atlas, k: jax.Array, z: jax.Array, statuses: jax.Array, at: PyTree, count: int | None
) -> tuple[PyTree, jax.Array]:
    """The values of the first `count` rows, or of one state with no row axis; and the statuses."""
    layout, maps, rows = (
        atlas.equations.layout,
        atlas.patches.maps,
        () if count is None else (count,),
    )
    if isinstance(at, Output):
        layout, maps, at = at._layout, at._maps, None
    if isinstance(at, jax.core.Tracer):
        outside = ((at < 0) | (at >= layout.size)).any()
        statuses = jnp.where(outside, first_failure((outside, Status.BAD_INDEX)), statuses)
        z = jnp.where(outside, jnp.nan, z)
    if k.size * (layout.n if at is None else len(at)) > _SMALL:
        values = decoded(layout, maps, *cut_back((k, z), *rows), at)  # Spare rows would cost more.
    elif at is None:
        values = cut_back(decoded(layout, maps, k, z, None), *rows)
    else:
        values = cut_back(
            decoded(layout, maps, k, z, filled_up(at, _FEWEST_INDICES)), *rows, len(at)
        )
    return values, statuses


@quick_jit(0)
def decoded(
    layout: StateLayout, maps: AffineMaps, k: jax.Array, z: jax.Array, at: jax.Array | None
) -> PyTree:
    """(...) and (..., r) -> states with those leading axes, or their coordinates `at`."""
    maps = maps if at is None else maps.columns(layout.entries(at))
    vectors = maps(k.ravel(), z.reshape(k.size, z.shape[-1]))
    vectors = vectors.reshape(*k.shape, vectors.shape[-1])
    return layout.unflatten(vectors) if at is None else layout.values(vectors)
