"""`fit` beside PySensors, on snapshots that neither has seen."""

import argparse
import itertools
import warnings

import jax
import numpy as np
import pysensors

import jaxdeim as jd
from experiments.benchmarks import public_data
from experiments.benchmarks.isolated import run_isolated
from experiments.burgers import unseen
from experiments.common import geometric_mean, hardware, header, row, timed

FLOOR = 1e-4


def burgers():
    """The paper's training set, and 50 snapshots from each of 25 other widths."""
    return np.asarray(jd.datasets.burgers()).reshape(-1, 256), unseen(np.random.default_rng(0))


def every_fifth(snapshots):
    held = np.arange(len(snapshots)) % 5 == 2
    return snapshots[~held], snapshots[held]


def linear_peer(train, count):
    """PySensors' sensors, and its map from their readings to states."""
    mean, basis = train.mean(0), pysensors.basis.SVD(n_basis_modes=count, random_state=0)
    peer = pysensors.SSPOR(basis=basis, n_sensors=count).fit(train - mean, seed=0, quiet=True)
    sensors = peer.selected_sensors
    return sensors, lambda y: mean + peer.predict(y - mean[sensors], method="unregularized")


def noisy(train, test, level):
    noise = level * np.sqrt((train**2).mean())
    return noise, test + noise * np.random.default_rng(1).normal(size=test.shape)


def compare(train, test, count, level):
    """Errors of PySensors, of its sensors with our recovery, and of ours; and our coverage."""
    noise, seen = noisy(train, test, level)
    sensors, predict = linear_peer(train, count)
    borrowed, model = (
        jd.fit(train, sensors=sensors, noise=noise),
        jd.fit(train, n_sensors=count, noise=noise),
    )
    readings = seen[:, model.sensors]
    answers = (
        predict(seen[:, sensors]),
        borrowed.reconstruct(seen[:, sensors]),
        model.reconstruct(readings),
    )
    size = np.linalg.norm(test - train.mean(0))
    covered = np.mean(
        (abs(answers[2] - test) <= 2 * model.std(readings))[:, np.ptp(train, axis=0) > 0]
    )
    return *(max(float(np.linalg.norm(x - test) / size), FLOOR) for x in answers), float(covered)


def table(names):
    header(
        "data",
        "sensors",
        "noise",
        "PySensors",
        "its sensors, our recovery",
        "jaxdeim",
        "2 std cover",
    )
    results = {0: [], 0.01: []}
    for name in names:
        train, test = burgers() if name == "Burgers" else every_fifth(public_data.load(name))
        for count, level in itertools.product((3, 6), results):
            results[level].append(compare(train, test, count, level))
            row(name, count, f"{level:.0%}", *results[level][-1])
    header("noise", "PySensors / ours", "least", "its sensors / ours", "least", "cover")
    for level, rows in results.items():
        peer, borrowed, ours, covered = np.array(rows).T
        gains = [f(x / ours) for x in (peer, borrowed) for f in (geometric_mean, min)]
        row(f"{level:.0%}", *gains, f"{covered.min():.3f} to {covered.max():.3f}")


def unseen_widths():
    header("Burgers, unseen widths", "noise", "median error", "PySensors")
    train, test = burgers()
    for count, level in [(2, 0), (4, 0.01)]:
        noise, seen = noisy(train, test, level)
        model, (sensors, predict) = (
            jd.fit(train, n_sensors=count, noise=noise),
            linear_peer(train, count),
        )
        answers = model.reconstruct(seen[:, model.sensors]), predict(seen[:, sensors])
        errors = (np.linalg.norm(x - test, axis=1) / np.linalg.norm(test, axis=1) for x in answers)
        row(f"{count} sensors", f"{level:.0%}", *(f"{np.median(e):.2%}" for e in errors))


def exhaustive():
    header("10D surface, d", "select", "exhaustive optimum")
    bases = jd.datasets.surface_10d().bases
    for d in range(2, 10):
        sets = map(list, itertools.combinations(range(10), d))
        optimum = 1 / max(np.linalg.svd(bases[:, :, s], compute_uv=False).min() for s in sets)
        row(d, float(jd.amplification(bases, jd.select(bases, d)).max()), optimum)


def first_fit(count):
    train = np.asarray(jd.datasets.burgers()).reshape(-1, 256)
    return timed(lambda: jd.fit(train, n_sensors=count))[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", help="just the main table, for these data sets")
    only = parser.parse_args().only
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "The data does not look like")
    print(hardware())
    table(only or [*public_data.available(), "Burgers"])
    if not only:
        unseen_widths()
        exhaustive()
        header("first fit of Burgers, n_sensors", "s with compilation", "peak GB")
        for count in (None, 4):
            row(count, *run_isolated(first_fit, count))


if __name__ == "__main__":
    main()
