"""The linear selectors: DEIM, Q-DEIM and its oversampled form."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Integer, Num, PyTree

from jaxdeim.core import checks
from jaxdeim.core.placement import any_placement
from jaxdeim.core.sharding import by_columns
from jaxdeim.core.status import concrete
from jaxdeim.core.types import Array
from jaxdeim.factor.pod import Pod
from jaxdeim.linalg.products import abs2, adjoint, matmul, safe_divide, ulp


@any_placement("basis")
def deim(basis: Num[Array, "r n"] | Pod) -> Integer[jax.Array, " r"]:
    """(r,) sensors for an (r, n) basis or a `Pod`, by Chaturantabut and Sorensen's DEIM.

    Each is where the next row is interpolated worst from those before. Under `jit`, a basis that
    is not finite or has dependent rows gives -1 throughout.

    Args:
        basis: with independent rows.

    Returns:
        The sensors, in the order of the rows.

    Raises:
        ValueError: if the basis is not finite, or its rows are dependent.

    Examples:
        >>> jd.deim(np.array([[1, 3, 2], [0, 1, 4]])).tolist()
        [1, 2]
    """
    basis = _as_basis(basis)
    return _checked(_greedy(basis, len(basis), False))


@any_placement("basis")
def qdeim(
    basis: Num[Array, "r n"] | Pod, *, n_sensors: int | None = None
) -> Integer[jax.Array, " d"]:
    """(n_sensors,) sensors for an (r, n) basis or a `Pod`: the pivots of its pivoted QR.

    Sensors beyond r each raise a bound on the smallest singular value of the sampled basis the
    most (GappyPOD+E, by Peherstorfer, Drmac and Gugercin). Bad values are treated as in `deim`.

    Args:
        basis: with independent rows.
        n_sensors: at least r, which is the default.

    Returns:
        The sensors, in the order in which they were taken.

    Raises:
        ValueError: as `deim` does.

    Examples:
        >>> jd.qdeim(np.array([[1, 3, 2], [0, 1, 4]])).tolist()
        [2, 1]
    """
    basis = _as_basis(basis)
    r, n = basis.shape
    why = "the basis's rows and columns; drop rows for fewer"
    count = r if n_sensors is None else checks.as_count(n_sensors, "n_sensors", r, n, why)
    return _checked(_greedy(basis, count, True))


def _as_basis(basis: Array | Pod) -> jax.Array:
    basis = checks.as_floats(basis.modes if isinstance(basis, Pod) else basis, "basis", "r, n")
    checks.check_rows_fit(basis.shape, "basis")
    checks.check_finite(basis, "basis")
    return by_columns(jax.lax.stop_gradient(basis))


def _checked(sensors: jax.Array) -> jax.Array:
    known = concrete(sensors)
    if known is not None and known[0] < 0:
        raise ValueError("The rows of basis are dependent. Drop some, or take a lower POD rank.")
    return sensors


@functools.partial(jax.jit, static_argnums=(1, 2))
def _greedy(basis: jax.Array, count: int, orthogonal: bool) -> jax.Array:
    """Q-DEIM's pivots if the deflation is `orthogonal`, and DEIM's if it is oblique."""
    r, n = basis.shape
    basis = safe_divide(basis, jnp.abs(basis).max())
    index = jnp.arange(n, dtype=jnp.int32)
    negligible = (4 * r * ulp(basis)) ** 2

    def pick(scores: jax.Array, is_unused: jax.Array) -> tuple[jax.Array, jax.Array]:
        # A product picks the column, so that a sharded basis is never gathered.
        j = jnp.argmax(jnp.where(is_unused, scores, -1)).astype(jnp.int32)
        return j, (index == j).astype(basis.dtype)

    def deflate(carry: PyTree, row: jax.Array) -> PyTree:
        residual, is_unused = carry
        scores = abs2(residual).sum(0) if orthogonal else abs2(residual[row])
        j, one_hot = pick(scores, is_unused)
        column = matmul(residual, one_hot)
        if orthogonal:
            size, along = abs2(column).sum(), matmul(column.conj(), residual)
        else:
            size, along = abs2(column[row]), column[row].conj() * residual[row]
        residual -= safe_divide(column, size.astype(column.dtype))[:, None] * along[None]
        return (residual, is_unused & (index != j)), (j, size > negligible, matmul(basis, one_hot))

    def oversample(carry: PyTree, _: None) -> PyTree:
        gram, is_unused = carry
        squares, vectors = jnp.linalg.eigh(gram)
        gap = jnp.maximum(squares[min(1, r - 1)] - squares[0], ulp(squares) * squares[-1])
        weakest = abs2(matmul(vectors[:, 0].conj(), basis))
        total = gap + abs2(basis).sum(0)
        # The published gain is `total` less this root. That difference cancels, and this does not.
        gain = 4 * gap * weakest / (total + jnp.sqrt(jnp.maximum(total**2 - 4 * gap * weakest, 0)))
        j, one_hot = pick(gain if r > 1 else weakest, is_unused)
        column = matmul(basis, one_hot)[:, None]
        return (gram + column * adjoint(column), is_unused & (index != j)), j

    start = basis, jnp.ones(n, bool)
    (_, is_unused), (sensors, is_independent, sampled) = jax.lax.scan(deflate, start, jnp.arange(r))
    if count > r:
        gram = matmul(sampled.T, sampled.conj())
        _, extra = jax.lax.scan(oversample, (gram, is_unused), length=count - r)
        sensors = jnp.concatenate([sensors, extra])
    return jnp.where(is_independent.all(), sensors, -1)
