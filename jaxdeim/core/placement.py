"""Letting a public function take arrays however they are placed, under any mesh."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxdeim.core.compiling import tracing
from jaxdeim.core.sharding import automatic, gathered

Function = TypeVar("Function", bound=Callable[..., Any])


def any_placement(sharded: str | None = None) -> Callable[[Function], Function]:
    """Run a function with no explicit mesh in sight, and give its results back on the caller's.

    The first argument stays on its devices if `sharded` gives its name. Other arrays that lie on
    several are gathered onto one. Under `jit` nothing is moved here: the compiler partitions.
    """

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def call(*args: PyTree, **options: PyTree) -> PyTree:
            if sharded in options and not args:
                args = (options.pop(cast(str, sharded)),)
            leaves, tree = jax.tree.flatten((args, options), is_leaf=_is_plain_list)
            slots = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)]
            arrays, context = [leaves[i] for i in slots], jax.sharding.get_abstract_mesh()

            def run(*arrays: jax.Array) -> PyTree:
                filled = dict(enumerate(leaves)) | dict(zip(slots, arrays, strict=True))
                args, options = jax.tree.unflatten(tree, filled.values())
                return function(*args, **options)

            if tracing(arrays):
                meshes = [context, *(jax.typeof(x).sharding.mesh for x in arrays)]
                explicit = [mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types]
                return (
                    _run_traced(run, arrays, explicit[0])
                    if explicit
                    else function(*args, **options)
                )
            if context.empty and all(len(x.sharding.device_set) == 1 for x in arrays):
                return function(*args, **options)
            kept = len(jax.tree.leaves(args[:1], is_leaf=_is_plain_list)) if sharded else 0
            return _run_eagerly(run, arrays, [slot < kept for slot in slots])

        return cast(Function, call)

    return decorate


def _is_plain_list(value: object) -> bool:
    """Long lists of plain numbers or names are not worth walking through."""
    return type(value) is list and len(value) > 64 and isinstance(value[0], int | float | str)


def _run_traced(run: Callable[..., PyTree], arrays: list[jax.Array], mesh: AbstractMesh) -> PyTree:
    """Under `jit`: turn the mesh's explicit axes into automatic ones for this call."""
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(run, out_sharding=PartitionSpec())(*arrays)


def _run_eagerly(run: Callable[..., PyTree], arrays: list[jax.Array], kept: list[bool]) -> PyTree:
    """Outside `jit`: the `kept` arrays move to an automatic mesh, and the rest to one device."""
    meshes = {}

    def placed(array: Any, stays: bool) -> jax.Array:
        if not stays or not isinstance(array.sharding, NamedSharding):
            return gathered(array)
        mesh = array.sharding.mesh
        meshes[automatic(mesh)] = mesh
        return jax.device_put(array, NamedSharding(automatic(mesh), array.sharding.spec))

    def returned(leaf: object) -> object:
        sharding = getattr(leaf, "sharding", None)
        if isinstance(sharding, NamedSharding) and sharding.mesh in meshes:
            return jax.device_put(leaf, NamedSharding(meshes[sharding.mesh], sharding.spec))
        return leaf

    no_mesh = Mesh(np.empty((), object), ())  # Older versions of JAX do not take None.
    is_set = not jax.sharding.get_abstract_mesh().empty
    with jax.set_mesh(no_mesh) if is_set else contextlib.nullcontext():
        return jax.tree.map(returned, run(*map(placed, arrays, kept)))


@contextlib.contextmanager
def on_device_of(array: Any) -> Iterator[None]:
    """Make new arrays where `array` lies, if that is one device."""
    placed = isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)
    devices = array.devices() if placed else ()
    with jax.default_device(*devices) if len(devices) == 1 else contextlib.nullcontext():
        yield
