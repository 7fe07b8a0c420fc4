"""The file of a model or a tracker. README.md in this folder lists its arrays."""

import dataclasses
import os
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdeim.core.checks import as_indices, working_dtype
from jaxdeim.core.sharding import require_every_process, to_host
from jaxdeim.core.types import Record
from jaxdeim.data.domain import Domain
from jaxdeim.io.arrays.containers import open_npz
from jaxdeim.io.stored import Stored, refusing_damage
from jaxdeim.sensing.model.dynamics import stepped_prior, with_dynamics
from jaxdeim.sensing.model.format_1 import Blend, Kernel, Uncertainty
from jaxdeim.sensing.model.model import Model, Spread
from jaxdeim.sensing.model.readings import Description, Example
from jaxdeim.sensing.model.report import Report, TrackerReport
from jaxdeim.sensing.model.tracker import Tracker
from jaxdeim.sensing.recovery.ensemble import MEMBERS, Filter
from jaxdeim.sensing.recovery.kriging import Variogram
from jaxdeim.sensing.recovery.learning import Settings
from jaxdeim.sensing.recovery.local import Local
from jaxdeim.sensing.recovery.next_state import NextState
from jaxdeim.sensing.recovery.regression import Regression, Shrinkage
from jaxdeim.storage.archive import (
    MODEL_FORMAT,
    ROM_FORMAT,
    Header,
    check_version,
    read_header,
    write_archive,
)

VERSION = 3


class _Part(NamedTuple):
    """A class, with each field's axes or part. A letter has one length throughout a file."""

    build: type
    fields: Record


_HOST = {"sensors": "s", "origin": "d", "gains": "d", "amplification": "K"}
_STATE = {"mean": "n", "scale": "n", "modes": "pn"}
_VARIOGRAM = _Part(
    Variogram, {"sills": "3", "sharpness": "2", "locality": "", "nuggets": "3", "noise_slope": ""}
)
_SETTINGS = _Part(
    Settings,
    {"metric": "dz", "noise": "", "variogram": _VARIOGRAM, "knots": "k", "corrections": "k"},
)
_SHRINKAGE = _Part(Shrinkage, {"slope": "dp", "intercept": "p", "knots": "2", "weight": ""})
_PARTS = {
    "regression": _Part(
        Regression,
        {"inputs": "md", "targets": "mp", "settings": _SETTINGS}
        | {"slope": "dp", "shrinkage": _SHRINKAGE},
    ),
    "spread": _Part(Spread, {"variance": "n", "lost": "n", "margins": "d", "noise": "d"}),
    "local": _Part(Local, {"readings": "Kd", "inverses": "Kdr", "centres": "Kp", "bases": "Krp"}),
    "kernel": _Part(
        Kernel, {"metric": "dd", "centres": "Cd", "weights": "Cp", "slope": "dp", "offset": "1p"}
    ),
    "blend": _Part(Blend, {"centres": "dC", "whiteners": "ddC", "priors": "1C", "gains": "eCp"}),
    "uncertainty": _Part(
        Uncertainty,
        {"anchors": "Ad", "errors": "Ap", "support": "Nd", "spacing": "N"}
        | dict.fromkeys(["pattern", "variance", "lost"], "n"),
    ),
}
_FILTER = {
    "prior": "Es",
    "bounds": "2s",
    "process_noise": "ss",
    "inflation": "",
    "centre": "g",
    "whitening": "oo",
    "estimate_variance": "",
    "operator": "so",
    "std_factors": "3",
    "residual_variance": "n",
}
_NEXT_STATE = _Part(
    NextState, {"centres": "Gs", "width": "", "weights": "Gs", "slope": "ss", "intercept": "s"}
)
_DOMAIN = {"positions": "cx", "points": "P3", "cells": "L", "cell_types": "T"}
_EXAMPLE = {"readings": "d", "coordinates": "p"}
_NAMES = {part.build: name for name, part in _PARTS.items()}
_MAY_BE_NAN = "mean", "amplification", "coordinate_errors"


