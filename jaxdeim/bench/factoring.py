"""The jobs that factor. Each takes the number of entries that the largest input may have."""

import functools
import tempfile
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.bench import peers
from jaxdeim.bench.measuring import Check, Job, Peer
from jaxdeim.bench.replay import qdeim_shortfall, simpqr_shortfall
from jaxdeim.core.types import Array
from jaxdeim.factor.deim import qdeim
from jaxdeim.factor.pod import Pod, pod
from jaxdeim.factor.simpqr import Factorization, simpqr
from jaxdeim.linalg.products import matmul

K = 1000
_SORTED_SHARE = 32  # Where every column is sorted at every stage, there are so many times fewer.
_LARGEST_FILE = 1 << 28  # entries
_MOST_FOR_LAPACK = 1 << 19  # columns
_RANK = 50


@functools.partial(jax.jit, static_argnums=0)
def wave_packets(n: int) -> jax.Array:
    """(K, 2, n) the orthonormal tangents of wave packets that travel across the domain."""

    def patch(packet: jax.Array) -> jax.Array:
        x = jnp.linspace(0, 1, n, dtype=jnp.float32) - packet[0]
        envelope, phase = jnp.exp(-((x / 0.3) ** 2)), 2 * jnp.pi * packet[1] * x
        first, second = envelope * jnp.cos(phase), envelope * jnp.sin(phase)
        first /= jnp.linalg.norm(first)
        second -= first * (first * second).sum()
        return jnp.stack([first, second / jnp.linalg.norm(second)])

    packets = np.random.default_rng(0).uniform([0.2, 3], [0.8, 5], (K, 2))
    return jax.lax.map(patch, packets.astype(np.float32))


def _eps(bases: Array) -> float:
    """The default, which the peer and the check must know."""
    return 1e-4 * bases.shape[1] / bases.shape[2]


def _simpqr_job(bases: Array, for_peer: Array, gamma: float, **options: Any) -> Job:
    def shortfall(found: Factorization) -> float:
        return simpqr_shortfall(bases, found, gamma, _eps(bases))

    def factor(patches: Array) -> Factorization:
        return simpqr(patches, gamma=gamma, eps=_eps(patches), **options)

    peer = Peer("plain JAX", lambda x: peers.plain_simpqr(x, gamma, _eps(x)), for_peer)
    return Job(factor, bases, Check("shortfall", shortfall, 1e-4), peer)


def simpqr_job(entries: int, gamma: float, method: str) -> Job:
    n = entries // 2048
    narrow = wave_packets(n // _SORTED_SHARE)
    return _simpqr_job(
        narrow if method == "sort" else wave_packets(n), narrow, gamma, method=method
    )


def streamed_job(entries: int) -> Job:
    n = min(entries // 2, _LARGEST_FILE) // 2048
    with tempfile.TemporaryFile() as file:  # The map outlives the file's name and this handle.
        bases = np.memmap(file, np.float32, "w+", shape=(K, 2, n))
    for rows, block in zip(np.split(bases, 10), jnp.split(wave_packets(n), 10), strict=True):
        rows[:] = block
    return _simpqr_job(bases, bases, 1 / K, memory=max(bases.nbytes // 4, 1 << 23))


def qdeim_job(entries: int) -> Job:
    r = 64
    basis = jax.random.normal(jax.random.key(0), (r, entries // (4 * r)), jnp.float32)
    narrow = basis if basis.shape[1] <= _MOST_FOR_LAPACK else basis[:, :_MOST_FOR_LAPACK]
    check = Check("shortfall", functools.partial(qdeim_shortfall, basis), 1e-4)
    return Job(qdeim, basis, check, Peer("LAPACK", peers.lapack_qdeim, narrow, on_host=True))


def pod_job(entries: int) -> Job:
    m, values = 1024, 0.9 ** np.arange(2 * _RANK)
    n, orders = entries // (4 * m), np.arange(1, len(values) + 1)

    def cosines(length: int) -> np.ndarray:
        """Orthonormal rows of mean zero."""
        angles = np.pi * np.outer(orders, np.arange(length) + 0.5) / length
        return (np.cos(angles) * (2 / length) ** 0.5).astype(np.float32)

    def error(found: Pod) -> float:
        return abs(np.asarray(found.singular_values) / values[:_RANK] - 1).max()

    snapshots = matmul(jnp.asarray(cosines(m).T * values, jnp.float32), jnp.asarray(cosines(n)))
    by_gram = functools.partial(peers.method_of_snapshots, rank=_RANK)
    check = Check("relative error of the values", error, 1e-4)
    peer = Peer("the method of snapshots", by_gram, snapshots)
    return Job(functools.partial(pod, rank=_RANK), snapshots, check, peer)
