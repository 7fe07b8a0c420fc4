import dataclasses

import numpy as np

import jaxdeim as jd
from jaxdeim.cli import bench, main
from tests.references import patches


def test_the_table(monkeypatch, capsys):
    monkeypatch.setattr(bench, "PATCHES", (40, 2, 256))
    monkeypatch.setattr(bench, "SNAPSHOTS", (4000, 12))
    monkeypatch.setattr(bench, "_REPEATS", 1)
    assert main(["bench", "--no-cache"]) == 0
    assert capsys.readouterr().out.count("| right |") == 6


def test_a_wrong_result_is_shown_and_fails(monkeypatch, capsys):
    wrong = bench.Check("sum", lambda x: x.sum(), np.ones(3), "error", lambda s: abs(s - 4), 0.1)
    monkeypatch.setattr(bench, "_pivots", list)
    monkeypatch.setattr(bench, "_tangents", list)
    monkeypatch.setattr(bench, "_fit", lambda: wrong)
    assert main(["bench", "--no-cache"]) != 0
    assert "| WRONG |" in capsys.readouterr().out


def test_the_replay_notices_other_pivots():
    bases = patches(30, 2, 23)
    found = jd.simpqr(bases, gamma=2.0, eps=1e-6)
    assert bench.shortfall(bases, found, 2.0, 1e-6) < 1e-12
    shifted = dataclasses.replace(found, pivots=(found.pivots + 1) % 23)
    assert bench.shortfall(bases, shifted, 2.0, 1e-6) > 0.1
