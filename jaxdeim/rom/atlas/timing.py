"""How much faster than the full model a ROM runs, on this machine."""

import time
from collections.abc import Callable

import equinox
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdeim.core.batches import cut_back
from jaxdeim.core.status import warn
from jaxdeim.linalg.products import safe_divide, ulp
from jaxdeim.linalg.sketch import random_rows
from jaxdeim.rom.atlas.equations import Atlas
from jaxdeim.rom.atlas.marching import Stepping
from jaxdeim.rom.atlas.queries import decoded
from jaxdeim.rom.atlas.runs import Runs
from jaxdeim.rom.atlas.solving import Query, encoded, march_from, solve_from
from jaxdeim.rom.states import Rate

_STABLE_STEP = 2.8  # The classical Runge-Kutta rule is stable up to this over the spectral radius.
_POWER_STEPS = 24
_FIXED_SHARE = 0.05  # of the full model's timed call, at most, is the cost of any call
_MOST_TIMED_STEPS = 4096
_LONG = 0.5  # A call of this many seconds is timed only once.
_DECODED_ENTRIES = 1 << 27


class Stopwatch:
    """Times ROMs against the full model, which is `rate`, or its `step` if it is discrete."""

    def __init__(self, rate: Rate, step: float | None) -> None:
        self._rate, self._step = rate, step
        self._full_seconds: float | None = None  # for each unit of time

    def warn_once_if_slower(self, atlas: Atlas, stepping: Stepping, runs: Runs, run: int) -> None:
        """Only the first ROM of a build is timed. It is the coarsest, and so the quickest."""
        if self._full_seconds is not None:
            return
        marching, full = _marching_seconds(atlas, stepping, runs, run), self._full(runs, run)
        if full < marching:
            warn(
                f"There will be no gain: the full model takes {full:.2g} s for a run, and the "
                f"first ROM takes {marching:.2g} s. A ROM pays on a larger state, if few points "
                "determine f. The build goes on, but you may stop it and use the full model."
            )

    def gains(self, atlas: Atlas, stepping: Stepping, runs: Runs) -> tuple[float, float, float]:
        """On the first run: of `solve` at a few coordinates and at all, and of `integrate`."""
        layout, maps, T = runs.layout, atlas.patches.maps, len(runs.times[0])
        leaves, query = list(map(jnp.asarray, runs.state(0, 0))), _query(runs, 0)
        path = solve_from(atlas, stepping, leaves, query).path
        solving = _seconds(lambda: solve_from(atlas, stepping, leaves, query))
        few = atlas.equations.points[0, :8].astype(np.int32) % layout.size
        some = _seconds(lambda: decoded(layout, maps, path.k, path.z, few))
        count = min(T, max(_DECODED_ENTRIES // layout.n, 1))
        k, z = cut_back((path.k, path.z), count)
        whole = _seconds(lambda: decoded(layout, maps, k, z, None)) * T / count
        full, marching = self._full(runs, 0), _marching_seconds(atlas, stepping, runs, 0)
        return full / (solving + some), full / (solving + whole), full / (marching + some)

    def _full(self, runs: Runs, run: int) -> float:
        times = runs.times[run]
        if self._full_seconds is None:
            self._full_seconds = _full_seconds(self._rate, self._step, runs, run) / np.ptp(times)
        return float(self._full_seconds * np.ptp(times))


def _query(runs: Runs, run: int) -> Query:
    return Query.of(runs.times[run], runs.args_of(run), runs.layout.real)


def _marching_seconds(atlas: Atlas, stepping: Stepping, runs: Runs, run: int) -> float:
    code, query = encoded(atlas, stepping, runs.state(run, 0))[0], _query(runs, run)
    return _seconds(lambda: march_from(atlas.equations, atlas.tables, stepping, code, query))


def _full_seconds(rate: Rate, step: float | None, runs: Runs, run: int) -> float:
    layout, times, args = runs.layout, runs.times[run], runs.args_of(run)
    t = jnp.asarray(layout.real.type(times[0]))
    # The first state may be at rest, so the last counts too.
    first, last = (layout.flatten(runs.state(run, i)) / runs.scale for i in (0, len(times) - 1))
    if step is None:
        radius = np.fmax.reduce([float(_spectral_radius(rate, t, x, args)) for x in (first, last)])
        steps = np.fmax(np.ceil(np.diff(times) * radius / _STABLE_STEP), 1).sum()
    else:
        steps = np.ptp(times) / step
    h, discrete = jnp.asarray(layout.real.type(np.ptp(times) / steps)), step is not None
    return steps * seconds_per_step(lambda k: _full_steps(rate, t, first, args, h, k, discrete))


def seconds_per_step(take_steps: Callable[[np.ndarray], PyTree]) -> float:
    """The time that one more step adds. On a GPU, a few steps take less than the call itself."""

    def seconds(count: int) -> float:
        return _seconds(lambda: take_steps(np.asarray(count, np.int32)))

    fixed, count = seconds(0), 4
    while (whole := seconds(count)) * _FIXED_SHARE < fixed and count < _MOST_TIMED_STEPS:
        count *= 4
    return max(whole - fixed, whole * _FIXED_SHARE) / count


def _seconds(work: Callable[[], PyTree]) -> float:
    """The shortest of a few calls, of which the first may compile."""
    durations: list[float] = []
    while len(durations) < 4 and sum(durations[1:]) < _LONG:
        start = time.perf_counter()
        jax.block_until_ready(work())
        durations.append(time.perf_counter() - start)
    return min(durations)


@equinox.filter_jit
def _spectral_radius(rate: Rate, t: jax.Array, state: jax.Array, args: PyTree) -> jax.Array:
    """Of the Jacobian of f, by the power method on finite differences."""
    base, length = rate(t, state, args), ulp(state) ** 0.5 * (1 + jnp.linalg.norm(state))

    def multiply(direction: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        step = length * safe_divide(direction, jnp.linalg.norm(direction))
        image = (rate(t, state + step, args) - base) / length
        return image, jnp.linalg.norm(image)

    start = random_rows(0, len(state), 1, state.dtype)[:, 0]
    growth = jax.lax.scan(multiply, start, length=_POWER_STEPS)[1]
    # For waves the growth alternates between large and small.
    return jnp.sqrt(growth[-1] * growth[-2])


@equinox.filter_jit
def _full_steps(
    rate: Rate,
    t: jax.Array,
    state: jax.Array,
    args: PyTree,
    h: jax.Array,
    count: np.ndarray,
    discrete: bool,
) -> jax.Array:
    # Looping over the stages keeps XLA from fusing them, which would repeat work.
    stages = h * np.array([[0, 3, 1], [3, 3, 2], [3, 6, 2], [6, 0, 1]], state.dtype) / 6

    def step(i: jax.Array, u: jax.Array) -> jax.Array:
        now = t + i.astype(h.dtype) * h
        if discrete:
            return u + rate(now, u, args)

        def stage(
            carry: tuple[jax.Array, jax.Array], row: jax.Array
        ) -> tuple[tuple[jax.Array, jax.Array], None]:
            slope = rate(now + row[0], carry[0], args)
            return (u + row[1] * slope, carry[1] + row[2] * slope), None

        return jax.lax.scan(stage, (u, u), stages)[0][1]

    return jax.lax.fori_loop(jnp.int32(0), count, step, state)
