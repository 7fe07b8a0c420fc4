"""`jit` for programs whose first call on a CPU would be nearly all compilation."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jaxtyping import PyTree

from jaxdeim.core.blocks import sizes
from jaxdeim.core.types import Number, Record

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

_KEPT = 12  # Each function keeps its programs for this many shapes.
_OPTIONS: Record = {
    "xla_llvm_disable_expensive_passes": True,
    # XLA's default of 32 parts costs more than it gains, and takes more memory maps.
    "xla_cpu_parallel_codegen_split_count": 4,
}
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False}  # Only JAX before 0.12 accepts this.


def quick_jit(*static_argnums: int, optimization_level: int = 1) -> Decorator:
    """`jax.jit` for a large program that runs many times.

    On small inputs it compiles in about half the time, and runs up to a fifth longer.
    """
    return _jit_for_small_inputs(static_argnums, optimization_level, most_elements=1 << 21)


def unoptimised_jit(*static_argnums: int) -> Decorator:
    """`jax.jit` for a program that runs only a few times in a fit, and has no long loop.

    On small inputs it compiles in a quarter of the time, and still runs in milliseconds.
    """
    return _jit_for_small_inputs(static_argnums, optimization_level=0, most_elements=1 << 19)


def tracing(leaves: Sequence[object]) -> bool:
    """Whether a call is part of a larger program. Inside one, even an iota is traced."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in [*leaves, jax.lax.iota("int32", 1)])


def _jit_for_small_inputs(
    static_argnums: tuple[int, ...], optimization_level: int, most_elements: int
) -> Decorator:
    """Only the programs for the latest shapes are kept, since Linux limits a process's memory maps.

    On larger inputs, or as part of another program, the function is compiled in the usual way.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        nested = jax.jit(function, static_argnums=static_argnums)

        @functools.lru_cache(_KEPT)
        def program(shapes: tuple[object, ...], is_small: bool) -> Callable[..., Any]:
            # JAX keeps a program as long as its function lives, so each gets a copy of its own.
            copy = functools.wraps(function)(functools.partial(function))
            options = _compiler_options(optimization_level) if is_small else None
            return jax.jit(copy, static_argnums=static_argnums, compiler_options=options)

        @functools.wraps(function)
        def call(*args: PyTree) -> PyTree:
            leaves = jax.tree.leaves(args)
            if tracing(leaves):  # Only the outermost program may set options.
                return nested(*args)
            is_small = sum(getattr(leaf, "size", 0) for leaf in leaves) <= most_elements
            return program(tuple(getattr(leaf, "shape", None) for leaf in leaves), is_small)(*args)

        return call

    return decorate


def _compiler_options(optimization_level: int) -> Record | None:
    """Accelerators get none, and an option that the user has set in XLA_FLAGS is left alone."""
    if jax.default_backend() != "cpu":
        return None
    options = _accepted_options() | {"xla_backend_optimization_level": optimization_level}
    if optimization_level == 1:
        # This pass splits a sum into two kernels. The sums of these programs are short.
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    return {name: x for name, x in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


@functools.cache
def _accepted_options() -> Record:
    """The options that this version of XLA knows."""
    for options in (_OPTIONS | _OLD_EMITTERS, _OPTIONS):
        try:
            jax.jit(lambda x: x).lower(0).compile(compiler_options=options)
        except jax.errors.JaxRuntimeError:
            continue
        return options
    return {}


def unfused(
    function: Callable[[], jax.Array], index: Number, spare: jax.Array | None = None
) -> jax.Array:
    """`function()`, stored by a kernel of its own, in the place of a `spare` array if there is one.

    XLA's CPU fusions can repeat work or fail to vectorise, and it drops barriers before it fuses.
    It cannot fuse across a branch on a traced `index`, though that is never negative.
    """
    if not sizes().branching_is_cheap:
        return function()
    like = jax.eval_shape(function) if spare is None else spare
    return jax.lax.cond(
        index >= 0, function, lambda: jax.numpy.zeros_like(like) if spare is None else spare
    )
