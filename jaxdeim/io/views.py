"""A stored array seen with its snapshots first, without reading it."""

import contextlib
import weakref
from pathlib import Path

import numpy as np

from jaxdeim.io.containers import Stored, refusing_damage


class View:
    """An (m, *grid) dataset that is read by slices. It keeps its file open."""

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
        self.dtype = self[(slice(1),) * self.ndim].dtype
        # As on an HDF5 dataset, which marks it as lazy.
        self.compression = stored.packed is not None
        self.chunks = stored.packed and tuple(stored.packed[a] for a in self._order)
        weakref.finalize(self, files.pop_all().close)

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        wanted = list(self._indices)
        for axis, part in zip(self._order, key, strict=False):
            wanted[axis] = wanted[axis][part]
        with refusing_damage(self._path):
            block = self._stored.read(tuple(slice(w[0], w[-1] + 1) for w in wanted))
        if block.shape[1] > len(wanted[1]):
            block = block[:, wanted[1] - wanted[1][0]]
        return block.transpose(self._order)
