"""Snapshots as a sequence of column blocks, wherever they lie."""

import math
import mmap
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxdeim.core.checks import float_dtype, working_dtype
from jaxdeim.core.progress import progress
from jaxdeim.core.sharding import by_columns, layout_of, take_columns, to_host
from jaxdeim.core.streaming import BLOCK_BYTES, read_ahead, require_memory, unpacked
from jaxdeim.core.types import Array

_HUGE_PAGE = 1 << 21
_COPIES = 6  # A block is held this many times: being read, in use, and as temporaries of both.
_DEVICE_COPIES = 4  # On a device it is cut out, scaled, centred and compared with its modes.


class Columns:
    """An (m, *grid) array, read as blocks of the columns of its (m, n) matrix.

    Host data comes as floats of its own precision, with masked entries as NaN. A JAX array, or an
    array that gives one when it is sliced and says so by `on_device`, stays on its devices. If
    those are several, it is one block.

    Attributes:
        device_bytes: what a device needs to work on a block of an array that it holds already.
    """

    def __init__(self, array: Any, budget: int, on_device: bool = False) -> None:
        self.shape = array.shape[0], math.prod(array.shape[1:])
        self.on_device = on_device or isinstance(array, jax.Array)
        self.array = array if self.on_device else unpacked(array)
        if isinstance(array, jax.Array) and len(array.sharding.device_set) > 1:
            self.array = by_columns(array.reshape(self.shape))
        layout = layout_of(self.array)
        self.sharded = layout is not None
        self._dtype = (working_dtype if self.on_device else float_dtype)(array.dtype, "snapshots")
        column = self.shape[0] * self._dtype.itemsize
        if layout is not None:
            self.device_bytes = _DEVICE_COPIES * column * self.shape[1] // layout.parts
            return
        remedy = "Raise `memory`, or pass fewer snapshots."
        require_memory(_COPIES * column, budget, f"Reading {array.shape}", remedy)
        widest = max(1, min(BLOCK_BYTES, budget // (2 * _COPIES)) // column)
        self._parts = dict(_parts(tuple(self.array.shape[1:]), widest))
        self.device_bytes = _DEVICE_COPIES * column * min(widest, self.shape[1]) * self.on_device

    def blocks(self, label: str) -> Iterator[tuple[slice, Array]]:
        """Yield each span of columns with its (m, width) block."""
        if self.sharded:
            yield slice(0, self.shape[1]), self.array.astype(self._dtype)
            return
        if self.on_device:
            for start, part in progress(self._parts.items(), label):
                block = self.array[(slice(None), *part)].reshape(self.shape[0], -1)
                yield slice(start, start + block.shape[1]), block.astype(self._dtype)
            return

        def read(start: int) -> tuple[slice, np.ndarray]:
            block = self._read(start)
            return slice(start, start + block.shape[1]), block

        yield from read_ahead(read, list(self._parts), label)

    def take(self, indices: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Some columns of some rows, on the host."""
        if self.on_device:
            if self.array.ndim == 2:
                found = take_columns(self.array, indices)
            else:  # Reshaping the grid would copy it all.
                found = self.array[(slice(None), *np.unravel_index(indices, self.array.shape[1:]))]
            return to_host(found)[rows].astype(self._dtype)
        taken = np.empty((len(np.arange(self.shape[0])[rows]), len(indices)), self._dtype)
        starts = np.array(list(self._parts))
        starts = starts[np.searchsorted(starts, indices, "right") - 1]
        for start in np.unique(starts):
            here = starts == start
            taken[:, here] = self._read(start, indices[here] - start)[rows]
        return taken

    def _read(self, start: int, kept: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Some columns of the block that begins at column `start`."""
        raw = np.asanyarray(self.array[(slice(None), *self._parts[start])])
        width = np.arange(raw[0].size)[kept].size
        block = np.empty((len(raw), width), self._dtype)
        # Touching a row of a file can map a huge page, so they are released every so many rows.
        length = BLOCK_BYTES // min(abs(raw.strides[0]) or 1, _HUGE_PAGE)
        for first in range(0, len(raw), length):
            part, target = raw[first : first + length], block[first : first + length]
            part = part.reshape(len(part), -1)[:, kept]
            with np.errstate(invalid="ignore", over="ignore"):
                target[...] = part
            if np.ma.is_masked(part):
                target[np.ma.getmaskarray(part)] = np.nan
            release_pages(raw)
        return block


def _parts(grid: tuple[int, ...], widest: int) -> Iterator[tuple[int, tuple[slice, ...]]]:
    """Slices that cut a grid into runs of at most `widest` columns, each with its first column."""
    axis = next(i for i in range(len(grid)) if math.prod(grid[i + 1 :]) <= widest)
    slab = math.prod(grid[axis + 1 :])
    for number, outer in enumerate(np.ndindex(grid[:axis])):
        for start in range(0, grid[axis], widest // slab):
            part = *(slice(i, i + 1) for i in outer), slice(start, start + widest // slab)
            yield (number * grid[axis] + start) * slab, part


def release_pages(array: np.ndarray) -> None:
    """Hand a read-only map's pages back to the file cache, so that the process stays small."""
    if isinstance(array, np.memmap) and array.mode == "r" and hasattr(mmap, "MADV_DONTNEED"):
        owner: Any = array
        while isinstance(owner, np.ndarray):
            owner = owner.base
        if isinstance(owner, mmap.mmap):
            owner.madvise(mmap.MADV_DONTNEED)
