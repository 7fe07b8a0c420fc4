"""Where SimPQR finds its patches. Those on devices are here, and those on disk in `streamed`.

The algorithm is written once, against `PatchStack`. A stack supplies the reads and also the control
flow, because loops over device arrays are compiled and loops over a file run in Python.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import PyTree

from jaxdeim.core.blocks import block_length, sizes
from jaxdeim.core.sharding import sum_across, take_columns
from jaxdeim.core.types import Array, Number
from jaxdeim.factor.queues import Carry, Queue, fold_queue, set_live
from jaxdeim.linalg.indexing import take, window
from jaxdeim.linalg.products import abs2, einsum, matmul


class Block(NamedTuple):
    """B of the patches."""

    read: Callable[[], jax.Array]  # gives (B, r, n); a step calls it where it wants them fused
    indices: jax.Array  # (B,)
    live: jax.Array  # (B,) false for the padding of a last block
    axes: tuple[str, ...]  # the mesh axes over which their columns are split


# step(carry, block, args) -> carry. A carry is a named tuple. Its first array has a row for each
# patch, and any others have the columns on their last axis.
Step = Callable[[Carry, Block, PyTree], Carry]


class PatchStack:
    """A (K, r, n) stack; inside `shard_map`, one device's columns of it."""

    axes: tuple[str, ...] = ()  # the mesh axes over which columns are split

    @property
    def shape(self) -> tuple[int, int, int]:
        raise NotImplementedError

    @property
    def dtype(self) -> np.dtype:
        raise NotImplementedError

    def patches(self, indices: Any) -> Array:
        """(B,) -> (B, r, n)."""
        raise NotImplementedError

    def own_columns(self, indices: jax.Array) -> jax.Array:
        """(K, W) -> (K, r, W): different columns from each patch."""
        raise NotImplementedError

    def part(self, indices: jax.Array, start: Number, width: int) -> jax.Array:
        """(B,) -> (B, r, width) adjacent columns of some patches, within compiled code."""
        raise NotImplementedError

    def columns(self, indices: Array) -> jax.Array:
        """(W,) -> (K, r, W): the same columns from each patch, outside `shard_map`."""
        raise NotImplementedError

    def formed(self) -> "Dense":
        """All the patches in one array."""
        raise NotImplementedError

    def window_width(self, wanted: int) -> int:
        """How many of so many adjacent columns `load_columns` may be asked for."""
        return wanted

    def load_columns(self, start: Number, width: int) -> tuple["PatchStack", Number]:
        """A stack on the device that has these columns, and where they start in it."""
        return self, start

    def full(self, shape: tuple[int, ...], value: float, dtype: DTypeLike) -> jax.Array:
        """A constant array whose last axis lies like the columns."""
        return jnp.full(shape, value, dtype)

    def loop(
        self,
        proceed: Callable[[Carry], Array | np.bool_],
        body: Callable[[Carry], Carry],
        carry: Carry,
    ) -> Carry:
        return lax.while_loop(proceed, body, carry)

    def when(self, needed: jax.Array, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
        """`body(carry)` if it is `needed`."""
        return lax.cond(needed, body, lambda carry: carry, carry)

    def block_length(self, elements: int) -> int:
        """Patches for each block of about `elements`."""
        K, r, n = self.shape
        return block_length(elements, r * n, max(K // sizes().fewest_blocks, 1))

    def fold(self, step: Step, carry: Carry, queue: Queue, length: int, args: PyTree) -> Carry:
        """Run `step` over a queue of patches, `length` at a time."""

        def block(carry: Carry, indices: jax.Array, live: jax.Array) -> Carry:
            return step(
                carry,
                Block(lambda: jnp.asarray(self.patches(indices)), indices, live, self.axes),
                args,
            )

        return fold_queue(block, carry, queue, length)

    def row_energies(self) -> jax.Array:
        """(K, r) squared norms of the rows."""
        K, r, _ = self.shape
        empty = _Energies(jnp.zeros((K, r), jnp.finfo(self.dtype).dtype))
        everyone = Queue(jnp.arange(K, dtype=jnp.int32), 0, K)
        return self.fold(_energy_step, empty, everyone, self.block_length(sizes().sweep), None).rows

    def first_column(self) -> jax.Array | np.int32:
        """The index in the whole stack of this device's first column."""
        return lax.axis_index(self.axes) * self.shape[2] if self.axes else np.int32(0)

    def gather_columns(self, columns: jax.Array) -> jax.Array:
        """`own_columns` of the whole stack, whichever device holds them; zero at column -1."""
        local = columns - self.first_column()
        mine = (local >= 0) & (local < self.shape[2])
        values = self.own_columns(jnp.where(mine, local, 0))
        return sum_across(jnp.where(mine[:, None], values, 0), self.axes)


class _Energies(NamedTuple):
    rows: jax.Array  # (K, r)


def _energy_step(found: _Energies, block: Block, _: None) -> _Energies:
    energies = sum_across(abs2(block.read()).sum(-1), block.axes)
    return _Energies(set_live(found.rows, block.indices, block.live, energies))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dense(PatchStack):
    """Patches held in one array."""

    values: jax.Array  # (K, r, n)
    axes: tuple[str, ...] = field(default=(), metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int, int]:
        K, r, n = self.values.shape
        return K, r, n

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def patches(self, indices: jax.Array) -> jax.Array:
        return take(self.values, indices)

    def own_columns(self, indices: jax.Array) -> jax.Array:
        return jnp.take_along_axis(self.values, indices[:, None, :], axis=2, mode="clip")

    def part(self, indices: jax.Array, start: Number, width: int) -> jax.Array:
        shape = 1, self.shape[1], width
        return jax.vmap(lambda k: window(self.values, (k, 0, start), shape)[0])(indices)

    def columns(self, indices: Array) -> jax.Array:
        return take_columns(self.values, indices)

    def formed(self) -> "Dense":
        return self

    def row_energies(self) -> jax.Array:
        if jnp.iscomplexobj(self.values):
            return super().row_energies()
        # Without the barrier XLA shares the squares with later sums, and stores them all.
        energies = lax.optimization_barrier(einsum("krn,krn->kr", self.values, self.values))
        return sum_across(energies, self.axes)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Product(PatchStack):
    """`Spanned` patches, `coefficients @ values`, formed only a block at a time."""

    coefficients: jax.Array  # (K, r, p)
    values: jax.Array  # (p, n) of the modes
    axes: tuple[str, ...] = field(default=(), metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int, int]:
        K, r, _ = self.coefficients.shape
        return K, r, self.values.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def block_length(self, elements: int) -> int:
        # Every block reads all p modes, so a short block would waste most of the traffic.
        return max(super().block_length(elements), min(8, self.shape[0]))

    def patches(self, indices: jax.Array) -> jax.Array:
        return matmul(self.coefficients[indices], self.values)

    def own_columns(self, indices: jax.Array) -> jax.Array:
        return einsum("krp,pkw->krw", self.coefficients, self.values[:, indices])

    def part(self, indices: jax.Array, start: Number, width: int) -> jax.Array:
        modes = window(self.values, (0, start), (len(self.values), width))
        return matmul(take(self.coefficients, indices), modes)

    def columns(self, indices: Array) -> jax.Array:
        return matmul(self.coefficients, take_columns(self.values, indices))

    def formed(self) -> Dense:
        return Dense(matmul(self.coefficients, self.values))
