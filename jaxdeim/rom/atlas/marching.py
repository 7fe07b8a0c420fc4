"""Time integration on patches: step in the present one until the nearest snapshot lies in another.

Beside z, the loop integrates the drift: the part of f that the projection drops, summed with a
fading memory. It estimates how far the true solution is from the patches.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import equinox
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any, unvmap_max
from jax import lax
from jaxtyping import PyTree

from jaxdeim.core.status import Status, first_failure
from jaxdeim.core.types import Array, Number
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import einsum, matmul, ulp
from jaxdeim.rom.atlas import steppers
from jaxdeim.rom.atlas.equations import Equations, Tables

_LOOP_LENGTHS = 32, 32, 32  # Reverse mode needs loops of fixed length, so three are nested.
_MOST_STEPS = 1 << 20  # A solution without derivatives may take this many steps.
_SHORTEST_STEP = 2.0**-30  # No step is shorter than this share of the longest.
OFF_GRID = 0.01  # A time may lie this share of a discrete solver's step off its grid.
_COARSEST_CLOCK = 0.05  # The round-off in t may be this share of a step.
_HEADER = 4  # A record starts with a step's time, length, patch and drift.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stepping:
    """What guides the steps and judges a solution. None of it grows with n."""

    stepper: str = field(metadata={"static": True})  # "explicit", "implicit" or "discrete"
    stride: int = field(metadata={"static": True})  # steps of a discrete solver in one of ours
    # A member a is held as [*a, -|a|^2 / 2]. The nearest has the largest product with [*z, 1].
    anchors: jax.Array  # (K, r + 1, members)
    anchor_owners: jax.Array  # (K, members) the patch in whose interior each lies
    transitions: jax.Array  # (K, K, r + 1, r) as in `LocalBases`
    longest_steps: jax.Array  # (K,); of a discrete solver, the length of its step
    resolution: jax.Array  # If f depends on t, output times closer than this bound the steps.
    # In a ROM of format 1 it is 0, and the steps take no care over pulses.
    step_tolerance: jax.Array  # for the norm of the error in z
    drift_memory: jax.Array  # the time in which the drift forgets its past
    drift_limit: jax.Array  # A solution fails this far from the patches,
    start_limit: jax.Array  # and is suspect if it starts this far from them,
    error_limit: jax.Array  # or if its estimated error is larger than this.
    error_per_drift: jax.Array


class Path(NamedTuple):
    """A solution at T times."""

    k: jax.Array  # (T,)
    z: jax.Array  # (T, r), NaN from a failure on
    statuses: jax.Array  # (T,)
    drifts: jax.Array  # (T,)
    largest_drift: jax.Array  # also between the times, as in a stiff solution's initial layer
    steps: jax.Array


class _Inputs(NamedTuple):
    tables: Tables
    stepping: Stepping
    k: jax.Array
    z: jax.Array
    status: jax.Array
    t0: jax.Array
    elapsed: jax.Array  # (T,) the output times since t0; for a discrete solver, in steps
    max_step: jax.Array
    args: PyTree


class _Carry(NamedTuple):
    elapsed: jax.Array
    h: jax.Array
    k: jax.Array
    y: jax.Array  # z, and then the drift
    rate: jax.Array  # dy/dt
    status: jax.Array
    steps: jax.Array
    largest_drift: jax.Array
    passed: jax.Array  # how many of the times lie behind
    records: PyTree  # (T + 1, ...) row i has the step that passed time i, unless it passed i - 1


def march(
    equations: Equations,
    tables: Tables,
    stepping: Stepping,
    start: tuple[jax.Array, ...],
    t0: Number,
    elapsed: Array,
    args: PyTree,
    max_step: Number = jnp.inf,
) -> Path:
    """Integrate from `start`, which is (k, z, status) at `t0`, to each time `t0 + elapsed`."""
    (k, z, status), r = start, tables.bases.shape[1]
    t0, elapsed, max_step = (jnp.asarray(x, z.dtype) for x in (t0, elapsed, max_step))
    in_order = (
        (jnp.diff(elapsed, prepend=0) >= 0).all() & jnp.isfinite(elapsed[-1]) & (max_step > 0)
    )
    finest = stepping.longest_steps.min()
    if stepping.stepper == "discrete":  # Time is counted in steps, which keeps it exact.
        counts = elapsed / finest
        elapsed, finest = jnp.round(counts), finest * stepping.stride / _COARSEST_CLOCK
        in_order &= (abs(counts - elapsed) <= OFF_GRID + 2 * ulp(counts) * counts).all()
    is_coarse = equations.reads_time & (ulp(t0) * abs(t0) > _COARSEST_CLOCK * finest)
    fault = first_failure((~in_order, Status.BAD_TIMES), (is_coarse, Status.COARSE_CLOCK))
    status = jnp.where(fault == Status.OK, status, fault)
    end = _integrate(
        _Inputs(tables, stepping, k, z, status, t0, elapsed, max_step, args), equations
    )

    # A step that spans several times was recorded at the first of them.
    rows = jnp.arange(len(elapsed))
    records = take(end.records, lax.cummax(jnp.where(end.records[:-1, 1] > 0, rows, 0)))
    began, h, patch, drifts = lax.stop_gradient(records[:, :_HEADER].T)
    s = (elapsed - began) / h
    powers = jnp.stack([jnp.ones_like(s), s, s**2, s**3], 1)
    z = einsum("tp,tpr->tr", powers, records[:, _HEADER:].reshape(-1, 4, r))

    cause = jnp.where(end.status == Status.OK, jnp.int32(Status.TOO_MANY_STEPS), end.status)
    reached = (elapsed <= end.elapsed) & (status == Status.OK)
    statuses = jnp.where(reached, jnp.int32(Status.OK), cause)
    z = z * jnp.where(reached, 1, jnp.nan).astype(z.dtype)[:, None]  # Slopes become NaN too.
    return Path(patch.astype(jnp.int32), z, statuses, drifts, end.largest_drift, end.steps)


class _Loop:
    """The parts of one solution's loop."""

    def __init__(self, inputs: _Inputs, equations: Equations, differentiated: bool) -> None:
        self.inputs, self.equations, self.differentiated = inputs, equations, differentiated
        # The lengths of the steps are decisions, so they are not differentiated.
        self.stepping, self.times, self.max_step = lax.stop_gradient(
            (inputs.stepping, inputs.elapsed, inputs.max_step)
        )
        self.r, self.is_discrete = len(inputs.z), self.stepping.stepper == "discrete"
        self.unit = self.stepping.longest_steps[0] if self.is_discrete else 1
        # gaps[i] ends at time i. It is infinite where it need not bound a step.
        gaps = jnp.diff(self.times, prepend=0, append=self.times[-1:].repeat(2))
        self.gaps = jnp.where((gaps > 0) & (gaps < self.stepping.resolution), gaps, jnp.inf)

    def field(self, k: jax.Array, time: jax.Array, y: jax.Array) -> jax.Array:
        t = self.inputs.t0 + self.unit * time
        return self.equations.rate(self.inputs.tables, k, t, y[: self.r], self.inputs.args)

    def first(self) -> _Carry:
        k, z, zero = self.inputs.k, self.inputs.z, jnp.zeros((), self.inputs.z.dtype)
        y = jnp.pad(z, (0, self.inputs.tables.weights.shape[2] - self.r))
        h = take(self.stepping.longest_steps, k)
        record = _record((zero, h, k, zero), z, jnp.zeros((3, self.r), z.dtype))
        records = jnp.zeros((len(self.times) + 1, len(record)), z.dtype).at[0].set(record)
        rate = self.field(k, zero, y) if self.stepping.stepper == "explicit" else jnp.zeros_like(y)
        passed = (self.times <= 0).sum(dtype=jnp.int32)
        return _Carry(zero, h, k, y, rate, self.inputs.status, jnp.int32(0), zero, passed, records)

    def unfinished(self, now: _Carry) -> jax.Array:
        return (
            (now.elapsed < self.times[-1]) & (now.status == Status.OK) & (now.steps < _MOST_STEPS)
        )

    def take_step(self, k: jax.Array, now: _Carry) -> tuple[jax.Array, steppers.Step]:
        """Its length, and what it does."""
        in_patch = functools.partial(self.field, k)
        to_next_time = self.times.at[now.passed].get(mode="clip") - now.elapsed
        if self.is_discrete:
            h, most = jnp.clip(to_next_time, 1, self.stepping.stride), self.stepping.stride
            count = most if self.differentiated or most == 1 else unvmap_max(h.astype(jnp.int32))
            return h, steppers.discrete(in_patch, now.elapsed, now.y, h, count)
        h = jnp.minimum(now.h, jnp.minimum(take(self.stepping.longest_steps, k), self.max_step))
        if self.equations.reads_time:
            here, following = take(self.gaps, now.passed), take(self.gaps, now.passed + 1)
            h = jnp.minimum(h, jnp.minimum(here, to_next_time + following))
        if self.stepping.stepper == "implicit":
            return h, steppers.implicit(in_patch, now.elapsed, now.y, h)
        expects_pulses = self.equations.reads_time and self.stepping.resolution > 0
        return h, steppers.explicit(in_patch, now.elapsed, now.y, h, now.rate, expects_pulses)

    def step_in(self, k: jax.Array, now: _Carry) -> _Carry:
        """One step, if the solution is in patch k. It names its next patch, but keeps k's z."""
        stepping, r, is_active = self.stepping, self.r, self.unfinished(now) & (now.k == k)
        h, step = self.take_step(k, now)
        y = now.y + step.polynomial.sum(0)
        y = jnp.where(
            jnp.arange(len(y)) < r, y, y * jnp.exp(-self.unit * h / stepping.drift_memory)
        )

        error, drift = (jnp.linalg.norm(lax.stop_gradient(x)) for x in (step.error[:r], y[r:]))
        error = jnp.nan_to_num(error / stepping.step_tolerance, nan=jnp.inf)
        next_h = h * _step_ratio(error)
        too_short = self.is_discrete | (next_h < _SHORTEST_STEP * take(stepping.longest_steps, k))
        has_drifted = (error <= 1) & ~(drift <= stepping.drift_limit)
        status = first_failure(
            ((error > 1) & too_short, Status.BLOWN_UP), (has_drifted, Status.OUTSIDE_TRAINING)
        )
        is_accepted = (error <= 1) & ~has_drifted & is_active

        nearest = matmul(jnp.append(y[:r], 1), take(stepping.anchors, k)).argmax()
        after = now.elapsed + h, take(stepping.anchor_owners, k, nearest), y, step.last_rate
        time, next_k, y, rate = (
            jnp.where(is_accepted, new, old)
            for new, old in zip(after, (now.elapsed, now.k, now.y, now.rate), strict=True)
        )
        # A step that passes no time fills a spare row.
        passed = (self.times <= time).sum(dtype=jnp.int32)
        row = jnp.where(now.passed < passed, now.passed, len(self.times))
        record = _record((now.elapsed, h, k, drift), now.y[:r], step.polynomial[:, :r])
        records = lax.dynamic_update_index_in_dim(
            now.records, record, row, 0, allow_negative_indices=False
        )
        next_h, status = (
            jnp.where(is_active, next_h, now.h),
            jnp.where(is_active, status, now.status),
        )
        steps = now.steps + is_active
        largest_drift = jnp.maximum(now.largest_drift, jnp.where(is_accepted, drift, 0))
        return _Carry(time, next_h, next_k, y, rate, status, steps, largest_drift, passed, records)

    def moved_from(self, k: jax.Array, now: _Carry) -> _Carry:
        """With z and its rate taken from patch k to the solution's own."""
        transition, r = take(self.stepping.transitions, k, now.k), self.r
        z, rate = (
            matmul(jnp.append(x[:r], end), transition) for x, end in ((now.y, 1), (now.rate, 0))
        )
        return now._replace(
            y=jnp.concatenate([z, now.y[r:]]), rate=jnp.concatenate([rate, now.rate[r:]])
        )

    def visit_a_patch(self, now: _Carry) -> _Carry:
        """Step until the solution leaves it, so that its tables are picked out only once.

        Under `vmap`, all solutions share the patch of the one that is farthest behind, and those
        in other patches wait. Their products are then of matrices, and no table is copied.
        """
        K, remaining = len(self.stepping.anchors), 1 - now.elapsed / self.times[-1]
        urgency = K * (1 + (_MOST_STEPS * remaining).astype(jnp.int32)) + now.k
        k = unvmap_max(jnp.where(self.unfinished(now), urgency, 0)) % K

        def some_are_here(now: _Carry) -> jax.Array:
            return unvmap_any(self.unfinished(now) & (now.k == k))

        return self.moved_from(
            now.k, lax.while_loop(some_are_here, functools.partial(self.step_in, k), now)
        )


