"""`fit` against the best of three rivals, on problems with whole runs or parameters held out.

Each result is kept in the output folder, and is measured again only if `--again` names its entrant.
As a check for regressions, the last release's errors on an AMD EPYC are stored beside this file.
"""

import argparse
import contextlib
import csv
import functools
import itertools
import json
import os
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import jaxdeim as jd
from experiments.benchmarks import problems, rivals
from experiments.benchmarks.isolated import run_isolated
from experiments.benchmarks.released import released
from experiments.common import geometric_mean, hardware, header, output, row

FLOOR = 1e-4
LEVELS = 0, 0.01  # of noise, over the RMS distance of a coordinate from its mean
PROBLEMS = problems.WORKING | problems.ASIDE
ENTRANTS = [*rivals.RIVALS, "released", "ours", "Q-DEIM start", "Q-DEIM sensors", "random sensors"]


@functools.lru_cache(1)
def problem(name, seed):
    return PROBLEMS[name][0](np.random.default_rng(seed))


def without_simpqr():
    """Within this block, the search has no pivots of SimPQR's to start from or to weigh."""
    return mock.patch(
        "jaxdeim.sensing.fitting.select.simpqr_sensors", return_value=np.zeros(0, int)
    )


def play(entrant, name, level, seed):
    """One entrant's true error on one case and, for `fit`, what it claims."""
    (train, test, runs, beyond), count = problem(name, seed), PROBLEMS[name][1]
    rng, mean = np.random.default_rng([seed, 1]), train.mean(0)
    noise = level * (train - mean).std()
    seen = test + noise * rng.normal(size=test.shape)
    start, claims = time.perf_counter(), {}
    if entrant in rivals.RIVALS:
        sensors, predict = rivals.RIVALS[entrant](train, runs, count, noise, rng)
    else:
        budget = {"n_sensors": count}
        if entrant == "Q-DEIM sensors":
            budget = {"sensors": rivals.qdeim(rivals.pod(train)[1], count)}
        elif entrant == "random sensors":
            budget = {"sensors": rng.permutation(np.flatnonzero(np.ptp(train, axis=0)))[:count]}
        with without_simpqr() if entrant == "Q-DEIM start" else contextlib.nullcontext():
            model = jd.fit(train, noise=noise, trajectories=runs, seed=seed, **budget)
        sensors, predict = model.sensors, model.reconstruct
    seconds = time.perf_counter() - start
    miss = np.abs(np.asarray(predict(seen[:, sensors])) - test)
    if entrant in ("ours", "released"):
        varying, report = np.ptp(train, axis=0) > 0, model.report
        spread = np.asarray(model.std(seen[:, sensors]))[:, varying]
        unseen = getattr(report, "unseen_error", report.heldout_error)
        claims = {
            "reported": unseen if beyond else report.heldout_error,
            "cover": float(np.mean(miss[:, varying] <= 2 * spread)),
            "width": float(np.median(spread) / np.median(miss[:, varying])),
        }
    error = float(np.linalg.norm(miss) / np.linalg.norm(test - mean))
    return {"error": error, "seconds": seconds, "sensors": list(map(int, sensors)), **claims}


def _path(entrant, case):
    return output("league") / "-".join(map(str, (entrant, *case))).replace(" ", "_")


def _play_all(entrant, cases):
    warnings.simplefilter("ignore")
    for case in cases:
        _path(entrant, case).write_text(json.dumps(play(entrant, *case)))


def measure(entrant, cases, again):
    output("league").mkdir(exist_ok=True)
    cases = [case for case in cases if again or not _path(entrant, case).exists()]
    with released() if entrant == "released" else contextlib.nullcontext():
        for start in range(0, len(cases), 24):  # a process can map only so many programs
            run_isolated(_play_all, entrant, cases[start : start + 24])


def column(entrant, cases, key="error"):
    """One figure for each case; NaN where it has not been measured."""
    paths = (_path(entrant, case) for case in cases)
    values = np.array([json.loads(p.read_text())[key] if p.exists() else np.nan for p in paths])
    return np.maximum(values, FLOOR) if key in ("error", "reported") else values


def stored_errors(cases):
    """The last release's, for each case; NaN where none is stored."""
    with Path(__file__).with_name("league_released.csv").open() as file:
        errors = {
            (x["problem"], float(x["noise"]), int(x["seed"])): float(x["error"])
            for x in csv.DictReader(file)
        }
    return np.maximum([errors.get(case, np.nan) for case in cases], FLOOR)


def figures(cases):
    """For each case: our error, each opponent's over ours, and the checks on our claims."""
    ours = column("ours", cases)
    best = np.min([column(rival, cases) for rival in rivals.RIVALS], axis=0)
    return {
        "error": ours,
        "best rival": best / ours,
        "released, as stored": stored_errors(cases) / ours,
        **{name: column(name, cases) / ours for name in ENTRANTS[3:] if name != "ours"},
        "reported / true": column("ours", cases, "reported") / ours,
        "2 std cover": column("ours", cases, "cover"),
        "std / error": column("ours", cases, "width"),
    }


def tables(names, seeds):
    header("problem", "sensors", "noise", *figures([]))
    for level, name in itertools.product(LEVELS, names):
        means = map(geometric_mean, figures([(name, level, seed) for seed in seeds]).values())
        row(name, PROBLEMS[name][1], f"{level:.0%}", *means)
    header("part", "noise", "figure", *figures([]))
    parts = {"working": problems.WORKING, "aside": problems.ASIDE, "all": PROBLEMS}
    for (part, members), level in itertools.product(parts.items(), LEVELS):
        cases = [(name, level, seed) for name in names if name in members for seed in seeds]
        for label, summary in [("geometric mean", geometric_mean), ("least", min), ("most", max)]:
            if cases and (part == "all" or summary is geometric_mean):
                row(part, f"{level:.0%}", label, *map(summary, figures(cases).values()))
    header("error over ours, geometric mean", *(f"noise {level:.0%}" for level in LEVELS))
    grids = [list(itertools.product(names, [level], seeds)) for level in LEVELS]
    for rival in rivals.RIVALS:
        row(rival, *(geometric_mean(column(rival, c) / column("ours", c)) for c in grids))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--working", action="store_true", help="leave out the part kept aside")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    usual = [name for name in ENTRANTS if name != "released"]
    parser.add_argument("--entrants", nargs="*", choices=ENTRANTS, default=usual)
    parser.add_argument("--again", nargs="+", choices=ENTRANTS, default=[])
    args = parser.parse_args()
    names = [name for name in args.problems if name in problems.WORKING or not args.working]
    if "JAXDEIM_DATA" not in os.environ:
        print("JAXDEIM_DATA is not set, so the public files are left out.")
        names = [name for name in names if name not in problems.PUBLIC]
    print(hardware())
    cases = [(name, level, seed) for seed in args.seeds for name in names for level in LEVELS]
    for entrant in args.entrants:
        measure(entrant, cases, entrant in args.again)
    tables(names, args.seeds)


if __name__ == "__main__":
    main()
