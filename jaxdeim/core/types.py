"""The types of arguments. Shapes are jaxtyping's, and the contract tests check them."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Integer, PyTree, Real

Array: TypeAlias = jax.Array | np.ndarray  # where a function takes one, nested lists serve too
Number: TypeAlias = Array | float
Scalar: TypeAlias = Real[Array, ""] | np.floating | float | int
Indices: TypeAlias = Integer[Array, " _"] | Collection[int]
Places: TypeAlias = Indices | Sequence[str] | Real[Array, "_ axes"] | Sequence[Sequence[float]]
PerCoordinate: TypeAlias = Scalar | Real[Array, "..."] | Sequence[float]
Labels: TypeAlias = Array | Sequence[int] | Sequence[str]
Groups: TypeAlias = Integer[Array, "_ _"] | Sequence[Sequence[int]]
Region: TypeAlias = Array | Collection[int] | Callable[[np.ndarray], Array]
Quotas: TypeAlias = Sequence[tuple[Region, int | None, int | None]]
Record: TypeAlias = dict[str, Any]  # keyword arguments, or an object of JSON
VectorField: TypeAlias = Callable[[jax.Array, PyTree, PyTree], PyTree]  # f(t, u, args) -> du/dt