def _record(header: tuple[jax.Array, ...], *polynomial: jax.Array) -> jax.Array:
    dtype = polynomial[0].dtype
    return jnp.concatenate([jnp.ravel(x).astype(dtype) for x in (*header, *polynomial)])


def _step_ratio(error: jax.Array) -> jax.Array:
    """The usual controller, for an error in units of the tolerance.

    It is rounded down to a power of 2^(1/4), so that nearby args take the very same steps, and the
    solution is smooth in them.
    """
    exponent = jnp.clip(jnp.log2(0.9 * error ** (-1 / 3)), -3, 1)
    return jnp.exp2(jnp.floor(4 * exponent) / 4)


@equinox.filter_custom_jvp
def _integrate(inputs: _Inputs, equations: Equations) -> _Carry:
    loop = _Loop(inputs, equations, differentiated=False)
    return lax.while_loop(
        lambda x: unvmap_any(loop.unfinished(x)), loop.visit_a_patch, loop.first()
    )


@_integrate.def_jvp
def _integrate_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    def bounded(inputs: _Inputs) -> _Carry:
        loop = _Loop(inputs, primals[1], differentiated=True)

        def one_step(now: _Carry) -> _Carry:
            return loop.moved_from(now.k, loop.step_in(now.k, now))

        return _bounded_loop(loop.unfinished, one_step, loop.first(), _LOOP_LENGTHS)

    return equinox.filter_jvp(bounded, primals[:1], tangents[:1])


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
        needed = unvmap_any(unfinished(carry))
        return lax.cond(needed, jax.checkpoint(inner, prevent_cse=False), lambda x: x, carry), None

    return lax.scan(jax.checkpoint(body, prevent_cse=False), carry, length=lengths[0])[0]
