"""From the options of `jaxdeim select` to the arguments of `fit`."""

import argparse
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxdeim.core.columns import Columns
from jaxdeim.core.streaming import memory_budget
from jaxdeim.io.snapshots import Snapshots, read_array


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


def fit_options(args: argparse.Namespace, data: Snapshots) -> dict[str, Any]:
    """Every argument of `fit` but the budget."""
    m, n = data.gridded.shape[0], math.prod(data.grid_shape)
    sizes = [size for _, size in data.fields] or [n]
    if args.fields is not None:
        if args.fields < 1 or n % args.fields:
            raise ValueError(f"--fields must divide the {n} coordinates, but is {args.fields}.")
        sizes = [n // args.fields] * args.fields
    length = args.trajectory_length
    if length is not None and (length < 1 or m % length):
        raise ValueError(f"--trajectory-length must divide the {m} snapshots, but is {length}.")
    names = data.names
    if names is None and data.numbers is not None:  # so that the model remembers the file's numbers
        names = tuple(f"column_{j}" for j in data.numbers)
    return {
        "dim": args.dim,
        "noise": _values(args.noise, "--noise", sizes),
        "required": _coordinates(args.required, "--required", data) or None,
        "forbidden": _coordinates(args.forbidden, "--forbidden", data) or None,
        "costs": _values(args.costs, "--costs", sizes),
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
    lookup: dict[Any, int] = {name: j for j, name in enumerate(data.names or ())} if items else {}
    if data.numbers is not None and items:
        lookup |= {number: j for j, number in enumerate(data.numbers.tolist())}
    found = []
    for item in expand(items):
        if item not in lookup and (isinstance(item, str) or data.numbers is not None):
            raise ValueError(
                f"{option} lists {item!r}, which is not among the file's columns, or was dropped."
            )
        found.append(lookup[item] if item in lookup else int(item))
    return found


def _values(text: str | None, option: str, sizes: list[int]) -> np.ndarray | None:
    if text is None:
        return None
    try:
        values = np.array(text.split(","), float)
    except ValueError:
        if not Path(text).is_file():
            raise ValueError(
                f"{option} is {text!r}, which is neither numbers nor a file."
            ) from None
        values = read_array(Path(text)).values.ravel()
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
    """As given, or for "balance", those that give every field the same mean variance."""
    if text != "balance":
        return _values(text, "--weights", sizes)
    if len(sizes) < 2:
        raise ValueError("--weights balance needs several fields. Give --fields, or several --var.")
    blocks = Columns(data.gridded, memory_budget(None)).blocks("weighing")
    with np.errstate(all="ignore"):
        variances = np.concatenate([(block - block[:1]).var(0) for _, block in blocks])
    fields = [field[field > 0] for field in np.split(variances, np.cumsum(sizes)[:-1])]
    return np.repeat([field.mean() ** -0.5 if field.size else 1 for field in fields], sizes)
