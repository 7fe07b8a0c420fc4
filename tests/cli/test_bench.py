import dataclasses
import json
import time

import jax
import numpy as np
import pytest

import jaxdeim as jd
from jaxdeim.bench import catalogue, machine, peers, processes
from jaxdeim.bench.measuring import Check, Job, Peer, measure
from jaxdeim.bench.replay import qdeim_shortfall, simpqr_shortfall
from jaxdeim.cli import main
from tests.references import literal_simpqr, patches


def test_a_failed_job_costs_one_row(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(machine, "SMALL", 1 << 20)
    monkeypatch.setattr(catalogue, "QUICK", ["no such job", "qdeim"])
    assert main(["bench", "--json", str(tmp_path / "a.json")]) == 1
    printed = capsys.readouterr()
    failed, right = printed.out.splitlines()[-2:]
    assert failed.endswith("| KeyError: 'no such job' |  | FAILED |")
    assert right.startswith("| qdeim | (64, 4096) |")
    assert failed.count("|") == right.count("|") == printed.out.splitlines()[-3].count("|")
    assert "Not right on this device: no such job." in printed.err
    row = json.loads((tmp_path / "a.json").read_text())["rows"][1]
    assert row["result"] == "right"
    assert min(row[name] for name in ("seconds", "reads", "peak_bytes", "peer_over_ours")) > 0


def test_a_job_that_outlasts_its_time_is_stopped():
    (row,) = processes.run_jobs(["qdeim"], 1 << 20, time.monotonic() + 0.01)
    assert (row["result"], row["failure"]) == ("FAILED", "stopped after 0 s")


def test_another_file_is_left_alone(tmp_path, capsys):
    (tmp_path / "a.json").write_text("{}")
    assert main(["bench", "--large", "--json", str(tmp_path / "a.json")]) == 1
    assert "left alone" in capsys.readouterr().err
    assert (tmp_path / "a.json").read_text() == "{}"


@pytest.mark.parametrize("error", [1.0, np.nan])
def test_a_wrong_result_is_shown(error):
    data = np.ones(3)
    job = Job(np.sum, data, Check("error", lambda _: error, 0.1), Peer("NumPy", np.sum, data, True))
    assert measure(job)["result"] == "WRONG"


@pytest.mark.slow
@pytest.mark.parametrize("name", catalogue.JOBS)
def test_every_job_is_right(name):
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        assert measure(catalogue.JOBS[name](1 << 22))["result"] == "right"


def test_the_replays_notice_other_pivots():
    bases = patches(30, 2, 23)
    found = jd.simpqr(bases, gamma=2.0, eps=1e-6)
    assert simpqr_shortfall(bases, found, 2.0, 1e-6) < 1e-12
    assert simpqr_shortfall(bases, jd.simpqr(bases, eps=1e-6), 2.0, 1e-6) > 0.1
    shifted = dataclasses.replace(found, pivots=(found.pivots + 1) % 23)
    assert simpqr_shortfall(bases, shifted, 2.0, 1e-6) > 0.1
    assert qdeim_shortfall(bases[0], jd.qdeim(bases[0])) < 1e-12
    assert qdeim_shortfall(bases[0], jd.qdeim(bases[0])[::-1]) > 0.01


def test_the_peer_does_the_same_job():
    bases = patches(30, 2, 23, dtype=np.float32)
    with jax.enable_x64(False):
        found = peers.plain_simpqr(jax.numpy.asarray(bases), 2.0, 1e-6)
    np.testing.assert_array_equal(found, literal_simpqr(bases, 2.0, 1e-6)[0])
