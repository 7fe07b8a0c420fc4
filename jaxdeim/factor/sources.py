"""Where SimPQR finds its patches: on devices, as coefficients, or on disk.

The algorithm is written once, against `Source`. A source supplies the reads and also the control
flow, because loops over device arrays are compiled and loops over a file run in Python.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdeim.core.blocks import block_length, sizes
from jaxdeim.core.streaming import read_ahead
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import abs2, einsum, matmul

Carry = TypeVar("Carry")
# step(carry, read() -> (B, r, n), patch indices (B,), live (B,), args, mesh axes) -> carry
Step = Callable[..., Any]


class Source:
    """A (K, r, n) stack; inside `shard_map`, one device's columns of it."""

    axes: tuple[str, ...] = ()  # the mesh axes over which columns are split

    @property
    def shape(self) -> tuple[int, int, int]:
        raise NotImplementedError

    @property
    def dtype(self) -> np.dtype:
        raise NotImplementedError

    def patches(self, indices: Any) -> Any:
        """(B,) -> (B, r, n)."""
        raise NotImplementedError

    def columns(self, indices: jax.Array, wanted: jax.Array) -> jax.Array:
        """(W,) -> (K, r, W). Patches that are not `wanted` may hold any finite values."""
        raise NotImplementedError

    def own_columns(self, indices: jax.Array) -> jax.Array:
        """(K, W) -> (K, r, W): different columns from each patch."""
        raise NotImplementedError

    def loop(
        self, proceed: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        return lax.while_loop(proceed, body, carry)

    def block_length(self, elements: int) -> int:
        """Patches for each block of about `elements`, and never a large share of the stack."""
        K, r, n = self.shape
        return block_length(elements, r * n, max(K // 8, 1))

    def fold(self, step: Step, carry: Carry, mask: jax.Array, length: int, args: Any) -> Carry:
        """Run `step` over the patches in `mask`, `length` at a time."""
        count, order = mask.sum(dtype=jnp.int32), jnp.pad(_true_first(mask), (0, length))

        def body(state: tuple[jax.Array, Carry]) -> tuple[jax.Array, Carry]:
            start, carry = state
            indices = lax.dynamic_slice_in_dim(order, start, length)
            live = start + jnp.arange(length, dtype=jnp.int32) < count
            carry = step(carry, lambda: self.patches(indices), indices, live, args, self.axes)
            return start + length, carry

        return lax.while_loop(lambda state: state[0] < count, body, (jnp.int32(0), carry))[1]

    def row_energies(self) -> jax.Array:
        """(K, r) squared norms of the rows, over this device's columns."""
        K, r, _ = self.shape
        empty = jnp.zeros((K, r), jnp.finfo(self.dtype).dtype)
        length = self.block_length(sizes().sweep)
        return self.fold(_energy_step, empty, jnp.ones(K, bool), length, ())

    def first_column(self) -> jax.Array:
        """The index in the whole stack of this device's first column."""
        return lax.axis_index(self.axes) * self.shape[2] if self.axes else jnp.int32(0)

    def collect(self, read: Callable[[jax.Array], jax.Array], columns: jax.Array) -> jax.Array:
        """`read` columns of the whole stack, whichever device holds them; zero at column -1."""
        local = columns - self.first_column()
        mine = (local >= 0) & (local < self.shape[2])
        values = read(jnp.where(mine, local, 0))
        return sum_across(jnp.where(mine.reshape(-1, 1, mine.shape[-1]), values, 0), self.axes)


def sum_across(x: jax.Array, axes: tuple[str, ...]) -> jax.Array:
    """The sum over the devices that share the columns."""
    return lax.psum(x, axes) if axes else x


def max_across(x: jax.Array, axes: tuple[str, ...]) -> jax.Array:
    """The maximum over the devices that share the columns."""
    return lax.pmax(x, axes) if axes else x


def set_live(
    target: jax.Array, indices: jax.Array, live: jax.Array, values: jax.Array
) -> jax.Array:
    """Store one block's values, leaving out the padding of a last block."""
    return target.at[jnp.where(live, indices, len(target))].set(values, mode="drop")


def _true_first(mask: jax.Array) -> jax.Array:
    """Indices that start with those where `mask` holds."""
    index = jnp.arange(len(mask), dtype=jnp.int32)
    if len(mask) <= 2048:  # one kernel to compile, where the running count below takes eight
        return lax.sort(jnp.where(mask, index, len(mask) - 1))
    slots = jnp.where(mask, jnp.cumsum(mask, dtype=jnp.int32) - 1, len(mask))
    return jnp.zeros_like(index).at[slots].set(index, mode="drop")


def _energy_step(
    energies: jax.Array, read: Any, indices: jax.Array, live: jax.Array, *_: Any
) -> jax.Array:
    return set_live(energies, indices, live, abs2(read()).sum(-1))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dense(Source):
    """Patches held in one array."""

    wide: jax.Array  # (K, r, n)
    axes: tuple[str, ...] = field(default=(), metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int, int]:
        K, r, n = self.wide.shape
        return K, r, n

    @property
    def dtype(self) -> np.dtype:
        return self.wide.dtype

    def patches(self, indices: jax.Array) -> jax.Array:
        return take(self.wide, indices)

    def columns(self, indices: jax.Array, wanted: jax.Array) -> jax.Array:
        # Each entry of a column is a cache miss, so finished patches all read patch 0.
        K, r, _ = self.shape
        patch = jnp.where(wanted, jnp.arange(K, dtype=jnp.int32), 0)
        row = jnp.arange(r, dtype=jnp.int32)
        return take(self.wide, patch[:, None, None], row[None, :, None], indices[None, None, :])

    def own_columns(self, indices: jax.Array) -> jax.Array:
        return jnp.take_along_axis(self.wide, indices[:, None, :], axis=2, mode="clip")

    def row_energies(self) -> jax.Array:
        if jnp.iscomplexobj(self.wide):
            return super().row_energies()
        # Without the barrier XLA shares the squares with later sums, and stores them all.
        return lax.optimization_barrier(einsum("krn,krn->kr", self.wide, self.wide))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spanned(Source):
    """Patches `coefficients @ wide`, formed only a block at a time."""

    coefficients: jax.Array  # (K, r, p)
    wide: jax.Array  # (p, n)
    axes: tuple[str, ...] = field(default=(), metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int, int]:
        K, r, _ = self.coefficients.shape
        return K, r, self.wide.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.wide.dtype

    def block_length(self, elements: int) -> int:
        # Every block reads all p modes, so a short block would waste most of the traffic.
        return max(super().block_length(elements), min(8, self.shape[0]))

    def patches(self, indices: jax.Array) -> jax.Array:
        return matmul(self.coefficients[indices], self.wide)

    def columns(self, indices: jax.Array, wanted: jax.Array) -> jax.Array:
        return matmul(self.coefficients, self.wide[:, indices])

    def own_columns(self, indices: jax.Array) -> jax.Array:
        return einsum("krp,pkw->krw", self.coefficients, self.wide[:, indices])


@functools.cache
def _compiled(step: Step) -> Step:
    return jax.jit(
        lambda carry, block, *rest: step(carry, lambda: block, *rest, ()), donate_argnums=0
    )


class Streamed(Source):
    """Patches in a memory map or an HDF5 dataset, at most `longest` of them in each read."""

    def __init__(self, array: Any, dtype: np.dtype, longest: int) -> None:
        self._array, self._dtype, self._longest = array, dtype, longest

    @property
    def shape(self) -> tuple[int, int, int]:
        return self._array.shape

    @property
    def dtype(self) -> np.dtype:
        return self._dtype

    def patches(self, indices: np.ndarray) -> np.ndarray:
        if np.all(np.diff(indices) == 1):  # a slice of a memory map is not copied
            return np.asarray(self._array[indices[0] : indices[-1] + 1], self._dtype)
        block = np.empty((len(indices), *self.shape[1:]), self._dtype)
        for row, index in zip(block, indices, strict=True):
            row[...] = self._array[index]
        return block

    def columns(self, indices: jax.Array, wanted: Any = None) -> jax.Array:
        ascending, positions = np.unique(np.asarray(indices), return_inverse=True)  # for HDF5
        return jnp.asarray(np.asarray(self._array[:, :, ascending], self._dtype)[:, :, positions])

    def own_columns(self, indices: jax.Array) -> jax.Array:
        wanted = np.asarray(indices)
        picked = np.zeros((*self.shape[:2], wanted.shape[1]), self._dtype)
        for column in np.unique(wanted):
            patch, slot = np.nonzero(wanted == column)
            picked[patch, :, slot] = self._array[:, :, column][patch]
        return jnp.asarray(picked)

    def loop(
        self, proceed: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        while proceed(carry):
            carry = body(carry)
        return carry

    def block_length(self, elements: int) -> int:
        return min(super().block_length(elements), self._longest)

    def fold(self, step: Step, carry: Carry, mask: jax.Array, length: int, args: Any) -> Carry:
        order = np.flatnonzero(mask).astype(np.int32)

        def read(start: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            slots = np.arange(start, start + length)
            indices = order[np.minimum(slots, len(order) - 1)]
            block = self.patches(indices)
            block.reshape(-1)[:: 4096 // block.itemsize].copy()  # fault mapped pages in now
            return block, indices, slots < len(order)

        for block, indices, live in read_ahead(read, range(0, len(order), length), "SimPQR"):
            # Waiting keeps blocks from piling up behind asynchronous dispatch.
            carry = jax.block_until_ready(_compiled(step)(carry, block, indices, live, args))
        return carry
