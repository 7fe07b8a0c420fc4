"""`jaxdeim reconstruct`."""

import argparse
import re

import numpy as np

from jaxdeim.cli.destinations import check_outputs, check_suffix
from jaxdeim.io.models import load
from jaxdeim.io.snapshots import read_array
from jaxdeim.io.text import Table
from jaxdeim.io.writing import STATE_SUFFIXES, as_text, write_states
from jaxdeim.model.model import Model


def run(args: argparse.Namespace) -> None:
    """Rebuild a state from each row of readings."""
    check_outputs([args.out, args.std], [args.model, args.readings])
    for path in (args.out, args.std):
        check_suffix(path, STATE_SUFFIXES)
    model, table = load(args.model), read_array(args.readings, args.var)
    if args.transpose:
        kept = np.delete(table.values, list(table.words), -1)
        table = Table(kept.T, next(iter(table.words.values()), None), {}, [])
    readings = _in_sensor_order(table, model)
    for path, function in ((args.out, model.reconstruct), (args.std, model.std)):
        if path is not None:
            write_states(path, np.asarray(function(readings)), model.description.names)
            print(f"Wrote {len(readings)} states of shape {model.shape} to {path}.")


def _in_sensor_order(table: Table, model: Model) -> np.ndarray:
    values, d = table.values, len(model.sensors)
    wanted = list(model.sensor_names or map(str, model.sensors))
    if values.ndim < 2:
        values = values.reshape(-1, 1) if d == 1 else values.reshape(1, -1)
    if table.names is not None:
        header = table.names
        numbered = all(re.fullmatch(r"(column_)?\d+", name) for name in wanted)
        if numbered:  # the model has no names of its own: match x12 or sensor 12 to number 12
            wanted, header = _digits(wanted), _digits(header)
        matches = {
            name: [j for j, found in enumerate(header) if found in (name, as_text(name))]
            for name in wanted
        }
        unmatched = [name for name in wanted if len(matches[name]) != 1 or wanted.count(name) > 1]
        if not unmatched:
            return values[:, [matches[name][0] for name in wanted]]
        # Labels such as a, b or s1, s2 leave the order to decide; other numbers name other cells.
        labels = [name for name in header if name.isdigit()]
        counting = any(labels == [str(j + one) for j in range(len(labels))] for one in (0, 1))
        if not (numbered and counting):
            raise ValueError(
                f"The readings have {len(matches[unmatched[0]])} columns named {unmatched[0]!r}. "
                f"They need one for each of the {d} sensors, {wanted}, or no header and that order."
            )
    values = np.delete(values, list(table.words), -1)
    if values.ndim != 2 or values.shape[1] != d:
        raise ValueError(
            f"The readings have shape {values.shape}, but the model needs {d} columns, for the "
            f"sensors {', '.join(wanted)}. If each column is a state, pass --transpose."
        )
    return values


def _digits(names: list[str]) -> list[str]:
    return [re.sub(r"^\D*", "", name) for name in names]
