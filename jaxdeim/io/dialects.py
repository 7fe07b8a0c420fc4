"""Text that solvers and loggers write, rewritten line for line as a plain table."""

import re

import numpy as np

from jaxdeim.core.domain import Domain
from jaxdeim.io.meshes import component_names

_PROBE = re.compile(r"#\s*Probe\s+\d+\s+\(([^)]*)\)")


def plain(lines: list[str], name: str) -> tuple[list[str], Domain | None]:
    """The lines and, for OpenFOAM's probes, what the columns after the time hold."""
    head = "\n".join(lines[:200])
    if lines[0].startswith("LabVIEW Measurement"):
        return _labview(lines), None
    if re.search(r"^\s*VARIABLES\s*=", head, re.I | re.M):
        return _tecplot(lines, name), None
    if _PROBE.search(head):
        return _probes(lines, name)
    return lines, None


def _labview(lines: list[str]) -> list[str]:
    """Each segment has a header of its own, and the last column is for comments."""
    starts = [i for i, line in enumerate(lines) if line.startswith("X_Value")]
    if not starts:
        return lines
    separator, heading, rows = lines[starts[0]][len("X_Value")], True, []
    names = lines[starts[0]].removesuffix(separator + "Comment").split(separator)
    for line in lines:
        heading = (heading or line.startswith("Channels")) and not line.startswith("X_Value")
        rows.append("" if heading else separator.join(line.split(separator)[: len(names)]))
    return rows


def _tecplot(lines: list[str], name: str) -> list[str]:
    """Several zones become a long table, with their times or numbers in a first column."""
    numeric = [bool(re.match(r"\s*[-+.\d]", line)) for line in lines]
    words = "\n".join(line for line, data in zip(lines, numeric, strict=True) if not data)
    if re.search(r"=\s*(FE|BLOCK)", words, re.I):
        raise ValueError(
            f"{name} is Tecplot with block packing or finite elements, which cannot be read. "
            "Export it with point packing, or as VTK."
        )
    listed = re.split(r"VARIABLES\s*=|^\s*(?:ZONE|DATASETAUXDATA)", words, flags=re.I | re.M)[1]
    names = [a or b for a, b in re.findall(r'"([^"]*)"|([^\s,]+)', listed)]
    zones = len(re.findall(r"^\s*ZONE\b", words, re.I | re.M))
    times = re.findall(r"SOLUTIONTIME\s*=\s*([^\s,]+)", words, re.I)
    label, times = (
        ("time", times) if times and len(times) == zones else ("step", [*map(str, range(zones))])
    )
    timed, zone, rows = zones > 1 or label == "time", -1, []
    for line, data in zip(lines, numeric, strict=True):
        zone += bool(re.match(r"\s*ZONE\b", line, re.I))
        rows.append(
            "\t".join(times[zone:][:timed] + line.replace(",", " ").split()) if data else ""
        )
    rows[0] = "\t".join([label] * timed + names)
    return rows


def _probes(lines: list[str], name: str) -> tuple[list[str], Domain]:
    positions = np.array([found[1].split() for x in lines if (found := _PROBE.match(x))], float)
    rows = ["" if line.startswith("#") else re.sub(r"[()]", " ", line) for line in lines]
    width = max((len(row.split()) - 1 for row in rows[: len(positions) + 20]), default=0)
    labels = component_names(name, max(width // len(positions), 1))
    fields = tuple((label, len(positions)) for label in labels)
    return rows, Domain(np.tile(positions, (len(labels), 1)), ("x", "y", "z"), fields=fields)
