"""An array that is still in its file, and views of it that read nothing."""

import contextlib
import math
import re
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from xarray import DataArray

Index = tuple[slice, ...]
FEWEST_STEPS = 8  # Fewer numbered arrays are more likely components or runs than snapshots.


@dataclass(frozen=True)
class Stored:
    """An array in a file, with its axes as the file's author saw them."""

    shape: tuple[int, ...]
    read: Callable[[Index], np.ndarray]  # missing values come as NaN
    sliceable: bool = False  # whether a part can be read without the whole
    packed: tuple[int, ...] | None = None  # the shape of its chunks, if they are compressed
    auxiliary: bool = False  # it is read only when asked for by name
    labels: "DataArray | None" = None  # its xarray DataArray
    members: tuple["Stored", ...] = ()  # of a cell array, or of numbered siblings
    steps: tuple[float, ...] = ()  # their numbers
    warning: str = ""
    notes: tuple[str, ...] = ()

    @staticmethod
    def of(array: "np.ndarray | View") -> "Stored":
        """An array in memory, or a `View`."""
        return array.stored if isinstance(array, View) else Stored(array.shape, array.__getitem__)

    def whole(self) -> np.ndarray:
        return self.read((slice(None),) * len(self.shape))

    def transposed(self, order: Sequence[int]) -> "Stored":
        def read(index: Index) -> np.ndarray:
            return self.read(tuple(index[i] for i in np.argsort(order))).transpose(order)

        packed = self.packed and tuple(self.packed[i] for i in order)
        return Stored(tuple(self.shape[i] for i in order), read, self.sliceable, packed)

    def entry(self, i: int) -> "Stored":
        """Like `array[i]`."""

        def read(index: Index) -> np.ndarray:
            return self.read((slice(i, i + 1), *index))[0]

        return Stored(self.shape[1:], read, self.sliceable, self.packed and self.packed[1:])

    def as_row(self) -> "Stored":
        """Like `array.squeeze()[None]`."""
        long = [i for i, length in enumerate(self.shape) if length > 1] or [0]

        def read(index: Index) -> np.ndarray:
            wanted = dict(zip(long, index[1:], strict=True))
            block = self.read(tuple(wanted.get(i, slice(None)) for i in range(len(self.shape))))
            return block.reshape(1, *(block.shape[i] for i in long))

        shape = 1, *(self.shape[i] for i in long)
        packed = self.packed and (1, *(self.packed[i] for i in long))
        return Stored(shape, read, self.sliceable, packed)

    def columns(self, kept: np.ndarray) -> "Stored":
        """Like `array[:, kept]`, for rising indices."""

        def read(index: Index) -> np.ndarray:
            wanted = kept[index[1]]
            return self.read((index[0], slice(wanted[0], wanted[-1] + 1)))[:, wanted - wanted[0]]

        return Stored((self.shape[0], len(kept)), read, self.sliceable, self.packed)


def joined(parts: Sequence[Stored]) -> Stored:
    """Like `np.concatenate`."""
    ends = np.cumsum([part.shape[0] for part in parts])

    def read(index: Index) -> np.ndarray:
        if len(shapes := {part.shape[1:] for part in parts}) > 1:
            raise ValueError(f"its parts differ in shape: {sorted(shapes)[:3]}")
        start, stop, step = index[0].indices(ends[-1])
        blocks = []
        for part, end in zip(parts, ends, strict=True):
            offset = end - part.shape[0]
            if start < end and stop > offset:
                blocks.append(part.read((slice(max(start - offset, 0), stop - offset), *index[1:])))
        return np.concatenate(blocks)[::step]

    shape = int(ends[-1]), *parts[0].shape[1:]
    return Stored(shape, read, all(part.sliceable for part in parts), parts[0].packed)


def collection(members: Sequence[Stored], steps: Sequence[float] = ()) -> Stored:
    """Arrays that belong together, along a new first axis."""
    return replace(joined([x.as_row() for x in members]), members=(*members,), steps=(*steps,))


def with_siblings(arrays: dict[str, Stored]) -> dict[str, Stored]:
    """Add an array for each family like u/0, u/1 or step_1/u, step_2/u, in numeric order."""
    families: dict[str, list[tuple[float, str]]] = defaultdict(list)
    for name in arrays:
        for number in re.finditer(r"(?:(?<=[=/])-)?\d+(?:[._]\d+(?=/|$))?(?:e[-+]?\d+)?", name):
            family = f"{name[: number.start()]}*{name[number.end() :]}".removesuffix("/*")
            families[family].append((float(number[0].replace("_", ".")), name))
    found = dict(arrays)
    for family, numbered in families.items():
        if len(numbered) > 1 and family not in arrays:
            steps, names = zip(*sorted(numbered), strict=True)
            few = len(names) < FEWEST_STEPS
            found[family] = replace(collection([arrays[x] for x in names], steps), auxiliary=few)
            found |= {name: replace(arrays[name], auxiliary=True) for name in names if not few}
    return found


def unwritten_chunks(name: str, count: int, total: int, fill_value: object) -> str:
    """The warning for an array of which some chunks were never stored."""
    return (
        f"{count} of the {total} chunks of {name} were never written, and hold its fill value, "
        f"{fill_value}. If the run stopped early, cut those off."
    )


def refusing_damage(path: Path) -> contextlib.AbstractContextManager[None]:
    """For a file that jaxdeim wrote: turn whatever a reader raises into one clear error."""
    return _refusing(f"{path.name} is truncated or damaged", "Write or copy it again.")


def refusing_unreadable(path: Path) -> contextlib.AbstractContextManager[None]:
    """The same for a user's file, which may be valid and only beyond our readers."""
    return _refusing(
        f"{path.name} could not be read",
        "If it is truncated, write or copy it again. If other programs open it, it uses a feature "
        "that jaxdeim lacks: export it as .npy, NetCDF, CSV or .vtu.",
    )


@contextlib.contextmanager
def _refusing(problem: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except (PermissionError, FileNotFoundError, ImportError, MemoryError):
        raise
    except Exception as error:  # Each library has its own, and documents few.
        raise ValueError(f"{problem} ({error}). {remedy}") from None


class View:
    """An (m, *grid) dataset that is read by slices. It keeps its files open."""

    def __init__(self, stored: Stored, path: Path, files: contextlib.ExitStack) -> None:
        self.stored, self._path, self._files = stored, path, files.pop_all()
        self.shape, self.ndim, self.size = stored.shape, len(stored.shape), math.prod(stored.shape)
        self.dtype = self[(slice(1),) * self.ndim].dtype
        # As on an HDF5 dataset, which marks it as lazy.
        self.compression, self.chunks = stored.packed is not None, stored.packed
        weakref.finalize(stored, self._files.close)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Index) -> np.ndarray:
        with refusing_unreadable(self._path):
            return self.stored.read((*key, *(slice(None),) * (self.ndim - len(key))))
