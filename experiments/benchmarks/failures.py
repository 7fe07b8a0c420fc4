"""Dead sensors against a refit, gaps against gappy POD, and siting rules against PySensors."""

import sys
import warnings

import jax
import numpy as np
import pysensors

import jaxdeim as jd
from experiments.benchmarks import problems, public_data
from experiments.benchmarks.rivals import pod
from experiments.common import geometric_mean, hardware, header, row

CASES = problems.WORKING | problems.ASIDE


def cases(*names):
    for name in names:
        if name not in problems.PUBLIC or public_data.available():
            yield name, CASES[name][0](np.random.default_rng(0)), CASES[name][1]


def dead_sensors():
    header("problem", "noise", "skip / refit, typical", "worst", "2 std cover, least")
    for name, (train, test, runs, _), count in cases("airfoil", "fronts", "string", "oscillator"):
        for level in (0, 0.01):
            noise, test = level * (train - train.mean(0)).std(), test[:: -(-len(test) // 256)]
            seen = test + noise * np.random.default_rng(1).normal(size=test.shape)
            options, ratios, covers = {"noise": noise, "trajectories": runs}, [], []
            model = jd.fit(train, n_sensors=count + 1, spare=1, **options)
            for lost in range(0, count + 1, 2):
                readings = np.where(np.arange(count + 1) == lost, np.nan, seen[:, model.sensors])
                miss = abs(model.reconstruct(readings, missing="skip") - test)
                refit = jd.fit(train, sensors=np.delete(model.sensors, lost), **options)
                errors = np.linalg.norm(
                    [miss, refit.reconstruct(seen[:, refit.sensors]) - test], axis=(1, 2)
                )
                ratios.append(np.divide(*errors.clip(1e-4 * np.linalg.norm(test - train.mean(0)))))
                covers.append(np.mean(np.asarray(miss <= 2 * model.std(readings, missing="skip"))))
            row(name, f"{level:.0%}", geometric_mean(ratios), max(ratios), min(covers))


def gappy_pod(train, states):
    """Everson and Sirovich's least squares, at each of several ranks."""
    mean, modes = pod(train)
    for rank in np.unique(np.geomspace(1, min(len(modes), 100), 16).astype(int)):
        fits = (np.linalg.lstsq(modes[:rank, x == x].T, (x - mean)[x == x])[0] for x in states)
        yield np.where(np.isnan(states), mean + np.array(list(fits)) @ modes[:rank], states)


def gaps():
    header("problem", "30% missing", "ours", "gappy POD at its best rank", "ratio")
    for name, (train, test, runs, _), count in cases("airfoil", "Burgers", "sea temperature"):
        model, test = (
            jd.fit(train, n_sensors=count, trajectories=runs),
            test[:: -(-len(test) // 100)],
        )
        rng, n = np.random.default_rng(1), test.shape[1]
        stretch = (np.arange(n) - rng.integers(n, size=(len(test), 1))) % n < 0.3 * n
        for kind, mask in {"scattered": rng.random(test.shape) < 0.3, "one block": stretch}.items():
            states, size = (
                np.where(mask, np.nan, test),
                np.linalg.norm((test - train.mean(0))[mask]),
            )
            ours = np.linalg.norm(model.complete(states) - test) / size
            peer = min(np.linalg.norm(x - test) for x in gappy_pod(train, states)) / size
            row(name, kind, ours, peer, peer / ours)


def siting():
    """Six probes on a plume with 1% noise, at most one of them in the middle."""
    header("sensors", "recovery", "error")
    train, test, *_ = problems.plume(np.random.default_rng(0), 3000)
    at, (mean, modes) = np.indices((16, 16)).reshape(2, -1).T, pod(train)
    middle, noise = np.flatnonzero((abs(at - 7.5) < 4).all(1)), 0.01 * (train - mean).std()
    seen = test + noise * np.random.default_rng(1).normal(size=test.shape)

    def error(states):
        return np.linalg.norm(states - test) / np.linalg.norm(test - mean)

    free = pysensors.optimizers.QR().fit(modes[:6].T).get_sensors()
    rule = {"idx_constrained": middle, "n_const_sensors": 1, "constraint_option": "max_n"}
    peer = pysensors.SSPOR(pysensors.basis.SVD(6), pysensors.optimizers.GQR(), 6)
    theirs = peer.fit(train - mean, seed=0, n_sensors=6, all_sensors=free, **rule).selected_sensors
    assert np.isin(theirs, middle).sum() <= 1
    row(
        "PySensors GQR",
        "its own",
        error(mean + peer.predict((seen - mean)[:, theirs], noise=noise)),
    )
    for name, budget in [
        ("PySensors GQR", {"sensors": theirs}),
        ("ours", {"n_sensors": 6, "quotas": [(middle, None, 1)]}),
    ]:
        model = jd.fit(train, noise=noise, **budget)
        row(name, "ours", error(model.reconstruct(seen[:, model.sensors])))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print(hardware())
    for part in sys.argv[1:] or ["dead_sensors", "gaps", "siting"]:
        globals()[part]()
