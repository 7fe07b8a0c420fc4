"""From the command line's options to the arguments of `read_snapshots` and `fit`."""

import argparse
import contextlib
import math
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from jaxdeim.core.checks import as_count
from jaxdeim.core.columns import Columns
from jaxdeim.core.streaming import host_memory
from jaxdeim.core.types import Record
from jaxdeim.data.domain import locate
from jaxdeim.data.geography import axis_named
from jaxdeim.data.on_grid import area_weights, on_grid
from jaxdeim.data.snapshots import Snapshots
from jaxdeim.io.snapshots import read_array, read_snapshots


def expand(items: list[str]) -> list[int | str]:
    """Numbers and ranges such as 10-20, as integers; anything else is a name."""
    result: list[int | str] = []
    for item in items:
        if span := re.fullmatch(r"(\d{1,9})-(\d{1,8})", item):
            if int(span[1]) > int(span[2]):
                raise ValueError(f"The range {item} is empty. Put the lower number first.")
            result += range(int(span[1]), int(span[2]) + 1)
        else:
            result.append(int(item) if re.fullmatch(r"-?\d+", item) else item)
    return result


def read_input(args: argparse.Namespace) -> Snapshots:
    """The snapshots that the input options describe."""
    data = read_snapshots(
        args.file,
        var=args.var,
        transpose=args.transpose,
        drop_columns=expand(args.drop_columns),
        stream=True,
        runs=args.runs,
        keep_columns=expand(args.keep_columns),
        fields=args.fields,
        time_column=args.time_column,
        position_columns=expand(args.position_columns),
        header_rows=args.header_rows,
        missing_values=args.missing_values,
    )
    if args.positions is None:
        return data
    table = read_array(args.positions)
    at = np.delete(table.values, list(table.words), -1)
    return replace(data, domain=data.domain.placed(at, math.prod(data.grid_shape)))


