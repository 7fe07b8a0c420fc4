"""Manifold ROMs beside POD-DEIM and the full model: trajectory errors, and the cost of a step."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import make_interp_spline

import jaxdeim as jd
from experiments import decoders
from experiments.benchmarks import front
from experiments.common import best_times, hardware, header, row

STEPS = 200
UNSEEN = np.random.default_rng(0).uniform(0.11, 0.49, 5)


def ring(n):
    return (np.arange(n)[:, None] + np.arange(-1, 2)) % n


def march(step, start, count):
    return jax.lax.scan(lambda u, _: (step(u), u), start, length=count)[1]


def pod_deim(train, rhs, stencils, count, dt, steps):
    """A function from a first state to the trajectory of POD-DEIM with `count` modes and points."""
    modes = jd.pod(train, rank=count, center=False).modes
    forces = jd.pod(jax.vmap(lambda u: rhs(u[stencils]))(train), rank=count, center=False).modes
    points = np.asarray(jd.qdeim(forces))
    gather, scatter = (
        modes[:, stencils[points]],
        jnp.linalg.solve(forces[:, points], forces @ modes.T),
    )

    def rate(a):
        return rhs(jnp.tensordot(a, gather, 1)) @ scatter

    return jax.jit(
        lambda u: march(lambda a: front.runge_kutta(rate, a, dt), modes @ u, steps) @ modes
    )


def errors(name, count, answers, truths):
    values = [
        decoders.relative_error(answer, truth)
        for answer, truth in zip(answers, truths, strict=True)
    ]
    row(name, count, *(f"{100 * value:.2g}%" if value < 1 else "failed" for value in values))


def on_spline(rom, decoder, starts, times, n):
    z = jax.jit(jax.vmap(lambda start: rom.integrate(start, times).z))(jnp.stack(starts))
    return [jax.lax.map(lambda z: decoder(z, jnp.arange(n)), run) for run in z]


def burgers_errors(runs):
    header("Burgers", "sensors", *(f"width {w:.3f}" for w in UNSEEN))
    truths, train = jd.datasets.burgers(widths=UNSEEN), runs.reshape(-1, 256)
    decoder, starts = (
        decoders.spline_decoder(decoders.spline_table(runs)),
        list(map(decoders.burgers_start, UNSEEN)),
    )
    model = jd.fit(train, n_sensors=2)
    for name, kind, options in [
        ("Galerkin", jd.rom.galerkin, {}),
        ("LSPG", jd.rom.lspg, {"theta": 0.5}),
    ]:
        rom = decoders.burgers_rom(kind, decoder, model.sensors, **options)
        errors(
            f"{name}, spline decoder",
            2,
            on_spline(rom, decoder, starts, decoders.TIMES, 256),
            truths,
        )
    for fitted in (model, jd.fit(train, n_sensors=8)):
        field, sensors = (
            decoders.burgers_rom(jd.rom.galerkin, fitted, fitted.sensors),
            fitted.sensors,
        )
        z = jax.jit(jax.vmap(lambda z, f=field: f.integrate(z, decoders.TIMES).z))(
            truths[:, 0][:, sensors]
        )
        errors("Galerkin, fitted model", len(sensors), map(jax.jit(fitted.reconstruct), z), truths)
    for count in (16, 32, 64):
        linear = pod_deim(
            train, lambda v: jd.datasets.burgers_rhs(v, 256), ring(256), count, 0.002, 500
        )
        errors("POD-DEIM", count, map(linear, truths[:, 0]), truths)
    return model.sensors


def front_errors():
    aspects = np.array([0.72, 1.03, 1.47])
    header("2D front", "sensors", *(f"aspect {a}" for a in aspects))
    runs, truths = (
        np.stack([front.solve(a) for a in values]) for values in (front.ASPECTS, aspects)
    )
    decoder = decoders.spline_decoder(decoders.spline_table(runs[:, ::3]))
    bases = jd.tangents.from_grid(runs[:, ::3]).bases
    starts = [jnp.array([np.interp(a, front.ASPECTS, range(len(runs))), 0]) for a in aspects]
    for count in (4, 8):
        sensors = jd.select(bases, count)
        rom = jd.rom.galerkin(decoder, front.rhs, sensors, front.STENCILS[sensors])
        errors(
            "Galerkin, spline decoder",
            count,
            on_spline(rom, decoder, starts, front.TIMES, runs.shape[2]),
            truths,
        )
    train = runs[:, ::3].reshape(-1, runs.shape[2])
    for count in (8, 32):
        linear = pod_deim(
            train, lambda v: front.rhs(0, v, None), front.STENCILS, count, front.DT, front.STEPS
        )
        errors("POD-DEIM", count, map(linear, truths[:, 0]), truths)


def full_rate(u):
    """The full model's right-hand side, with each flux computed once."""
    n = len(u)
    wrapped = jnp.zeros(n + 2).at[1:-1].set(u).at[0].set(u[-1]).at[-1].set(u[0])
    left, right = wrapped[:-1], wrapped[1:]
    flux = (jnp.maximum(left, 0) ** 2 + jnp.minimum(right, 0) ** 2) / 2 - 1e-3 * n * (right - left)
    return n * (flux[:-1] - flux[1:])


