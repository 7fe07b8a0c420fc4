"""Streamed and multi-process runs beside the in-memory one. Needs 9 GB of scratch space."""

import argparse
import contextlib
import io
import multiprocessing
import os
import socket
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxdeim as jd
from experiments.benchmarks.isolated import run_isolated
from experiments.benchmarks.simpqr import waves
from experiments.common import best_time, hardware, header, row, timed
from jaxdeim.cli import main as command_line


def write(path, shape, rows):
    """A float32 file, written a few rows at a time."""
    array = np.lib.format.open_memmap(path, "w+", np.float32, shape)
    for start in range(0, len(array), 10):
        array[start : start + 10] = rows(start)
    array.flush()
    return path


def factor(path, streamed, gamma):
    bases = np.load(path, mmap_mode="r")
    bases = bases if streamed else jnp.asarray(bases)
    result = jd.simpqr(bases, gamma=gamma)
    return best_time(lambda: jd.simpqr(bases, gamma=gamma), 10, 3), np.asarray(result.pivots)


def streamed(folder):
    header(
        "(500, 2, 1e6) float32",
        "in memory s",
        "streamed s",
        "ratio",
        "GB, mapped pages aside",
        "same pivots",
    )
    path = write(
        folder / "patches.npy", (500, 2, 1_000_000), lambda seed: waves(10, 2, 1_000_000, seed)
    )
    for gamma in (None, 2):
        (whole, expected), _ = run_isolated(factor, path, False, gamma)
        (seconds, pivots), peak = run_isolated(factor, path, True, gamma, mapped=False)
        row(
            f"gamma {gamma or '1/K'}",
            whole,
            seconds,
            seconds / whole,
            peak,
            np.array_equal(pivots, expected),
        )
    path.unlink()


def select(path):
    with contextlib.redirect_stdout(io.StringIO()):
        seconds, code = timed(lambda: command_line(["select", str(path)]))
    assert code == 0
    return seconds


def selection(folder):
    header("jaxdeim select, 1,000 snapshots of", "s", "peak GB, mapped pages included")
    centre, width = np.random.default_rng(0).uniform([0.3, 0.1], [0.7, 0.2], (1000, 2)).T[..., None]
    for n in (100_000, 1_000_000):
        x = np.linspace(0, 1, n)
        path = write(
            folder / "pulses.npy",
            (1000, n),
            lambda i, x=x: np.exp(-(((x - centre[i : i + 10]) / width[i : i + 10]) ** 2)),
        )
        row(n, *run_isolated(select, path))
        path.unlink()


def worker(path, address, count, rank, core):
    os.sched_setaffinity(0, {core})
    jax.config.update("jax_platforms", "cpu")
    if count > 1:
        jax.distributed.initialize(
            address,
            count,
            rank,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    bases = jd.shard(np.load(path, mmap_mode="r"))
    results = []
    for gamma in (None, 2):
        pivots = np.asarray(jd.simpqr(bases, gamma=gamma).pivots)
        results.append(
            (min(timed(lambda g=gamma: jd.simpqr(bases, gamma=g))[0] for _ in range(3)), pivots)
        )
    return results


def processes(folder):
    header(
        "(500, 2, 200000) float32", "one process s", "two processes s", "speed-up", "same pivots"
    )
    path = write(folder / "shared.npy", (500, 2, 200_000), lambda seed: waves(10, 2, 200_000, seed))
    cores, runs = sorted(os.sched_getaffinity(0)), []
    for count in (1, 2):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        with ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as pool:
            jobs = [
                pool.submit(worker, path, address, count, rank, cores[rank])
                for rank in range(count)
            ]
            runs.append(jobs[0].result())
    for name, (one, expected), (two, pivots) in zip(("1/K", 2), *runs, strict=True):
        row(f"gamma {name}", one, two, one / two, np.array_equal(pivots, expected))


def main():
    parts = {"streamed": streamed, "select": selection, "processes": processes}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    print(hardware())
    with tempfile.TemporaryDirectory() as folder:
        for part in parser.parse_args().parts:
            parts[part](Path(folder))


if __name__ == "__main__":
    main()
