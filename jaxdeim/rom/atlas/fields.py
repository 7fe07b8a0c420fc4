"""The fields of a state: how much each varies, and units in which none is lost or overflows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdeim.core.status import Status, warn
from jaxdeim.core.types import VectorField
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import matmul, safe_divide, ulp
from jaxdeim.rom.atlas.runs import Runs
from jaxdeim.rom.slicing.programs import Program
from jaxdeim.rom.states import MOST_FIELDS, StateLayout, on_vectors

ROUND_OFF = 8  # A solver's snapshots are taken to be wrong by this many units in the last place.
_SMALLEST_SPREAD = 0.1  # A field that varies less than this share of the strongest is scaled up.
_BARELY_RESOLVED = 0.01  # Round-off above this share of a field's variation draws a warning.
_SAFE_EXPONENTS = (
    32  # Vectors are scaled by a power of 2 to this, so that their squares are finite.
)


class Variation(NamedTuple):
    """How much each of G fields varies in some runs."""

    spreads: np.ndarray  # (G,) the RMS distance from the mean, and infinite for a constant field
    weights: np.ndarray  # (n,) divisors that bring each field up to a tenth of the largest
    unit: float  # a divisor that brings them all near 1


def variation_of(runs: Runs, neighbours: np.ndarray, weights: np.ndarray) -> Variation:
    """`runs` are in the user's units, and `neighbours` has a row near each row.

    Without the new weights, the bases would follow a pressure in pascals and neglect the density
    that drives it. They come on top of the (n,) divisors `weights`.
    """
    moments = np.zeros((3, runs.layout.n))
    for span, block in runs.blocks("measuring the fields"):
        largest, relative = _moments(block, neighbours)
        moments[:, span] = np.nan_to_num(np.asarray(largest, float) ** 2 * relative, posinf=0)
    fields = runs.layout.field_of_entry()
    sizes, spreads, jumps = (np.sqrt(np.bincount(fields, x)) for x in moments)
    weighted = np.sqrt(np.bincount(fields, moments[1] / weights.astype(float) ** 2))
    shares = weighted / (_SMALLEST_SPREAD * weighted.max() or 1)
    # A field that is only round-off differs from one snapshot to the next by more than it varies.
    round_off = ROUND_OFF * ulp(runs.scale) * sizes
    varies = (shares >= 1) | ((jumps < spreads) & (spreads > round_off))
    if (varies & (round_off > _BARELY_RESOLVED * spreads)).any():
        warn(Status.UNRESOLVED.message)
    exponent = _SAFE_EXPONENTS * np.round(np.log2(weighted.max() or 1) / _SAFE_EXPONENTS)
    divisors = np.where(varies, np.minimum(shares, 1), 1)
    return Variation(np.where(varies, spreads, np.inf), divisors[fields], 2.0**exponent)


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
