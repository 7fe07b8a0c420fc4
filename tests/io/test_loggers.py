"""The files that buoys, loggers and spreadsheets write."""

import numpy as np
import pandas as pd
import pytest

import jaxdeim as jd
from jaxdeim.cli import main

WHEN = pd.date_range("1999-12-30 22:30", periods=70, freq="90min")
VALUES = np.random.default_rng(0).uniform(1, 9, (70, 3)).round(2)


@pytest.fixture
def read(tmp_path):
    def read(header, starts, ends=("",) * 70, separator=",", values=VALUES, **options):
        rows = zip(starts, values, ends, strict=True)
        body = [separator.join([start, *map(str, row)]) + end for start, row, end in rows]
        (tmp_path / "a.txt").write_text("\n".join([*header, *body]))
        return jd.read_snapshots(tmp_path / "a.txt", **options)

    return read


@pytest.mark.parametrize(
    ("names", "pattern"),
    [
        ("#YY MM DD hh mm", "%Y %m %d %H %M"),
        ("YY MM DD hh mm", "%y %m %d %H %M"),
        ("Day Month Year Hour Minute Second", "%d %m %Y %H %M %S"),
        ("year doy hour min", "%Y %j %H %M"),
    ],
)
def test_a_date_in_several_columns(names, pattern, read):
    data = read([f"{names} a b c"], WHEN.strftime(pattern), separator=" ")
    assert data.names == tuple("abc")
    np.testing.assert_array_equal(data.times, WHEN)
    np.testing.assert_array_equal(data.values, VALUES)


def test_columns_that_give_no_date_stay_in_the_state(read):
    assert read(["yy,mm,a,b,c"], ["1.5,40"] * 70).names == ("yy", "mm", *"abc")
    kept = read(["year,month,a,b,c"], WHEN.strftime("%Y,%m"), keep_columns=["month"])
    assert kept.names == ("month", *"abc")


def test_commented_names_above_commented_units(read):
    header = ["#YY MM DD hh mm wind period air", "#yr mo dy hr mn m/s sec degC"]
    data = read(header, WHEN.strftime("%Y %m %d %H %M"), separator=" ")
    assert data.names == ("wind", "period", "air")
    assert read(
        ["# a gas being heated", "# t T V m"], map(str, range(70)), separator=" "
    ).names == tuple("TVm")


@pytest.mark.parametrize(
    ("written", "declared"), [("MM", "MM"), ("---", ["x", "---"]), ("30.00", 30), ("30", ["30.0"])]
)
def test_a_declared_mark_is_a_missing_value(written, declared, read):
    gaps = np.arange(VALUES.size).reshape(VALUES.shape) % 7 < 2
    marked = np.where(gaps, written, VALUES.astype(str))
    data = read(["time,MM,b,c"], map(str, range(70)), values=marked, missing_values=declared)
    assert data.names == ("MM", "b", "c")
    np.testing.assert_array_equal(data.values, np.where(gaps, np.nan, VALUES))
    np.testing.assert_array_equal(data.times, range(70))


def test_a_mark_in_an_array_and_on_the_command_line(tmp_path, capsys):
    np.save(tmp_path / "a.npy", np.where(VALUES > 8, -99.9, VALUES).astype("f4"))
    found = jd.read_snapshots(tmp_path / "a.npy", missing_values=-99.9).values
    np.testing.assert_array_equal(np.isnan(found), VALUES > 8)
    assert main(["inspect", str(tmp_path / "a.npy"), "--missing-values=MM,-99.9"]) == 0
    assert f"{(VALUES > 8).sum()} values are marked" in capsys.readouterr().out


@pytest.mark.parametrize("row", [0, 10, 69])
def test_columns_that_are_almost_always_empty(row, read):
    ends = [",,Logged," if i == row else ",,," for i in range(70)]
    data = read(["Date Time,a,b,c,Attached,Stopped,End"], WHEN.astype(str), ends)
    assert data.names == tuple("abc")
    np.testing.assert_array_equal(data.values, VALUES)


def test_a_last_sensor_that_dies_keeps_its_early_values(read):
    data = read(["time,a,b,c,d"], map(str, range(70)), [",7.5"] * 9 + [","] * 61)
    np.testing.assert_array_equal(data.values[:, 3], [7.5] * 9 + [np.nan] * 61)


@pytest.mark.parametrize(
    "bad", [["1.5", "2.5", "(3.5)"], ["(1.5)", "(2.5)", "(3.5)"], ["ERR"] * 3, ["$1", "$2", "$3"]]
)
def test_bad_first_rows_are_not_taken_for_a_header(bad, read):
    values = np.vstack([[bad] * 4, VALUES[4:].astype(str)])
    for starts in (map(str, range(70)), WHEN.astype(str)):
        with pytest.raises(ValueError, match=r"line 2, column \d: .* is not a number"):
            read(["time,a,b,c"], starts, values=values)


def test_rows_above_the_data_that_might_belong_to_it_are_named(read):
    values = np.vstack([[["ERR"] * 3] * 4, VALUES[4:].astype(str)])
    with pytest.raises(ValueError, match=r"line 1, column 2"):
        read([], map(str, range(70)), values=values)
    data = read(["time,a,b,c", "-2,,,", "-1,,,"], map(str, range(70)))
    assert "2 lines of a.txt above its data, from line 2" in " ".join(data.notes)
