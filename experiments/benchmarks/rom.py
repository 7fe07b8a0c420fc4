"""`rom.reduce` beside POD-DEIM and the full model: errors on unseen parameters, and costs."""

import argparse
import functools
import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import jaxdeim as jd
from experiments import solvers
from experiments.common import best_time, best_times, hardware, header, row, timed
from experiments.solvers import grid, relative_error, runge_kutta


def pod_deim(f, runs, arguments, count, times, substeps):
    """`solve(u0, args)` for POD-DEIM with `count` modes and points, at the full model's step."""
    shape, states = runs.shape[2:], runs.reshape(runs.shape[0] * runs.shape[1], -1)
    rates = jax.jit(jax.vmap(f, (None, 0, None)))
    forces = np.stack([rates(0, run, args) for run, args in zip(runs, arguments, strict=True)])
    modes, forces = (
        jd.pod(x.reshape(states.shape), rank=count, center=False).modes for x in (states, forces)
    )
    points = np.asarray(jd.qdeim(forces))
    rhs, stencil = jd.rom.restrict(f, runs[0, 0], points, args=arguments[0])
    gather, scatter = modes[:, stencil], jnp.linalg.solve(forces[:, points], forces @ modes.T)

    def rate(t, a, args):
        return rhs(t, a @ gather, args) @ scatter

    @jax.jit
    def solve(modes, u, args):
        return (runge_kutta(rate, modes @ u.ravel(), times, substeps, args) @ modes).reshape(
            -1, *shape
        )

    return functools.partial(solve, modes)


def table(name):
    header(
        name,
        "sensors",
        "median error",
        "worst",
        "reported",
        "offline s",
        "solve ms",
        "x full",
        "repaid after",
    )


def judge(name, build, truths, arguments, full):
    """One row. `build()` gives `solve(u0, args)`, its number of sensors and its reported error."""
    offline, (solve, count, reported) = timed(build)
    errors = [
        relative_error(solve(u[0], args), u) for u, args in zip(truths, arguments, strict=True)
    ]
    shown = (
        f"{x:.2%}" if x < 1 else "failed"
        for x in np.quantile(np.nan_to_num(errors, nan=9), [0.5, 1])
    )
    starts = zip(map(jnp.asarray, truths[:, 0]), arguments, strict=True)
    seconds = np.median([best_time(functools.partial(solve, *x), 0.2) for x in starts])
    repaid = f"{offline / (full - seconds):.0f}" if seconds < full else "never"
    row(name, count, *shown, f"{reported:.2%}", offline, 1e3 * seconds, full / seconds, repaid)


