"""Arrays whose coordinate axis is spread over devices."""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Inexact

from jaxdeim.core.checks import check_lengths, working_dtype
from jaxdeim.core.streaming import Sliceable
from jaxdeim.core.types import Array

TIMEOUT_SECONDS = 120  # A process waits this many seconds for the others.


@dataclass(frozen=True)
class Layout:
    """The mesh, and those of its axes over which coordinates are split."""

    mesh: Any
    axes: tuple[str, ...]

    @property
    def parts(self) -> int:
        return math.prod(self.mesh.shape[name] for name in self.axes)

    def spec(self, ndim: int) -> PartitionSpec:
        """The partition of an array with coordinates on the last of `ndim` axes."""
        return PartitionSpec(*[None] * (ndim - 1), self.axes)

    def of(self, ndim: int) -> NamedSharding:
        """The sharding of such an array."""
        return NamedSharding(self.mesh, self.spec(ndim))

    def filled(self, shape: tuple[int, ...], read: Callable[[slice], np.ndarray]) -> jax.Array:
        """An array of which each device has `read` its own columns. Those beyond the end are 0."""
        width = shape[-1] // self.parts

        def own(index: Any) -> np.ndarray:
            start = index[-1].start or 0
            part = read(slice(start, start + width))
            missing = width - part.shape[-1]
            return np.pad(part, [(0, 0)] * (len(shape) - 1) + [(0, missing)]) if missing else part

        return jax.make_array_from_callback(shape, self.of(len(shape)), own)


@dataclass(frozen=True, eq=False)
class ShardedFile:
    """What `shard` gives with `stream`: patches that stay where they are until they are read."""

    array: Sliceable
    layout: Layout


def layout_of(array: object) -> Layout | None:
    """How the last axis of `array` is split, or None if it is whole."""
    if not isinstance(array, jax.Array):
        return None
    traced = isinstance(array, jax.core.Tracer)
    sharding = jax.typeof(array).sharding if traced else array.sharding
    if not isinstance(sharding, NamedSharding) or sharding.mesh.size <= 1:
        return None
    mesh = sharding.mesh
    last = (*sharding.spec, *[None] * array.ndim)[array.ndim - 1]
    axes = (last,) if isinstance(last, str) else tuple(last or ())
    if traced and not axes:
        # A tracer does not show how automatic axes are used: take them to split the coordinates.
        kinds = zip(mesh.axis_names, mesh.axis_types, strict=True)
        axes = tuple(name for name, kind in kinds if kind == AxisType.Auto)
    layout = Layout(mesh, axes)
    return layout if layout.parts > 1 and array.shape[-1] % layout.parts == 0 else None


def shard(
    array: Sliceable,
    *,
    devices: Sequence[jax.Device] | np.ndarray | None = None,
    stream: bool = False,
) -> Inexact[jax.Array, "..."] | ShardedFile:
    """Split the last axis of an array over `devices`.

    By default those are the mesh of `jax.set_mesh`, or else all, in every process. Zero columns
    are appended until the length divides evenly; they are never selected. Each process reads only
    its own columns, so `array` may be a memory map or an HDF5 dataset.

    With `stream` nothing is read yet, and the patches need not fit the devices: `simpqr`, and what
    takes patches as it does, split each block as they read it.

    Args:
        array: patches or snapshots.
        devices: a list of them.
        stream: leave the array on disk.

    Returns:
        The sharded array or, with `stream`, a handle on it.

    Raises:
        ValueError: if the array does not hold numbers.

    Examples:
        >>> jd.shard(np.ones((2, 5)), devices=jax.devices()[:1]).shape
        (2, 5)
    """
    if devices is None and not jax.sharding.get_abstract_mesh().empty:
        mesh = jax.sharding.get_mesh()
    else:
        mesh = Mesh(np.ravel(jax.devices() if devices is None else devices), ("coordinates",))
    array = array if hasattr(array, "shape") else np.asarray(array)
    array = to_host(array) if isinstance(array, jax.Array) else array
    dtype, (*leading, n) = working_dtype(array.dtype, "array"), array.shape
    check_lengths(array.shape, "array")
    if stream:
        return ShardedFile(array, Layout(automatic(mesh), mesh.axis_names))
    shape = *leading, n + -n % mesh.size
    return Layout(mesh, mesh.axis_names).filled(shape, lambda j: np.asarray(array[..., j], dtype))


