"""Checks on output paths, made before any work so that none is lost."""

from collections.abc import Sequence
from pathlib import Path

from jaxdeim.io.writing import check_destination


def check_outputs(outputs: Sequence[Path | None], inputs: Sequence[Path | None]) -> None:
    """Refuse an output that cannot be written, or that would overwrite a file in use."""
    taken = [path.resolve() for path in inputs if path is not None]
    for path in (path for path in outputs if path is not None):
        check_destination(path)
        if any(
            path.resolve() == other or (path.exists() and other.exists() and path.samefile(other))
            for other in taken
        ):
            raise ValueError(
                f"Writing {path} would overwrite another file that this command uses. Choose "
                "another name."
            )
        taken.append(path.resolve())


def check_suffix(path: Path | None, suffixes: Sequence[str]) -> None:
    """Refuse an output whose format is unknown."""
    if path is not None and path.suffix.lower() not in suffixes:
        raise ValueError(
            f"Cannot tell the format of {path.name}. End it in one of {', '.join(suffixes)}."
        )
