"""`fit` against ridge regression on its own sensors, on states outside those of its training.

The test states are the 15% that lie farthest along one principal axis, or the end of a series.
"""

import argparse
import os
import warnings

import numpy as np
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxdeim as jd
from experiments.benchmarks import problems
from experiments.benchmarks.isolated import run_isolated
from experiments.benchmarks.league import PROBLEMS, problem
from experiments.common import geometric_mean, hardware, header, row

SAMPLES = "Graetz", "elastic block", "plume", "fronts", "cyclo-octane", "rod", "spectra", "string"
SERIES = "airfoil", "KdV", "Kuramoto-Sivashinsky", "sea temperature"
TESTED = 0.15
MOST_SNAPSHOTS = 3000


def error_over_ridge(name, seed):
    warnings.simplefilter("ignore")
    states = problem(name, seed).train[:MOST_SNAPSHOTS]
    position = np.arange(len(states))
    if name in SAMPLES:
        position = states @ np.linalg.svd(states - states.mean(0), full_matrices=False)[2][seed]
    is_beyond = position > np.quantile(position, 1 - TESTED)
    train, test = states[~is_beyond], states[is_beyond]

    model = jd.fit(train, n_sensors=PROBLEMS[name][1], seed=seed)
    ridge = make_pipeline(StandardScaler(), RidgeCV(np.geomspace(1e-6, 1e3, 10)))
    ridge.fit(train[:, model.sensors], train)
    ours, theirs = (f(test[:, model.sensors]) for f in (model.reconstruct, ridge.predict))
    return float(np.linalg.norm(ours - test) / np.linalg.norm(theirs - test))


def _all_seeds(name, seeds):
    return [error_over_ridge(name, seed) for seed in seeds]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[2, 3], help="also the axes")
    seeds, names = parser.parse_args().seeds, SAMPLES + SERIES
    if "JAXDEIM_DATA" not in os.environ:
        print("JAXDEIM_DATA is not set, so the public files are left out.")
        names = [name for name in names if name not in problems.PUBLIC]
    print(hardware())
    header("our error over ridge's", *(f"seed {seed}" for seed in seeds))
    ratios = []
    for name in names:
        ratios.append(run_isolated(_all_seeds, name, seeds)[0])
        row(name, *ratios[-1])
    header("geometric mean", "most")
    row(geometric_mean(np.ravel(ratios)), float(np.max(ratios)))


if __name__ == "__main__":
    main()
