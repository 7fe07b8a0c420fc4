"""Progress bars that appear on a terminal only, and only once a step proves slow."""

from collections.abc import Iterable

from tqdm import tqdm


def progress(items: Iterable[object] | None, label: str, total: int | None = None) -> tqdm:
    """Wrap `items` in a bar on standard error."""
    return tqdm(items, desc=label, total=total, disable=None, delay=1.0, leave=False)
