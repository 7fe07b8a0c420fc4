"""`simpqr` beside its sorting scorer, vectorised NumPy, and one read of the array."""

import argparse
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

import jaxdeim as jd
from experiments.benchmarks.baselines import numpy_simpqr
from experiments.common import best_time, geometric_mean, hardware, header, row, timed


def orthonormal(rows):
    return np.ascontiguousarray(np.linalg.qr(rows.swapaxes(1, 2))[0].swapaxes(1, 2))


def waves(K, r, n, seed=0):
    """Tangents of wave packets that travel across the domain."""
    rng = np.random.default_rng(seed)
    x = np.linspace(0, 1, n) - rng.uniform(0.2, 0.8, (K, 1, 1))
    harmonic = np.arange(r)[:, None]
    phase = 2 * np.pi * rng.uniform(3, 5, (K, 1, 1)) * (1 + harmonic // 2) * x
    return orthonormal(np.exp(-((x / 0.3) ** 2)) * np.cos(phase + np.pi / 2 * harmonic))


def burgers():
    runs = np.asarray(jd.datasets.burgers())
    tangents = np.stack(np.gradient(runs, axis=(0, 1)), 2).reshape(-1, 2, runs.shape[-1])
    return orthonormal(np.random.default_rng(0).permutation(tangents)[:5000])


WORKLOADS = {
    "wide": lambda: waves(1000, 2, 17889),
    "rank8": lambda: waves(500, 8, 20000),
    "burgers": burgers,
    "tall": lambda: waves(100_000, 3, 64),
    "random": lambda: orthonormal(np.random.default_rng(0).normal(size=(1000, 3, 4000))),
}


def agreement(result, pivots, stages, finished):
    """The share of NumPy's pivots that are ours too; of its finished stages, if it was capped."""
    compared = np.ones_like(stages, bool) if finished else stages >= 0
    return float(np.mean(np.asarray(result.pivots)[compared] == pivots[compared]))


def compare(name, host, gammas, cap):
    """Print one workload's rows, and return its speed-ups over NumPy."""
    K, r, n = host.shape
    bases, eps = jnp.asarray(host), 1e-4 * r / n
    total = jax.jit(jnp.sum)
    gamma = jnp.asarray(1, bases.dtype)

    def compiled(method):
        return (
            jax.jit(lambda b, g: jd.simpqr(b, gamma=g, eps=eps, method=method))
            .lower(bases, gamma)
            .compile()
        )

    (compiling, run), sort = timed(lambda: compiled("auto")), compiled("sort")
    extra = run.memory_analysis().temp_size_in_bytes / bases.nbytes
    total(bases)
    speedups, sort_stage = [], 0.0
    for value in gammas:
        gamma = jnp.asarray(value or 1 / K, bases.dtype)
        first, result = timed(lambda g=gamma: run(bases, g))
        ours = first if first > 2 else best_time(lambda g=gamma: run(bases, g))
        read = best_time(lambda: total(bases))
        count = int(result.stages.max()) + 1
        allowed = max(np.clip(6 * ours, cap, 10 * cap), 1.5 * ours)
        peer, answer = timed(functools.partial(numpy_simpqr, host, float(gamma), eps, allowed))
        sorting = "skipped"
        if sort_stage * count < cap:
            sorting, same = timed(lambda g=gamma: sort(bases, g))
            sort_stage = sorting / count
            assert np.mean(same.pivots == result.pivots) > 0.99, "the scorers disagree"
        speedups.append(peer / ours)
        at_least = "" if answer[2] else ">"
        row(
            *(name, host.dtype, value or "1/K", count, ours, ours / read / count, sorting),
            *(f"{at_least}{peer / ours:.3g}", agreement(result, *answer), compiling, extra),
        )
    return speedups


def growth():
    header("grown 10x from (500, 2, 5000)", "time ratio at gamma = 1/K")
    times = []
    for shape in [(500, 2, 5000), (5000, 2, 5000), (500, 2, 50000)]:
        bases = jnp.asarray(waves(*shape))
        stages = int(jd.simpqr(bases).stages.max()) + 1
        times.append((best_time(lambda b=bases: jd.simpqr(b), most=15), stages))
    for name, (seconds, stages) in zip("Kn", times[1:], strict=True):
        row(name, f"{seconds / times[0][0]:.3g} ({times[0][1]} and {stages} stages)")


def intervals():
    gammas = (None, 0.5, 2)
    header("gamma_interval / simpqr", *(f"gamma {gamma or '1/K'}" for gamma in gammas))
    for name in ("wide", "burgers"):
        bases, ratios = jnp.asarray(WORKLOADS[name]()), []
        for gamma in gammas:
            calls = (
                functools.partial(jd.gamma_interval, bases, gamma),
                functools.partial(jd.simpqr, bases, gamma=gamma),
            )
            interval, factorization = (call() and best_time(call) for call in calls)
            ratios.append(interval / factorization)
        row(name, *ratios)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="*", default=list(WORKLOADS), choices=WORKLOADS)
    parser.add_argument("--gammas", nargs="+", type=float, default=[0, 0.5, 2, 10], help="0 is 1/K")
    parser.add_argument("--dtypes", nargs="+", default=["float64", "float32"])
    parser.add_argument("--cap", type=float, default=2.5, help="seconds for a slow baseline")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(hardware())
    print(f"NumPy stops, marked '>', at 6x our time; past {10 * args.cap} s, at 1.5x.")
    print(f"The sorting scorer is skipped where it would need over {args.cap} s.")
    header(
        *("workload", "type", "gamma", "stages", "s", "reads a stage", "sort s", "x NumPy"),
        *("agree", "compile s", "extra memory"),
    )
    speedups = []
    for name in args.workloads:
        host = WORKLOADS[name]()
        speedups += itertools.chain.from_iterable(
            compare(name, host.astype(dtype), args.gammas, args.cap) for dtype in args.dtypes
        )
    if speedups:
        print(
            f"\nx NumPy: geometric mean {geometric_mean(speedups):.3g}, least {min(speedups):.3g}"
        )
    growth()
    intervals()


if __name__ == "__main__":
    main()
