"""A release, as a peer: fresh processes import it in place of the working tree."""

import contextlib
import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

COMMIT = "fa80d67"


@contextlib.contextmanager
def released(commit=COMMIT):
    """Within this block, `run_isolated` runs on the released package."""
    command = ["git", "archive", commit, "jaxdeim"]
    archive = subprocess.run(
        command, cwd=Path(__file__).parents[2], capture_output=True, check=True
    )
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        sys.path.insert(0, folder)  # a spawned process inherits this
        try:
            yield
        finally:
            sys.path.remove(folder)


def imported_anew(name):
    """A module of whichever package the path now leads to. The one in use stays as it is."""

    def forget():
        return {x: sys.modules.pop(x) for x in list(sys.modules) if x.split(".")[0] == "jaxdeim"}

    in_use = forget()
    try:
        return importlib.import_module(name)
    finally:
        forget()
        sys.modules.update(in_use)
