"""The fields of a state: how much each varies, and units in which none is lost or overflows."""

from typing import NamedTuple

import equinox
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdeim.core.status import Status, warn
from jaxdeim.core.types import Array, VectorField
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import matmul, safe_divide, ulp
from jaxdeim.linalg.sketch import random_rows
from jaxdeim.rom.atlas.runs import Runs
from jaxdeim.rom.slicing.programs import Program
from jaxdeim.rom.states import MOST_FIELDS, Rate, StateLayout, on_vectors

ROUND_OFF = 8  # A solver's snapshots are taken to be wrong by this many units in the last place.
_SMALLEST_SPREAD = 0.1  # A field that varies less than this share of the strongest is scaled up.
_NUDGE = 0.01  # This share of its variation shows how a field drives the others.
_WEAKEST_COUPLING = 0.01  # A weaker one than this share of the strongest does not set the units.
_BARELY_RESOLVED = 0.01  # Round-off above this share of a field's variation draws a warning.
_SAFE_EXPONENTS = (
    32  # Vectors are scaled by a power of 2 to this, so that their squares are finite.
)


class Variation(NamedTuple):
    """How much each entry and each of G fields varies in some runs."""

    variances: np.ndarray  # (n,)
    spreads: np.ndarray  # (G,) the RMS distance from the mean, and infinite for a constant field


def variation_of(runs: Runs, neighbours: np.ndarray) -> Variation:
    """`runs` are in the user's units, and `neighbours` has a row near each row."""
    moments = np.zeros((3, runs.layout.n))
    for span, block in runs.blocks("measuring the fields"):
        largest, relative = map(np.asarray, _moments(block, neighbours))
        moments[:, span] = np.nan_to_num(largest.astype(float) ** 2 * relative, posinf=0)
    sizes, spreads, jumps = (np.sqrt(np.bincount(runs.layout.field_of_entry(), x)) for x in moments)
    # A field that is only round-off differs from one snapshot to the next by more than it varies.
    round_off = ROUND_OFF * ulp(runs.scale) * sizes
    is_strong = spreads >= _SMALLEST_SPREAD * spreads.max()
    varies = (spreads > 0) & (is_strong | ((jumps < spreads) & (spreads > round_off)))
    if (varies & (round_off > _BARELY_RESOLVED * spreads)).any():
        warn(Status.UNRESOLVED.message)
    return Variation(moments[1], np.where(varies, spreads, np.inf))


def field_weights(
    variation: Variation, fields: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, float]:
    """Divisors, on top of the (n,) `units`: (n,) for each field, and one for the whole state.

    The first bring each field up to a tenth of the largest. Otherwise the bases would follow a
    pressure in pascals and neglect the density that drives it. The second prevents overflow.
    """
    spreads = np.sqrt(np.bincount(fields, variation.variances / units**2))
    varies = np.isfinite(variation.spreads)
    largest = spreads[varies].max(initial=0) or 1
    divisors = np.where(varies, np.minimum(spreads / (_SMALLEST_SPREAD * largest), 1), 1)
    return divisors[fields], 2 ** (_SAFE_EXPONENTS * np.round(np.log2(largest) / _SAFE_EXPONENTS))


def balancing_units(f: VectorField, runs: Runs, variation: Variation) -> np.ndarray:
    """(n,) units in which any two fields drive each other equally, as near as may be.

    Galerkin's method is stable in the norm that the equations conserve. For waves and lattice
    Boltzmann methods that norm weights the fields so, whatever units the user chose. Fields that
    do not drive each other are given equal spreads.
    """
    layout, fields = runs.layout, runs.layout.field_of_entry(by_direction=True)
    is_constant = np.isinf(variation.spreads)[layout.field_of_entry()]
    spreads = np.sqrt(np.bincount(fields, variation.variances * ~is_constant))
    varies = spreads > 0
    if varies.sum() < 2:
        return np.ones(layout.n)
    usual = np.where(varies, spreads, spreads.max()) / np.sqrt(np.bincount(fields))
    rate, middle = on_vectors(f, layout, usual[fields].astype(layout.real)), len(runs.times[0]) // 2
    state = layout.flatten(runs.state(0, middle)) / usual[fields].astype(layout.real)
    t = np.array(runs.times[0][middle], layout.real)
    drives = np.asarray(_drives(rate, t, state, runs.args_of(0), fields, len(usual)), np.float64)
    drives = np.nan_to_num(drives, posinf=0) * np.outer(varies, varies)

    # Least squares for the logarithms, in which each pair counts by the strength of its coupling.
    a, b = np.nonzero(np.triu(drives * drives.T, 1))
    strengths = np.sqrt(drives[a, b] * drives[b, a])
    strengths /= strengths.max(initial=0) or 1
    identity = np.eye(len(usual))
    matrix = np.vstack(
        [strengths[:, None] * (identity[a] - identity[b]), _WEAKEST_COUPLING * identity]
    )
    wanted = np.r_[strengths * np.log(drives[a, b] / drives[b, a]) / 2, 0 * usual]
    units = usual * np.exp(np.linalg.lstsq(matrix, wanted)[0])
    # Rounding leaves the components of one vector in one unit.
    return np.exp2(np.round(np.log2(units / units[spreads.argmax()])))[fields]


@equinox.filter_jit
def _drives(
    rate: Rate, t: Array, state: jax.Array, args: PyTree, fields: Array, G: int
) -> jax.Array:
    """(G, G) how much the rate of field a changes if field b gets some noise."""
    noise = _NUDGE * random_rows(0, len(state), 1, state.dtype)[:, 0]
    rates = jax.lax.map(
        lambda b: rate(jnp.asarray(t), state + jnp.where(fields == b, noise, 0), args),
        jnp.arange(G + 1),
    )
    return jax.ops.segment_sum(abs(rates[:G] - rates[G:]).T, fields, G)


@jax.jit
def _moments(block: jax.Array, neighbours: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each column's largest value; and in that unit its mean square, variance and squared jump."""
    largest, shares = abs(block).max(0), jnp.full(len(block), 1 / len(block), block.dtype)
    offsets = block - block[:1]
    parts = block, offsets - matmul(shares, offsets)[None], block - take(block, neighbours)
    return largest, jnp.stack([matmul(shares, safe_divide(x, largest[None]) ** 2) for x in parts])


def seams_of(f: VectorField, layout: StateLayout, args: PyTree) -> tuple[int, ...]:
    """Where the fields of one long vector begin, if f builds its result by joining them."""
    if list(map(len, layout.shapes)) != [1] or layout.is_complex:
        return ()
    rate = on_vectors(f, layout, np.ones(1))
    examples = [jax.ShapeDtypeStruct(shape, layout.real) for shape in ((), (layout.n,))]
    program = Program(lambda t, state: rate(t, state, args), examples, may_not_run=True)
    makers = {value: op for op in program.operations for value in op.outputs}
    op = makers.get(program.outputs[0])
    while op is not None and op.name in ("reshape", "convert_element_type"):
        op = makers.get(op.inputs[0])
    if op is None or op.name not in ("concatenate", "stack"):
        return ()
    sizes, axis = [x.size for x in op.operands], op.params.get("dimension", op.params.get("axis"))
    # Small pieces are boundary values, and not fields.
    are_fields = axis == 0 and 2 * MOST_FIELDS * min(sizes) >= layout.size
    return tuple(np.cumsum(sizes[:-1]).tolist()) if are_fields else ()