def compare(f, runs, latents, truths, substeps, options, linear, arguments=None):
    """`options` are those of `reduce` by name, and `linear` the sizes of POD-DEIM."""
    times = latents[0, :, -1]
    known, unseen = arguments or ([None] * len(runs), [None] * len(truths))
    full = functools.partial(runge_kutta, f, truths[0, 0], times, substeps, unseen[0])
    full = best_time(full, 3) if np.isfinite(full()).all() else np.nan
    row("full model", "", "", "", "", "", 1e3 * full, 1, "")

    def ours(latents=None, **more):
        snapshots = runs.reshape(-1, *runs.shape[2:]) if latents is None else runs
        rom = jd.rom.reduce(f, snapshots, latents=latents, args=known[len(known) // 2], **more)
        return (
            lambda u, args: rom.with_status(u, times, args)[0],
            len(rom.sensors),
            rom.report.trajectory_error,
        )

    def theirs(count):
        return pod_deim(f, runs, known, count, times, substeps), count, np.nan

    for name, chosen in options.items():
        judge(name, functools.partial(ours, **chosen), truths, unseen, full)
    for count in linear:
        judge("POD-DEIM", functools.partial(theirs, count), truths, unseen, full)


def burgers():
    table("Burgers, 12 widths")
    runs, latents = np.asarray(jd.datasets.burgers()), grid(solvers.WIDTHS, solvers.TIMES)
    truths = np.asarray(
        jd.datasets.burgers(widths=np.random.default_rng(1).uniform(0.11, 0.49, 12))
    )
    options = {
        "with latents": {"latents": latents, "n_sensors": 4},
        "snapshots alone": {"n_sensors": 8},
    }
    compare(solvers.burgers, runs, latents, truths, 1, options, (32, 64))


def front(side=512):
    table(f"front, {side} x {side}")
    times, aspects = np.linspace(0, 0.8, 25), np.linspace(0.6, 1.6, 9)
    substeps = int(np.ceil(times[1] * (0.016 * side**2 + 8) / 2.78))  # the limit of stability
    runs, truths = (
        np.stack([runge_kutta(solvers.front, solvers.ellipse(a, side), times, substeps) for a in x])
        for x in (aspects, (0.68, 1.03, 1.41))
    )
    latents = grid(aspects, times)
    compare(
        solvers.front, runs, latents, truths, substeps, {"with latents": {"latents": latents}}, [32]
    )


def mesh(side=100):
    table(f"mesh, {side**2} nodes")
    (nodes, f), times, substeps = solvers.mesh(side), np.linspace(0, 1, 41), 12
    start = np.exp(-((nodes - [0.3, 0.5]) ** 2).sum(1) / 0.02)
    arguments = np.linspace(1, 4, 10), np.array([1.4, 2.5, 3.8])
    runs, truths = (
        np.stack([runge_kutta(f, start, times, substeps, x) for x in a]) for a in arguments
    )
    latents = grid(arguments[0], times)
    compare(
        f, runs, latents, truths, substeps, {"with latents": {"latents": latents}}, [16], arguments
    )


def growth():
    header("n", "restrict s", "Runge-Kutta step us")
    latents, steps, calls, seconds = (
        grid(np.linspace(0.5, 1, 6), np.linspace(0, 0.3, 12)),
        100,
        [],
        [],
    )

    def advection(t, u, args):
        return len(u) * (jnp.roll(u, 1) - jnp.roll(u, -1)) / 2

    for n in (2**10, 2**20):
        seconds.append(
            timed(lambda n=n: jd.rom.restrict(solvers.burgers, np.zeros(n), [0, 99, n // 2])[1])[0]
        )
        height, shift = latents[..., :1], latents[..., 1:]
        pulses = height * np.exp(-((np.arange(n) / n - 0.35 - shift) ** 2) / 0.01)
        field = jd.rom.reduce(advection, pulses, latents=latents, n_sensors=8).field
        run = jax.jit(lambda z, f=field: f.integrate(z, np.linspace(0, 0.2, steps + 1)).z)
        calls.append(functools.partial(run, jnp.array([0.77, 0.02])))
        assert np.isfinite(calls[-1]()).all()
    for cells in zip(
        (2**10, 2**20), seconds, 1e6 / steps * best_times(*calls, rounds=9), strict=True
    ):
        row(*cells)


def libraries():
    """The hand-written steppers, beside the libraries that could replace them."""
    header("task", "ours us", "library us")
    x, z, times = jnp.linspace(0, 1, 256), jnp.array([0.45, 0.15]), np.linspace(0, 0.02, 101)

    def bump(z, indices):
        return jnp.exp(-(((x[indices] - z[0]) / z[1]) ** 2))

    sensors = np.array([90, 105, 125, 140])
    rhs, stencil = jd.rom.restrict(solvers.burgers, x, sensors)
    field, solver = jd.rom.galerkin(bump, rhs, sensors, stencil), optimistix.GaussNewton(1e-8, 1e-8)

    def residual(y, _=None):
        return bump(y, sensors) - 0.002 * rhs(0.002, bump(y, stencil)) - bump(z, sensors)

    def stepped(z):
        term, steps = diffrax.ODETerm(field), diffrax.StepTo(times)
        return diffrax.diffeqsolve(
            term, diffrax.Bosh3(), 0, times[-1], None, z, stepsize_controller=steps
        ).ys

    tasks = {
        "100 steps: RK4, diffrax's Bosh3": (lambda z: field.integrate(z, times).z, stepped),
        "an implicit step: LSPG, optimistix": (
            lambda z: jd.rom.lspg(bump, rhs, sensors, stencil)(0, z, 0.002),
            lambda z: optimistix.least_squares(residual, solver, z).value,
        ),
    }
    for name, pair in tasks.items():
        row(name, *1e6 * best_times(*(functools.partial(jax.jit(f), z) for f in pair), rounds=50))


def foreign():
    """exponax's Burgers solver, which is spectral."""
    import exponax

    table("exponax, 256 points")
    stepper, times = (
        exponax.stepper.Burgers(1, 1.0, 256, 1e-4, diffusivity=0.02),
        np.linspace(0, 0.3, 31),
    )

    def f(t, u, args):
        return (stepper(u) - u) / stepper.dt

    heights, wave = np.linspace(0.5, 1, 9), jnp.sin(2 * np.pi * exponax.make_grid(1, 1.0, 256))
    runs, truths = (
        np.stack([runge_kutta(f, h * wave, times, 60) for h in x]) for x in (heights, (0.58, 0.9))
    )
    latents = grid(heights, times)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        compare(f, runs, latents, truths, 60, {"with latents": {"latents": latents}}, ())
    print(*{str(warning.message) for warning in caught}, sep="\n")


def main():
    parts = {part.__name__: part for part in (burgers, front, mesh, growth, libraries, foreign)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    chosen = parser.parse_args().parts
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)  # offline costs include compiling
    print(hardware())
    for part in chosen:
        parts[part]()


if __name__ == "__main__":
    main()
