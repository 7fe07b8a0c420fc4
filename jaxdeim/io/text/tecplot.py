"""Tecplot's text format, in which line ends mean nothing, as a table with a row for each point."""

import math
import re

import numpy as np

_QUOTED = re.compile(r'"(?:\\"(?![\s,]|$)|[^"])*"')
_RECORD = re.compile(r"\b(?:ZONE|DATASETAUXDATA|VARAUXDATA|FILETYPE|TITLE|TEXT|GEOMETRY)\b", re.I)


def tecplot_points(lines: list[str], file: str) -> tuple[list[str], list[list[str]]]:
    """The names, and the rows. With several zones, a first column has their times or numbers."""
    blocks: list[tuple[list[str], list[list[str]]]] = [([], [])]  # a header, and its numbers
    for line in (x for x in lines if x.strip() and not x.lstrip().startswith("#")):
        if re.match(r"\s*([-+.\d]|(nan|inf)\b)", line, re.I):
            blocks[-1][1].append(_numbers(line))
        elif blocks[-1][1]:
            blocks.append(([line], []))
        else:
            blocks[-1][0].append(line)
    zones = [("\n".join(header), numbers) for header, numbers in blocks if numbers]
    if not zones:
        return [], []
    names = _variables(zones[0][0])
    settings = [_settings(header) for header, _ in zones]
    timed = all("SOLUTIONTIME" in x for x in settings)
    label = ["time"] if timed else ["step"] * (len(zones) > 1)
    rows = []
    for i, ((_, numbers), zone) in enumerate(zip(zones, settings, strict=True)):
        clock = [zone["SOLUTIONTIME"] if timed else str(i)] * len(label)
        rows += [clock + point for point in _points(numbers, zone, len(names), file)]
    return label + names, rows


def _numbers(line: str) -> list[str]:
    """3*0.5 stands for three times 0.5."""
    parts = (token.rpartition("*") for token in line.replace(",", " ").split())
    return [value for count, _, value in parts for _ in range(min(int(count or 1), 10**7))]


def _variables(header: str) -> list[str]:
    listed, names = re.split(r"VARIABLES\s*=", header, maxsplit=1, flags=re.I)[1], []
    for quoted, bare in re.findall(r'"([^"]*)"|([^\s,"]+)', listed):
        if _RECORD.match(bare):
            break
        names.append((quoted or bare).strip())
    return names


def _settings(header: str) -> dict[str, str]:
    zone = re.split(r"\bZONE\b", _QUOTED.sub('""', header).upper())[1:]
    return dict(re.findall(r"(\w+)\s*=\s*(\([^)]*\)|[^\s,]+)", zone[-1])) if zone else {}


def _points(lines: list[list[str]], zone: dict[str, str], width: int, file: str) -> list[list[str]]:
    """The values at each point of a zone. Any elements follow them, and are left out."""

    def refusal(cause: str) -> ValueError:
        return ValueError(f"{file} is Tecplot {cause}. Export it with point packing, or as VTK.")

    if "CELLCENTERED" in zone.get("VARLOCATION", "") or {
        "VARSHARELIST",
        "PASSIVEVARLIST",
        "D",
    } & set(zone):
        raise refusal("with cell-centred, shared or passive variables, which cannot be read")
    packing = zone.get("DATAPACKING", zone.get("F", ""))
    in_blocks, has_elements = "BLOCK" in packing, "FE" in packing + zone.get("ZONETYPE", "")
    nodes = zone.get("NODES", zone.get("N"))
    if not in_blocks and not nodes and all(len(line) == width for line in lines):
        return lines
    if not packing and len(lines[0]) != width:
        raise refusal("whose lines are wrapped, and which does not say how they are packed")
    values = [value for line in lines for value in line]
    sizes = [nodes] if nodes else [zone[axis] for axis in "IJK" if axis in zone]
    if in_blocks and not sizes:
        raise refusal("with block packing, but does not say how many points it has")
    count = math.prod(map(int, sizes)) if sizes else len(values) // width
    if len(values) < count * width or (len(values) > count * width and not (has_elements or nodes)):
        raise refusal(
            f"with {len(values)} values in a zone of {count} points and {width} variables"
        )
    array = np.array(values[: count * width], object)
    return (array.reshape(width, count).T if in_blocks else array.reshape(count, width)).tolist()
