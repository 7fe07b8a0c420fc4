"""A stored array seen with its snapshots first, without reading it."""

import contextlib
import weakref
from pathlib import Path

import numpy as np

from jaxdeim.io.containers import Stored, refusing_damage


class View:
    """An (m, *grid) dataset that is sliced along its first two axes. It keeps its file open."""

    chunks = None  # marks it as lazy, as on an HDF5 dataset

    def __init__(
        self,
        stored: Stored,
        axis: int,
        kept: np.ndarray | None,
        path: Path,
        files: contextlib.ExitStack,
    ) -> None:
        """`kept` lists the columns to keep of an array with two axes."""
        self._stored, self._path = stored, path
        self._order = [axis, *(a for a in range(len(stored.shape)) if a != axis)]
        self._indices = [np.arange(length) for length in stored.shape]
        if kept is not None:
            self._indices[1] = kept
        self.shape = tuple(len(self._indices[a]) for a in self._order)
        self.ndim = len(self.shape)
        self.dtype = self[:1, :1].dtype
        weakref.finalize(self, files.pop_all().close)

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        wanted = list(self._indices)
        for axis, part in zip(self._order, key, strict=False):
            wanted[axis] = wanted[axis][part]
        with refusing_damage(self._path):
            block = self._stored.read(tuple(slice(w[0], w[-1] + 1) for w in wanted))
        if block.shape[1] > len(wanted[1]):
            block = block[:, wanted[1] - wanted[1][0]]
        return block.transpose(self._order)
