"""The model file: a zip of .npy arrays with a JSON header. docs/files.md describes it."""

import dataclasses
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdeim.core.checks import as_indices, working_dtype
from jaxdeim.core.sharding import to_host
from jaxdeim.io.containers import open_npz, refusing_damage
from jaxdeim.io.writing import atomically
from jaxdeim.model.model import Description, Model
from jaxdeim.model.report import Report
from jaxdeim.recovery.blend import Blend
from jaxdeim.recovery.kernel import Kernel
from jaxdeim.recovery.local import Local
from jaxdeim.recovery.uncertainty import Uncertainty

FORMAT = "jaxdeim model"
VERSION = 1

# Each array's axes. A letter has one length throughout a file.
_HOST = {"sensors": "s", "origin": "d", "gains": "d", "amplification": "K"}
_STATE = {"mean": "n", "scale": "n", "modes": "pn"}
_PARTS: dict[str, tuple[type, dict[str, str]]] = {
    "kernel": (
        Kernel,
        {"metric": "dd", "centres": "Cd", "weights": "Cp", "slope": "dp", "offset": "1p"},
    ),
    "blend": (Blend, {"centres": "dC", "whiteners": "ddC", "priors": "1C", "gains": "eCp"}),
    "local": (Local, {"readings": "Kd", "inverses": "Kdr", "centres": "Kp", "bases": "Krp"}),
    "uncertainty": (
        Uncertainty,
        {
            "anchors": "Ad",
            "errors": "Ap",
            "support": "Nd",
            "spacing": "N",
            "pattern": "n",
            "variance": "n",
            "lost": "n",
        },
    ),
}


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a model to exactly `path`. A file already there is replaced only by a complete one."""
    if not isinstance(model, Model):
        raise TypeError(
            "save takes a model and then a path, but its first argument is a "
            f"{type(model).__name__}."
        )
    about, kind = model.description, "kernel" if isinstance(model.recovery, Kernel) else "blend"
    report = dataclasses.asdict(about.report)
    arrays = {
        "sensors": about.sensors,
        "origin": about.origin,
        "gains": about.gains,
        "amplification": report.pop("amplification"),
    }
    arrays |= {name: to_host(getattr(model, name)) for name in _STATE}
    parts = {kind: model.recovery, "local": model.local, "uncertainty": model.uncertainty}
    for part, value in parts.items():
        arrays |= {f"{part}.{name}": to_host(getattr(value, name)) for name in _PARTS[part][1]}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "dim": about.dim,
        "shape": about.shape,
        "complex": about.is_complex,
        "names": about.names,
        "recovery": kind,
        "report": report,
    }
    with atomically(Path(path)) as draft, draft.open("wb") as stream:
        np.savez(stream, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model that `save` wrote, in this release or an earlier one. Nothing is unpickled."""
    path = Path(path)
    header = read_header(path)
    if header is None:
        raise ValueError(
            f"{path.name} is not a jaxdeim model, or is truncated or damaged. Save the model again."
        )
    version = header.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{path.name} has format version {version}, newer than this release's {VERSION}. "
            "Upgrade jaxdeim."
        )
    with refusing_damage(path), zipfile.ZipFile(path) as archive:
        if version != VERSION:
            raise ValueError(f"its format version is {version!r}")
        return _build(header, open_npz(archive))


def read_header(path: Path) -> dict[str, Any] | None:
    """The header of a model file, or None if the file is something else."""
    with path.open("rb") as stream:
        try:
            with refusing_damage(path), zipfile.ZipFile(stream) as archive:
                header = json.loads(open_npz(archive)["header"].read(()).tobytes())
        except ValueError:
            return None
    return header if isinstance(header, dict) and header.get("format") == FORMAT else None


def _build(header: dict[str, Any], stored: Any) -> Model:
    shape, parts = tuple(map(int, header["shape"])), 2 if header["complex"] else 1
    count = stored["sensors"].shape[0]
    lengths = {
        "1": 1,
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
        if name not in ("mean", "amplification") and not np.isfinite(array).all():
            raise ValueError(f"{name} is not finite")
        return array

    def on_device(name: str, axes: str) -> Any:
        array = read(name, axes)
        return jnp.asarray(array, working_dtype(array.dtype, name))

    def part(kind: str) -> Any:
        build, axes = _PARTS[kind]
        return build(**{name: on_device(f"{kind}.{name}", axes[name]) for name in axes})

    sensors, origin, gains, amplification = (read(*item) for item in _HOST.items())
    fields: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in header["report"].items()}
    about = Description(
        as_indices(sensors, "sensors", lengths["n"] // parts),
        header["dim"],
        shape,
        parts == 2,
        None if header["names"] is None else tuple(header["names"]),
        origin,
        gains,
        Report(amplification=amplification, **fields),
    )
    mean, scale, modes = (on_device(*item) for item in _STATE.items())
    return Model(
        about, mean, scale, modes, part(header["recovery"]), part("local"), part("uncertainty")
    )
