"""SimPQR's patches in a memory map or an HDF5 dataset, read a block at a time."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jax.typing import DTypeLike
from jaxtyping import PyTree

from jaxdeim.core.checks import working_dtype
from jaxdeim.core.sharding import Layout, to_host
from jaxdeim.core.streaming import Sliceable, read_ahead, require_memory, unpacked
from jaxdeim.core.types import Array, Number
from jaxdeim.factor.pruned.summary import table_bytes
from jaxdeim.factor.queues import Carry, Queue
from jaxdeim.factor.stacks import Block, Dense, PatchStack, Step

# A window of columns is read for the sake of a few, so on any device it is a small part of a file.
_WINDOWS = 512
_NARROWEST_WINDOW = 64


@dataclass(frozen=True, eq=False)
class Streamed(PatchStack):
    """With a `layout`, each block is split over devices as it is read."""

    array: Sliceable
    layout: Layout | None
    bytes_for_blocks: int

    @staticmethod
    def of(array: Sliceable, layout: Layout | None, budget: int) -> "Streamed":
        """Raises MemoryError if not even one patch fits beside the arrays kept for each column."""
        draft = Streamed(array, layout, budget)
        (K, r, n), size = draft.shape, draft.dtype.itemsize
        kept = n * (64 + 8 * size) // draft._processes + 16 * K * r * r * size
        job = f"Streaming SimPQR on {array.shape}"
        remedy = "Raise `memory`, or shard the coordinates over more devices."
        require_memory(kept + draft._patch_bytes, budget, job, remedy)
        return Streamed(unpacked(array), layout, budget - kept)

    def with_room_for_levels(self) -> "Streamed | None":
        """Shorter blocks, which leave room for the table of `pruned.levels`, if that fits."""
        left = self.bytes_for_blocks - table_bytes(self) // self._processes
        return replace(self, bytes_for_blocks=left) if left >= self._patch_bytes else None

    @property
    def _processes(self) -> int:
        return len({d.process_index for d in self.layout.mesh.devices.flat}) if self.layout else 1

    @property
    def _patch_bytes(self) -> int:
        # A patch is held three times (being read, being copied and in use), with its residuals.
        _, r, n = self.shape
        return n * self.dtype.itemsize * (3 * r + 3) // self._processes

    @property
    def shape(self) -> tuple[int, int, int]:
        K, r, n = self.array.shape
        return K, r, n + -n % (32 * self.layout.parts) if self.layout else n

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(self.array.dtype, "bases")

    def patches(self, indices: np.ndarray, columns: slice = slice(None)) -> np.ndarray:
        if np.all(np.diff(indices) == 1):  # A slice of a memory map is not copied.
            return np.asarray(self.array[indices[0] : indices[-1] + 1, :, columns], self.dtype)
        return np.stack([np.asarray(self.array[k, :, columns], self.dtype) for k in indices])

    def columns(self, indices: Array) -> jax.Array:
        # HDF5 takes indices only in ascending order.
        ascending, positions = np.unique(to_host(indices), return_inverse=True)
        return jnp.asarray(np.asarray(self.array[:, :, ascending], self.dtype)[:, :, positions])

    def own_columns(self, indices: jax.Array) -> jax.Array:
        wanted = to_host(indices)
        picked = np.zeros((*self.shape[:2], wanted.shape[1]), self.dtype)
        for column in np.unique(wanted):
            patch, slot = np.nonzero(wanted == column)
            picked[patch, :, slot] = self.array[:, :, column][patch]
        return jnp.asarray(picked)

    def formed(self) -> Dense:
        return Dense(jnp.asarray(self._block(np.arange(self.shape[0]))))

    def window_width(self, wanted: int) -> int:
        # A column is held three times, like a patch, and so are its ratios and their buckets.
        K, r, n = self.shape
        affordable = self.bytes_for_blocks // (K * self.dtype.itemsize * (3 * r + 9))
        return max(min(wanted, affordable, max(n // _WINDOWS, _NARROWEST_WINDOW)), 1)

    def load_columns(self, start: Number, width: int) -> tuple[PatchStack, Number]:
        block, first = np.zeros((*self.shape[:2], width), self.dtype), int(start)
        found = self.array[:, :, first : first + width]
        block[:, :, : found.shape[2]] = found
        return Dense(block), np.zeros((), np.int32)  # type: ignore[arg-type]

    def full(self, shape: tuple[int, ...], value: float, dtype: DTypeLike) -> jax.Array:
        return jnp.full(shape, value, dtype, device=self.layout and self.layout.of(len(shape)))

    def loop(
        self,
        proceed: Callable[[Carry], Array | np.bool_],
        body: Callable[[Carry], Carry],
        carry: Carry,
    ) -> Carry:
        while proceed(carry):
            carry = body(carry)
        return carry

    def when(self, needed: jax.Array, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
        return body(carry) if needed else carry

    def block_length(self, elements: int) -> int:
        return min(super().block_length(elements), self.bytes_for_blocks // self._patch_bytes)

    def fold(self, step: Step, carry: Carry, queue: Queue, length: int, args: PyTree) -> Carry:
        order = to_host(queue.order)[int(queue.start) : int(queue.stop)]

        def read(start: int) -> tuple[Array, np.ndarray, np.ndarray]:
            slots = np.arange(start, start + length)
            indices = order[np.minimum(slots, len(order) - 1)]
            return self._block(indices), indices, slots < len(order)

        run = _compiled(step, self.layout)
        for block, indices, live in read_ahead(read, range(0, len(order), length), "SimPQR"):
            # Waiting keeps blocks from piling up behind asynchronous dispatch.
            carry = jax.block_until_ready(run(carry, block, indices, live, args))
        return carry

    def _block(self, indices: np.ndarray) -> Array:
        """Some patches, read from the disk and split over any devices."""
        if self.layout:
            shape = len(indices), *self.shape[1:]
            return self.layout.filled(shape, functools.partial(self.patches, indices))
        block = self.patches(indices)
        # Touching every page makes this thread wait for the disk, and not the computation.
        block.reshape(-1)[:: 4096 // block.itemsize].copy()
        return block


@functools.cache
def _compiled(step: Step, layout: Layout | None) -> Callable[..., PyTree]:
    def local(
        carry: PyTree, patches: jax.Array, indices: jax.Array, live: jax.Array, args: PyTree
    ) -> PyTree:
        return step(
            carry, Block(lambda: patches, indices, live, layout.axes if layout else ()), args
        )

    def run(carry: PyTree, *rest: PyTree) -> PyTree:
        if layout is None:
            return local(carry, *rest)
        whole = PartitionSpec()
        specs = carry._make([whole, *(layout.spec(x.ndim) for x in carry[1:])])
        inputs = specs, layout.spec(3), whole, whole, whole
        return jax.shard_map(
            local, mesh=layout.mesh, in_specs=inputs, out_specs=specs, check_vma=False
        )(carry, *rest)

    return jax.jit(run, donate_argnums=0)