def _flat(prefix: str, part: _Part, value: object) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    for name, axes in part.fields.items():
        key, field = f"{prefix}.{name}", getattr(value, name)
        if field is not None:
            arrays |= _flat(key, axes, field) if isinstance(axes, _Part) else {key: to_host(field)}
    return arrays


def save(model: Model | Tracker, path: str | os.PathLike[str]) -> None:
    """Write a model or a tracker."""
    tracker = model if isinstance(model, Tracker) else None
    model = model.model if isinstance(model, Tracker) else model
    require_every_process(model.modes, "save")
    about = model.description
    report = dataclasses.asdict(about.report)
    arrays = {
        "sensors": about.sensors,
        "origin": about.origin,
        "gains": about.gains,
        "amplification": report.pop("amplification"),
        "coordinate_errors": report.pop("coordinate_errors"),
    }
    arrays |= {name: to_host(getattr(model, name)) for name in _STATE}
    for value in (model.recovery, model.local, model.uncertainty):
        arrays |= _flat(name := _NAMES[type(value)], _PARTS[name], value)
    domain = dataclasses.asdict(about.domain)
    arrays |= {f"domain.{name}": x for name in _DOMAIN if (x := domain.pop(name)) is not None}
    if about.example is not None:
        arrays |= {f"example.{name}": getattr(about.example, name) for name in _EXAMPLE}
    if tracker is not None and tracker.report.lags[-1]:
        arrays |= _flat("tracker", _PARTS["regression"], tracker._recovery)
    if tracker is not None and tracker._filter is not None:
        arrays |= _filter_arrays(tracker._filter)
    header = {
        "format": MODEL_FORMAT,
        "version": VERSION,
        "dim": about.dim,
        "shape": about.shape,
        "complex": about.is_complex,
        "names": about.names,
        "recovery": _NAMES[type(model.recovery)],
        "report": report,
        "domain": domain,
        "example": about.example and about.example.row,
        "tracker": tracker and dataclasses.asdict(tracker.report),
    }
    write_archive(Path(path), header, arrays)


def _filter_arrays(ensemble: Filter) -> dict[str, np.ndarray]:
    """The user's own dynamics are code, so only their values on the prior are stored."""
    arrays = _flat("filter", _Part(Filter, _FILTER), ensemble)
    if isinstance(ensemble.dynamics, NextState):
        return arrays | _flat("next_state", _NEXT_STATE, ensemble.dynamics)
    return arrays | {"filter.stepped_prior": stepped_prior(ensemble)}


def load(path: str | os.PathLike[str], dynamics: Any = None) -> Model | Tracker:
    """Read a model or a tracker, of this release or an earlier one, with its own `dynamics`."""
    path = Path(path)
    loaded, expected = read_model(path)
    if expected is None and dynamics is not None:
        kind = type(loaded).__name__
        raise ValueError(f"{path.name} holds a {kind}, which takes no f. Leave f out.")
    if expected is None or not isinstance(loaded, Tracker) or loaded._filter is None:
        return loaded
    if dynamics is None:
        raise ValueError(
            f"{path.name} holds a tracker that was given its dynamics. Open it in Python, with "
            "jd.load(path, f=dynamics)."
        )
    interval = None if loaded.report.dated else loaded.report.interval
    ensemble = with_dynamics(loaded._filter, dynamics, loaded.model, interval, expected)
    return dataclasses.replace(loaded, _filter=ensemble)


def read_model(path: Path) -> tuple[Model | Tracker, np.ndarray | None]:
    """What a file holds and, if it is a tracker without its dynamics, their stored values."""
    header = read_header(path)
    if header is None:
        raise ValueError(
            f"{path.name} is not a jaxdeim model, or is truncated or damaged. Save the model again."
        )
    if header["format"] == ROM_FORMAT:
        raise ValueError(
            f"{path.name} holds a ROM, which needs its equations. Open it in Python, with "
            "jd.load(path, f=f)."
        )
    check_version(path, header, VERSION)
    with refusing_damage(path), zipfile.ZipFile(path) as archive:
        if header.get("version") not in range(1, VERSION + 1):
            raise ValueError(f"its format version is {header.get('version')!r}")
        stored = open_npz(archive)
        loaded, samples = _build(header, stored), stored.get("filter.stepped_prior")
        expected = None if samples is None else samples.read(())
    return loaded, expected


