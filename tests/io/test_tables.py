"""Tables as loggers and solvers write them."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxdeim as jd

TIMES, X = np.linspace(0, 2.2, 12), np.array([0.1, 0.4, 0.5, 0.9])
U, V = (np.round(f(TIMES[:, None] + 3 * X[None]), 5) for f in (np.sin, np.cos))
NAMES = ("PK1", 'say "hi",\nkPa', "#3", "d")
FRAME = pd.DataFrame(U, columns=NAMES)


def lines(rows, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in np.asarray(rows).tolist())


def read(tmp_path, text, name="table.csv", **options):
    (tmp_path / name).write_text(text)
    return jd.read_snapshots(tmp_path / name, **options)


@pytest.mark.parametrize(
    "suffix", ["csv", "csv.gz", "csv.bz2", "csv.xz", "csv.zip", "xlsx", "parquet"]
)
def test_every_container_gives_the_table_without_its_clock(tmp_path, suffix):
    writer = {"xlsx": "to_excel", "parquet": "to_parquet"}.get(suffix, "to_csv")
    days = pd.date_range("2024-03-01", periods=12, freq="6h")
    getattr(FRAME.set_index(days), writer)(path := tmp_path / f"table.{suffix}")
    data = jd.read_snapshots(path)
    np.testing.assert_array_equal(data.values, U)
    np.testing.assert_array_equal(data.times, days)
    assert data.names == NAMES


@pytest.mark.parametrize("name", ["t", "Time (s)", "epoch", "elapsed_ms", "Step", "index", ""])
def test_a_named_clock_is_no_state_unless_it_is_kept(tmp_path, name):
    text = f"{name},a,b,c,d\n" + lines(np.c_[TIMES, U], ",")
    data = read(tmp_path, text)
    np.testing.assert_array_equal(data.values, U)
    np.testing.assert_array_equal(data.times, TIMES)
    assert "--keep-columns 0" in data.notes[-1]
    assert read(tmp_path, text, keep_columns=[0]).grid_shape == (5,)


def test_what_is_measured_stays_whatever_its_name(tmp_path):
    rows = np.c_[TIMES, U[:, :3], 300 + TIMES**2, V[:, 0]]
    assert read(tmp_path, "t,x,y,z,T,n\n" + lines(rows, ",")).names == (*"xyzTn",)


def test_a_nameless_clock_stays_and_warns_if_it_is_chosen(tmp_path):
    times = np.linspace(0, 1, 120)[:, None]
    data = read(tmp_path, lines(np.c_[times, np.sin(5 * times + np.arange(47)[None] / 9)]))
    assert data.grid_shape == (48,)
    with pytest.warns(UserWarning, match="Sensor 0 rises like a clock"):
        jd.fit(data, sensors=[0, 10, 20, 30])


def test_a_long_table_in_any_order(tmp_path):
    rows = np.c_[TIMES.repeat(4), np.tile(X, 12), U.ravel(), V.ravel()]
    data = read(tmp_path, "time,x [mm],u [m/s],v\n" + lines(rows[::-1], ","))
    np.testing.assert_array_equal(data.gridded, np.stack([U, V], 1)[..., ::-1])
    np.testing.assert_array_equal(data.times, TIMES)
    assert data.units == {"u": "m/s", "x": "mm"}
    assert data.domain.describe(5) == "v at x = 0.5 mm"
    with pytest.raises(ValueError, match="repeats the time and place"):
        read(tmp_path, "time,x,u,v\n" + lines(rows[[0, *range(48)]], ","))
    named = FRAME.set_axis([*"abcd"], axis=1).assign(time=TIMES).melt("time", var_name="sensor")
    data = read(tmp_path, named.to_csv(index=False))
    np.testing.assert_array_equal(data.values, U)
    assert data.names == (*"abcd",)


def test_labview_and_openfoam_probes(tmp_path):
    head = "LabVIEW Measurement\t\n***End_of_Header***\nChannels\t4\nSamples\t12\t12\t12\t12\n"
    head += "***End_of_Header***\nX_Value\ta\tb\tc\td\tComment\n"
    data = read(tmp_path, head + lines(np.c_[TIMES, U], "\t"), "rig.lvm")
    np.testing.assert_array_equal(data.values, U)
    assert data.names == (*"abcd",)

    head = "".join(f"# Probe {j} ({x} 2 0)\n" for j, x in enumerate(X))
    rows = [
        [t, *(f"({u} {v} 0)" for u, v in zip(*uv, strict=True))]
        for t, *uv in zip(TIMES, U, V, strict=True)
    ]
    data = read(tmp_path, head + lines(rows), "U")
    np.testing.assert_array_equal(data.gridded, np.stack([U, V, 0 * U], 1))
    np.testing.assert_array_equal(data.times, TIMES)
    assert data.domain.describe(5) == "U_y at x = 0.4, y = 2, z = 0"


@pytest.mark.parametrize(
    "head", ["# x y u v\n", 'TITLE="a"\nVARIABLES="x","y",\n"u" "v"\nZONE I=4\n']
)
def test_frames_of_points_are_fields_at_positions(tmp_path, head):
    frames = [head + lines(np.c_[X, X**2, u, v]) for u, v in zip(U, V, strict=True)]
    for i, frame in enumerate(frames):
        (tmp_path / f"frame{i}.dat").write_text(frame)
    data = jd.read_snapshots(tmp_path)
    np.testing.assert_array_equal(data.gridded, np.stack([U, V], 1))
    np.testing.assert_array_equal(data.positions, np.tile(np.c_[X, X**2], (2, 1)))
    np.testing.assert_array_equal(jd.read_snapshots(tmp_path, var="v").values, V)
    (tmp_path / "frame3.dat").write_text(head + lines(np.c_[X + 1, X, X, X]))
    with pytest.raises(ValueError, match=r"frame3\.dat .* different positions"):
        jd.read_snapshots(tmp_path)


def test_tecplot_zones_are_snapshots(tmp_path):
    zones = (
        f"ZONE I=4, SOLUTIONTIME={t}\n" + lines(np.c_[X, u]) for t, u in zip(TIMES, U, strict=True)
    )
    data = read(tmp_path, "VARIABLES = x u\n" + "".join(zones), "run.dat")
    np.testing.assert_array_equal(data.values, U)
    np.testing.assert_array_equal(data.times, TIMES)


def test_files_are_stretches_of_time_or_runs(tmp_path):
    def write(frame):
        for i, rows in enumerate([range(8, 12), range(4), range(4, 8)]):
            frame.iloc[rows].to_csv(tmp_path / f"part{i}.csv", index=False)

    write(FRAME.assign(time=TIMES))
    np.testing.assert_array_equal(jd.read_snapshots(tmp_path).values, U)
    write(FRAME.assign(time=np.arange(12) % 4))
    with pytest.raises(ValueError, match=r"overlap.*--runs"):
        jd.read_snapshots(tmp_path)
    write(FRAME)
    with pytest.warns(UserWarning, match="--runs"):
        assert jd.read_snapshots(tmp_path).grid_shape == (4, 4)
    data = jd.read_snapshots(tmp_path, runs=True)
    np.testing.assert_array_equal(data.values, np.roll(U, 4, 0))
    assert data.trajectories.tolist() == [0] * 4 + [1] * 4 + [2] * 4
    labelled = read(tmp_path, FRAME.assign(run=np.repeat([7, 3], 6)).to_csv(index=False))
    assert (labelled.names, labelled.trajectories.tolist()) == (NAMES, [0] * 6 + [1] * 6)


def test_no_row_is_dropped_in_silence(tmp_path):
    data = read(tmp_path, "time,a,b\n0,1.5,2\n,,\n1,,\n2,2.5,\n3,1,1\n")
    np.testing.assert_array_equal(data.values, [[1.5, 2], [np.nan] * 2, [2.5, np.nan], [1, 1]])
    assert "line 3 of" in data.notes[1]
    assert "line 4, column 2" in data.notes[2]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"GRIB\0\0\0\2", "it is GRIB"),
        (b"\xd0\xcf\x11\xe0\xa1", "old Excel"),
        (b'{"u": [1, 2]}', "it is JSON"),
        (b"VARIABLES = x\nZONE F=BLOCK\n1 2\n", "block packing"),
        (b"FoamFile\n{\n}\n", "folder of the case"),
        (gzip.compress(b"1,2\n" * 99, mtime=0)[:-9], "truncated"),
        (None, "Unpack it"),
    ],
)
def test_a_refusal_names_the_real_cause(tmp_path, content, words):
    with zipfile.ZipFile(path := tmp_path / "data", "w") as archive:
        archive.writestr("a", "1"), archive.writestr("b", "2")
    if content:
        path.write_bytes(content)
    with pytest.raises(ValueError, match=words):
        jd.read_snapshots(path)