def full_runge_kutta(u, dt):
    # A loop over the stages keeps XLA from fusing them, which would repeat work.
    def stage(carry, weights):
        rate = full_rate(carry[0])
        return (u + dt * weights[0] * rate, carry[1] + dt * weights[1] * rate), None

    table = jnp.array([[1 / 2, 1 / 6], [1 / 2, 1 / 3], [1, 1 / 3], [0, 1 / 6]])
    return jax.lax.scan(stage, (u, u), table)[0][1]


def compiled(function, *args):
    call = functools.partial(jax.jit(function), *args)
    assert np.isfinite(call()).all()
    return call


def runs_to_time(runs, sensors, n):
    """STEPS steps of each ROM and of its full model. The decoder interpolates the coarse one."""
    coarse = decoders.spline_table(runs[:, ::20])
    table = jnp.asarray(make_interp_spline(np.arange(256), coarse)(np.arange(n) * 256 / n))
    dt = 0.2 / (n + 2e-3 * n**2)  # the full explicit model is stable only at such steps

    def reduced(kind, table, z):
        rom = decoders.burgers_rom(kind, decoders.spline_decoder(table), sensors * (n // 256), n)
        return rom.integrate(z, dt * np.arange(STEPS + 1)).z[-1]

    def full(step, u):
        return jax.lax.fori_loop(0, STEPS, lambda _, u: step(u, dt), u)

    for kind, step in [(jd.rom.galerkin, full_runge_kutta), (jd.rom.lspg, linearly_implicit)]:
        yield compiled(functools.partial(reduced, kind), table, jnp.array([12.3, 5.4]))
        yield compiled(functools.partial(full, step), table[:, 13, 6] + 1e-3)


def step_costs(runs, sensors):
    header(
        "n", "Galerkin us", "full Runge-Kutta us", "ratio", "LSPG us", "full implicit us", "ratio"
    )
    lengths = 256, 65536
    calls = [call for n in lengths for call in runs_to_time(runs, sensors, n)]
    costs = 1e6 / STEPS * best_times(*calls, rounds=25).reshape(len(lengths), 4)
    for n, (galerkin, explicit, lspg, implicit) in zip(lengths, costs, strict=True):
        row(n, galerkin, explicit, explicit / galerkin, lspg, implicit, implicit / lspg)


def linearly_implicit(u, dt):
    """One Newton step of backward Euler, the cheapest implicit step; the wrap-around is lagged."""
    n, rate = len(u), full_rate(u)
    viscous = 1e-3 * n**2 * dt
    lower, upper = -viscous - dt * n * jnp.roll(u, 1), jnp.full(n, -viscous)
    change = jax.lax.linalg.tridiagonal_solve(
        lower.at[0].set(0), 1 + 2 * viscous + dt * n * u, upper.at[-1].set(0), dt * rate[:, None]
    )
    return u + change[:, 0]


def main():
    jax.config.update("jax_enable_x64", True)
    print(hardware())
    runs = np.asarray(jd.datasets.burgers())
    step_costs(runs, burgers_errors(runs))
    front_errors()


if __name__ == "__main__":
    main()