def automatic(mesh: Any) -> Mesh:
    """The same mesh, with axes that leave each operation's partition to the compiler."""
    return Mesh(mesh.devices, mesh.axis_names)


def by_columns(array: jax.Array) -> jax.Array:
    """An array of several devices, split over its last axis alone; on one, if that is uneven."""
    if isinstance(array, jax.core.Tracer) or len(array.sharding.device_set) == 1:
        return array
    if isinstance(array.sharding, NamedSharding):
        mesh, own = array.sharding.mesh, layout_of(array)
        layout = Layout(mesh, mesh.axis_names)
        if own is not None and not any(tuple(array.sharding.spec)[: array.ndim - 1]):
            return array
        if array.shape[-1] % layout.parts == 0:
            return jax.device_put(array, layout.of(array.ndim))
    return gathered(array)


def sum_across(x: jax.Array, axes: tuple[str, ...]) -> jax.Array:
    """The sum over the devices that share the columns."""
    if axes and jnp.iscomplexobj(x):  # Not every backend reduces complex numbers.
        return jax.lax.complex(*jax.lax.psum(jnp.stack([x.real, x.imag]), axes))
    return jax.lax.psum(x, axes) if axes else x


def max_across(x: jax.Array, axes: tuple[str, ...]) -> jax.Array:
    """The maximum over the devices that share the columns."""
    return jax.lax.pmax(x, axes) if axes else x


def take_columns(array: jax.Array, indices: Array) -> jax.Array:
    """`array[..., indices]`; of a sharded array, only those columns cross between devices."""
    layout = layout_of(array)
    return _take(array, indices) if layout is None else _take_sharded(array, indices, layout)


@jax.jit
def _take(array: jax.Array, indices: jax.Array) -> jax.Array:
    return array[..., indices]


@functools.partial(jax.jit, static_argnums=2)
def _take_sharded(array: jax.Array, indices: jax.Array, layout: Layout) -> jax.Array:
    def take(part: jax.Array, indices: jax.Array) -> jax.Array:
        width = part.shape[-1]
        local = indices - jax.lax.axis_index(layout.axes) * width
        mine = jnp.broadcast_to((local >= 0) & (local < width), (*part.shape[:-1], len(local)))
        return sum_across(jnp.where(mine, part[..., local % width], 0), layout.axes)

    specs = layout.spec(array.ndim), PartitionSpec()
    return jax.shard_map(take, mesh=layout.mesh, in_specs=specs, out_specs=specs[1])(array, indices)


def _needs_every_process(array: object) -> bool:
    """Whether some of this array lies only in other processes."""
    if not isinstance(array, jax.Array):
        return False
    return not (array.is_fully_addressable or array.is_fully_replicated)


def require_every_process(array: Any, job: str) -> None:
    """Raise, where gathering `array` would wait for ever for a process that is not coming."""
    if not _needs_every_process(array):
        return
    layout = Layout(automatic(array.sharding.mesh), array.sharding.mesh.axis_names)
    # A tiny gather shows whether all are here. It runs in a thread, which can be given up on.
    flags, answers = layout.filled((layout.parts,), lambda _: np.ones(1, np.float32)), []
    caller = threading.Thread(target=lambda: answers.append(to_host(flags)), daemon=True)
    caller.start()
    caller.join(TIMEOUT_SECONDS)
    if not answers:
        raise RuntimeError(
            f"{job} needs parts that lie in other processes, and they did not all call it within "
            f"{TIMEOUT_SECONDS} s. Restart the job, and call it from every process."
        )


def to_host(array: Any) -> np.ndarray:
    """A NumPy copy, also of an array whose shards lie in other processes."""
    if _needs_every_process(array):
        array = _replicating(cast(Any, array.sharding).mesh)(array)
    return np.asarray(array)


@functools.cache
def _replicating(mesh: Mesh) -> Callable[[jax.Array], jax.Array]:
    return jax.jit(lambda x: x, out_shardings=NamedSharding(mesh, PartitionSpec()))


def gathered(array: jax.Array) -> jax.Array:
    """The array on one device of this process."""
    return array if len(array.sharding.device_set) == 1 else jnp.asarray(to_host(array))