@contextlib.contextmanager
def naming_the_input(data: Snapshots) -> Iterator[None]:
    """Add to a refusal how the file was read, since that is often its cause."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{error} ({data.notes[0]})") from None


def fit_options(args: argparse.Namespace, data: Snapshots) -> Record:
    """Every argument of `fit` but the count and the amplification."""
    m, n = data.gridded.shape[0], math.prod(data.grid_shape)
    sizes = [size for _, size in data.fields] or [n]
    if args.sensors is not None:
        as_count(args.sensors, "--sensors")
    installed = _coordinates(args.installed, "--installed", data)
    for point in args.at:
        if data.positions is None:
            raise ValueError("--at needs positions, and the file has none. Give --positions.")
        installed += locate([point], "--at", None, data.positions, data.domain.axes)
    length = args.trajectory_length
    if length is not None and (length < 1 or m % length):
        raise ValueError(f"--trajectory-length must divide the {m} snapshots, but is {length}.")
    names = data.names
    if names is None and data.numbers is not None:  # The model keeps the file's numbers as names.
        names = tuple(f"column_{j}" for j in data.numbers)
    return {
        "dim": args.dim,
        "sensors": installed or None,
        "noise": _values(args.noise, "--noise", data, sizes, len(installed)),
        "min_distance": args.min_distance,
        "quotas": [_quota(text, data) for text in args.quota] or None,
        "spare": args.spare,
        "required": _coordinates(args.required, "--required", data) or None,
        "forbidden": _coordinates(args.forbidden, "--forbidden", data) or None,
        "costs": _values(args.costs, "--costs", data, sizes),
        "max_cost": args.max_cost,
        "groups": _groups(args.groups, sizes, data),
        "weights": _weights(args.weights, sizes, data),
        "holdout": args.holdout,
        "trajectories": None if length is None else np.arange(m) // length,
        "estimator": args.estimator,
        "names": names,
        "memory": args.memory,
        "seed": args.seed,
    }


def _coordinates(items: list[str], option: str, data: Snapshots) -> list[int]:
    """Positions in the snapshots of coordinates that are named or numbered as in the file."""
    numbers = [] if data.numbers is None or not items else data.numbers.tolist()
    lookup = {number: j for j, number in enumerate(numbers)}
    found = []
    for item in expand(items):
        if isinstance(item, str) and item not in (data.names or ()) and _file_in(item):
            mask = _from_file(item, option, data)
            found += np.flatnonzero(np.nan_to_num(mask)).tolist()
        elif isinstance(item, str):
            found += locate([item], option, data.names, None)
        elif lookup and item not in lookup:
            raise ValueError(
                f"{option} lists {item}, which is not among the file's columns, or was left out."
            )
        else:
            found.append(lookup.get(item, item))
    return found


def _file_in(text: str) -> tuple[Path, str | None] | None:
    """The file and the variable that FILE or FILE:VAR names, if there is such a file."""
    name, _, variable = text.rpartition(":")
    if os.path.exists(text):
        return Path(text), None
    return (Path(name), variable) if name and os.path.exists(name) else None


def _read_file(text: str) -> Any:
    """Its array, as an xarray object if it has coordinates."""
    table = read_array(*cast(tuple[Path, str | None], _file_in(text)))
    if table.labels is None:
        return table.values
    return table.labels.copy(deep=False, data=table.values)


def _from_file(text: str, option: str, data: Snapshots) -> np.ndarray:
    return on_grid(_read_file(text), f"{option} {text}", data.domain, data.grid_shape)


def _quota(text: str, data: Snapshots) -> tuple[np.ndarray | list[int], int | None, int | None]:
    """From REGION:LEAST:MOST. A region is a list of coordinates, or bounds like x>0.2,x<0.5."""
    parts = re.fullmatch(r"(.+):(\d*):(\d*)", text)
    if parts is None:
        raise ValueError(
            f"--quota is REGION:LEAST:MOST, like 'x<0.5:2:' or '0-40::1', but is {text!r}."
        )
    items = [item.strip() for item in parts[1].split(",")]
    least, most = (int(limit) if limit else None for limit in parts.groups()[1:])
    if not re.search("[<>]", parts[1]):
        return _coordinates(items, "--quota", data), least, most
    inside = np.ones(math.prod(data.grid_shape), bool)
    for item in items:
        bound = re.fullmatch(r"(.+?) *([<>]=?) *([-+.\de]+)", item)
        if bound is None or data.positions is None or bound[1] not in data.domain.axes:
            axes = ", ".join(data.domain.axes) or "none, so give --positions"
            raise ValueError(
                f"--quota has {item!r}, which is no bound on an axis. The axes are: {axes}."
            )
        compare = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}[
            bound[2]
        ]
        along = data.positions[:, data.domain.axes.index(bound[1])]
        if axis_named("lon", [bound[1]]) is not None and re.search(f"{bound[1]} *[<>]=? *-", text):
            along = (along + 180) % 360 - 180  # A negative bound counts from -180 to 180.
        inside &= compare(along, float(bound[3]))
    return inside, least, most


def _values(
    text: str | None, option: str, data: Snapshots, sizes: list[int], installed: int = 0
) -> np.ndarray | None:
    if text is None:
        return None
    try:
        values = np.array(text.split(","), float)
    except ValueError:
        if _file_in(text) is None:
            raise ValueError(
                f"{option} is {text!r}, which is neither numbers nor a file."
            ) from None
        given = _read_file(text)
        values = np.ravel(given)
        is_list = np.squeeze(given).ndim < 2 and not hasattr(given, "dims")
        if not (is_list and len(values) in (installed, len(sizes))):
            return on_grid(given, f"{option} {text}", data.domain, data.grid_shape)
    if len(values) == installed != len(sizes):
        return values
    if len(values) not in (1, len(sizes), sum(sizes)):
        raise ValueError(
            f"{option} has {len(values)} values, but there are {len(sizes)} fields and "
            f"{sum(sizes)} coordinates."
        )
    return values.repeat(sizes) if len(values) == len(sizes) else values


def _groups(text: str | None, sizes: list[int], data: Snapshots) -> Any:
    if text == "fields":
        if len(sizes) < 2 or len(set(sizes)) > 1:
            raise ValueError(
                "--groups fields needs several fields of one size. Give --fields, or several --var."
            )
        return np.arange(sum(sizes)).reshape(len(sizes), -1).T
    groups = [
        [item.strip() for item in group.split(",")]
        for group in (text or "").split(";")
        if group.strip()
    ]
    return [_coordinates(group, "--groups", data) for group in groups] or None


def _weights(text: str | None, sizes: list[int], data: Snapshots) -> np.ndarray | None:
    """As given, or the product of those that some words stand for."""
    words = (text or "").split(",")
    if not set(words) <= {"balance", "area", "latitude"}:
        values = _values(text, "--weights", data, sizes)
        # A file of weights has none over cells that are masked, such as land.
        return values if values is None or not _file_in(words[0]) else np.nan_to_num(values)
    factors = (
        _balance(sizes, data) if x == "balance" else area_weights(x, data.domain, sum(sizes))
        for x in words
    )
    return np.prod(list(factors), axis=0)


def _balance(sizes: list[int], data: Snapshots) -> np.ndarray:
    """The weights that give every field the same mean variance."""
    if len(sizes) < 2:
        raise ValueError("--weights balance needs several fields. Give --fields, or several --var.")
    blocks = Columns(data.gridded, host_memory()).blocks("weighing")
    with np.errstate(all="ignore"):
        variances = np.concatenate([(block - block[:1]).var(0) for _, block in blocks])
    fields = [field[field > 0] for field in np.split(variances, np.cumsum(sizes)[:-1])]
    return np.repeat([field.mean() ** -0.5 if field.size else 1 for field in fields], sizes)
