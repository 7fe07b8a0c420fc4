"""Time integration on patches: step in the present one, then move to that of the nearest snapshot.

Beside z, the loop integrates the drift: the part of f that the projection drops, summed with a
fading memory. It estimates how far the true solution is from the patches.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox
import equinox.internal
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jaxdeim.core.status import Status, first_failure
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import einsum, matmul
from jaxdeim.rom.atlas.patches import Equations, Tables
from jaxdeim.rom.atlas.steppers import STEPPERS

_LOOP_LENGTHS = 32, 32, 32  # Reverse mode needs loops of fixed length, so three are nested.
_MOST_STEPS = 1 << 20  # A solution without derivatives may take this many steps.
_SHORTEST_STEP = 2.0**-30  # No step is shorter than this share of the longest.
_OFF_GRID = 0.01  # A time may lie this share of a discrete solver's step off its grid.


class Path(NamedTuple):
    """A solution at T times."""

    k: jax.Array  # (T,)
    z: jax.Array  # (T, r), NaN from a failure on
    statuses: jax.Array  # (T,)
    largest_drift: jax.Array
    steps: jax.Array


class _Carry(NamedTuple):
    elapsed: jax.Array
    h: jax.Array
    k: jax.Array
    y: jax.Array  # z, and then the drift
    rate: jax.Array  # dy/dt
    status: jax.Array
    largest_drift: jax.Array
    steps: jax.Array
    passed: jax.Array  # how many of the times lie behind
    records: (
        PyTree  # (T + 1, ...) row i has the step that passed time i, unless it passed i - 1 too
    )


def march(
    equations: Equations,
    tables: Tables,
    start: tuple[jax.Array, ...],
    t0: jax.Array,
    elapsed: jax.Array,
    args: PyTree,
) -> Path:
    """Integrate from `start`, which is (k, z, status) at `t0`, to each time `t0 + elapsed`."""
    (k, z, status), r = start, tables.bases.shape[1]
    in_order = (jnp.diff(elapsed, prepend=0) >= 0).all() & jnp.isfinite(elapsed[-1])
    if equations.stepper == "discrete":  # Time is counted in steps, which keeps it exact.
        counts = elapsed / tables.longest_steps[0]
        elapsed = jnp.round(counts)
        in_order &= (abs(counts - elapsed) <= _OFF_GRID).all()
    status = jnp.where(in_order, status, jnp.int32(Status.BAD_TIMES))
    end = _integrate((tables, k, z, status, t0, elapsed, args), equations)

    # A step that spans several times was recorded at the first of them.
    rows = jnp.arange(len(elapsed))
    records = take(end.records, lax.cummax(jnp.where(end.records[:-1, 1] > 0, rows, 0)))
    began, h, patch = lax.stop_gradient(records[:, :3].T)
    s = (elapsed - began) / h
    powers = jnp.stack([jnp.ones_like(s), s, s**2, s**3], 1)
    z = einsum("tp,tpr->tr", powers, records[:, 3:].reshape(-1, 4, r))

    cause = jnp.where(end.status == Status.OK, jnp.int32(Status.TOO_MANY_STEPS), end.status)
    reached = (elapsed <= end.elapsed) & (status == Status.OK)
    statuses = jnp.where(reached, jnp.int32(Status.OK), cause)
    z = z * jnp.where(reached, 1, jnp.nan).astype(z.dtype)[:, None]  # Slopes become NaN too.
    return Path(patch.astype(jnp.int32), z, statuses, end.largest_drift, end.steps)


def _loop(inputs: PyTree, equations: Equations, while_loop: Callable[..., _Carry]) -> _Carry:
    tables, k, z, status, t0, elapsed, args = inputs
    # The lengths of the steps are decisions, so they are not differentiated.
    elapsed, longest_steps = lax.stop_gradient((elapsed, tables.longest_steps))
    r, is_discrete = len(z), equations.stepper == "discrete"
    unit = longest_steps[0] if is_discrete else 1
    longest_steps = longest_steps / unit

    def field(k: jax.Array, time: jax.Array, y: jax.Array) -> jax.Array:
        return equations.rate(tables, k, t0 + unit * time, y[:r], args)

    def one_step(now: _Carry) -> _Carry:
        h = jnp.minimum(now.h, take(longest_steps, now.k))
        in_patch = functools.partial(field, now.k)
        step = STEPPERS[equations.stepper](in_patch, now.elapsed, now.y, h, now.rate)
        y = now.y + step.polynomial.sum(0)
        z, drift = y[:r], y[r:] * jnp.exp(-unit * h / tables.drift_memory)

        error, distance = (jnp.linalg.norm(lax.stop_gradient(x)) for x in (step.error[:r], drift))
        error = jnp.nan_to_num(error / tables.step_tolerance, nan=jnp.inf)
        next_h = h * _step_ratio(error)
        cannot_shorten = is_discrete | (next_h < _SHORTEST_STEP * take(longest_steps, now.k))
        has_blown_up = (error > 1) & cannot_shorten
        has_drifted = (error <= 1) & ~(distance <= tables.drift_limit)
        accepted = (error <= 1) & ~has_drifted & unfinished(now)

        nearest = matmul(jnp.append(z, 1), take(tables.anchors, now.k)).argmax()
        k = take(tables.anchor_owners, now.k, nearest)
        transition = take(tables.transitions, now.k, k)
        moved_z = matmul(jnp.append(z, 1), transition)
        moved_rate = matmul(jnp.append(step.last_rate[:r], 0), transition)
        after = (
            now.elapsed + h,
            k,
            jnp.concatenate([moved_z, drift]),
            jnp.concatenate([moved_rate, step.last_rate[r:]]),
            jnp.maximum(now.largest_drift, distance),
        )
        before = now.elapsed, now.k, now.y, now.rate, now.largest_drift
        time, k, y, rate, largest = (
            jnp.where(accepted, new, old) for new, old in zip(after, before, strict=True)
        )
        # A step that passes no time fills a spare row.
        passed = lax.argmax(jnp.append(elapsed, jnp.inf) > time, 0, jnp.int32)
        row = jnp.where(now.passed < passed, now.passed, len(elapsed))
        record = _record(now.elapsed, h, now.k, now.y[:r], step.polynomial[:, :r])
        records = now.records.at[row].set(record)
        status = first_failure(
            (has_blown_up, Status.BLOWN_UP), (has_drifted, Status.OUTSIDE_TRAINING)
        )
        status = jnp.where(unfinished(now), status, now.status)
        return _Carry(time, next_h, k, y, rate, status, largest, now.steps + 1, passed, records)

    def unfinished(now: _Carry) -> jax.Array:
        return (now.elapsed < elapsed[-1]) & (now.status == Status.OK) & (now.steps < _MOST_STEPS)

    zero, h = jnp.zeros((), z.dtype), take(longest_steps, k)
    y = jnp.pad(z, (0, tables.weights.shape[2] - r))
    first = _record(zero, h, k, z, jnp.zeros((3, r), z.dtype))
    records = jnp.zeros((len(elapsed) + 1, len(first)), z.dtype).at[0].set(first)
    rate = field(k, zero, y) if equations.stepper == "explicit" else jnp.zeros_like(y)
    start = _Carry(
        zero,
        h,
        k,
        y,
        rate,
        status,
        zero,
        jnp.int32(0),
        (elapsed <= 0).sum(dtype=jnp.int32),
        records,
    )
    return while_loop(unfinished, one_step, start)


def _record(began: jax.Array, h: jax.Array, k: jax.Array, *polynomial: jax.Array) -> jax.Array:
    header = jnp.stack([began, h, k.astype(h.dtype)])
    return jnp.concatenate([header, *map(jnp.ravel, polynomial)])


def _step_ratio(error: jax.Array) -> jax.Array:
    """The usual controller, for an error in units of the tolerance.

    It is rounded down to a power of 2^(1/4), so that nearby args take the very same steps, and the
    solution is smooth in them.
    """
    exponent = jnp.clip(jnp.log2(0.9 * error ** (-1 / 3)), -3, 1)
    return jnp.exp2(jnp.floor(4 * exponent) / 4)


@equinox.filter_custom_jvp
def _integrate(inputs: PyTree, equations: Equations) -> _Carry:
    return _loop(inputs, equations, lax.while_loop)


@_integrate.def_jvp
def _integrate_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    inputs, equations = primals
    bounded = functools.partial(_bounded_loop, lengths=_LOOP_LENGTHS)
    return equinox.filter_jvp(lambda x: _loop(x, equations, bounded), (inputs,), tangents[:1])


def _bounded_loop(
    unfinished: Callable[[_Carry], jax.Array],
    one_step: Callable[[_Carry], _Carry],
    carry: _Carry,
    lengths: tuple[int, ...],
) -> _Carry:
    """A while loop with a reverse mode: nested scans, which skip what lies after the end.

    The innermost has no branch, because reverse mode would copy the tables at each one. There a
    step after the end changes nothing.
    """
    if not lengths:
        return one_step(carry)
    inner = functools.partial(_bounded_loop, unfinished, one_step, lengths=lengths[1:])

    def body(carry: _Carry, _: None) -> tuple[_Carry, None]:
        if len(lengths) == 1:
            return inner(carry), None
        needed = equinox.internal.unvmap_any(unfinished(carry))
        return lax.cond(needed, jax.checkpoint(inner, prevent_cse=False), lambda x: x, carry), None

    return lax.scan(jax.checkpoint(body, prevent_cse=False), carry, length=lengths[0])[0]
