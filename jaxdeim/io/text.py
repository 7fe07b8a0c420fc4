"""Delimited text: its encoding, separator, header and rows."""

import codecs
import csv
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxdeim.core.streaming import memory_budget, require_memory
from jaxdeim.io.numbers import is_missing, is_number, to_array

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = ("\t", ";", "|")  # unlike a comma or a space, these occur in no number
_CELL_ERROR = r"N/A|DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?"  # of a spreadsheet, after its #
_COMMENT = re.compile(rf'\s*"?(?:#(?!{_CELL_ERROR})|%|!|//|```)+\s*')
_TIME = re.compile(
    r"(t|time|timestamp|step|timestep|iter|iteration|index|id|frame|unnamed: 0|)(\W.*|_m?s)?", re.I
)

Row = tuple[int, list[str]]  # a line's number, from 1, and its cells


class Table(NamedTuple):
    """The numbers in a text file."""

    values: np.ndarray  # (rows, columns); NaN in the columns of `words`
    names: list[str] | None
    words: dict[int, list[str]]  # columns of dates or labels
    notes: list[str]


def read_table(path: Path) -> Table:
    """Read a table, or say where and why it is not one."""
    job = f"Reading {path.name} as text"
    require_memory(12 * path.stat().st_size, memory_budget(None), job, "Convert it to .npy.")
    text, notes = _decode(path)
    numbered = enumerate(re.split(r"\r\n|\r|\n", text.replace("\u2212", "-").rstrip("\x1a")), 1)
    lines = [
        (i, line.partition(" #")[0] if line.lstrip()[:1] in "+-.0123456789" else line)
        for i, line in numbered
    ]
    content = [
        (i, line) for i, line in lines if line.strip(' \t,;|"\u00a0') and not _COMMENT.match(line)
    ]
    if not content:
        raise ValueError(f"{path.name} holds no numbers, only blank lines or comments.")
    separator = _separator([line for _, line in content[-20:]])
    rows = [(i, _cells(line, separator)) for i, line in content]
    start, width = _first_data_row(rows, path.name)
    comments = [
        (i, _cells(_COMMENT.sub("", line, 1), separator))
        for i, line in lines[: rows[start][0]]
        if _COMMENT.match(line)
    ]
    slots = width if separator == " " else content[start][1].count(separator) + 1
    names = _header(rows[:start], width, slots) or _header(comments[-1:], width, slots)
    body = [row for row in rows[start:] if row[1] != names]
    if names is None and _counts_columns(body):
        notes.append(f"Line {body[0][0]} only numbers the columns, and was taken as a header.")
        body = body[1:]
    return _parse(body, width, names, notes, path.name)


def _decode(path: Path) -> tuple[str, list[str]]:
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:400].count(0) > len(raw[:400]) // 3:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        text, notes = raw.decode(encoding), []
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
        notes = ["The text is not UTF-8. It was read as Windows-1252, which can only affect names."]
    if re.search(r"[\x00-\x08\x0e-\x19]", text[:4096]):
        raise ValueError(
            f"{path.name} is neither text nor a known binary format. Save it as .npy, .npz, MAT, "
            "HDF5, NetCDF or CSV. Pickles are never opened."
        )
    return text, notes


