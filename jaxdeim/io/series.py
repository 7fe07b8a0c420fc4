"""Which files of a folder or glob are snapshots, and in what order."""

import glob
import re
from collections import Counter
from pathlib import Path
from typing import Any


def list_series(path: Path) -> tuple[list[Path], list[str]]:
    """The files in natural order, and notes on what was taken."""
    found = path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path), recursive=True))
    files = [file for file in found if file.is_file() and not file.name.startswith(".")]
    if not files:
        raise FileNotFoundError(f"{path} is no file, and no folder or glob that holds any.")

    def family(file: Path) -> str:
        return re.sub(r"-?\d+(\.\d+)?(e[-+]?\d+)?", "0", file.name.lower())

    # A folder often holds a mesh or a README beside the numbered snapshots.
    families = Counter(map(family, files)).most_common(2)
    if len(families) == 2 and families[1][1] > 1 and path.is_dir():
        raise ValueError(
            f"{path} holds several series of files, like {families[0][0]} and {families[1][0]}. "
            "Pass a glob for one."
        )
    numbered = path.is_dir() and families[0][1] > 1
    chosen = sorted((f for f in files if not numbered or family(f) == families[0][0]), key=_natural)
    notes = [
        f"Read {len(chosen)} files, {chosen[0].name} to {chosen[-1].name}, each as one snapshot "
        "(axis 0)."
    ]
    if skipped := sorted(file.name for file in set(files) - set(chosen)):
        notes.append(f"Left out, as not named like the others: {', '.join(skipped[:5])}.")
    return chosen, notes


def _natural(file: Path) -> list[Any]:
    pieces = re.split(r"((?:(?<=[_=])-)?\d+(?:\.\d+)?(?:e[-+]?\d+)?)", str(file).lower())
    return [float(piece) if i % 2 else piece for i, piece in enumerate(pieces)]
