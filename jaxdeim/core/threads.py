"""NumPy's threads: used for its passes over the data, and kept from competing with XLA's."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import ParamSpec, TypeVar

from threadpoolctl import threadpool_limits

from jaxdeim.core.types import Array

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_PART = 1 << 20  # A thread takes about so many entries at a time.


def map_columns(function: Callable[[slice], Result], block: Array) -> list[Result]:
    """`function` of each of some spans of a host block's columns, on all of the host's cores."""
    width = max(_PART // len(block), 1)
    spans = [slice(start, start + width) for start in range(0, block.shape[1], width)]
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        return list(threads.map(function, spans))


def one_blas_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function that alternates between small NumPy products and compiled programs.

    OpenBLAS's threads spin for a while after each product, which makes a warm fit 40% slower.
    """

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with threadpool_limits(1, "blas"):
            return function(*args, **kwargs)

    return call
