"""Streamed and multi-process runs beside the in-memory one. Needs 9 GB of scratch space."""

import argparse
import contextlib
import functools
import io
import multiprocessing
import os
import socket
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np

import jaxdeim as jd
from experiments.benchmarks.isolated import run_isolated
from experiments.benchmarks.simpqr import waves
from experiments.common import hardware, header, row, timed
from jaxdeim.cli import main as command_line


def write(path, shape, rows):
    """A float32 file, written a few rows at a time."""
    array = np.lib.format.open_memmap(path, "w+", np.float32, shape)
    for start in range(0, len(array), 10):
        array[start : start + 10] = rows(start)
    array.flush()
    return path


def patch_files(folder):
    """Each gamma with its file of (500, 2, n) travelling waves; a large gamma gets a small one."""
    for gamma, n in [(None, 1_000_000), (2, 100_000)]:
        path = folder / f"patches{n}.npy"
        if not path.exists():
            write(path, (500, 2, n), functools.partial(waves, 10, 2, n))
        yield f"n {n}, gamma {gamma or '1/K'}", gamma, path


def factor(bases, gamma):
    pivots = np.asarray(jd.simpqr(bases, gamma=gamma).pivots)
    return min(timed(lambda: jd.simpqr(bases, gamma=gamma))[0] for _ in range(2)), pivots


def from_file(path, gamma, load):
    return factor(load(np.load(path, mmap_mode="r")), gamma)


def streamed(folder):
    header("float32", "in memory s", "streamed s", "ratio", "GB, mapped pages aside", "same pivots")
    for name, gamma, path in patch_files(folder):
        (whole, expected), _ = run_isolated(from_file, path, gamma, jd.shard)
        (seconds, pivots), peak = run_isolated(from_file, path, gamma, np.asanyarray, mapped=False)
        row(name, whole, seconds, seconds / whole, peak, np.array_equal(pivots, expected))


def factor_spanned(K, n, p=32):
    """Tangents of wave packets, in the POD modes of a few hundred of them."""
    coarse = waves(K, 2, 1000).reshape(-1, 1000)
    rows = np.linalg.svd(coarse[:200], full_matrices=False)[2]
    coefficients = (coarse @ rows[:p].T).reshape(K, 2, p).astype("f4")
    del coarse
    fine = np.stack([np.interp(np.arange(n) / (n - 1), np.arange(1000) / 999, x) for x in rows[:p]])
    modes = np.linalg.qr(fine.T)[0].T.astype("f4")
    seconds, found = timed(lambda: jd.simpqr(jd.Spanned(coefficients, modes)))
    columns = np.einsum("krp,pkc->krc", coefficients, modes[:, np.asarray(found.pivots)])
    return seconds, len(found.sensors), float(abs(found.q @ found.r - columns).max() * n**0.5)


def embed_wide(m, n):
    rng, x = np.random.default_rng(0), jax.numpy.linspace(0, 1, n, dtype="f4")

    @jax.jit
    def pulses(drawn):
        return jax.numpy.exp(-(((x - drawn[:, :1]) / drawn[:, 1:]) ** 2))

    known, new = (
        pulses(rng.uniform([0.3, 0.15], [0.7, 0.3], (k, 2)).astype("f4")) for k in (m, 50)
    )
    seconds, found = timed(lambda: jd.nldeim(known, 2))
    missed = found.reconstruct(new[:, found.sensors]) - new
    return (
        seconds,
        len(found.sensors),
        float(np.linalg.norm(missed) / np.linalg.norm(new - new.mean(0))),
    )


def spanned(_):
    header("float32", "GB if stored", "first call s", "sensors", "error", "peak GB")
    K, n = 20_000, 200_000
    figures, peak = run_isolated(factor_spanned, K, n)
    row(f"simpqr of {(K, 2, n)} in 32 modes", 8 * K * n / 1e9, *figures, peak)
    m, n = 2048, 100_000
    figures, peak = run_isolated(embed_wide, m, n)
    row(f"nldeim of {(m, n)}, {4 * m * n / 1e9:.2g} GB", 8 * m * n / 1e9, *figures, peak)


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


def worker(path, gamma, address, count, rank, core):
    os.sched_setaffinity(0, {core})
    # On one core, Gloo's reader otherwise interrupts its writer and spins until the next tick.
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    jax.config.update("jax_platforms", "cpu")
    if count > 1:
        jax.distributed.initialize(
            address,
            count,
            rank,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    bases, total = jd.shard(np.load(path, mmap_mode="r")), jax.jit(jax.numpy.sum)
    return *factor(bases, gamma), min(timed(lambda: total(bases))[0] for _ in range(4))


def launch(path, gamma, count):
    """SimPQR's time and pivots, and the time of one read, for `count` processes on a core each."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    cores = sorted(os.sched_getaffinity(0))[:count]
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as pool:
        jobs = [pool.submit(worker, path, gamma, address, count, *at) for at in enumerate(cores)]
        return jobs[0].result()


def processes(folder):
    header("float32", "one process s", "two s", "speed-up", "of a plain sum", "same pivots")
    for name, gamma, path in patch_files(folder):
        # Taking turns keeps a busy spell of the machine from falling on one side only.
        runs = [launch(path, gamma, count) for count in (1, 2) * 3]
        seconds, pivots, reads = map(np.array, zip(*runs, strict=True))
        (one, two), (alone, shared) = (x.reshape(-1, 2).min(0) for x in (seconds, reads))
        row(name, one, two, one / two, alone / shared, (pivots == pivots[0]).all())


def main():
    parts = {"streamed": streamed, "spanned": spanned, "select": selection, "processes": processes}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    print(hardware())
    with tempfile.TemporaryDirectory() as folder:
        for part in parser.parse_args().parts:
            parts[part](Path(folder))


if __name__ == "__main__":
    main()
