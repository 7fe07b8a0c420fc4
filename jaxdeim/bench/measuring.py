"""What a job is, and the row of figures that it gives."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import psutil
from jaxtyping import PyTree

from jaxdeim.core.types import Array, Record

_MOST_REPEATS = 9
_REPEAT_FOR = 1.0  # s


class Check(NamedTuple):
    """The `error` of a job's result must not exceed the `limit`."""

    measure: str
    error: Callable[[PyTree], float]
    limit: float


class Peer(NamedTuple):
    """Another way to do a job. If the whole input is too much for it, both are timed on `data`."""

    name: str
    function: Callable[[PyTree], PyTree]
    data: Array
    on_host: bool = False  # whether it is NumPy and LAPACK, or else JAX on the job's device


class Job(NamedTuple):
    """A call that a user makes, `function(data)`."""

    function: Callable[[PyTree], PyTree]
    data: Array
    check: Check
    peer: Peer


def measure(job: Job) -> Record:
    """Time a job, check its answer, and time its peer."""
    function, data, check, peer = jax.block_until_ready(job)
    with _peak_memory() as peak:
        result, first = _timed(function, data)
        seconds = best_seconds(function, data)
    error = float(check.error(result))
    del result

    ours = seconds
    if peer.data is not data:
        _timed(function, peer.data)
        ours = best_seconds(function, peer.data)
    if peer.on_host:
        theirs = best_seconds(peer.function, np.asarray(peer.data))
    else:
        with jax.default_matmul_precision("highest"):
            theirs = best_seconds(jax.jit(peer.function).lower(peer.data).compile(), peer.data)
    return {
        "result": "right" if error <= check.limit else "WRONG",
        "input": data.shape,
        "first_seconds": first,
        "seconds": seconds,
        "reads": seconds / seconds_to_read(data),
        "peak_bytes": peak[0],
        "peer": peer.name,
        "peer_input": peer.data.shape,
        "peer_over_ours": theirs / ours,
        "measure": check.measure,
        "error": error if np.isfinite(error) else None,  # JSON has no NaN.
        "limit": check.limit,
    }


def best_seconds(function: Callable[[Array], PyTree], data: Array) -> float:
    """The shortest of the calls that fit in about a second."""
    times: list[float] = []
    while len(times) < _MOST_REPEATS and sum(times) < _REPEAT_FOR:
        times.append(_timed(function, data)[1])
    return min(times)


def seconds_to_read(data: Array) -> float:
    """The time of a compiled sum, which includes bringing a file's contents to the device."""
    return best_seconds(jax.jit(jnp.sum).lower(data).compile(), data)


def _timed(function: Callable[[Array], PyTree], data: Array) -> tuple[PyTree, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(function(data))
    return result, time.perf_counter() - start


@contextlib.contextmanager
def _peak_memory() -> Iterator[list[int]]:
    """Afterwards the list holds the device's peak bytes, or on a CPU those of the process."""
    peak, ended, process = [0], threading.Event(), psutil.Process()

    def watch() -> None:
        while True:
            peak[0] = max(peak[0], process.memory_info().rss)
            if ended.wait(0.02):
                return

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield peak
    finally:
        ended.set()
        watcher.join()
    peak[0] = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", peak[0])
