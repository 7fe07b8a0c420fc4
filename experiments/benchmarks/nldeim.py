"""`nldeim` on the public files, in float32: from snapshots to sensors to held-out states.

The rivals get as many sensors. They are Q-DEIM's, with its own linear formula and with splines.
"""

import warnings

import numpy as np

import jaxdeim as jd
from experiments.benchmarks import public_data, rivals
from experiments.common import geometric_mean, hardware, header, row, timed

DIMENSIONS = {
    "wake coefficients": 2,
    "cyclo-octane": 2,
    "airfoil": 1,
    "Graetz": 2,
    "KdV": 1,
    "Burgers shock": 1,
    "Schroedinger": 1,
    "Euler": 1,
    "Kuramoto-Sivashinsky": 1,
}
SEEDS = range(7, 10)  # Lower ones steered the design.


def trial(snapshots, dim, seed):
    """The counts of sensors, the status, the seconds and the errors, with a fifth held out."""
    new, known = np.split(np.random.default_rng(seed).permutation(snapshots), [len(snapshots) // 5])
    with warnings.catch_warnings(action="ignore"):  # The table gives the status.
        seconds, found = timed(lambda: jd.nldeim(known, dim))
    mean, count = known.mean(0), len(found.sensors)
    modes = np.linalg.svd(known - mean, full_matrices=False)[2][:count]
    points = np.asarray(jd.qdeim(modes))
    at, splines = rivals.radial_basis(known, None, count, 0, np.random.default_rng(seed))
    answers = (
        np.asarray(found.reconstruct(new[:, found.sensors])),
        mean + (new - mean)[:, points] @ np.linalg.solve(modes[:, points], modes),
        splines(new[:, at]),
    )
    errors = [np.linalg.norm(x - new) / np.linalg.norm(new - mean) for x in answers]
    return int(found.immersion.sum()), count, jd.Status(int(found.status)).name, seconds, errors


def main():
    print(hardware())
    header(
        *("file", "immersion", "sensors", "status", "error", "worst seed"),
        *("Q-DEIM's", "with splines", "first call s", "then s"),
    )
    for name in (name for name in public_data.available() if name in DIMENSIONS):
        snapshots = public_data.load(name)
        trials = [trial(snapshots, DIMENSIONS[name], seed) for seed in SEEDS]
        *labels, seconds, errors = zip(*trials, strict=True)
        ours, *others = np.transpose(errors)
        row(
            f"{name} {snapshots.shape}",
            *(", ".join(map(str, sorted(set(values)))) for values in labels),
            *(geometric_mean(ours), ours.max(), *map(geometric_mean, others)),
            *(seconds[0], min(seconds[1:])),
        )


if __name__ == "__main__":
    main()
