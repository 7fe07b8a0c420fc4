import json
import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import meshio
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxdeim as jd
from jaxdeim.cli import main
from tests.references import pulse, wave

NAMES = ["=1+1", r"$\frac{$", *(f"p{j}" for j in range(2, 12))]
STATES = pulse(np.linspace(0, 1, 80), 0.3)[:, ::4]


@pytest.fixture
def run(capsys):
    def call(*words):
        code = main(list(map(str, words)))
        return code, *capsys.readouterr()

    return call


@pytest.fixture
def table(tmp_path):
    np.savetxt(
        path := tmp_path / "run.csv",
        np.c_[np.arange(80), STATES],
        delimiter=",",
        header=",".join(["t", *NAMES]),
        comments="",
    )
    return path


@pytest.mark.slow
def test_the_wake_file_gives_the_first_two_modes(run, data):
    code, out, _ = run(
        "select", data / "vonKarman_a.dat", "--drop-columns", 0, "--dim", 2, "--json"
    )
    result = json.loads(out)
    assert (code, result["sensors"], result["embedded"]) == (0, [1, 2], True)
    assert result["heldout_error"] < 0.01


@pytest.mark.slow
def test_kdv_with_eigenmaps(run, data):
    code, out, err = run(
        "select",
        data / "kdv.mat",
        "--var",
        "usol",
        "--transpose",
        "--dim",
        1,
        "--estimator",
        "eigenmaps",
    )
    assert (code, err) == (0, "")
    assert "axis 1 as its 201 snapshots" in out
    assert "embedded:        Yes" in out


def test_from_a_table_to_a_picture_and_back_to_states(run, table, tmp_path):
    model, picture, states = tmp_path / "model.npz", tmp_path / "model.png", tmp_path / "states.csv"
    options = ["--drop-columns", "t", "--sensors", 4, "--required", "1,2", "--forbidden", "3-4"]
    code, out, _ = run("select", table, *options, "--out", model, "--plot", picture, "--json")
    result = json.loads(out)
    assert (code, result["sensors"][:2], result["names"][:2]) == (0, [1, 2], NAMES[:2])
    assert min(result["sensors"][2:]) > 4
    assert picture.read_bytes().startswith(b"\x89PNG")

    shuffled = tmp_path / "readings.csv"
    np.savetxt(shuffled, STATES[:, ::-1], delimiter=";", header=";".join(NAMES[::-1]), comments="")
    assert run("reconstruct", model, shuffled, "--out", states)[0] == 0
    assert states.read_text().startswith("'=1+1,")
    np.testing.assert_allclose(jd.read_snapshots(states).values, STATES, atol=1e-3)

    np.save(tmp_path / "three.npy", STATES[:, :3])
    before = states.read_bytes()
    code, _, err = run("reconstruct", model, tmp_path / "three.npy", "--out", states)
    assert code == 1
    assert "needs 4 columns" in err
    assert states.read_bytes() == before


def test_readings_of_other_coordinates_are_refused(run, tmp_path):
    model, readings, states = (tmp_path / name for name in ("m.npz", "y.csv", "x.npy"))
    jd.save(jd.fit(STATES, sensors=[2, 5, 9]), model)
    for header, columns in [("x9,x2,x5", [9, 2, 5]), ("s1,s2,s3", [2, 5, 9]), ("a,b,c", [2, 5, 9])]:
        np.savetxt(readings, STATES[:, columns], delimiter=",", header=header, comments="")
        assert run("reconstruct", model, readings, "--out", states)[0] == 0
        np.testing.assert_allclose(np.load(states), STATES, atol=1e-2)
    np.savetxt(readings, STATES[:, [2, 5, 8]], delimiter=",", header="x2,x5,x8", comments="")
    code, _, err = run("reconstruct", model, readings, "--out", states)
    assert code == 1
    assert "0 columns named '9'" in err


def test_fields_on_a_grid(run, tmp_path):
    np.savez(
        path := tmp_path / "fields.npz",
        u=STATES.reshape(-1, 3, 4),
        p=1e5 * STATES.reshape(-1, 3, 4) ** 2,
    )
    options = ["--var", "u,p", "--weights", "balance", "--groups", "fields", "--noise", "0.001,100"]
    result = json.loads(run("select", path, *options, "--sensors", 2, "--json")[1])
    first, second = np.array(result["positions"][::2]), np.array(result["positions"][1::2])
    np.testing.assert_array_equal(second - first, [[1, 0, 0]] * 2)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--out", "{}"], "would overwrite"),
        (["--out", "{}.d/model"], "does not exist"),
        (["--plot", "{}.xyz"], "format"),
        (["--drop-columns", "99"], "no column 99"),
        (["--noise", "1,2"], "has 2 values"),
        (["--var", "u"], "no variable"),
    ],
)
def test_a_failure_is_one_message(run, table, words, message):
    before = table.read_bytes()
    code, out, err = run("select", table, *(word.format(table) for word in words))
    assert (code, out, len(err.splitlines())) == (1, "", 1)
    assert message in err
    assert table.read_bytes() == before


