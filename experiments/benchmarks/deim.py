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


def large_bases():
    for make, shape in itertools.product((random, plumes), SHAPES):
        double = make(*shape)
        for host in (double.astype("f4"), double):
            yield f"{make.__name__} {shape} {host.dtype}", host


def summarise(ratios):
    for name, summary in (("geometric mean", geometric_mean), ("least", np.min)):
        row(name, *map(summary, np.transpose(ratios)))


def large_qdeim():
    header(
        "basis",
        "SciPy over qdeim",
        "from NumPy's array",
        "s",
        "first call s",
        "same pivots",
        "volume over SciPy's",
    )
    ratios = []
    for name, host in large_bases():
        calls = [functools.partial(jd.qdeim, x) for x in (jnp.asarray(host), host)]
        (first, ours), theirs = timed(calls[0]), lapack(host)
        on_device, from_host, scipys = best_times(*calls, functools.partial(lapack, host), rounds=3)
        ratios.append([scipys / on_device, scipys / from_host])
        volume = np.exp(log_volume(host, ours) - log_volume(host, theirs))
        row(name, *ratios[-1], on_device, first, np.array_equal(ours, theirs), volume)
    summarise(ratios)


def large_deim():
    from pymor.algorithms import ei
    from pymor.core.logger import set_log_levels
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    set_log_levels({"pymor": "ERROR"})
    header("basis", "pyMOR over deim", "s")
    ratios = []
    for name, host in large_bases():
        ours = functools.partial(jd.deim, jnp.asarray(host))
        theirs = functools.partial(ei.deim, NumpyVectorSpace.from_numpy(host.T), pod=False)
        timed(ours)
        seconds = best_time(ours, 2)
        ratios.append([best_time(theirs, 2) / seconds])
        row(name, *ratios[-1], seconds)
    summarise(ratios)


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
    large_qdeim()
    large_deim()
