"""Writing files whole or not at all."""

import contextlib
import csv
import os
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import scipy.io

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t", ".dat": "\t"}
STATE_SUFFIXES = (".npy", ".npz", ".mat", *_SEPARATORS)


def check_destination(path: Path) -> None:
    """Refuse a path that cannot become a file."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file to write.")
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {path}: the folder {path.parent} does not exist. Create it."
        )


@contextlib.contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yield a draft to write, which replaces `path` only once it is complete."""
    check_destination(path)
    draft = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield draft
        with draft.open("rb+") as stream:
            os.fsync(stream.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_states(path: Path, states: np.ndarray, names: Sequence[str] | None) -> None:
    """Write (m, *grid) states as one of `STATE_SUFFIXES`; text gets a flat row for each."""
    suffix = path.suffix.lower()
    with atomically(path) as draft:
        if suffix in _SEPARATORS:
            with draft.open("w", encoding="utf-8", newline="") as text:
                writer = csv.writer(text, delimiter=_SEPARATORS[suffix], lineterminator="\n")
                if names is not None:
                    writer.writerow(map(as_text, names))
                writer.writerows(row.ravel().tolist() for row in states)
            return
        with draft.open("wb") as stream:
            if suffix == ".mat":
                scipy.io.savemat(stream, {"states": states})
            elif suffix == ".npz":
                np.savez(stream, states=states)
            else:
                np.save(stream, states)


def as_text(name: str) -> str:
    """A name that a spreadsheet shows, and never evaluates."""
    return f"'{name}" if name.lstrip()[:1] in tuple("=+-@") or name[:1] in ("\t", "\r") else name
