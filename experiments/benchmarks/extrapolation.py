"""`fit` and its report on states that are unlike the snapshots.

The peer is cross-validated ridge regression on `fit`'s own sensors.
"""

import argparse
import contextlib
import os
import warnings
from unittest import mock

import numpy as np
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxdeim as jd
from experiments.benchmarks import problems, public_data
from experiments.benchmarks.isolated import run_isolated
from experiments.benchmarks.league import PROBLEMS, problem
from experiments.common import geometric_mean, hardware, header, row

SAMPLES = "Graetz", "elastic block", "plume", "fronts", "cyclo-octane", "rod", "spectra", "string"
PUBLIC_SERIES = "airfoil", "KdV", "Kuramoto-Sivashinsky", "sea temperature"
SIMULATED_SERIES = {"seasonal field": problems.seasonal_field, "Lorenz-96": problems.lorenz_96}
TESTED = 0.15
MOST_SNAPSHOTS = 3000


def case(name, seed):
    """Training states, test states beyond them, and the number of sensors."""
    if name in SIMULATED_SERIES:
        states = SIMULATED_SERIES[name](np.random.default_rng(seed), 1500)
        return states[:700], states[750:], 4
    states = problem(name, seed).train[:MOST_SNAPSHOTS]
    position = np.arange(len(states))
    if name in SAMPLES:
        position = states @ np.linalg.svd(states - states.mean(0), full_matrices=False)[2][seed]
    is_beyond = position > np.quantile(position, 1 - TESTED)
    return states[~is_beyond], states[is_beyond], PROBLEMS[name][1]


def figures(name, seed):
    """Our error over ridge's, the reported error over ours, and the share within two `std`."""
    train, test, count = case(name, seed)
    model = jd.fit(train, n_sensors=count, seed=seed)
    ridge = make_pipeline(StandardScaler(), RidgeCV(np.geomspace(1e-6, 1e3, 10)))
    ridge.fit(train[:, model.sensors], train)
    readings, report = test[:, model.sensors], model.report
    ours, theirs = (np.asarray(f(readings)) - test for f in (model.reconstruct, ridge.predict))
    return (
        np.linalg.norm(ours) / np.linalg.norm(theirs),
        report.unseen_error * report.variation / np.sqrt(np.mean(ours**2)),
        np.mean(abs(ours) <= 2 * np.asarray(model.std(readings))),
    )


def _all_seeds(name, seeds):
    warnings.simplefilter("ignore")
    return np.array([figures(name, seed) for seed in seeds])


def beyond(names, seeds):
    """The test is the end of a series, or the states farthest along one principal axis."""
    header("problem", "our error over ridge's", "reported over true", "within two std")
    results = []
    for name in names:
        results.append(run_isolated(_all_seeds, name, seeds)[0])
        row(name, *(", ".join(f"{x:.2f}" for x in column) for column in results[-1].T))
    row("geometric mean", *map(geometric_mean, np.concatenate(results).T))


def _reported_over_true(name):
    warnings.simplefilter("ignore")
    states, ratios = public_data.load(name), []
    train, test = states[::2], states[1:-1:2]
    no_power_law = mock.patch(
        "jaxdeim.sensing.fitting.errors.extrapolation_factor", return_value=1.0
    )
    for context in (contextlib.nullcontext(), no_power_law):
        with context:
            model = jd.fit(train, n_sensors=3)
        miss = np.linalg.norm(model.reconstruct(test[:, model.sensors]) - test)
        ratios.append(model.report.heldout_error * np.linalg.norm(test - train.mean(0)) / miss)
    return ratios


def between(names):
    """The test is every other snapshot of an even series."""
    header("reported over true", "with the power law", "as measured")
    for name in names:
        row(name, *run_isolated(_reported_over_true, name)[0])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[2, 3], help="also the axes")
    seeds, names = parser.parse_args().seeds, [*SIMULATED_SERIES, *PUBLIC_SERIES, *SAMPLES]
    if "JAXDEIM_DATA" not in os.environ:
        print("JAXDEIM_DATA is not set, so the public files are left out.")
        names = [name for name in names if name not in problems.PUBLIC]
    print(hardware())
    beyond(names, seeds)
    between([name for name in PUBLIC_SERIES[:3] if name in names])


if __name__ == "__main__":
    main()
