"""ROMs beside global POD-Galerkin, interpolation and the full model, on args that they never saw.

Each ROM is also tried on args up to a third beyond those of its runs, where its estimated errors
are set beside the true ones. `experiments.benchmarks.estimates` then draws them.
"""

import argparse
import contextlib
import functools
import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from scipy.interpolate import RBFInterpolator

import jaxdeim as jd
from experiments import elements, flows
from experiments.common import best_time, hardware, header, output, row, timed
from experiments.solvers import relative_error


def with_own_arrays(make, *size):
    """The full model works in float64, and JAX cannot use one NumPy array in both precisions."""
    return make(*size)._replace(run=make(*size).run)


# These are measured in float64, and the others in float32.
IN_DOUBLE = {
    "burgers1": flows.burgers1,
    "forced": flows.forced,
    "sod": flows.sod,
    "kim": flows.kim,
    "burgers2": flows.burgers2,
    "burgers2_80k": functools.partial(flows.burgers2, 200),
}
PROBLEMS = IN_DOUBLE | {
    "vortices": flows.vortices,
    "cavity": flows.cavity,
    "lattice": flows.lattice,
    "flame": flows.flame,
    "exponential_sink": functools.partial(with_own_arrays, elements.exponential_sink),
    "rubber": functools.partial(with_own_arrays, elements.rubber),
}
PROBES = 16
COLUMNS = (
    *("problem", "unknowns", "K, r", "error", "of variation", "reported", "gain", "integrate"),
    *("whole states", "build s", "repaid after", "Galerkin", "its gain", "interpolation"),
)


def is_steady(problem):
    return isinstance(problem, elements.SteadyProblem)


def build(problem, runs, known, **options):
    runs = np.asarray(runs, jnp.zeros(()).dtype)
    if is_steady(problem):
        return jd.rom.from_solutions(problem.residual, runs, known, **options)
    return jd.rom.from_runs(problem.f, runs, problem.times, known, **problem.options, **options)


def query(problem, args):
    """What `solve` and `estimate_error` take."""
    return (args,) if is_steady(problem) else (problem.start(args), problem.times, args)


def variation(runs):
    """The RMS distance of an entry from its mean."""
    states = runs.reshape(-1, runs[0, 0].size) if runs.ndim > 2 else runs
    mean = states.mean(0, dtype=float).astype(states.dtype)
    return np.sqrt(np.mean([np.mean((x - mean) ** 2, dtype=float) for x in states]))


def spread_of(problem, runs):
    return variation(runs.reshape(len(runs), -1) if is_steady(problem) else runs)


def over_variation(found, truth, spread):
    return float(
        np.nan_to_num(np.sqrt(np.mean(np.subtract(found, truth) ** 2)) / spread, nan=np.inf)
    )


def percent(error):
    return f"{100 * error:.2g}%" if error < 1 else "fails"


def interpolation_error(problem, runs, truths):
    """Of each snapshot over the args. The kernel is the best one in hindsight."""
    low, span, errors = problem.known.min(0), np.ptp(problem.known, axis=0), []
    for kernel in ("linear", "thin_plate_spline", "cubic", "quintic"):
        with contextlib.suppress(ValueError):  # Too few runs for this kernel's polynomial.
            spline = RBFInterpolator((problem.known - low) / span, np.eye(len(runs)), kernel=kernel)
            weights = spline((problem.unseen - low) / span).astype(runs.dtype)
            errors.append(max(map(relative_error, np.tensordot(weights, runs, 1), truths)))
    return min(errors)


def global_galerkin(problem, runs, rank, truths):
    """The worst error and the seconds of one POD basis, with the solver evaluated in full."""
    shape = runs.shape[1 if is_steady(problem) else 2 :]
    pod = jd.pod(runs.reshape(-1, np.prod(shape)).astype(jnp.zeros(()).dtype), rank=rank)

    @jax.jit
    def reduced(mean, modes, args):
        def state(z):
            return (mean + z @ modes).reshape(shape)

        if is_steady(problem):

            def residual(z, args):
                return modes @ problem.residual(state(z), args).ravel()

            # It starts from the solution with the nearest args, as the ROM does.
            distances = (((problem.known - args) / np.ptp(problem.known, axis=0)) ** 2).sum(1)
            z0 = modes @ (jnp.asarray(runs, mean.dtype)[distances.argmin()].ravel() - mean)
            solver = optimistix.Newton(1e-3, 1e-3)
            return optimistix.root_find(residual, solver, z0, args, max_steps=6, throw=False).value

        def f(t, z, args):
            found = problem.f(t, state(z), args).ravel()
            if problem.step is not None:
                return z + modes @ (found - state(z).ravel())
            return modes @ found if mass is None else jnp.linalg.solve(mass, modes @ found)

        mass = None if problem.mass is None else modes @ (problem.mass @ modes.T)
        z0 = modes @ (problem.start(args).ravel() - mean)
        return problem._replace(f=f, start=lambda _: z0, mass=None, solver=None).run(args)

    solve = functools.partial(reduced, pod.mean, pod.modes)
    timings = [timed(functools.partial(solve, args)) for args in problem.unseen]
    found = (np.asarray(pod.mean) + np.asarray(z) @ np.asarray(pod.modes) for _, z in timings)
    errors = [relative_error(x.reshape(y.shape), y) for x, y in zip(found, truths, strict=True)]
    return np.max(errors), min(seconds for seconds, _ in timings)


