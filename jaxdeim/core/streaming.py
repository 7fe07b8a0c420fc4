"""Reading arrays that stay on disk, a block at a time and under a memory budget."""

import itertools
import math
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Protocol, TypeVar, runtime_checkable

import jax
import numpy as np
import psutil

from jaxdeim.core.progress import progress

Key = TypeVar("Key")
Block = TypeVar("Block")

BLOCK_BYTES = 1 << 26
_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")


@runtime_checkable
class Sliceable(Protocol):
    """An array, or a dataset on disk that gives one when it is sliced."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, key: Any, /) -> Any: ...


@runtime_checkable
class OnDisk(Sliceable, Protocol):
    """A dataset such as h5py's or Zarr's."""

    @property
    def chunks(self) -> tuple[int, ...] | None: ...


def on_disk(array: object) -> bool:
    """Whether this is a memory map, or a lazily sliced dataset such as h5py's."""
    if isinstance(array, np.memmap):
        return True
    lazy = all(hasattr(array, name) for name in ("shape", "dtype", "chunks", "__getitem__"))
    return lazy and not isinstance(array, np.ndarray | jax.Array) and not hasattr(array, "dims")


def memory_budget(memory: int | str | None) -> int:
    """Bytes that a job may use: a number, a size such as "2GB", or what is available now.

    That is the least of what the host and each device have free.
    """
    if memory is None:
        return min([host_memory(), *device_room()])
    match = re.fullmatch(r"([\d.]+(?:e\+?\d+)?) *([kmgt]?)(i?)b?", str(memory).strip().lower())
    if not match or float(match[1]) <= 0:
        raise ValueError(f'memory must be a number of bytes or a size like "2GB", not {memory!r}.')
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


def host_memory() -> int:
    """Bytes that are free on the host and in any container, for arrays that no device will hold."""
    return min([psutil.virtual_memory().available, *_container_room()])


def _container_room() -> Iterator[int]:
    """What each control group around this process still allows. Cached files do not count."""
    lines = _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else []
    for _, controller, path in (line.split(":", 2) for line in lines):
        names = {"": ("max", "current"), "memory": ("limit_in_bytes", "usage_in_bytes")}
        own = Path(path.lstrip("/"))
        for folder in (_CGROUPS / controller / x for x in (own, *own.parents)):
            try:
                limit, used = (int((folder / f"memory.{x}").read_text()) for x in names[controller])
                cached = re.findall(r"inactive_file (\d+)", (folder / "memory.stat").read_text())
            except (OSError, ValueError, KeyError):  # The group is absent, or has no limit.
                continue
            yield max(limit - used + max(map(int, cached), default=0), 0)


def device_room() -> Iterator[int]:
    """The free bytes of each device that has memory of its own."""
    for device in jax.local_devices():
        stats = device.memory_stats() or {}
        if "bytes_limit" in stats:
            yield stats["bytes_limit"] - stats.get("bytes_in_use", 0)


def unpacked(array: Any) -> Any:
    """A compressed dataset as a temporary memory map, so that each chunk is unpacked only once.

    Any other array is returned as it is, and so is one for which the disk has no room.
    """
    size = math.prod(array.shape) * array.dtype.itemsize
    # HDF5 has the first name, and Zarr the second.
    is_packed = getattr(array, "compression", None) or getattr(array, "compressors", None)
    if not is_packed or not getattr(array, "chunks", None):
        return array
    if size > shutil.disk_usage(tempfile.gettempdir()).free // 2:
        return array
    steps = list(array.chunks)
    for axis in reversed(range(len(steps))):
        more = max(BLOCK_BYTES // (math.prod(steps) * array.dtype.itemsize), 1)
        steps[axis] = min(steps[axis] * more, array.shape[axis])
    spans = (
        [slice(start, start + step) for start in range(0, length, step)]
        for length, step in zip(array.shape, steps, strict=True)
    )
    with tempfile.TemporaryFile() as file:  # The file lasts as long as a map of it does.
        file.truncate(size)
        for part in progress(list(itertools.product(*spans)), "unpacking"):
            np.memmap(file, array.dtype, "r+", 0, array.shape)[part] = array[part]
        return np.memmap(file, array.dtype, "r", 0, array.shape)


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
    double_precision = jax.dtypes.canonicalize_dtype(np.float64) == np.float64

    def read_in_this_precision(key: Key) -> Block:
        with jax.enable_x64(double_precision):  # The caller's setting may be local to its thread.
            return read(key)

    with ThreadPoolExecutor(1) as reader:
        pending = reader.submit(read_in_this_precision, keys[0]) if keys else None
        for position in progress(range(1, len(keys) + 1), label):
            assert pending is not None
            block = pending.result()
            is_last = position == len(keys)
            pending = None if is_last else reader.submit(read_in_this_precision, keys[position])
            yield block