def _cells(line: str, separator: str) -> list[str]:
    if '"' in line:
        line = line.strip().replace("\t", " ") if separator == " " else line
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split() if separator == " " else line.split(separator)
    cells = [cell.strip().lstrip("\ufeff") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _separator(lines: list[str]) -> str:
    """The one that turns the most text into numbers; a single column has none of them."""

    def score(separator: str) -> float:
        split = (line for line in lines if separator in line.strip() or separator == " ")
        cells = [cell for line in split for cell in _cells(line, separator)[:50]]
        return sum(map(len, filter(is_number, cells))) / max(1, sum(map(len, cells)))

    lines = [line[:5000] for line in lines if re.search(r"\d", line)] or lines
    for separator in _SEPARATORS:
        common = 2 * sum(separator in line.strip() for line in lines) > len(lines)
        if common and score(separator) >= score(" ") / 2:
            return separator if score(separator) >= score(",") else ","
    after_decimals = all(re.search(r"\.\d*,", line) for line in lines)
    return "," if after_decimals or score(",") >= score(" ") else " "


def _first_data_row(rows: list[Row], file: str) -> tuple[int, int]:
    """Its index, and the table's width: what precedes it is a title or a header."""
    numeric = [row for _, row in rows[-50:] if any(map(is_number, row))]
    if not numeric:
        line, cells = rows[-1]
        raise ValueError(
            f"{file} holds no rows of numbers; line {line} starts with {cells[0][:30]!r}."
        )
    width = Counter(map(len, numeric[::-1] if len(numeric) > 2 else numeric)).most_common(1)[0][0]
    width = max(map(len, numeric)) if len(numeric) == 2 else width
    typical = next(row for row in numeric[::-1] if len(row) == width)
    for index, (_, cells) in enumerate(rows):
        expected = [cell for cell, like in zip(cells, typical, strict=False) if is_number(like)]
        found = sum(map(is_number, expected))
        mostly = found > 0 and 2 * found >= len(expected)
        whole = len(cells) >= width or found == len(expected) > 1
        may_head = index < len(rows) - 1 and not (index and len(rows[index - 1][1]) == width)
        if mostly and whole and not (may_head and _names_positions(cells, typical)):
            return index, width
    return len(rows) - 1, width


def _names_positions(cells: list[str], typical: list[str]) -> bool:
    """Whether this is a header like "time, 0.0, 0.1, ...": a word, then rising positions."""
    is_word = not (re.search(r"[\d#]", cells[0]) or is_number(cells[0]))
    if not is_word or (cells[0] and not is_number(typical[0])):
        return False
    try:
        return bool((np.diff(to_array(cells[1:], str)) > 0).all())
    except ValueError:
        return False


def _header(rows: list[Row], width: int, slots: int) -> list[str] | None:
    """The names of `width` columns, after which empty ones may follow, up to `slots` in all."""
    named = (cells for _, cells in rows if width <= len(cells) <= slots)
    fitting = [cells[:width] for cells in named if not cells[0].startswith("sep=")]
    for cells in fitting[::-1]:
        units = all(re.fullmatch(r"[\[(].*[\])]|-*", cell) for cell in cells)
        if not units and len(set(cells)) == width:
            return cells
    return fitting[0] if fitting else None


def _counts_columns(body: list[Row]) -> bool:
    first = body[0][1]
    counting = any(first == [str(j + start) for j in range(len(first))] for start in (0, 1))
    return (
        counting
        and len(first) > 2
        and len(body) > 1
        and not all(cell.lstrip("-").isdigit() for cell in body[1][1])
    )


def _parse(
    body: list[Row], width: int, names: list[str] | None, notes: list[str], file: str
) -> Table:
    for line, cells in body:
        if len(cells) != width:
            raise ValueError(
                f"{file}, line {line}, column {min(len(cells), width) + 1}: the line has "
                f"{len(cells)} values, but most have {width}. It may be cut off; complete it, or "
                "start it with #."
            )
    columns = list(zip(*(cells for _, cells in body), strict=True))
    words = {
        j: list(c)
        for j, c in enumerate(columns)
        if not any(map(is_number, c)) and not all(map(is_missing, c))
    }
    cells = ["" if j in words else cell for _, row in body for j, cell in enumerate(row)]

    def locate(position: int) -> str:
        return f"{file}, line {body[position // width][0]}, column {position % width + 1}"

    values = to_array([cell or "nan" for cell in cells], locate).reshape(len(body), width)
    gaps = np.isnan(values) & ~np.isnan(values).all(0)
    for position in np.flatnonzero(gaps):
        if not cells[position]:
            raise ValueError(
                f"{locate(int(position))}: the value is missing. Fill it in, or remove the line."
            )
    return Table(values, names, words, notes)


def time_columns(table: Table) -> list[int]:
    """Columns that look like time or a row index: rising, and named so or first."""
    if len(table.values) < 3:
        return []
    steps = np.diff(table.values.real, axis=0)
    rising = np.flatnonzero((steps > 0).all(0)).tolist()
    even = np.ptp(steps[:, 0]) <= 0.02 * abs(steps[:, 0].mean())
    return [
        j for j in rising if (j == 0 and even) or (table.names and _TIME.fullmatch(table.names[j]))
    ]