def seconds_of(problem, rom, size):
    """Of `solve` at a few probes, of the quickest query, and of `solve` with whole states."""
    given, probes = query(problem, problem.unseen[0]), np.random.default_rng(0).choice(size, PROBES)
    jobs = [
        functools.partial(rom.solve, *given, at=at) for at in (probes, rom.output(jnp.mean), None)
    ]
    if not is_steady(problem):
        jobs[1] = functools.partial(
            rom.integrate, rom.encode(given[0]), *given[1:], **jobs[1].keywords
        )
    return [(job(), best_time(job))[1] for job in jobs]


def record_estimates(name, problem, rom, spread, count):
    low, span = problem.known.min(0), np.ptp(problem.known, axis=0)
    draws = low + span * np.random.default_rng(2).uniform(-1 / 3, 4 / 3, (count, len(low)))
    # A rate or a viscosity must keep its sign.
    found = []
    for args in np.where(low > 0, np.maximum(draws, low / 2), draws):
        if np.isfinite(truth := problem.run(args)).all():
            states, statuses = rom.with_status(*query(problem, args))
            estimate = float(rom.estimate_error(*query(problem, args)))
            found.append([over_variation(states, truth, spread), estimate, int(np.max(statuses))])
    output(f"estimates_{name}.json").write_text(json.dumps(found))


def compare(name, problem, options):
    """Build one ROM, and print its row."""
    runs = np.stack([problem.run(args) for args in problem.known])
    full, truths = zip(
        *(timed(functools.partial(problem.run, x)) for x in problem.unseen), strict=True
    )
    full, spread = (
        min(full[0], best_time(functools.partial(problem.run, problem.unseen[0]), 0.5)),
        spread_of(problem, runs),
    )
    seconds, rom = timed(functools.partial(build, problem, runs, problem.known, seed=options.seed))
    found = [np.asarray(rom.with_status(*query(problem, x))[0]) for x in problem.unseen]
    errors = [
        (relative_error(x, y), over_variation(x, y, spread))
        for x, y in zip(found, truths, strict=True)
    ]
    report, size = rom.report, runs[0].size // (1 if is_steady(problem) else len(problem.times))
    cells = [
        name,
        size,
        f"{report.patches}, {report.rank}",
        *map(percent, [*np.max(errors, 0), report.error]),
    ]
    if np.isfinite(errors).all():
        ours = seconds_of(problem, rom, size)
        # The runs that the ROM was built from are part of its cost.
        repaid = (seconds + len(runs) * full) / (full - ours[0]) if full > ours[0] else np.inf
        cells += [*(full / x for x in ours), seconds, repaid]
    if not options.no_rivals:
        error, galerkin = global_galerkin(problem, runs, report.rank, truths)
        cells += [
            percent(error),
            full / galerkin,
            percent(interpolation_error(problem, runs, truths)),
        ]
    row(*cells)
    if options.estimates:
        record_estimates(name, problem, rom, spread, options.estimates)
    return rom


def run_all(problems, description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--problems", nargs="+", choices=problems, default=problems)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--estimates", type=int, default=20, help="solves whose error is estimated")
    parser.add_argument("--no-rivals", action="store_true")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "There will be no gain|The ROM's estimate")
    print(hardware())
    header(*COLUMNS)
    for name in options.problems:
        jax.clear_caches()  # Building includes compiling.
        with jax.enable_x64(name in IN_DOUBLE):
            compare(name, problems[name](), options)


if __name__ == "__main__":
    run_all(PROBLEMS, __doc__)
