"""How much faster than the full model a ROM runs, on this machine."""

import time
from collections.abc import Callable

import equinox
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdeim.linalg.products import safe_divide, ulp
from jaxdeim.linalg.sketch import random_rows
from jaxdeim.rom.atlas.patches import Atlas
from jaxdeim.rom.atlas.runs import Runs
from jaxdeim.rom.atlas.solving import decoded, solve_path
from jaxdeim.rom.states import Rate

_STABLE_STEP = 2.8  # The classical Runge-Kutta rule is stable up to this over the spectral radius.
_POWER_STEPS = 24
_FIXED_SHARE = 0.05  # of the full model's timed call, at most, is the cost of any call
_MOST_TIMED_STEPS = 4096
_DECODED_ENTRIES = 1 << 27


def measure_gains(atlas: Atlas, rate: Rate, runs: Runs) -> tuple[float, float]:
    """The gains on the first run: with a few coordinates decoded, and with all of them."""
    layout, times, args = runs.layout, runs.times[0], runs.args_of(0)
    leaves = list(map(jnp.asarray, runs.first_state(0)))
    path = solve_path(atlas, leaves, times, args)
    marching = _seconds(lambda: solve_path(atlas, leaves, times, args))
    few = np.unique(atlas.equations.points[0, :8] % layout.size).astype(np.int32)
    some = _seconds(lambda: decoded(layout, atlas.patches, path.k, path.z, few))
    count = min(len(times), max(_DECODED_ENTRIES // layout.n, 1))
    k, z = path.k[:count], path.z[:count]
    whole = _seconds(lambda: decoded(layout, atlas.patches, k, z, None)) * len(times) / count

    t, state = jnp.asarray(times[0], layout.real), layout.flatten(leaves) / atlas.patches.scale
    discrete, intervals = atlas.equations.stepper == "discrete", np.diff(times)
    steps = len(intervals)
    if not discrete:
        # The first state may be at rest, so the last counts too.
        last = jax.jit(type(atlas.patches).decode)(atlas.patches, path.k[-1:], path.z[-1:])[0]
        radius = np.fmax.reduce([float(_spectral_radius(rate, t, x, args)) for x in (state, last)])
        steps = np.fmax(np.ceil(intervals * radius / _STABLE_STEP), 1).sum()
    h = jnp.asarray(np.ptp(times) / steps, layout.real)
    full = steps * seconds_per_step(lambda k: _full_steps(rate, t, state, args, h, k, discrete))
    return float(full / (marching + some)), float(full / (marching + whole))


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
    durations = []
    for _ in range(4):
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
