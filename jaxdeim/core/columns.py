"""Snapshots as a sequence of column blocks, wherever they lie."""

import math
import mmap
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxdeim.core.checks import float_dtype, working_dtype
from jaxdeim.core.sharding import layout_of, take_columns, to_host, with_automatic_axes
from jaxdeim.core.streaming import read_ahead, require_memory

_BLOCK_BYTES = 1 << 26
_HUGE_PAGE = 1 << 21
_COPIES = 6  # of a block: being read, in use, and the temporaries of both


class Columns:
    """An (m, *grid) array, read as blocks of the columns of its (m, n) matrix.

    Host data comes as floats of its own precision, with masked entries as NaN. A JAX array is one
    block, which stays on its devices.
    """

    def __init__(self, array: Any, budget: int) -> None:
        self.shape = array.shape[0], math.prod(array.shape[1:])
        self.resident = isinstance(array, jax.Array)
        self.array = with_automatic_axes(array).reshape(self.shape) if self.resident else array
        self.sharded = layout_of(self.array) is not None
        self._precise = float_dtype(array.dtype, "snapshots")
        if self.resident:
            self.array = self.array.astype(working_dtype(array.dtype, "snapshots"))
            return
        self._slab = math.prod(array.shape[2:])  # reads split only the first axis of the grid
        slab_bytes = self.shape[0] * self._slab * self._precise.itemsize
        remedy = "Raise `memory`, or flatten the grid so that it can be read in smaller blocks."
        require_memory(_COPIES * slab_bytes, budget, f"Reading {array.shape}", remedy)
        self._step = max(1, min(_BLOCK_BYTES, budget // (2 * _COPIES)) // slab_bytes)

    def blocks(self, label: str) -> Iterator[tuple[slice, Any]]:
        """Yield each span of columns with its (m, width) block."""
        if self.resident:
            yield slice(0, self.shape[1]), self.array
            return

        def read(start: int) -> tuple[slice, np.ndarray]:
            block = self._read(start)
            return slice(start * self._slab, start * self._slab + block.shape[1]), block

        yield from read_ahead(read, range(0, self.array.shape[1], self._step), label)

    def take(self, indices: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        """Some columns of some rows, on the host."""
        if self.resident:
            return to_host(take_columns(self.array, indices))[rows]
        taken = np.empty((len(np.arange(self.shape[0])[rows]), len(indices)), self._precise)
        block, within = np.divmod(indices, self._step * self._slab)
        for number in np.unique(block):
            here = block == number
            taken[:, here] = self._read(number * self._step, within[here])[rows]
        return taken

    def _read(self, start: int, kept: Any = slice(None)) -> np.ndarray:
        """Some columns of the block that begins at `start` on the grid's first axis."""
        raw = np.asanyarray(self.array[:, start : start + self._step])
        width = np.arange(raw[0].size)[kept].size
        block = np.empty((len(raw), width), self._precise)
        # Touching a row of a file can map a huge page, so they are released every so many rows.
        length = _BLOCK_BYTES // min(abs(raw.strides[0]) or 1, _HUGE_PAGE)
        for first in range(0, len(raw), length):
            part, target = raw[first : first + length], block[first : first + length]
            part = part.reshape(len(part), -1)[:, kept]
            with np.errstate(invalid="ignore", over="ignore"):
                target[...] = part
            if np.ma.is_masked(part):
                target[np.ma.getmaskarray(part)] = np.nan
            _release_pages(raw)
        return block


def _release_pages(array: Any) -> None:
    """Hand a read-only map's pages back to the file cache, so that the process stays small."""
    if isinstance(array, np.memmap) and array.mode == "r" and hasattr(mmap, "MADV_DONTNEED"):
        owner: Any = array
        while isinstance(owner, np.ndarray):
            owner = owner.base
        if isinstance(owner, mmap.mmap):
            owner.madvise(mmap.MADV_DONTNEED)
