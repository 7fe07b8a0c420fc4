"""A `jit` for programs of many small kernels, whose first call is mostly compilation."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# XLA's older CPU code generator compiles in 60% of the time, and its code runs about 1.5 times as
# long. Up to this many input elements, a call takes milliseconds either way.
_WORTHWHILE = 1 << 21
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


def quick_jit(*static_argnums: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit`, compiled the quicker way if the call is not part of a larger program."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        nested = jax.jit(function, static_argnums=static_argnums)
        alone = jax.jit(function, static_argnums=static_argnums, compiler_options=_OPTIONS)

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            # Only the outermost program may set options. Inside one, even an iota is traced.
            leaves = [*jax.tree.leaves(args), jax.lax.iota("int32", 1)]
            traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
            small = sum(getattr(leaf, "size", 0) for leaf in leaves) <= _WORTHWHILE
            return (alone if small and not traced and _accepted() else nested)(*args)

        return call

    return decorate
