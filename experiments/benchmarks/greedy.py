"""Runs that a ROM chooses by its own error estimate, against a grid and a random draw of nine."""

import argparse
import functools
import itertools
import warnings

import jax
import numpy as np

from experiments import elements, flows
from experiments.benchmarks.patches import (
    build,
    over_variation,
    percent,
    query,
    spread_of,
    with_own_arrays,
)
from experiments.common import geometric_mean, hardware, header, row

# The ranges are wide, so that nine runs are few.
PROBLEMS = {
    "burgers1": (flows.burgers1, [3, 0.005], [6.5, 0.04]),
    "flame": (functools.partial(flows.flame, 20), [0.05, 1], [0.7, 9]),
    "exponential_sink": (
        functools.partial(with_own_arrays, elements.exponential_sink, 40),
        [0.01, 0.01],
        [10, 10],
    ),
}
FIRST, RUNS, CANDIDATES, TESTS = 3, 9, 128, 24


def built(problem, known):
    jax.clear_caches()
    return build(problem, np.stack([problem.run(args) for args in known]), known, holdout=())


def greedy(problem, candidates):
    known = candidates[:FIRST]
    while len(known) < RUNS:
        rom = built(problem, known)
        estimates = jax.vmap(lambda args, rom=rom: rom.estimate_error(*query(problem, args)))(
            candidates
        )
        known = np.vstack([known, candidates[estimates.argmax()]])
    return known


def compare(name, seeds):
    make, low, high = PROBLEMS[name]
    problem, tests = make(), np.random.default_rng(100).uniform(low, high, (TESTS, 2))
    truths = np.stack([problem.run(args) for args in tests])
    spread = spread_of(problem, truths)

    def errors(known):
        """The median and the worst."""
        rom = built(problem, known)
        found = (rom.with_status(*query(problem, args))[0] for args in tests)
        each = [over_variation(x, truth, spread) for x, truth in zip(found, truths, strict=True)]
        return np.median(each), max(each)

    draws = [
        np.random.default_rng(seed).uniform(low, high, (CANDIDATES, 2)) for seed in range(seeds)
    ]
    designs = {
        "greedy": [greedy(problem, draw) for draw in draws],
        "grid": [np.array(list(itertools.product(*np.linspace(low, high, 3).T)))],
        "random": [draw[:RUNS] for draw in draws],
    }
    for design, choices in designs.items():
        row(
            name,
            design,
            *(percent(geometric_mean(x)) for x in np.transpose(list(map(errors, choices)))),
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--seeds", type=int, default=2)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "There will be no gain")
    print(hardware())
    header("problem", "runs", "median error", "worst")
    for name in options.problems:
        compare(name, options.seeds)


if __name__ == "__main__":
    main()
