"""A `jit` for programs of many small kernels, whose first call is mostly compilation."""

import contextlib
import functools
import gc
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
from jaxtyping import PyTree

from jaxdeim.core.blocks import sizes

# XLA's older CPU code generator compiles in 60% of the time, and its code runs about 1.5 times as
# long. Up to this many input elements, a call takes milliseconds either way.
_WORTHWHILE = 1 << 21
_MAPS = 20_000  # more than any one call needs
_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _accepted() -> bool:
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda x: x + 1).lower(0).compile(compiler_options=_OPTIONS)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def make_room() -> None:
    """Drop the compiled programs if Linux would soon refuse to map more, which crashes XLA.

    Each CPU kernel is mapped on its own. A fit of a new shape takes a few thousand of the 65,530.
    """
    with contextlib.suppress(OSError):
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > most - _MAPS:
            jax.clear_caches()
            gc.collect()


def tracing(leaves: Sequence[object]) -> bool:
    """Whether a call is part of a larger program. Inside one, even an iota is traced."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in [*leaves, jax.lax.iota("int32", 1)])


def quick_jit(*static_argnums: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit`, compiled the quicker way if the call is not part of a larger program."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        nested = jax.jit(function, static_argnums=static_argnums)
        alone = jax.jit(function, static_argnums=static_argnums, compiler_options=_OPTIONS)

        @functools.wraps(function)
        def call(*args: PyTree) -> PyTree:
            leaves = jax.tree.leaves(args)
            small = sum(getattr(leaf, "size", 0) for leaf in leaves) <= _WORTHWHILE
            # Only the outermost program may set options.
            return (alone if small and not tracing(leaves) and _accepted() else nested)(*args)

        return call

    return decorate


def apart(
    function: Callable[[], jax.Array], index: jax.Array, spare: jax.Array | None = None
) -> jax.Array:
    """`function()`, stored by a kernel of its own, in the place of a `spare` array if there is one.

    XLA's CPU fusions can repeat work or fail to vectorise, and it drops barriers before it fuses.
    It cannot fuse across a branch on a traced `index`, though that is never negative.
    """
    if not sizes().branches:
        return function()
    like = jax.eval_shape(function) if spare is None else spare
    return jax.lax.cond(
        index >= 0, function, lambda: jax.numpy.zeros_like(like) if spare is None else spare
    )
