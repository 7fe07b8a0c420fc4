"""The accuracy of the tangent estimators, and their speed beside SciPy and scikit-learn."""

import argparse
import functools
import itertools
import time
import warnings

import jax
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from sklearn.manifold import SpectralEmbedding

import jaxdeim as jd
from experiments.benchmarks import manifolds
from experiments.benchmarks.isolated import run_isolated
from experiments.common import geometric_mean, hardware, header, largest_angles, row

AT = np.arange(0, 2000, 5)
# Decisions about the method rest on WORKING alone.
WORKING = {
    "knot": (manifolds.knot, 1, manifolds.at_random),
    "torus": (manifolds.torus, 2, manifolds.at_random),
    "surface in 10": (manifolds.surface, 2, manifolds.at_random),
    "pulses in 400": (manifolds.pulses, 2, manifolds.at_random),
    "solid in 9": (manifolds.solid, 3, manifolds.at_random),
}
ASIDE = {
    "sphere in 256": (manifolds.sphere, 2, manifolds.at_random),
    "Swiss roll in 30": (manifolds.swiss_roll, 2, manifolds.at_random),
    "4D waves in 64": (manifolds.waves, 4, manifolds.at_random),
    "uneven waves in 64": (manifolds.waves, 2, manifolds.unevenly),
    "20 runs of waves in 64": (manifolds.waves, 2, manifolds.along_trajectories),
}


def local_pca(neighborhoods, dim):
    """Of (K, k, n) snapshots, by the smaller Gram matrix."""
    centred = neighborhoods - neighborhoods.mean(1, keepdims=True)
    if centred.shape[1] > centred.shape[2]:
        return np.linalg.eigh(centred.mT @ centred)[1][..., -dim:].mT
    rows = np.linalg.eigh(centred @ centred.mT)[1][..., -dim:].mT @ centred
    return rows / np.linalg.norm(rows, axis=2, keepdims=True)


def errors(name, noise, seed):
    """Median angles of each estimator, then the one that `choose` reports, and its dimension."""
    manifold, dim, spread = (WORKING | ASIDE)[name]
    x, truth = manifolds.sample(manifold, dim, noise, seed=seed, spread=spread)

    def median(bases):
        return np.median(largest_angles(bases, truth[AT]))

    order = np.argsort(cdist(x[AT], x), 1)
    sizes = np.geomspace(dim + 2, 192, 12).astype(int)
    in_hindsight = min(median(local_pca(x[order[:, :k]], dim)) for k in sizes)
    estimate = jd.tangents.choose(x)
    found_dim = estimate.dim
    estimate = estimate if found_dim == dim else jd.tangents.choose(x, dim)
    # Under jit, an estimator that finds no valid patch gives zeros, which count as 90 degrees.
    fixed = (_compiled(f)(x, dim, at=AT) for f in (jd.tangents.eigenmaps, jd.tangents.local_fit))
    angles = [median(patches.bases) for patches in (*fixed, estimate(x, at=AT))]
    return *angles[:2], in_hindsight, angles[2], estimate.error, found_dim == dim


@functools.cache
def _compiled(estimator):
    return jax.jit(estimator, static_argnums=1)


def _errors_of(name, noises, seeds, x64):
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", x64)
    return np.array([[errors(name, noise, seed) for seed in seeds] for noise in noises])


def accuracy(args):
    labels = "eigenmaps", "local_fit", "best local PCA", "choose", "as reported", "dim is right"
    header("manifold", "noise", *labels)
    for name in args.manifolds:
        found = run_isolated(_errors_of, name, args.noises, args.seeds, args.x64)[0]
        for noise, each in zip(args.noises, found, strict=True):
            row(name, noise, *map(geometric_mean, each.T[:5]), f"{each[:, 5].mean():.0%}")


def clean_waves(m):
    return manifolds.waves(np.random.default_rng(0).uniform(size=(m, 2))).astype(np.float32)


def seconds(function, x):
    """On the clock, and of the CPU."""
    start = np.array([time.perf_counter(), time.process_time()])
    jax.block_until_ready(function(x))
    return [time.perf_counter(), time.process_time()] - start


def compiled(function, x):
    return jax.jit(function).lower(x).compile()


def local_fit_speed(args):
    def peer(x):
        neighbors = KDTree(x).query(x, 21, workers=-1)[1]
        return [local_pca(x[block], 2) for block in np.array_split(neighbors, len(x) // 1000)]

    header("snapshots of 64", "local_fit s", "its CPU s", "KD-tree and PCA s", "its CPU s")
    for m in args.sizes or (10_000, 100_000, 1_000_000):
        x = clean_waves(m)
        ours = seconds(compiled(lambda x: jd.tangents.local_fit(x, 2), x), x)
        row(f"{m:,}", *ours, *(seconds(peer, x) if m <= 100_000 else ["", ""]))


def alignment(x):
    return (jd.tangents.eigenmaps(x, 2).bases[:, :, 0] ** 2).sum()


def _eigenmaps_seconds(m, job):
    jax.config.update("jax_enable_x64", False)
    x = clean_waves(m)
    if job == "SpectralEmbedding":
        return seconds(SpectralEmbedding(8, n_neighbors=13, random_state=0).fit, x)[0]
    x = jax.device_put(x)
    program = compiled(jax.grad(alignment) if job == "gradient" else alignment, x)
    results = []
    elapsed = seconds(lambda x: results.append(jax.block_until_ready(program(x))), x)[0]
    assert np.isfinite(results[0]).all() and np.any(results[0])
    return elapsed


def eigenmaps_speed(args):
    header("snapshots of 64", "job", "s", "peak GB")
    for m, job in itertools.product(args.sizes or [200_000], args.jobs):
        row(f"{m:,}", job, *run_isolated(_eigenmaps_seconds, m, job))


def main():
    parts = {"accuracy": accuracy, "local_fit": local_fit_speed, "eigenmaps": eigenmaps_speed}
    jobs = "eigenmaps", "gradient", "SpectralEmbedding"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--manifolds", nargs="+", default=[*WORKING, *ASIDE])
    parser.add_argument("--noises", nargs="+", type=float, default=[0, 0.005, 0.03, 0.15])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--x64", action="store_true", help="measure the accuracy in float64")
    parser.add_argument("--sizes", nargs="+", type=int, help="numbers of snapshots to time")
    parser.add_argument("--jobs", nargs="+", choices=jobs, default=jobs)
    args = parser.parse_args()
    print(hardware())
    for part in args.parts:
        parts[part](args)


if __name__ == "__main__":
    main()
