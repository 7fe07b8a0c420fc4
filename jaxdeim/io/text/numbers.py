"""Numbers as people and programs write them."""

import re
from collections.abc import Callable, Sequence

import numpy as np

_PLAIN = r"(?:\d[\d.,']*(?:[ \u00a0\u202f]\d{3}(?:[.,]\d+)?)*|[.,]\d+)(?:[edq][-+]?\d+|[-+]\d{3})?"
_NUMBER = re.compile(
    rf"[-+]?(?:{_PLAIN}|nan|inf|infinity)"
    rf"|\(?(?:[-+]?(?:{_PLAIN}|nan) ?)?[-+]? ?(?:{_PLAIN}|nan)[ij]\)?",
    re.I,
)
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dq]|(?<=[\d.])(?=[-+]\d{3}$)")
_MISSING = {"", "na", "n/a", "#n/a", "null", "none"}
_THOUSANDS = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}

Locate = Callable[[int], str]  # the position of a cell, for messages


def is_number(cell: str) -> bool:
    """Whether a cell could be a number under some decimal mark."""
    if not _NUMBER.fullmatch(cell) or cell[-1] == ",":
        return False
    if cell[-1] in "ij)":
        return True
    # Only the last mark can be a decimal one; any others must group thousands.
    head = re.split(r"[.,](?=[^.,]*$)", cell)[0]
    return not any(
        mark in head and not pattern.fullmatch(head) for mark, pattern in _THOUSANDS.items()
    )


def is_missing(cell: str) -> bool:
    """Whether a cell stands for no value."""
    return cell.lower() in _MISSING


def to_array(cells: Sequence[str], locate: Locate) -> np.ndarray:
    """The cells' values; missing ones are NaN."""
    try:
        return np.array(cells, float)
    except ValueError:
        pass
    decimal = _decimal_mark(cells, locate)
    grouping = "' \u00a0\u202f()" + ("," if decimal == "." else ".")
    table = str.maketrans(decimal, ".", grouping)
    values = []
    for position, cell in enumerate(cells):
        try:
            values.append(_value(cell, table))
        except ValueError:
            raise ValueError(
                f"{locate(position)}: {cell!r} is not a number. Correct it, start the line "
                "with #, or declare it in missing_values (--missing-values)."
            ) from None
    return np.array(values)


def _value(cell: str, table: dict[int, int | None]) -> complex:
    if is_missing(cell):
        return np.nan
    if not is_number(cell):
        raise ValueError(cell)
    text = _FORTRAN_EXPONENT.sub("e", cell.lower().translate(table))
    return complex(text[:-1] + "j") if text[-1] in "ij" else float(text)


def _decimal_mark(cells: Sequence[str], locate: Locate) -> str:
    proven: dict[str, int] = {}  # a cell that proves each mark to be the decimal one
    ambiguous: dict[str, int] = {}  # a cell in which it could also group thousands
    grouped = False
    for position, cell in enumerate(cells):
        marks = [mark for mark in ".," if mark in cell]
        if not marks or not is_number(cell):
            continue
        if len(marks) == 2:
            grouped = True
            proven.setdefault(max(marks, key=cell.rindex), position)
        else:
            evidence = ambiguous if _THOUSANDS[marks[0]].fullmatch(cell) else proven
            evidence.setdefault(marks[0], position)
    if len(proven) == 2:
        first, second = sorted(proven.values())
        raise ValueError(
            f"{locate(second)}: {cells[second]!r} and the earlier {cells[first]!r} have different "
            "decimal marks. Use one throughout."
        )
    other_mark = "." if "," in proven else ","
    if other_mark in ambiguous and not grouped:
        raise ValueError(
            f"{locate(ambiguous[other_mark])}: {cells[ambiguous[other_mark]]!r} is ambiguous: the "
            f"{other_mark!r} may mark decimals or thousands. Save the file with decimal points and "
            "no thousands separators."
        )
    return next(iter(proven), ".")
