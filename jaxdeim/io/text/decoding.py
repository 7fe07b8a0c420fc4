"""The text in a file, whatever its compression and encoding."""

import bz2
import codecs
import contextlib
import gzip
import itertools
import lzma
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxdeim.core.streaming import host_memory, require_memory
from jaxdeim.io.stored import refusing_unreadable

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


def decode(path: Path) -> tuple[str, list[str]]:
    """The text, and notes on how it was read."""
    raw = _unpacked(path)
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:400].count(0) > len(raw[:400]) // 3:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        text, notes = raw.decode(encoding), []
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
        notes = ["The text is not UTF-8. It was read as Windows-1252, which can only affect names."]
    if re.search(r"[\x00-\x08\x0e-\x19]", text[:4096]):
        raise ValueError(
            f"{path.name} is neither text nor a known binary format. Save it as .npy, .npz, MAT, "
            "HDF5, NetCDF or CSV. Pickles are never opened."
        )
    return text, notes


def _unpacked(path: Path) -> bytes:
    with contextlib.ExitStack() as files:
        stream: Any = files.enter_context(path.open("rb"))
        start, most = stream.peek(8), host_memory() // 12
        with refusing_unreadable(path):
            if start.startswith(b"PK\x03\x04"):
                archive = files.enter_context(zipfile.ZipFile(stream))
                stream = files.enter_context(archive.open(archive.namelist()[0]))
            for signature, opener in _PACKERS.items():
                if start.startswith(signature):
                    stream = files.enter_context(opener(stream))
            blocks = itertools.islice(iter(lambda: stream.read(1 << 20), b""), (most >> 20) + 1)
            raw = b"".join(blocks)
    require_memory(12 * len(raw), 12 * most, f"Reading {path.name} as text", "Convert it to .npy.")
    return raw
