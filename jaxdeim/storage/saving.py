"""`save` and `load`, for every kind of model. docs/saving.md describes the files."""

import os
from pathlib import Path
from typing import Any

from jaxtyping import PyTree

from jaxdeim.sensing.model.model import Model
from jaxdeim.sensing.model.tracker import Tracker
from jaxdeim.storage import models
from jaxdeim.storage.archive import ROM_FORMAT, read_header


def save(model: PyTree, path: str | os.PathLike[str]) -> None:
    """Write a model, a tracker or a ROM to exactly `path`.

    A file already there is replaced only by a complete one. If the model is sharded over several
    processes, every one of them must call this.

    Args:
        model: from `fit`, `track`, `rom.from_runs` or `rom.from_solutions`. A ROM is saved
            without its f, and a tracker without the `dynamics` that it was given.
        path: any name will do; the file is a zip of .npy arrays.

    Raises:
        OSError: if the file cannot be written.
        RuntimeError: if another process does not take part.

    Examples:
        >>> jd.save(model, "model.npz")
    """
    if isinstance(model, Model | Tracker):
        return models.save(model, path)
    from jaxdeim.storage.roms import save_rom  # The solvers take a second to import.

    return save_rom(model, Path(path))


def load(
    path: str | os.PathLike[str], *, f: PyTree = None, like: tuple[PyTree, PyTree] | None = None
) -> Any:
    """Read what `save` wrote, in this release or an earlier one. Nothing is unpickled.

    Args:
        path: of the file.
        f: for a ROM, the f or the residual that it was built for. For a tracker that was
            given `dynamics`, that function or ROM. It must give the values in the file.
        like: for a ROM, `(u0, args)`. It is needed only if f uses functions in its args, or more
            than the arrays of a class of your own, because the file cannot hold those.

    Returns:
        What was saved.

    Raises:
        ValueError: if the file is damaged or comes from a newer release, or f is the wrong one.

    Examples:
        >>> jd.save(model, "model.npz")
        >>> jd.load("model.npz").shape
        (48,)
    """
    header = None if f is None else read_header(Path(path))
    if f is None or header is None or header["format"] != ROM_FORMAT:
        return models.load(path, f)
    from jaxdeim.storage.roms import load_rom

    return load_rom(Path(path), header, f, like)
