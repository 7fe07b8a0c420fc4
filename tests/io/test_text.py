import gzip
import re

import numpy as np
import pandas as pd
import pytest

import jaxdeim as jd

VALUES = np.array([[1.5, -0.25, 3e-100], [0.125, 2000.5, 7], [-4.75, 0, 0.5]])
BODY = "1.5,-0.25,3e-100\n0.125,2000.5,7\n-4.75,0,0.5\n"
HEADED = "p,Tü,u x\n" + BODY
NAMES = ("p", "Tü", "u x")


def read(tmp_path, content, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return jd.read_snapshots(path, **options)


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (BODY, None),
        (HEADED, NAMES),
        ("Run 7 of 12\n\n" + HEADED, NAMES),
        ("# made today\n# " + HEADED + "% end\n", NAMES),
        (HEADED.replace("\n", "\n[Pa],[K],[m/s]\n", 1), NAMES),
        *[
            (HEADED.encode(e), NAMES)
            for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
        ],
        *[(HEADED.replace(",", s), NAMES) for s in ("\t", ";", " | ", ", ")],
        (BODY.replace(",", "   "), None),
        ("sep=;\n" + HEADED.replace(",", ";").replace(".", ","), NAMES),
        (BODY.replace(",", " ").replace(".", ","), None),
        (re.sub(r"[^,\n]+", lambda m: f'"{m[0].replace(".", ",")}"', HEADED), NAMES),
        (BODY.replace(",", ";").replace("2000.5", "2,000.5"), None),
        (BODY.replace("3e-100", "3.0-100").replace("1.5", "0.15D+01"), None),
        (HEADED.replace("\n", ",\r\n,,,\r\n\r\n"), NAMES),
        (HEADED.replace("\n", "\r").replace("-0", "\u22120"), NAMES),
        (BODY + "\x1a", None),
        (gzip.compress(HEADED.encode(), mtime=0), NAMES),
        pytest.param(("#\n" * 150_000 + HEADED).encode("cp1252"), NAMES, id="late umlaut"),
        ("0,1,2\n" + BODY, None),
        (HEADED + "Total,2000.25,7.5\n", NAMES),
        ("p,Tü,u x,remarks\n" + BODY.replace("\n", ",\n"), NAMES),
        ("```csv\n" + HEADED + "```\n", NAMES),
    ],
)
def test_every_spelling_gives_the_same_numbers(tmp_path, content, names):
    data = read(tmp_path, content)
    np.testing.assert_array_equal(data.values, VALUES)
    assert data.names == names


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("1,234;5\n2,500;6\n", "line 1, column 1: '1,234' is ambiguous"),
        ("1.5;2\n3;4,5\n", "line 2, column 2: .* different decimal marks"),
        (BODY.replace("2000.5", "2O00.5"), "line 2, column 2: '2O00.5' is not a number"),
        (BODY.replace("1.5", "1.5x"), "line 1, column 1"),
        (BODY.replace("0.125", "#DIV/0!"), "line 2, column 1: '#DIV/0!' is not a number"),
        (HEADED.replace("1.5", "#REF!"), "line 2, column 1: '#REF!' is not a number"),
        (HEADED.replace("1.5", "high"), "line 2, column 1: 'high' is not a number"),
        (BODY + "8.5,1", "line 4, column 3"),
        ("a,b\nc,d\n", "no rows of numbers"),
        ("", "empty"),
        (b"\x80\x04\x95\x01\x00\x00\x00N.", "never opened"),
    ],
)
def test_what_is_ambiguous_or_broken_is_located(tmp_path, content, words):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, content)


def test_clocks_and_dates_are_left_out(tmp_path):
    rows = (f"0{i + 1}.02.2024,{i * i},{-i},{i % 2}\n" for i in range(4))
    content = "day,time,a,b\n" + "".join(rows)
    for options in ({}, {"drop_columns": ["time"]}):
        data = read(tmp_path, content, **options)
        assert (data.names, data.numbers.tolist()) == (("a", "b"), [2, 3])
        assert data.times.tolist() == [0, 1, 4, 9]


def test_text_that_was_unpacked_but_kept_its_suffix(tmp_path):
    (path := tmp_path / "table.csv.gz").write_text(BODY)
    np.testing.assert_array_equal(jd.read_snapshots(path).values, VALUES)


@pytest.mark.parametrize("separator", [",", "no separator"])
def test_a_sheet_holds_cells_or_whole_lines(tmp_path, separator):
    rows = [line.split(separator) for line in ("# made,today,\n" + HEADED).splitlines()]
    pd.DataFrame(rows).to_excel(path := tmp_path / "table.xlsx", header=False, index=False)
    data = jd.read_snapshots(path)
    np.testing.assert_array_equal(data.values, VALUES)
    assert data.names == NAMES
