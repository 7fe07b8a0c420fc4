"""`simpqr` beside vectorised NumPy, one read of the array, and earlier releases."""

import argparse
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

import jaxdeim as jd
from experiments.benchmarks.baselines import numpy_simpqr
from experiments.benchmarks.isolated import run_isolated
from experiments.benchmarks.released import imported_anew, released
from experiments.common import best_time, best_times, geometric_mean, hardware, header, row, timed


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


def random_patches(*shape):
    return orthonormal(np.random.default_rng(0).normal(size=shape))


GAMMAS = None, 0.5, 2, 10
WORKLOADS = {
    "wide": lambda: waves(1000, 2, 17889),
    "rank5": lambda: waves(400, 5, 1500),
    "rank8": lambda: waves(500, 8, 20000),
    "burgers": burgers,
    "tall": lambda: waves(100_000, 3, 64),
    "random": lambda: random_patches(1000, 3, 4000),
}
# Where NumPy would need many minutes.
SMALLER = {
    "rank8": lambda: waves(125, 8, 5000),
    "tall": lambda: waves(25_000, 3, 64),
    "random": lambda: random_patches(300, 3, 2000),
}


def settings(bases, gamma):
    K, r, n = bases.shape
    return {"gamma": gamma or 1 / K, "eps": 1e-4 * r / n}


def compare(name, host):
    """Print one workload's row, and return its speed-ups over NumPy."""
    bases, total = jnp.asarray(host), jax.jit(jnp.sum)
    total(bases)
    first = timed(lambda: jd.simpqr(bases, **settings(bases, None)))[0]
    read, times, peers, agreements = best_time(lambda: total(bases)), [], [], []
    for gamma in GAMMAS:
        run = functools.partial(jd.simpqr, bases, **settings(bases, gamma))
        seconds, found = timed(run)
        times.append(seconds if seconds > 1 else min(seconds, best_time(run)))
        seconds, (pivots, _) = timed(lambda g=gamma: numpy_simpqr(host, **settings(host, g)))
        peers.append(seconds)
        agreements.append(np.mean(np.asarray(found.pivots) == pivots))
    speedups, reads = np.divide(peers, times), " / ".join(f"{t / read:.0f}" for t in times)
    row(f"{name} {host.shape}", host.dtype, *speedups, reads, first, times[0], min(agreements))
    return speedups


def speed(workloads, dtypes):
    header(
        *("x NumPy", "type", *(gamma or "1/K" for gamma in GAMMAS)),
        *("reads", "first call s", "warm s", "least agreement"),
    )
    hosts = ((name, workloads[name]()) for name in workloads)
    speedups = [compare(name, host.astype(dtype)) for name, host in hosts for dtype in dtypes]
    print(f"\ngeometric mean {geometric_mean(speedups):.3g}, least {np.min(speedups):.3g}")


def _first_call(shape, gamma):
    jax.config.update("jax_enable_compilation_cache", False)
    host = waves(*shape)
    bases, simpqr = jax.block_until_ready(jnp.asarray(host)), jd.simpqr  # Importing is not timed.
    return [timed(lambda: simpqr(bases, **settings(host, gamma)))[0] for _ in range(2)]


def first_calls():
    header("first call", "gamma", "s", "over fa80d67's", "second call s", "fa80d67's")
    for shape, gamma in [((1000, 2, 10), None), ((1000, 2, 250), None), ((1000, 2, 250), 2)]:
        with released("fa80d67"):
            before = run_isolated(_first_call, shape, gamma)[0]
        first, second = run_isolated(_first_call, shape, gamma)[0]
        row(shape, gamma or "1/K", first, first / before[0], second, before[1])


def high_rank():
    header("(20, 32, 40000), gamma = 1", "type", "s", "x NumPy", "same pivots")
    for make, dtype in itertools.product((waves, random_patches), ("float64", "float32")):
        host = make(20, 32, 40_000).astype(dtype)
        run = functools.partial(jd.simpqr, jnp.asarray(host), **settings(host, 1))
        found, seconds = run(), best_time(run, 2)
        peer, (pivots, _) = timed(lambda h=host: numpy_simpqr(h, **settings(h, 1)))
        row(make.__name__, dtype, seconds, peer / seconds, np.array_equal(found.pivots, pivots))


def against_release():
    """Both run in one process and take turns, since two processes differ by up to a half."""
    header("float32, time over 8c1a8e9's", *(gamma or "1/K" for gamma in GAMMAS), "same pivots")
    ours, ratios = jd.simpqr, []
    with released("8c1a8e9"):
        before = imported_anew("jaxdeim.factor.simpqr").simpqr
    for name, make in (WORKLOADS | SMALLER).items():
        bases, are_same = jnp.asarray(make(), jnp.float32), True
        for gamma in GAMMAS:
            calls = [functools.partial(f, bases, **settings(bases, gamma)) for f in (ours, before)]
            are_same &= np.array_equal(*(call().pivots for call in calls))
            ratios.append(np.divide(*best_times(*calls, rounds=5)))
        row(name, *ratios[-len(GAMMAS) :], are_same)
    print(f"\ngeometric mean {geometric_mean(ratios):.3g}, most {max(ratios):.3g}")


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
    parts = {
        part.__name__: part
        for part in (speed, first_calls, high_rank, against_release, growth, intervals)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--workloads", nargs="+", default=list(WORKLOADS), choices=WORKLOADS)
    parser.add_argument("--dtypes", nargs="+", default=["float64", "float32"])
    parser.add_argument("--full", action="store_true", help="shrink nothing: NumPy takes an hour")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(hardware())
    workloads = WORKLOADS if args.full else WORKLOADS | SMALLER
    parts["speed"] = lambda: speed({name: workloads[name] for name in args.workloads}, args.dtypes)
    for part in args.parts:
        parts[part]()


if __name__ == "__main__":
    main()
