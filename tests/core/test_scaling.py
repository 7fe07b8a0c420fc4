"""Sharded and streamed data give the in-memory answers."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import h5py
import jax
import numpy as np
import pytest

import jaxdeim as jd
from jaxdeim.factor import compression
from jaxdeim.factor.simpqr import as_stack
from tests.references import literal_simpqr, patches, pulse

GAMMAS = [0.01, 0.6, 20]
HALF = patches(30, 2, 23, sparse=0.3)
BASES = np.concatenate([HALF, -HALF], axis=2)  # every column ties with one on another device
STATES = pulse(np.linspace(0, 1, 120))[:, :45]


def shard(array):
    return jd.shard(array, devices=jax.devices("cpu"))


def stored(array, kind, tmp_path):
    if kind == "sharded":
        return shard(array)
    if kind == "memmap":
        np.save(tmp_path / "a.npy", array)
        return np.load(tmp_path / "a.npy", mmap_mode="r")
    if kind == "both":
        return jd.shard(stored(array, "memmap", tmp_path), stream=True)
    return h5py.File(tmp_path / "a.h5", "w").create_dataset("a", data=array)


KINDS = pytest.mark.parametrize("kind", ["sharded", "memmap", "hdf5"])


@pytest.mark.exact
@pytest.mark.parametrize("kind", ["sharded", "memmap", "hdf5", "both"])
def test_simpqr_gives_the_same_pivots_ties_included(kind, tmp_path):
    bases = stored(BASES, kind, tmp_path)
    for gamma in GAMMAS:
        f = jd.simpqr(bases, gamma=gamma, eps=1e-5, method="pruned")
        pivots, stages, _ = literal_simpqr(BASES, gamma, 1e-5)
        np.testing.assert_array_equal([f.pivots, f.stages], [pivots, stages])
        np.testing.assert_allclose(
            f.q @ f.r, np.take_along_axis(BASES, pivots[:, None], 2), atol=1e-14
        )
    np.testing.assert_allclose(
        jd.amplification(bases, f.sensors), jd.amplification(BASES, f.sensors)
    )


@KINDS
def test_pod(kind, tmp_path):
    ours = jd.pod(stored(STATES, kind, tmp_path), rank=8, memory="200kB")
    _, values, rows = np.linalg.svd(STATES - STATES.mean(0))
    np.testing.assert_allclose(ours.singular_values, values[:8], rtol=1e-9)
    np.testing.assert_allclose(
        abs(np.asarray(ours.modes)[:, :45] @ rows[:8].T), np.eye(8), atol=1e-7
    )


def test_a_sketch_serves_when_both_sides_are_long(tmp_path, monkeypatch):
    monkeypatch.setattr(compression, "EXACT_UP_TO", 10)
    values = jd.pod(stored(STATES, "memmap", tmp_path), rank=4).singular_values
    np.testing.assert_allclose(values, np.linalg.svd(STATES - STATES.mean(0))[1][:4], rtol=1e-9)


@pytest.mark.parametrize("kind", ["sharded", "hdf5"])
def test_fit(kind, tmp_path):
    model = jd.fit(stored(STATES, kind, tmp_path), n_sensors=3, memory="500kB")
    np.testing.assert_array_equal(model.sensors, jd.fit(STATES, n_sensors=3).sensors)
    np.testing.assert_allclose(
        np.asarray(model.reconstruct(STATES[:, model.sensors]))[:, :45], STATES, atol=1e-2
    )


def test_a_job_that_cannot_fit_says_what_it_needs(tmp_path):
    with pytest.raises(MemoryError, match=r"needs about [\d.]+ kB"):
        jd.simpqr(stored(BASES, "memmap", tmp_path), memory=1000)


def test_streaming_needs_no_room_for_the_table(tmp_path):
    bases = patches(150, 1, 400)
    stack = as_stack(stored(bases, "memmap", tmp_path), 110_000)
    assert stack.with_room_for_levels() is None
    found = jd.simpqr(stack, gamma=0.1, eps=1e-5, method="pruned")
    np.testing.assert_array_equal(found.pivots, literal_simpqr(bases, 0.1, 1e-5)[0])


def test_no_collective_grows_with_n():
    def collectives(n):
        text = jax.jit(jd.simpqr).lower(shard(np.zeros((32, 2, n), np.float32))).compile().as_text()
        return sorted(
            re.findall(r"= (.*?) (all-\w+|collective-\w+|reduce-scatter)(?:-start)?\(", text)
        )

    assert collectives(800) == collectives(8000) != []


def launch():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "tests.worker", f"127.0.0.1:{port}"]
    options = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "text": True,
        "env": os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"},
        "cwd": Path(__file__).parents[2],
    }
    workers = [subprocess.Popen([*command, str(rank)], **options) for rank in range(2)]
    try:
        return [(*worker.communicate(timeout=240), worker.returncode) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()


@pytest.mark.slow
def test_two_processes_agree_and_the_survivor_of_a_crash_stops():
    (out, err, code), (other, _, crashed) = launch()
    expected = [literal_simpqr(BASES, gamma, 1e-5)[0].tolist() for gamma in GAMMAS]
    for printed in (out, other):
        assert f"pivots {expected}" in printed, err
        assert "fit rebuilds True" in printed, err
        assert f"streamed {expected[1]}" in printed, err
        assert "saved True" in printed, err
    assert "call it from every process" in out
    assert crashed == 9
    assert code != 0
    assert "survived" not in out
