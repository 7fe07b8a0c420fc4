"""`jaxdeim bench`: are the answers right on this device, and how long do they take?"""

import argparse
import functools
import os
import platform
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim import __version__
from jaxdeim.datasets import surface_10d
from jaxdeim.factor.simpqr import simpqr
from jaxdeim.fitting.fit import fit
from jaxdeim.tangents import eigenmaps, local_fit

PATCHES = 1000, 2, 16384
SNAPSHOTS = 4000, 256
_REPEATS = 9


class Check(NamedTuple):
    """`error(function(data))` must not exceed the `limit`."""

    name: str
    function: Callable[[jax.Array], Any]
    data: np.ndarray
    measure: str
    error: Callable[[Any], float]
    limit: float


def run(_: argparse.Namespace) -> None:
    """Print a Markdown table, and fail if a check does."""
    device, failed = jax.devices()[0], []
    print(
        f"jaxdeim {__version__} with JAX {jax.__version__} in float32 on {device.platform} "
        f"({device.device_kind}); the host is {platform.machine()} with {os.cpu_count()} cores.\n"
        "A read is a compiled sum of the input.\n\n"
        "| job | input | first call, s | then, s | in reads | against NumPy | limit | result |\n"
        "| --- | --- | --- | --- | --- | --- | --- | --- |"
    )
    for check in (*_pivots(), *_tangents(), _fit()):
        data = jnp.asarray(check.data, jnp.float32)
        try:
            result, first, later = _timed(check.function, data)
            error, reads = check.error(result), later / _timed(jnp.sum, data)[2]
            cells = f"{first:.3g} | {later:.3g} | {reads:.3g} | {check.measure} {error:.2g}"
        except (RuntimeError, ValueError, NotImplementedError) as failure:
            error, cells = np.nan, f"| | | {str(failure).splitlines()[0]}"
        failed += [] if error <= check.limit else [check.name]
        outcome = "right" if error <= check.limit else "WRONG"
        print(
            f"| {check.name} | {data.shape} | {cells} | {check.limit:g} | {outcome} |", flush=True
        )
    if failed:
        raise RuntimeError(f"Wrong on this device: {'; '.join(failed)}. Please report the table.")


def _timed(function: Callable[[jax.Array], Any], data: jax.Array) -> tuple[Any, float, float]:
    """The result, the first call's time, and the best of those that follow within a second."""
    times: list[float] = []
    while len(times) <= _REPEATS and sum(times[1:]) < 1:
        start = time.perf_counter()
        result = jax.block_until_ready(function(data))
        times.append(time.perf_counter() - start)
    return result, times[0], min(times[1:])


def _pivots() -> Iterator[Check]:
    (K, r, n), rng = PATCHES, np.random.default_rng(0)
    x = np.linspace(0, 1, n) - rng.uniform(0.2, 0.8, (K, 1))
    waves = np.exp(-((x / 0.3) ** 2) + 2j * np.pi * rng.uniform(3, 5, (K, 1)) * x)
    bases = np.linalg.qr(np.stack([waves.real, waves.imag], 2))[0].swapaxes(1, 2).astype("f4")
    for label, gamma in (("1/K", 1 / K), ("2", 2.0)):
        options: dict[str, Any] = {"gamma": gamma, "eps": 1e-4 * r / n}
        factor = functools.partial(simpqr, **options)
        error = functools.partial(shortfall, bases, **options)
        yield Check(f"simpqr, gamma {label}", factor, bases, "shortfall", error, 1e-4)


def shortfall(bases: np.ndarray, found: Any, gamma: float, eps: float) -> float:
    """The most by which a stage's choice misses the optimum that sorting every column finds.

    Round-off may break a near-tie either way, so the pivots are replayed and not compared.
    """
    pivots, stages, work = np.asarray(found.pivots), np.asarray(found.stages), bases.astype(float)
    worst = 0.0 if (pivots >= 0).all() else np.inf
    for stage in range(stages.max() + 1):
        unfinished = (stages >= stage).any(1)
        work, pivots, stages = work[unfinished], pivots[unfinished], stages[unfinished]
        members, column = (stages == stage).any(1), pivots[stages == stage][0]
        squares = np.einsum("krn,krn->nk", work, work, order="C")
        ratios = np.sqrt(squares * (squares > eps) / squares.max(0))
        most, falling = np.count_nonzero(ratios, axis=1).max(), np.sort(ratios)[:, ::-1].max(0)
        values = np.where(falling > 0, np.arange(1, len(work) + 1) / most + gamma * falling, 0)
        ours = members.sum() / most + gamma * ratios[column, members].min()
        worst = max(worst, values.max() - ours)
        unit = work[members, :, column, None] / np.sqrt(squares[column, members, None, None])
        work[members] -= unit * (unit * work[members]).sum(1, keepdims=True)
    return worst


def _tangents() -> Iterator[Check]:
    (m, n), rng = SNAPSHOTS, np.random.default_rng(0)
    surface, lift = surface_10d(m=m), np.linalg.qr(rng.normal(size=(n, 10)))[0].T
    snapshots, exact = surface.snapshots @ lift, surface.bases @ lift

    def angle(patches: Any) -> float:
        products = np.asarray(patches.bases, float) @ exact.swapaxes(1, 2)
        cosines = np.linalg.svd(products, compute_uv=False)[:, -1]
        return float(np.median(np.degrees(np.arccos(cosines.clip(0, 1)))))

    # The limits are twice the errors of the methods themselves at this density.
    for estimator, limit in ((local_fit, 0.4), (eigenmaps, 5.0)):
        estimate = functools.partial(estimator, dim=2)
        yield Check(estimator.__name__, estimate, snapshots, "median degrees", angle, limit)

    def alignment(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        bases = jnp.asarray(local_fit(x, 2).bases)
        return (bases[:, :, 0] * bases[:, :, 1]).sum(), bases

    def turning(result: Any) -> float:
        """Turning the snapshots in the plane of two coordinates turns their tangents alike."""
        gradient, bases = (np.asarray(x, float) for x in result)
        found = (gradient[:, 1] * snapshots[:, 0] - gradient[:, 0] * snapshots[:, 1]).sum()
        return abs(found / (bases[:, :, 0] ** 2 - bases[:, :, 1] ** 2).sum() - 1)

    gradient = jax.jit(jax.grad(alignment, has_aux=True))
    yield Check("gradient of local_fit", gradient, snapshots, "relative error", turning, 1e-3)


def _fit() -> Check:
    def pulses(centres: np.ndarray) -> np.ndarray:
        return np.exp(-(((np.linspace(0, 1, 48) - centres[:, None]) / 0.2) ** 2))

    def error(model: Any) -> float:
        new = pulses(np.random.default_rng(0).uniform(0.1, 0.9, 100)).astype("f4")
        return float(np.abs(np.asarray(model.reconstruct(new[:, model.sensors])) - new).max())

    train = pulses(np.linspace(0.1, 0.9, 120))
    return Check("fit", functools.partial(fit, n_sensors=3), train, "largest error", error, 0.01)
