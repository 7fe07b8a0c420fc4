"""What `fit` costs, beside its rivals, and how it grows. `league` measures its accuracy."""

import argparse
import collections
import contextlib
import cProfile
import pstats
import warnings
from unittest import mock

import jax
import numpy as np

import jaxdeim as jd
from experiments.benchmarks import problems, rivals
from experiments.benchmarks.isolated import run_isolated
from experiments.benchmarks.released import released
from experiments.burgers import unseen
from experiments.common import hardware, header, row, timed


def pulse():
    x, t = np.linspace(0, 1, 48), np.linspace(0.1, 0.9, 120)
    return np.exp(-(((x - t[:, None]) / 0.2) ** 2)), {"n_sensors": 3}


def burgers():
    return np.asarray(jd.datasets.burgers()).reshape(-1, 256), {"n_sensors": 4}


def many_sensors():
    rng = np.random.default_rng(0)
    states = np.tanh(rng.normal(size=(1500, 12)) @ rng.normal(size=(12, 2000)) / 3)
    return states, {"n_sensors": 600, "dim": 12}


def first_fit(case):
    """Seconds and programs for `fit` and a first `reconstruct`, and seconds for a second `fit`."""
    warnings.simplefilter("ignore")
    (snapshots, options), fit, events = case(), jd.fit, []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))

    def first_answer():
        model = fit(snapshots, **options)
        return model.reconstruct(snapshots[0, model.sensors])

    seconds, _ = timed(first_answer)
    programs = sum(name.endswith("backend_compile_duration") for name in events)
    return seconds, programs, timed(lambda: fit(snapshots, **options))[0]


def rival_fit(case, name):
    snapshots, options = case()
    count, rng = options["n_sensors"], np.random.default_rng(0)

    def first_answer():
        sensors, predict = rivals.RIVALS[name](snapshots, None, count, 0.0, rng)
        return predict(snapshots[:1, sensors])

    return timed(first_answer)[0]


def first(cases=(pulse, burgers)):
    header("in a new process", "first answer s", "programs", "second fit s", "peak GB")
    for case in cases:
        figures, peak = run_isolated(first_fit, case)
        row(case.__name__, *figures, peak)


def peers():
    header("a first answer of the rivals, s", *rivals.RIVALS)
    for case in (pulse, burgers):
        row(case.__name__, *(run_isolated(rival_fit, case, name)[0] for name in rivals.RIVALS))


def release(pairs=5):
    """A check for regressions. Times drift, so the two take turns, and each pair gives a ratio."""
    header("pulse", "first answer s", "the release's", "ratio", "second fit s", "the release's")
    results = []
    for pair in range(pairs):
        first, _, second = run_isolated(first_fit, pulse)[0]
        with released():
            old_first, _, old_second = run_isolated(first_fit, pulse)[0]
        results.append([first, old_first, first / old_first, second, old_second])
        row(f"pair {pair}", *results[-1])
    row("median", *np.median(results, 0))


def compile_seconds(with_options):
    """For each program of a fit and of the model's methods, the seconds that compiling took."""
    seconds = collections.Counter()

    def listen(event, duration, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            seconds[fun_name] += duration

    jax.monitoring.register_event_duration_secs_listener(listen)
    plain = mock.patch("jaxdeim.core.compiling._compiler_options", return_value=None)
    with contextlib.nullcontext() if with_options else plain:
        snapshots, options = pulse()
        model = jd.fit(snapshots, **options)
        for method in (model.reconstruct, model.std, model.diagnose):
            method(snapshots[:, model.sensors])
        model.complete(snapshots)
    return seconds


def compiler_options():
    """What `quick_jit` and `unoptimised_jit` save, program by program."""
    header("seconds of compiling", "with the options", "without")
    ours, plain = (run_isolated(compile_seconds, x)[0] for x in (True, False))
    for name, seconds in plain.most_common():
        row(name, ours[name], seconds)
    row("all", ours.total(), plain.total())


def plume_fit(m, side):
    train, test, *_ = problems.plume(np.random.default_rng(0), m, side)
    seconds, model = timed(lambda: jd.fit(train, n_sensors=6))
    miss = model.reconstruct(test[:, model.sensors]) - test
    return seconds, float(np.linalg.norm(miss) / np.linalg.norm(test - train.mean(0)))


def growth():
    header("plume, 6 sensors", "first fit s", "error", "peak GB, with the data")
    for m, side in [(2000, 16), (20_000, 16), (200_000, 16), (2000, 51)]:
        figures, peak = run_isolated(plume_fit, m, side)
        row(f"{m} x {side**2}", *figures, peak)


def warm_fit():
    """A warm fit's time, and the share of it inside the package's compiled programs."""
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # so that a call includes its work
    train = problems.plume(np.random.default_rng(0), 20_000).train
    jd.fit(train, n_sensors=6)
    with cProfile.Profile() as profile:
        seconds, _ = timed(lambda: jd.fit(train, n_sensors=6))
    times = pstats.Stats(profile).stats.items()
    return seconds, sum(t[2] for (file, *_), t in times if file.endswith("compiling.py")) / seconds


def share():
    header("warm fit", "s", "share in compiled JAX")
    row("20,000 x 256", *run_isolated(warm_fit)[0])


def two_sensors():
    header("Burgers, unseen widths", "median error over each state's norm")
    model, test = jd.fit(burgers()[0], n_sensors=2), unseen(np.random.default_rng(0))
    miss = np.linalg.norm(model.reconstruct(test[:, model.sensors]) - test, axis=1)
    row(f"sensors {model.sensors}", f"{np.median(miss / np.linalg.norm(test, axis=1)):.2%}")


def many():
    first([many_sensors])


def main():
    every_part = first, peers, release, compiler_options, many, growth, share, two_sensors
    parts = {part.__name__: part for part in every_part}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    chosen = parser.parse_args().parts
    jax.config.update("jax_enable_x64", True)
    print(hardware())
    for part in chosen:
        parts[part]()


if __name__ == "__main__":
    main()