def _build(header: Header, stored: dict[str, Stored]) -> Model | Tracker:
    shape, parts = tuple(map(int, header["shape"])), 2 if header["complex"] else 1
    count = stored["sensors"].shape[0]
    lengths = {
        **{str(length): length for length in (1, 2, 3)},
        "c": int(np.prod(shape)),
        "n": parts * int(np.prod(shape)),
        "d": parts * count,
        "e": parts * count + 1,
        "r": header["dim"],
    }

    def read(name: str, axes: str) -> np.ndarray:
        found = stored[name].shape
        if found != tuple(lengths.setdefault(*pair) for pair in zip(axes, found, strict=True)):
            raise ValueError(f"{name} has the wrong shape, {found}")
        array = stored[name].read(())
        if name not in _MAY_BE_NAN and not np.isfinite(array).all():
            raise ValueError(f"{name} is not finite")
        return array

    def on_device(name: str, axes: str) -> jax.Array:
        array = read(name, axes)
        return jnp.asarray(array, working_dtype(array.dtype, name))

    def part(name: str, axes: str | _Part) -> PyTree:
        if name.endswith(("regression.slope", "tracker.slope")) and lengths["d"] <= lengths["z"]:
            return None
        if name.endswith(".shrinkage") and not any(key.startswith(name) for key in stored):
            return None
        if not isinstance(axes, _Part):
            return on_device(name, axes)
        return axes.build(**{key: part(f"{name}.{key}", axes.fields[key]) for key in axes.fields})

    sensors, origin, gains, amplification = (read(*item) for item in _HOST.items())
    fields = _tuples(header["report"])
    mesh: Any = {
        k: read(f"domain.{k}", axes) for k, axes in _DOMAIN.items() if f"domain.{k}" in stored
    }
    if header["version"] == 1:  # which measured neither of these
        fields |= {"unseen_error": np.nan, "coordinate_errors": np.full(lengths["c"], np.nan)}
    else:
        fields["coordinate_errors"] = read("coordinate_errors", "c")
    example = (read(f"example.{name}", axes) for name, axes in _EXAMPLE.items())
    about = Description(
        as_indices(sensors, "sensors", lengths["n"] // parts),
        header["dim"],
        shape,
        parts == 2,
        None if header["names"] is None else tuple(header["names"]),
        origin,
        gains,
        Report(amplification=amplification, **fields),
        Domain(**mesh, **_tuples(header.get("domain", {}))),
        None if header.get("example") is None else Example(header["example"], *example),
    )
    mean, scale, modes = (on_device(*item) for item in _STATE.items())
    kind = header["recovery"]
    names = kind, "local", "spread" if kind == "regression" else "uncertainty"
    model = Model(about, mean, scale, modes, *(part(name, _PARTS[name]) for name in names))
    if not header.get("tracker"):
        return model
    report = TrackerReport(**_tuples(header["tracker"]))
    lengths["d"] *= len(report.lags)
    del lengths["z"]
    recovery, ensemble = part("tracker" if report.lags[-1] else kind, _PARTS[kind]), None
    if "filter.prior" in stored or report.method != "window":
        lengths |= {"g": parts * count, "E": MEMBERS}
        del lengths["s"]
        arrays = {name: on_device(f"filter.{name}", axes) for name, axes in _FILTER.items()}
        learnt = None if "filter.stepped_prior" in stored else part("next_state", _NEXT_STATE)
        ensemble = Filter(learnt, **arrays)
    return Tracker(model, recovery, report, ensemble)


def _tuples(value: Any) -> Any:
    """JSON's lists as tuples, at any depth."""
    if isinstance(value, dict):
        return {key: _tuples(item) for key, item in value.items()}
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