def test_help_does_not_load_jax():
    script = (
        "import sys, jaxdeim.cli as c; c.parser().format_help(); sys.exit('jax' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.skipif(sys.platform != "linux", reason="only there does XDG_CACHE_HOME move the cache")
def test_compiled_programs_are_kept_unless_that_is_turned_off(tmp_path):
    model = Path(__file__).parents[1] / "storage/format_1/kernel.npz"
    np.save(tmp_path / "y.npy", np.full((1, 2), 0.5))
    command = [sys.executable, "-m", "jaxdeim", "reconstruct", model, "y.npy", "--out", "x.npy"]
    env = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    env["XDG_CACHE_HOME"] = str(tmp_path)
    for flags in (["--no-cache"], []):
        subprocess.run([*command, *flags], cwd=tmp_path, env=env, check=True)
        assert any(tmp_path.glob("jaxdeim/compiled/*")) == (not flags)


def test_inspect_says_how_a_file_is_understood(run, table):
    code, out, _ = run("inspect", table)
    assert code == 0
    assert "times:           0.0 to 79.0" in out
    assert "Column 0 (t) is a clock" in out
    assert json.loads(run("inspect", table, "--json")[1])["shape"] == [12]


def test_from_netcdf_to_positions_and_back_to_netcdf_and_vtk(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    states, days = pulse(np.linspace(0, 1, 120)), pd.date_range("2001-01-01", periods=120)
    axes = {"time": days, "lat": 5.0 * np.arange(6), "lon": 2.0 * np.arange(8)}
    field = xr.DataArray(states.reshape(-1, 6, 8), axes, name="t2m", attrs={"units": "K"})
    field.to_netcdf("in.nc")
    probes = [word for at in ("5,4", "10,8", "15,12", "25,0") for word in ("--at", at)]
    code, out, _ = run(
        "select", "in.nc", *probes, "--out", "m", "--csv", "s.csv", "--plot", "p.png"
    )
    assert (code, "10: t2m at 5 N, 4 E" in out) == (0, True)
    assert pd.read_csv("s.csv").iloc[1].dropna().tolist() == [20, "t2m", "K", 10, 8]

    readings = pd.DataFrame(states[:6, [10, 20, 30, 40]], days[:6], [10, 20, 30, 40])
    readings.iloc[2], readings.iloc[4, 0] = np.nan, np.nan
    readings.to_csv("y.csv")
    assert "--missing skip" in run("reconstruct", "m", "y.csv", "--out", "x.nc")[2]
    for name in ("x.nc", "x.pvd"):
        assert run("reconstruct", "m", "y.csv", "--missing", "skip", "--out", name)[0] == 0
    with netCDF4.Dataset("x.nc") as file:
        found = file["t2m"][:].filled(np.nan)
        assert (file["t2m"].units, file["lon"][3]) == ("K", 6)
        assert str(netCDF4.num2date(file["time"][5], file["time"].units)) == str(days[5])
    assert np.isnan(found[2]).all()
    np.testing.assert_allclose(found[[0, 1, 3, 4, 5]], field[[0, 1, 3, 4, 5]], atol=0.02)
    step = ElementTree.parse("x.pvd").findall(".//DataSet")[5]
    mesh = meshio.read(step.get("file"))
    np.testing.assert_array_equal(mesh.point_data["t2m"], found[5].ravel())
    assert (float(step.get("timestep")), mesh.points[10].tolist()) == (5 * 86400, [4, 5, 0])


def test_a_tracker_with_siting_rules(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runs = np.stack([wave(np.random.default_rng(i), 30) for i in range(17)])
    np.savez("runs.npz", u=runs[1:], x=np.arange(24) / 24)
    options = ["--runs", "--sensors", 1, "--noise", 0.01, "--quota", "x>0.5,x<0.7:1:", "--json"]
    result = json.loads(run("track", "runs.npz", *options, "--out", "t")[1])
    assert 0.5 < result["sensor_positions"][0][0] < 0.7
    np.save("y.npy", runs[0][:, result["sensors"]])
    assert run("reconstruct", "t", "y.npy", "--out", "x.npy")[0] == 0
    np.testing.assert_allclose(np.load("x.npy")[15:], runs[0, 15:], atol=0.15)
