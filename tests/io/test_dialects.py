"""Files as solvers, cameras and loggers leave them. Each holds U, and some hold V too."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
import pyvista

import jaxdeim as jd
from jaxdeim.io.text.dates import as_dates

TIMES, X, Y = np.arange(10) / 4, np.array([0.1, 0.4, 0.5, 0.9]), np.array([2.0, 1, 2, 3])
U, V = (np.round(f(TIMES[:, None] + 3 * X[None]), 5) for f in (np.sin, np.cos))
BOTH, DAYS = np.stack([U, V], 1), pd.date_range("2024-03-08", periods=10)


def lines(rows, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in np.asarray(rows).tolist())


def put(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def check(data, values, times=None, positions=None):
    np.testing.assert_array_equal(data.gridded, values)
    if times is not None:
        np.testing.assert_array_equal(data.times, times)
    if positions is not None:
        np.testing.assert_allclose(data.positions[:4], positions)


@pytest.mark.parametrize("labels", [[198, 225, 7, 31], [0.5, 1.0, 2.0, 4.0]])
@pytest.mark.parametrize("clock", [DAYS, DAYS.rename("Zeit"), pd.Index(TIMES, name="time")])
def test_numbers_above_a_clock_are_names(tmp_path, labels, clock):
    pd.DataFrame(U, clock, labels).to_csv(path := tmp_path / "a.csv")
    data = jd.read_snapshots(path)
    check(data, U, clock)
    assert data.names == tuple(map(str, labels))


@pytest.mark.parametrize(
    "form", ["%Y/%m/%d", "%d %b %Y", "%B %d, %Y", "%d.%m.%Y", "%m/%d/%Y %I:%M %p"]
)
def test_dates_that_can_be_read_in_one_way(form):
    np.testing.assert_array_equal(as_dates(list(DAYS.strftime(form))), DAYS)


@pytest.mark.parametrize(
    "cells",
    [["01/02/2024", "01/03/2024"], ["13/02/2024", "02/13/2024"], ["13/02/24"], ["12:00:00.1234"]],
)
def test_dates_that_no_one_reading_fits_stay_text(cells):
    assert as_dates(cells).tolist() == cells


def test_a_row_of_bare_units_and_bracketed_components(tmp_path):
    rows = np.c_[TIMES.repeat(4), np.tile(X, 10), U.ravel(), V.ravel()]
    text = "time,x,Velocity[i],Velocity[j]\ns,mm,m/s,m/s\n" + lines(rows, ",")
    data = jd.read_snapshots(put(tmp_path / "a.csv", text))
    check(data, BOTH, TIMES)
    assert data.units == {"Velocity[i]": "m/s", "Velocity[j]": "m/s", "x": "mm"}
    assert "names in line 1 and the units in line 2" in data.notes[0]


@pytest.mark.parametrize("label", ['"Probe #{}"', "Probe #{}"])
def test_a_hash_in_a_cell_starts_no_comment(tmp_path, label):
    rows = [
        (t, label.format(j), f"{u} # checked")
        for t, x in zip(TIMES, U, strict=True)
        for j, u in enumerate(x)
    ]
    data = jd.read_snapshots(put(tmp_path / "a.csv", "time,sensor,p\n" + lines(rows, ",")))
    check(data, U, TIMES)
    assert data.names[3] == "Probe #3"


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(("colon", "gap"), [(",", ","), (":  ", " ")])
def test_comsol(tmp_path, colon, gap, transpose):
    names = [f"{name} @ t={t}" for t in TIMES for name in ("T (K)", "spf.U (m/s)")]
    head = f"% Model{colon}a.mph\n% Dimension{colon}2\n% Length unit{colon}mm\n"
    text = head + "% " + lines([["r", "z", *names], *np.c_[X, Y, BOTH.reshape(20, 4).T]], gap)
    data = jd.read_snapshots(put(tmp_path / "a.txt", text), transpose=transpose)
    check(data, BOTH, TIMES, np.c_[X, Y])
    assert data.units == {"T": "K", "spf.U": "m/s", "r": "mm", "z": "mm"}


@pytest.mark.parametrize(
    ("head", "separator"),
    [
        ('#DaVis 8.1 2D-vector 16 2 2 "position" "mm" "position" "mm" "velocity" "m/s"\n', "\t"),
        ('#DaVis 10.x 2C vector field 4 2 2 "x [mm]";"y [mm]";"Vx [m/s]";"Vy [m/s]"\n', ";"),
        ("", " "),
    ],
    ids=["DaVis 8", "DaVis 10", "no header"],
)
def test_frames_of_vectors(tmp_path, head, separator):
    for i, (u, v) in enumerate(BOTH):
        put(tmp_path / f"B{i}.txt", head + lines(np.c_[X, Y, u, v], separator))
    check(jd.read_snapshots(tmp_path), BOTH, positions=np.c_[X, Y])


def test_tsi_vectors_that_are_marked_invalid_are_missing(tmp_path):
    head = 'TITLE="C:\\zone 1\\a.vec" VARIABLES="X mm", "Y mm", "U m/s", "V m/s", "CHC", '
    head += 'DATASETAUXDATA Application="PIV" ZONE I=2, J=2, F=POINT\n'
    for i, (u, v) in enumerate(BOTH):
        put(tmp_path / f"a{i}.vec", head + lines(np.c_[X, Y, u, v, [1, 1, -1, 1]], ", "))
    data = jd.read_snapshots(tmp_path)
    check(data, np.where(np.arange(4) == 2, np.nan, BOTH), positions=np.c_[X, Y])
    assert data.units["U"] == "m/s"


@pytest.mark.parametrize("packing", ["POINT", "BLOCK"])
@pytest.mark.parametrize(("size", "elements"), [("I=2, J=2", ""), ("N=4, E=1", "1 2 3 4\n")])
def test_tecplot_records_ignore_line_ends(tmp_path, packing, size, elements):
    text = 'VARIABLES = "x"\n"u" "v"\n'
    for t, (u, v) in zip(TIMES, BOTH, strict=True):
        values = np.c_[X, u, v].ravel("C" if packing == "POINT" else "F").reshape(-1, 2)
        text += f"ZONE {size}\n DATAPACKING={packing}, SOLUTIONTIME={t}\n{lines(values)}{elements}"
    check(jd.read_snapshots(put(tmp_path / "a.dat", text)), BOTH, TIMES, X[:, None])


def test_fluent_and_labview_without_times(tmp_path):
    head = '"p-rfile"\n"Time Step" "a etc.."\n("Time Step" "a" "b c" "d" "e" "flow-time")\n'
    data = jd.read_snapshots(put(tmp_path / "p.out", head + lines(np.c_[range(10), U, TIMES])))
    check(data, U, TIMES)
    assert data.names == ("a", "b c", "d", "e")
    head = (
        "LabVIEW Measurement\t\nChannels\t4\nX0\t0\t0\nDelta_X\t0.25\t0.25\nX_Value\ta\tb\tc\td\n"
    )
    body = "".join("\t" + lines([u], "\t") for u in U)
    check(jd.read_snapshots(put(tmp_path / "a.lvm", head + body)), U, TIMES)


def test_options_overrule_the_names(tmp_path):
    rows = np.c_[U.ravel(), np.tile(X, 10), TIMES.repeat(4)]
    path = put(tmp_path / "a.txt", "7 8 9\nwert ort zeit\n" + lines(rows))
    options = {"time_column": "zeit", "position_columns": ["ort"], "header_rows": 2}
    check(jd.read_snapshots(path, **options), U, TIMES, X[:, None])
    np.save(path := tmp_path / "a.npy", np.c_[U, TIMES])
    check(jd.read_snapshots(path, time_column=-1), U, TIMES)
    path = put(tmp_path / "b.csv", lines([["x", "y", *TIMES], *np.c_[X, Y, U.T]], ","))
    check(jd.read_snapshots(path), U, TIMES, np.c_[X, Y])


def test_openfoam_restarts_replace_what_they_repeat_but_runs_do_not(tmp_path):
    head = "".join(f"# Probe {j} ({x} 0 0)\n" for j, x in enumerate(X))
    put(tmp_path / "0/p", head + lines(np.c_[TIMES, np.r_[U[:5], V[5:]]][:8]))
    put(tmp_path / "0.9/p", head)
    put(tmp_path / "1/p", head + lines(np.c_[TIMES, U][5:]))
    check(jd.read_snapshots(tmp_path), U, TIMES)
    put(tmp_path / "1/p", head + lines(np.c_[TIMES, U]))
    with pytest.raises(ValueError, match="overlap"):
        jd.read_snapshots(tmp_path)


def test_folders_named_by_time(tmp_path):
    for t, u in zip(TIMES, U, strict=True):
        put(tmp_path / f"{t:g}/line_p.xy", lines(np.c_[X, u]))
    check(jd.read_snapshots(tmp_path), U, TIMES, X[:, None])
    check(jd.read_snapshots(tmp_path / "*/line_p.xy", drop_columns=[0]), U, TIMES)


def test_an_openfoam_case_is_only_read_whether_whole_or_decomposed(data, tmp_path):
    with zipfile.ZipFile(data / "OpenFOAM.zip") as archive:
        archive.extractall(tmp_path)
    (case := tmp_path / "OpenFOAM/cavity").joinpath("case.foam").unlink()
    before, whole = sorted(case.rglob("*")), jd.read_snapshots(case, var="p")
    assert sorted(case.rglob("*")) == before
    (case / "processor0").mkdir()
    for name in ("constant", "0", "0.5", "1", "1.5", "2", "2.5"):
        (case / name).rename(case / "processor0" / name)
    (case / "0.orig").mkdir()
    check(jd.read_snapshots(case, var="p"), whole.gridded, np.arange(6) / 2)


def test_a_series_index_of_meshes_whose_points_change_order(tmp_path):
    for i, u in enumerate(U):
        order = np.roll(np.arange(4), i)
        mesh = pyvista.PolyData(np.c_[X, Y, 0 * X][order]).cast_to_unstructured_grid()
        mesh["p"] = u[order]
        mesh.save(tmp_path / f"s{i}.vtu")
    files = [{"name": f"s{i}.vtu", "time": t} for i, t in enumerate(TIMES)]
    data = jd.read_snapshots(put(tmp_path / "s.vtu.series", json.dumps({"files": files})))
    check(data, U, TIMES, np.c_[X, Y, 0 * X])
    assert any("matched by their positions" in note for note in data.notes)


@pytest.mark.parametrize("version", ["2.0", "3.0"])
def test_structured_xdmf(tmp_path, version):
    def item(values, shape):
        return f'<DataItem Dimensions="{shape}" Precision="8">{lines([values])}</DataItem>'

    grid = '<Topology TopologyType="2DRectMesh" Dimensions="2 2"/><Geometry GeometryType="VXVY">'
    grid += f"{item([0, 1], 2)}{item([5, 7], 2)}</Geometry>"
    steps = "".join(
        f'<Grid><Time Value="{t}"/>{grid}<Attribute Name="u">{item(u, "2 2")}</Attribute></Grid>'
        for t, u in zip(TIMES, U, strict=True)
    )
    text = f'<Xdmf Version="{version}"><Domain><Grid GridType="Collection" '
    text += f'CollectionType="Temporal">{steps}</Grid></Domain></Xdmf>'
    data = jd.read_snapshots(put(tmp_path / "u.xmf", text))
    check(data, U, TIMES, [[0, 5, 0], [1, 5, 0], [0, 7, 0], [1, 7, 0]])


def test_rows_named_like_positions_and_the_fixed_edge_of_a_grid_are_state(tmp_path):
    rows = [[name, *row] for name, row in zip("xyzw", U.T, strict=True)]
    check(jd.read_snapshots(put(tmp_path / "a.csv", lines(rows, ",")), transpose=True), U)
    grids = np.random.default_rng(0).random((8, 20, 16))
    grids[..., 0] = np.arange(20)
    for i, grid in enumerate(grids):
        put(tmp_path / f"grids/{i}.txt", lines(grid))
    check(jd.read_snapshots(tmp_path / "grids"), grids)
