"""Arrays whose coordinate axis is spread over devices."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxdeim.core.checks import working_dtype


@dataclass(frozen=True)
class Layout:
    """The mesh, and those of its axes over which coordinates are split."""

    mesh: Any
    axes: tuple[str, ...]

    def spec(self, ndim: int) -> PartitionSpec:
        """The partition of an array with coordinates on the last of `ndim` axes."""
        return PartitionSpec(*[None] * (ndim - 1), self.axes)


def layout_of(array: Any) -> Layout | None:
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
    parts = int(np.prod([mesh.shape[name] for name in axes]))
    return Layout(mesh, axes) if parts > 1 and array.shape[-1] % parts == 0 else None


def shard(array: Any, *, devices: Any = None) -> jax.Array:
    """Split the last axis of an array over `devices` (default: all, in every process).

    Zero columns are appended until the length divides evenly; they are never selected. Each
    process reads only its own columns, so `array` may be a memory map or an HDF5 dataset.
    """
    devices = np.asarray(jax.devices() if devices is None else devices).ravel()
    array = array if hasattr(array, "shape") else np.asarray(array)
    dtype = working_dtype(array.dtype, "array")
    *leading, n = array.shape
    width = -(-n // len(devices))

    def read(index: Any) -> np.ndarray:
        start = index[-1].start or 0
        part = np.asarray(array[..., min(start, n) : min(start + width, n)], dtype)
        missing = width - part.shape[-1]
        return np.pad(part, [(0, 0)] * len(leading) + [(0, missing)]) if missing else part

    layout = Layout(Mesh(devices, ("coordinates",)), ("coordinates",))
    sharding = NamedSharding(layout.mesh, layout.spec(len(array.shape)))
    return jax.make_array_from_callback((*leading, width * len(devices)), sharding, read)


def take_columns(array: Any, indices: Any) -> Any:
    """`array[..., indices]`; of a sharded array, only those columns cross between devices."""
    layout = layout_of(array)
    return array[..., indices] if layout is None else _take_sharded(array, indices, layout)


@functools.partial(jax.jit, static_argnums=2)
def _take_sharded(array: jax.Array, indices: jax.Array, layout: Layout) -> jax.Array:
    def take(part: jax.Array, indices: jax.Array) -> jax.Array:
        width = part.shape[-1]
        local = indices - jax.lax.axis_index(layout.axes) * width
        mine = jnp.broadcast_to((local >= 0) & (local < width), (*part.shape[:-1], len(local)))
        return jax.lax.psum(jnp.where(mine, part[..., local % width], 0), layout.axes)

    specs = layout.spec(array.ndim), PartitionSpec()
    return jax.shard_map(take, mesh=layout.mesh, in_specs=specs, out_specs=specs[1])(array, indices)


def to_host(array: Any) -> np.ndarray:
    """A NumPy copy, also of an array whose shards lie in other processes."""
    if isinstance(array, jax.Array) and not array.is_fully_addressable:
        everywhere = NamedSharding(cast(Any, array.sharding).mesh, PartitionSpec())
        array = jax.jit(lambda x: x, out_shardings=everywhere)(array)
    return np.asarray(array)


def with_automatic_axes(array: jax.Array) -> jax.Array:
    """The same shards, on a mesh whose axes leave each operation's partition to the compiler."""
    layout = layout_of(array)
    if layout is None or isinstance(array, jax.core.Tracer):
        return array
    mesh = Mesh(layout.mesh.devices, layout.mesh.axis_names)
    return jax.device_put(array, NamedSharding(mesh, layout.spec(array.ndim)))


def gathered(array: jax.Array) -> jax.Array:
    """A small result of a sharded program, on one device of this process."""
    return array if len(array.sharding.device_set) == 1 else jnp.asarray(to_host(array))


@contextlib.contextmanager
def on_device_of(array: Any) -> Iterator[None]:
    """Make new arrays where `array` lies, if that is one device."""
    placed = isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)
    devices = array.devices() if placed else ()
    with jax.default_device(*devices) if len(devices) == 1 else contextlib.nullcontext():
        yield
