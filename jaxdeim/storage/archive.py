"""What every saved file is: a zip of .npy arrays, one of which holds a JSON header."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxdeim.io.arrays.containers import open_npz
from jaxdeim.io.stored import refusing_damage
from jaxdeim.io.writing import atomically

MODEL_FORMAT = "jaxdeim model"
ROM_FORMAT = "jaxdeim rom"

Header = dict[str, Any]


def write_archive(path: Path, header: Header, arrays: dict[str, Any]) -> None:
    """Write the zip, whole or not at all."""
    with atomically(path) as draft, draft.open("wb") as stream:
        np.savez(stream, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def read_header(path: Path) -> Header | None:
    """The header of a saved file, or None if the file is something else."""
    with path.open("rb") as stream:
        try:
            with refusing_damage(path), zipfile.ZipFile(stream) as archive:
                header = json.loads(open_npz(archive)["header"].read(()).tobytes())
        except ValueError:
            return None
    ours = isinstance(header, dict) and header.get("format") in (MODEL_FORMAT, ROM_FORMAT)
    return header if ours else None


def check_version(path: Path, header: Header, newest: int) -> None:
    """Refuse a file from a later release."""
    version = header.get("version")
    if isinstance(version, int) and version > newest:
        raise ValueError(
            f"{path.name} has format version {version}, newer than this release's {newest}. "
            "Upgrade jaxdeim."
        )
