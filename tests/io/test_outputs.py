"""What is written keeps the user's names, and the mode and the links of the file before."""

import csv
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import pyvista
import xarray as xr

import jaxdeim as jd
from jaxdeim.cli import main
from jaxdeim.io.states import write_states
from jaxdeim.io.writing import atomically

STATES = np.arange(8.0).reshape(2, 4)


def about(domain, names=None):
    return SimpleNamespace(domain=domain, shape=(4,), names=names)


@pytest.mark.parametrize("name", ['u<0 & "v"', "+u", "a\r=1+1", "T [°C] "])
def test_a_name_stays_text(tmp_path, name):
    described = about(jd.Domain(fields=((name, 4),)), (name, "b", "c", "d"))
    for suffix in ("pvd", "nc", "csv"):
        write_states(tmp_path / f"a.{suffix}", STATES, described, None)
    np.testing.assert_array_equal(pyvista.read(next(tmp_path.glob("*/1.vtu")))[name], STATES[1])
    (stored,) = xr.load_dataset(tmp_path / "a.nc").values()
    assert stored.attrs.get("long_name", stored.name) == name
    with (tmp_path / "a.csv").open(newline="", encoding="utf-8") as text:
        header, *rows = csv.reader(text)
    assert (header[0].removeprefix("'"), len(rows)) == (name, 2)


def test_a_polyhedron_is_written_back(tmp_path):
    faces = [4, 3, 0, 2, 1, 3, 0, 1, 3, 3, 1, 2, 3, 3, 2, 0, 3]
    mesh = pyvista.UnstructuredGrid([len(faces), *faces], [42], np.eye(4, 3, -1))
    mesh["u"] = STATES[0]
    mesh.save(tmp_path / "a.vtu")
    write_states(
        tmp_path / "b.pvd", STATES, about(jd.read_snapshots(tmp_path / "a.vtu").domain), None
    )
    assert pyvista.read(next(tmp_path.glob("b_*/0.vtu"))).volume == pytest.approx(1 / 6)


def test_too_much_for_a_mat_file_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"4\.3 GB.*\.npy"):
        write_states(tmp_path / "a.mat", np.broadcast_to(0.0, (2**27, 4)), about(jd.Domain()), None)


def test_a_file_keeps_its_mode_and_a_link_is_followed(tmp_path):
    (target := tmp_path / "target").touch(0o640)
    (link := tmp_path / "link").symlink_to(target)
    with atomically(link) as draft:
        draft.write_text("new")
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o640)
    assert link.is_symlink()


def test_inspect_shows_a_saved_model(capsys):
    model = jd.load(path := Path(__file__).parents[1] / "storage/format_2/pulse.npz")
    assert main(["inspect", str(path)]) == 0
    assert str(model.report) in capsys.readouterr().out
    assert main(["inspect", str(path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["sensors"] == model.sensors.tolist()
