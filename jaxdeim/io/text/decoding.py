"""The text in a file, whatever its compression and encoding."""

import io
import zipfile
from pathlib import Path

import chardet
from xopen import xopen

from jaxdeim.core.streaming import host_memory, require_memory
from jaxdeim.io.stored import refusing_unreadable

_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
_GROWTH = 12  # Text takes this many times its size once it is split into cells.


def decode(path: Path, member: str | None = None) -> str:
    """The text of a file, or of a `member` of a zip archive."""
    most = host_memory() // _GROWTH
    with refusing_unreadable(path):
        source = path if member is None else zipfile.Path(path, member)
        # A stream without a name is judged by its content, so a wrong suffix does no harm.
        with source.open("rb") as file, xopen(io.BytesIO(file.read(most)), "rb", threads=0) as text:
            raw = text.read(most)
    job = f"Reading {path.name} as text"
    require_memory(_GROWTH * (len(raw) + 1), _GROWTH * most, job, "Convert it to .npy.")
    # DOS ends a file with a control character.
    found = chardet.detect(raw.rstrip(b"\x1a"), max_bytes=most, include_encodings=_ENCODINGS)
    if found["encoding"] is None:
        raise ValueError(
            f"{path.name} is neither text nor a known binary format. Save it as .npy, .npz, MAT, "
            "HDF5, NetCDF or CSV. Pickles are never opened."
        )
    return raw.decode(found["encoding"], errors="replace")
