"""The jobs on snapshots of a manifold: tangents, their gradients, `nldeim` and `fit`."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.bench import peers
from jaxdeim.bench.measuring import Check, Job, Peer
from jaxdeim.datasets import surface_10d
from jaxdeim.embedding.pipeline import Estimator, nldeim
from jaxdeim.embedding.result import Embedding
from jaxdeim.sensing.fitting.fit import fit
from jaxdeim.sensing.model.model import Model
from jaxdeim.tangents import Patches

_MOST_FOR_PEER = 1 << 16  # snapshots; the peer's cost grows as their square
_SENSORS = 4


def _lifted_surface(entries: int) -> tuple[jax.Array, jax.Array, np.ndarray, np.ndarray]:
    """The paper's surface in 128 coordinates, a part for the peer, its tangents and the lift."""
    surface = surface_10d(m=max(entries // 4096, 4000))
    lift = np.linalg.qr(np.random.default_rng(0).normal(size=(128, 10)))[0].T
    snapshots = jnp.asarray(surface.snapshots @ lift, jnp.float32)
    part = snapshots if len(snapshots) <= _MOST_FOR_PEER else snapshots[:_MOST_FOR_PEER]
    return snapshots, part, np.asarray(surface.bases), lift


def tangents_job(entries: int, estimator: Estimator, limit: float) -> Job:
    snapshots, part, exact, lift = _lifted_surface(entries)

    def angle(patches: Patches) -> float:
        products = np.asarray(patches.bases) @ lift.T.astype(np.float32) @ exact.mT
        cosines = np.linalg.svd(products, compute_uv=False)[:, -1]
        return np.median(np.degrees(np.arccos(cosines.clip(0, 1))))

    peer = Peer("local PCA", functools.partial(peers.local_pca, dim=2), part)
    return Job(lambda x: estimator(x, 2), snapshots, Check("median degrees", angle, limit), peer)


def gradient_job(entries: int, estimator: Estimator) -> Job:
    snapshots, part, _, _ = _lifted_surface(entries // 2)

    def gradient_of(tangents: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], tuple]:
        def alignment(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            plane = tangents(x)[:, :, :2]
            return plane.prod(2).sum(), plane

        return jax.jit(jax.grad(alignment, has_aux=True))

    def error(result: tuple[jax.Array, jax.Array]) -> float:
        """Turning the snapshots in the plane of two coordinates turns their tangents alike."""
        gradient, x, plane = (
            np.asarray(y[..., :2], float) for y in (result[0], snapshots, result[1])
        )
        found = (gradient[:, 1] * x[:, 0] - gradient[:, 0] * x[:, 1]).sum()
        return abs(found / (plane[..., 0] ** 2 - plane[..., 1] ** 2).sum() - 1)

    ours = gradient_of(lambda x: jnp.asarray(estimator(x, 2).bases))
    peer = Peer("local PCA", gradient_of(functools.partial(peers.local_pca, dim=2)), part)
    return Job(ours, snapshots, Check("relative error", error, 1e-4), peer)


def _pulses(m: int, n: int, seed: int) -> jax.Array:
    """(m, n) pulses of random place and width."""
    drawn = np.random.default_rng(seed).uniform([0.3, 0.15], [0.7, 0.3], (m, 2))
    centres, widths = jnp.asarray(drawn.T[..., None], jnp.float32)
    return jnp.exp(-(((jnp.linspace(0, 1, n, dtype=jnp.float32)[None] - centres) / widths) ** 2))


def _held_out(n: int, limit: float) -> Check:
    def error(found: Embedding | Model) -> float:
        new = np.asarray(_pulses(200, n, 1))
        missed = np.asarray(found.reconstruct(new[:, found.sensors])) - new
        return float(np.linalg.norm(missed) / np.linalg.norm(new - new.mean(0)))

    return Check("held-out error", error, limit)


def nldeim_job(entries: int) -> Job:
    m, n = 4096, entries >> 16

    def immersion(snapshots: jax.Array) -> jax.Array:
        return peers.plain_simpqr(peers.local_pca(snapshots, 2), 1 / m, 1e-4 * 2 / n)

    snapshots = _pulses(m, n, 0)
    peer = Peer("local PCA and SimPQR", immersion, snapshots)
    return Job(functools.partial(nldeim, dim=2), snapshots, _held_out(n, 0.05), peer)


def fit_job(entries: int) -> Job:
    snapshots = _pulses(400, entries >> 14, 0)
    linear = functools.partial(peers.linear_sensors, count=_SENSORS)
    peer = Peer("POD and Q-DEIM", linear, snapshots, on_host=True)
    check = _held_out(snapshots.shape[1], 0.01)
    return Job(functools.partial(fit, n_sensors=_SENSORS), snapshots, check, peer)
