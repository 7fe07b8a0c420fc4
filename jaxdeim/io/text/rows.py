"""Lines of text as rows of cells. The `csv` module splits them; this finds the separator."""

import csv
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from jaxdeim.io.text.dates import is_date
from jaxdeim.io.text.numbers import is_number

_SEPARATORS = ("\t", ";", "|")  # Unlike a comma or a space, these occur in no number.
_HASH = r"#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?)"  # but not that of a spreadsheet's errors
_COMMENT = re.compile(rf'\s*"?(?:{_HASH}|%|!|//|```)+\s*')
_REMARK = re.compile(rf"\s{_HASH}")
_EMPTY = ' \t,;|"\u00a0'
_LONGEST_CELL = 10  # A quoted cell may run over this many lines.


class Row(NamedTuple):
    line: int  # from 1
    cells: list[str]  # without the empty ones at the end
    slots: int  # how many cells there are with those
    text: str  # of its first line, without any comment mark
    is_comment: bool

    def with_gaps(self, missing: Collection[str]) -> "Row":
        """The same, with no value where a cell is one of the `missing` marks."""
        return self._replace(cells=["nan" if cell in missing else cell for cell in self.cells])

    def widened(self, width: int) -> "Row":
        """Empty cells at the end of a row count, if their separators are there."""
        empty = width - len(self.cells) if self.slots >= width else 0
        return self._replace(cells=self.cells + [""] * empty)


def split_rows(lines: list[str], file: str) -> tuple[list[Row], str]:
    """The rows that are not empty, and the separator; a space stands for any run of blanks."""
    content = [x for x in lines if x.strip(_EMPTY) and not _COMMENT.match(x)]
    separator = _separator([_without_remark(x, r"[\s,;|]") for x in content[-20:]])
    rows, end = [], 0
    while end < len(lines):
        start, text = end, lines[end]
        if mark := _COMMENT.match(text):
            text = text[mark.end() :]
        if not text.strip(_EMPTY):
            end += 1
            continue
        # A quoted cell may go on in the next lines (RFC 4180), but a comment does not.
        following = [] if mark or '"' not in text else lines[end + 1 : end + _LONGEST_CELL]
        text = text if mark else _without_remark(text, re.escape(separator))
        cells, count = _cells([text, *following], separator, f"{file}, line {start + 1}")
        rows.append(_row(start + 1, cells, text, bool(mark)))
        end += count
    return [row for row in rows if row.cells], separator


def as_rows(grid: Iterable[Sequence[str]]) -> list[Row]:
    """The rows that are not empty, of cells that are split already."""
    rows = []
    for line, cells in enumerate(grid, 1):
        cells = [_without_remark(cell, r"\s").strip() for cell in cells] or [""]
        if mark := _COMMENT.match(cells[0]):
            cells[0] = cells[0][mark.end() :]
        rows.append(_row(line, cells, "", bool(mark)))
    return [row for row in rows if row.cells]


def _row(line: int, cells: list[str], text: str, is_comment: bool) -> Row:
    filled = max((j + 1 for j, cell in enumerate(cells) if cell), default=0)
    return Row(line, cells[:filled], len(cells), text, is_comment)


def _without_remark(line: str, separator: str) -> str:
    """A # starts a remark after a number, or after a blank cell. In "Probe #3" it does not."""
    for mark in _REMARK.finditer(line) if "#" in line else ():
        before, after = line[: mark.start()], line[mark.end() :]
        last = re.split(separator, before.strip())[-1].strip()
        if not before.count('"') % 2 and (is_number(last) or (not last and after[:1] == " ")):
            return before
    return line


def _cells(lines: list[str], separator: str, place: str = "") -> tuple[list[str], int]:
    """The cells of the record that starts in the first line, and how many lines it takes."""

    def prepared() -> Iterator[str]:
        for line in lines:
            yield (line.strip().replace("\t", " ") if separator == " " else line) + "\n"

    reader = csv.reader(prepared(), delimiter=separator, skipinitialspace=True)
    try:
        cells = next(reader)
    except csv.Error as error:
        raise ValueError(f"{place} is no row of a table: {error}.") from None
    if reader.line_num > 1 and not sum(line.count('"') for line in lines[1 : reader.line_num]) % 2:
        return _cells(lines[:1], separator, place)  # The quote is never closed.
    return [cell.strip().lstrip("\ufeff") for cell in cells], reader.line_num


def _separator(lines: list[str]) -> str:
    """The one that turns the most text into numbers and dates; a single column has none of them."""

    def score(separator: str) -> float:
        split = (line for line in lines if separator in line.strip() or separator == " ")
        cells = [cell for line in split for cell in _cells([line], separator)[0][:50]]
        # Only a month's name tells a date from three numbers with blanks between them.
        read = (x for x in cells if is_number(x) or (is_date(x) and re.search("[A-Za-z]{3}", x)))
        return sum(map(len, read)) / max(1, sum(map(len, cells)))

    lines = [line[:5000] for line in lines if re.search(r"\d", line)] or lines
    for separator in _SEPARATORS:
        common = 2 * sum(separator in line.strip() for line in lines) > len(lines)
        if common and score(separator) >= score(" ") / 2:
            return separator if score(separator) >= score(",") else ","
    after_decimals = all(re.search(r"\.\d*,", line) for line in lines)
    return "," if after_decimals or score(",") >= score(" ") else " "
