"""The ways to find SimPQR's pivots, and the one place that chooses among them."""

import enum

import numpy as np

from jaxdeim.core.blocks import sizes
from jaxdeim.core.compiling import tracing
from jaxdeim.core.sharding import layout_of
from jaxdeim.core.streaming import memory_budget, require_memory
from jaxdeim.factor.pruned.levels import needs_levels
from jaxdeim.factor.pruned.summary import table_bytes
from jaxdeim.factor.stacks import Dense, PatchStack, Product
from jaxdeim.factor.streamed import Streamed


class Method(enum.Enum):
    """All give the same pivots, but for near-ties. The last three are those of `pruned`."""

    PIVOTED_QR = enum.auto()  # of a single patch, in `pivoted_qr`
    PAPER = enum.auto()  # `algorithm`, which reflects a copy of the patches
    SORTING = enum.auto()  # every column, a window at a time, wherever the patches lie
    LARGEST_SETS = enum.auto()  # bounds that need no table, and hold only up to gamma = 1/K
    LEVELS = enum.auto()  # bounds from a table of K n bytes, for any gamma


def choose_method(
    stack: PatchStack, asked: str, gamma: np.ndarray | None, memory: int | str | None
) -> tuple[PatchStack, Method]:
    """The method for `simpqr`'s argument, and the stack in the form which that takes.

    `gamma` is None if it is traced.
    """
    K, r, n = stack.shape
    if K == 1 and asked != "sort":
        return stack.formed(), Method.PIVOTED_QR

    is_one_array = isinstance(stack, Dense) and layout_of(stack.values) is None
    # Both the cost of a stage and the number of stages grow with the rank.
    is_small = K * n * max(r / 8, 1) ** 2 <= sizes().sort_below
    if asked == "sort" or (asked == "auto" and is_one_array and is_small):
        return stack, Method.PAPER if is_one_array else Method.SORTING

    # Calls on an array share one program for every gamma. Otherwise nothing is gained by that, or
    # the table would be the largest array by far.
    shares_a_program = isinstance(stack, Dense) and not tracing([])
    if gamma is not None and not needs_levels(gamma, K) and not shares_a_program:
        return stack, Method.LARGEST_SETS
    return with_levels(stack, memory)


def with_levels(stack: PatchStack, memory: int | str | None = None) -> tuple[PatchStack, Method]:
    """The method for any gamma. A file with no room for the table is sorted."""
    if isinstance(stack, Streamed):
        shorter = stack.with_room_for_levels()
        return (stack, Method.SORTING) if shorter is None else (shorter, Method.LEVELS)
    if isinstance(stack, Product) and not tracing([stack.values]):
        layout, remedy = layout_of(stack.values), "Leave gamma out, or take fewer patches."
        needed = table_bytes(stack) // (layout.parts if layout else 1)
        require_memory(needed, memory_budget(memory), f"SimPQR on {stack.shape}", remedy)
    return stack, Method.LEVELS
