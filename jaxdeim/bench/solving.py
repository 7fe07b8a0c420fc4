"""The job that solves a ROM for a batch of initial states."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.bench.measuring import Check, Job, Peer

_SIDE = 128
_DIFFUSION = 0.004
_TIMES = np.linspace(0, 1, 41)
_STEPS = 5  # between two times; the fewest with which the full model is stable
_PROBES = np.array([64 * _SIDE + 64, 48 * _SIDE + 64, 40 * _SIDE + 80])
_MOST_FOR_PEER = 256


def fisher(t: jax.Array, u: jax.Array, args: None) -> jax.Array:
    """A population that spreads and grows on a periodic square."""
    around = sum(jnp.roll(u, step, axis) for step in (-1, 1) for axis in (0, 1))
    return _DIFFUSION * _SIDE**2 * (around - 4 * u) + 4 * u * (1 - u)


def _bumps(heights: np.ndarray) -> jax.Array:
    x = np.arange(_SIDE) / _SIDE - 0.5
    return jnp.asarray(heights[:, None, None] * np.exp(-50 * (x[:, None] ** 2 + x**2)), jnp.float32)


def _full_model(start: jax.Array, at: np.ndarray | slice) -> jax.Array:
    """The entries `at` at each time, by the classical Runge-Kutta rule."""
    h, zero = float(_TIMES[1]) / _STEPS, jnp.zeros((), start.dtype)
    stages = jnp.array([[1 / 6, 0.5], [1 / 3, 0.5], [1 / 3, 1], [1 / 6, 0]], start.dtype)

    def step(_: int, u: jax.Array) -> jax.Array:
        # Looping over the stages keeps XLA from fusing them, which would repeat work.
        def stage(carry: tuple, weights: jax.Array) -> tuple:
            change = h * fisher(zero, carry[0], None)
            return (u + weights[1] * change, carry[1] + weights[0] * change), None

        return jax.lax.scan(stage, (u, u), stages)[0][1]

    def interval(u: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        return jax.lax.fori_loop(0, _STEPS, step, u), u.ravel()[at]

    return jax.lax.scan(interval, start, length=len(_TIMES))[1]


def rom_job(entries: int) -> Job:
    from jaxdeim.rom import from_runs  # The other jobs' processes need not wait for diffrax.

    runs = jax.vmap(lambda u: _full_model(u, slice(None)))(_bumps(np.linspace(0.3, 0.7, 4)))
    rom = from_runs(fisher, runs.reshape(*runs.shape[:2], _SIDE, _SIDE), _TIMES)
    starts = _bumps(np.random.default_rng(0).uniform(0.3, 0.7, max(entries >> 20, 2)))
    full = jax.jit(jax.vmap(lambda u: _full_model(u, _PROBES)))

    def error(found: jax.Array) -> float:
        exact = np.asarray(full(starts[:8]))
        return float(np.linalg.norm(found[:8] - exact) / np.linalg.norm(exact))

    solve = jax.jit(jax.vmap(lambda model, u: model.solve(u, _TIMES, at=_PROBES), (None, 0)))
    part = starts if len(starts) <= _MOST_FOR_PEER else starts[:_MOST_FOR_PEER]
    check = Check("relative error", error, 0.01)
    return Job(lambda x: solve(rom, x), starts, check, Peer("the full model", full, part))
