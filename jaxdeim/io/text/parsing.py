"""Delimited text as a table: decode it, split its rows, find its header, and read its numbers."""

import re
from collections.abc import Collection
from pathlib import Path

from jaxdeim.io.formats import only_member
from jaxdeim.io.text.dates import is_date
from jaxdeim.io.text.decoding import decode
from jaxdeim.io.text.dialects import read_dialect
from jaxdeim.io.text.headers import (
    find_header,
    first_data_row,
    header_in_comments,
    only_counts_columns,
    table_width,
)
from jaxdeim.io.text.numbers import is_number
from jaxdeim.io.text.rows import Row, split_rows
from jaxdeim.io.text.table import Table, data_rows, from_rows

_TOTAL = re.compile(r"((grand |sub)?totals?|sum|mean|average|avg|min|max|std):?", re.I)


def read_table(path: Path, header_rows: int | None = None, missing: Collection[str] = ()) -> Table:
    """Read a table, which may be compressed, or say where and why it is not one.

    `header_rows` counts the rows above it that are not comments. A cell of its data that is one of
    the `missing` marks has no value.
    """
    text, file = decode(path, only_member(path)), path.name
    if re.match(r'\s*(\{\s*"|\[\s*[\[{])', text):
        raise ValueError(f"{file} cannot be read, because it is JSON. Save it as CSV or .npy.")
    if re.search(r"^FoamFile\s*\{", text[:4096], re.M):
        raise ValueError(f"{file} is one file of an OpenFOAM case. Pass the folder of the case.")
    lines = re.split(r"\r\n|\r|\n", text.replace("\u2212", "-").rstrip("\x1a"))
    if header_rows is None and (table := read_dialect(lines, file, missing)) is not None:
        return table
    return find_table(*split_rows(lines, file), file, header_rows, missing)


def find_table(
    everything: list[Row],
    separator: str,
    file: str,
    header_rows: int | None,
    missing: Collection[str],
) -> Table:
    """Tell the titles, the names, the units and the data apart, among the rows of a file."""
    rows = data_rows(everything, file)
    if header_rows is not None and not 0 <= header_rows < len(rows):
        raise ValueError(
            f"header_rows (--header-rows) is {header_rows}, but {file} has {len(rows)} rows."
        )

    marked = [row.with_gaps(missing) for row in rows]
    width, typical = table_width(marked[header_rows:], file)
    start = first_data_row(marked, typical) if header_rows is None else header_rows
    usual_width, width = width, width if separator == " " else max(width, _widest_row(rows, start))
    comments = [row for row in everything if row.is_comment and row.line < rows[start].line]
    fit = width, width if separator == " " else rows[start].slots, separator
    header = find_header(rows[:start], *fit) or header_in_comments(comments, *fit)
    repeated = [row.cells for row in rows[:start] if header and row.line >= header.line]
    body = [
        row.widened(width)
        for row, written in zip(marked[start:], rows[start:], strict=True)
        if not (written.cells in repeated and not all(map(is_number, written.cells)))
    ]

    names, where, notes = None, "", []
    if header is not None:
        names, where = header.names, f" under the names in line {header.line}"
        where += f" and the units in line {header.units_line}" * bool(header.units)
        unused = [x for row in rows[:start] if row.line == header.line for x in row.cells[width:]]
        unused = unused if separator != " " else []
        notes += [f"Column {name!r} holds no values, and was left out." for name in unused]
    if header_rows is None:
        notes += _note_on_numbers_above(
            [x for x in rows[:start] if not header or x.line != header.line], file
        )
    if numbered := names is None and header_rows is None and only_counts_columns(body):
        notes.append(f"Line {body[0].line} only numbers the columns, and was taken as a header.")
        names, body = body[0].cells, body[1:]
    while len(body) > 1 and _TOTAL.fullmatch(body[-1].cells[0]):
        notes.append(f"Line {body.pop().line} sums up the others, and was left out.")
    table, units = from_rows(body, width, usual_width, file), header.units if header else None
    notes += _note_on_skipped_lines(body, file) + table.notes
    return table._replace(names=names, notes=notes, numbered=numbered, units=units, header=where)


def _widest_row(rows: list[Row], start: int) -> int:
    """The most cells in a row of the data that has no more separators than the first.

    A logger has columns for rare events, which are empty in almost every row.
    """
    above = [row.cells for row in rows[:start]]
    data = (x for x in rows[start:] if x.cells not in above and not _TOTAL.fullmatch(x.cells[0]))
    return max((len(row.cells) for row in data if row.slots == rows[start].slots), default=0)


def _note_on_numbers_above(rows: list[Row], file: str) -> list[str]:
    """Of the `rows` above the data, those that start with a number or a date may belong to it."""
    suspects = [x.line for x in rows if is_number(x.cells[0]) or is_date(x.cells[0])]
    note = (
        f"{len(suspects)} lines of {file} above its data, from line {min(suspects, default=0)}, "
        "start as data does, but were left out. If they are data, give header_rows (--header-rows)."
    )
    return [note] if suspects else []


def _note_on_skipped_lines(body: list[Row], file: str) -> list[str]:
    used = {row.line + i for row in body for i in range(1 + "".join(row.cells).count("\n"))}
    skipped = [line for line in range(body[0].line, body[-1].line) if line not in used]
    listing = ", ".join(map(str, skipped[:8]))
    listing += f" and {len(skipped) - 8} more" if len(skipped) > 8 else ""
    note = f"Left out, as empty, a comment or the header again: line {listing} of {file}."
    return [note] if skipped else []
