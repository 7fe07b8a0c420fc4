"""Reading arrays that stay on disk, a block at a time and under a memory budget."""

import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
import psutil

from jaxdeim.core.progress import progress

Key = TypeVar("Key")
Block = TypeVar("Block")


def on_disk(array: Any) -> bool:
    """Whether this is a memory map, or a lazily sliced dataset such as h5py's."""
    if isinstance(array, np.memmap):
        return True
    lazy = all(hasattr(array, name) for name in ("shape", "dtype", "chunks", "__getitem__"))
    return lazy and not isinstance(array, np.ndarray | jax.Array) and not hasattr(array, "dims")


def memory_budget(memory: int | str | None) -> int:
    """Bytes that a job may use: a number, a size such as "2GB", or what is available now."""
    if memory is None:
        return int(psutil.virtual_memory().available)
    match = re.fullmatch(r"([\d.]+(?:e\+?\d+)?) *([kmgt]?)(i?)b?", str(memory).strip().lower())
    if not match or float(match[1]) <= 0:
        raise ValueError(f'memory must be a number of bytes or a size like "2GB", not {memory!r}.')
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


def format_bytes(count: float) -> str:
    """A size for people, such as 1.5 GB."""
    power = min(int(np.log10(max(float(count), 1))) // 3, 5)
    return f"{count / 1000**power:.3g} {['B', 'kB', 'MB', 'GB', 'TB', 'PB'][power]}"


def require_memory(needed: float, budget: int, job: str, remedy: str) -> None:
    """Refuse a job, before it starts, if it cannot fit."""
    if needed > budget:
        raise MemoryError(
            f"{job} needs about {format_bytes(needed)} of memory, but only "
            f"{format_bytes(budget)} is available to it. {remedy}"
        )


def read_ahead(read: Callable[[Key], Block], keys: Sequence[Key], label: str) -> Iterator[Block]:
    """Yield `read(key)` for each key, reading the next block while the caller computes."""
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(read, keys[0]) if keys else None
        for position in progress(range(1, len(keys) + 1), label):
            assert coming is not None
            block = coming.result()
            coming = reader.submit(read, keys[position]) if position < len(keys) else None
            yield block
