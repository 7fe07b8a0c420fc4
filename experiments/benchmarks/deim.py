"""`qdeim` beside LAPACK's pivoted QR, and `deim` beside pyMOR's, as users call them."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxdeim as jd
from experiments.benchmarks.isolated import run_isolated
from experiments.benchmarks.released import released
from experiments.benchmarks.simpqr import orthonormal, random_patches
from experiments.common import best_time, best_times, geometric_mean, hardware, header, row, timed

SHAPES = (40, 120_000), (50, 400_000), (100, 150_000), (64, 1_000_000)
SMALL = (5, 200), (10, 2000), (30, 10_000)


def plumes(r, n):
    """The span of r smooth plumes on a square, so that neighbouring columns are nearly alike."""
    rng, side = np.random.default_rng(0), int(n**0.5) + 1
    x, y = np.divmod(np.arange(n), side) / np.array([[side], [side]])
    (x0, y0), widths = rng.uniform(0, 1, (2, r, 1)), rng.uniform(0.05, 0.2, (r, 1))
    return orthonormal(np.exp(-((x - x0) ** 2 + (y - y0) ** 2) / widths**2)[None])[0]


def random(r, n):
    return random_patches(1, r, n)[0]


def lapack(basis):
    return scipy.linalg.qr(basis, mode="r", pivoting=True, check_finite=False)[1][: len(basis)]


def log_volume(basis, sensors):
    return np.linalg.slogdet(basis[:, np.asarray(sensors)].astype(float))[1]


def large():
    from pymor.algorithms import ei
    from pymor.core.logger import set_log_levels
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    set_log_levels({"pymor": "ERROR"})
    header(
        *("basis", "qdeim s", "first call s", "SciPy over qdeim", "from NumPy's array"),
        *("same pivots", "volume over SciPy's", "pyMOR over deim"),
    )
    ratios = []
    for make, shape in itertools.product((random, plumes), SHAPES):
        double = make(*shape)
        for host in (double.astype("f4"), double):
            basis, vectors = jnp.asarray(host), NumpyVectorSpace.from_numpy(host.T)
            calls = [functools.partial(jd.qdeim, x) for x in (basis, host)]
            (first, ours), theirs = timed(calls[0]), lapack(host)
            on_device, from_host, scipys = best_times(
                *calls, functools.partial(lapack, host), rounds=3
            )
            jd.deim(basis)
            deim = best_time(functools.partial(jd.deim, basis), 2)
            pymors = best_time(functools.partial(ei.deim, vectors, pod=False), 2)
            ratios.append([scipys / on_device, scipys / from_host, pymors / deim])
            volume = np.exp(log_volume(host, ours) - log_volume(host, theirs))
            name = f"{make.__name__} {shape} {host.dtype}"
            row(
                name,
                on_device,
                first,
                *ratios[-1][:2],
                np.array_equal(ours, theirs),
                volume,
                ratios[-1][2],
            )
    for name, summary in (("geometric mean", geometric_mean), ("least", np.min)):
        summaries = [summary(column) for column in np.transpose(ratios)]
        row(name, "", "", *summaries[:2], "", "", summaries[2])


def _small_times():
    """For each shape, a first and a later call, in float32."""
    jax.config.update("jax_enable_compilation_cache", False)
    calls = [functools.partial(jd.qdeim, random(*shape).astype("f4")) for shape in SMALL]
    return [(timed(call)[0], best_time(call, most=300)) for call in calls]


def small():
    header("basis", "first call s", "over 8c1a8e9's", "then s", "over 8c1a8e9's", "over SciPy's")
    ours, before = [], []
    for _ in range(3):
        ours.append(run_isolated(_small_times)[0])
        with released("8c1a8e9"):
            before.append(run_isolated(_small_times)[0])
    for shape, (first, later), old in zip(SMALL, np.min(ours, 0), np.min(before, 0), strict=True):
        scipys = best_time(functools.partial(lapack, random(*shape).astype("f4")), most=300)
        row(shape, first, first / old[0], later, later / old[1], later / scipys)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(hardware())
    small()
    large()
