import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxdeim as jd
from jaxdeim.cli import main
from tests.references import pulse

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


def test_the_wake_file_gives_the_first_two_modes(run, data):
    code, out, _ = run(
        "select", data / "vonKarman_a.dat", "--drop-columns", 0, "--dim", 2, "--json"
    )
    result = json.loads(out)
    assert (code, result["sensors"], result["embedded"]) == (0, [1, 2], True)
    assert result["heldout_error"] < 0.01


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
    assert "embedded:        yes" in out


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
    model = Path(__file__).parent / "io/format_1/kernel.npz"
    np.save(tmp_path / "y.npy", np.full((1, 2), 0.5))
    command = [sys.executable, "-m", "jaxdeim", "reconstruct", model, "y.npy", "--out", "x.npy"]
    env = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    env["XDG_CACHE_HOME"] = str(tmp_path)
    for flags in (["--no-cache"], []):
        subprocess.run([*command, *flags], cwd=tmp_path, env=env, check=True)
        assert any(tmp_path.glob("jaxdeim/compiled/*")) == (not flags)
