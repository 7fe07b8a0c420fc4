"""Quick versions of the paper's studies."""

import pytest

from experiments import burgers, common, cylinder, spiral, surface


@pytest.fixture(autouse=True)
def output(tmp_path, monkeypatch):
    monkeypatch.setattr(common, "OUTPUT", tmp_path)


@pytest.mark.slow
def test_surface(tmp_path):
    numbers = surface.main(quick=True)
    assert (numbers["nldeim, from 1"], numbers["Q-DEIM, from 1"]) == ([1, 10], [6, 8])
    assert {file.name for file in tmp_path.iterdir()} == {"surface.png", "surface.json"}


def test_cylinder():
    numbers = cylinder.main(seeds=3)
    assert numbers["with three coordinates at eps 0.0001"] == 3
    assert numbers["with three coordinates by nldeim"] == 3


@pytest.mark.slow
def test_spiral():
    for numbers in spiral.main().values():
        assert numbers["immersing, from 1"] == [(1, 2)]
        assert numbers["embedding, from 1"] == [(1, 2, 3)]
        assert [found.tolist() for found in numbers["branch coordinates, from 1"].values()] == [
            [3],
            [3],
        ]


@pytest.mark.slow
def test_burgers():
    numbers = burgers.main(quick=True)
    assert all(0.4 < x < 0.56 for x in numbers["SimPQR positions"])
    assert all(0.56 < x < 0.8 for x in numbers["Q-DEIM positions"])
    assert 14 <= numbers["modes for 99%"] <= 17
