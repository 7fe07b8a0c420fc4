"""The linear selectors: DEIM, Q-DEIM and its oversampled form."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Integer, Num, PyTree

from jaxdeim.core import checks
from jaxdeim.core.compiling import quick_jit
from jaxdeim.core.placement import any_placement
from jaxdeim.core.sharding import Layout, by_columns, layout_of, take_columns
from jaxdeim.core.status import concrete
from jaxdeim.core.types import Array, Number
from jaxdeim.factor.pivoted_qr import column_norms, pivot_columns
from jaxdeim.factor.pod import Pod
from jaxdeim.linalg.indexing import long_argmax, take
from jaxdeim.linalg.products import abs2, adjoint, matmul, safe_divide, ulp

_PANEL = 10  # DEIM forms the residuals of about so many rows with one product.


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
    return _checked(_deim(basis), basis)


@any_placement("basis")
def qdeim(
    basis: Num[Array, "r n"] | Pod, *, n_sensors: int | None = None
) -> Integer[jax.Array, " d"]:
    """(n_sensors,) sensors for an (r, n) basis or a `Pod`: the pivots of its pivoted QR.

    They are LAPACK's, except that the lowest column wins a tie, and take only a few passes over the
    basis. Sensors beyond r each raise a bound on the smallest singular value of the sampled basis
    the most (GappyPOD+E, by Peherstorfer, Drmac and Gugercin). Bad values are treated as in `deim`.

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
    return _checked(_qdeim(basis, count, layout_of(basis)), basis)


def _as_basis(basis: Array | Pod) -> jax.Array:
    basis = basis.modes if isinstance(basis, Pod) else basis
    basis = checks.as_floats(basis, "basis", "r, n", may_alias=True)
    checks.check_rows_fit(basis.shape, "basis")
    return by_columns(lax.stop_gradient(basis))


def _checked(sensors: jax.Array, basis: jax.Array) -> jax.Array:
    known = concrete(sensors)
    if known is not None and known[-1] < 0:
        checks.check_finite(basis, "basis")
        raise ValueError("The rows of basis are dependent. Drop some, or take a lower POD rank.")
    return sensors


@quick_jit()
def _deim(basis: jax.Array) -> jax.Array:
    """The pivots of Gaussian elimination. It acts on an (r, r) factor, and not on the basis."""
    r, (scale, norms) = len(basis), _scale_and_norms(basis)
    length, row = math.ceil(r / max(round(r / _PANEL), 1)), jnp.arange(r, dtype=jnp.int32)

    def one_panel(carry: PyTree, first: jax.Array) -> tuple[PyTree, None]:
        # The last panel overlaps the one before, so that all have one shape.
        start = jnp.minimum(first, r - length)
        panel = matmul(lax.dynamic_slice_in_dim(carry[0], start, length), basis)

        def eliminate(i: jax.Array, carry: PyTree) -> PyTree:
            factor, sensors, sizes, within = carry
            # XLA would fuse a sum that is written out into the search, which is four times slower.
            j = long_argmax(abs2(matmul(take(within, i - start), panel)))
            column = matmul(factor, take_columns(basis, j[None])[:, 0])
            multipliers = jnp.where(row > i, safe_divide(column, take(column, i)), 0)[:, None]
            factor -= multipliers * take(factor, i)[None]
            local = lax.dynamic_slice_in_dim(multipliers, start, length)
            within -= local * take(within, i - start)[None]
            return factor, sensors.at[i].set(j), sizes.at[i].set(abs2(take(column, i))), within

        within = jnp.eye(length, dtype=basis.dtype)
        return lax.fori_loop(first, start + length, eliminate, (*carry, within))[:3], None

    start = scale * jnp.eye(r, dtype=basis.dtype), row, jnp.zeros(r, norms.dtype)
    _, sensors, sizes = lax.scan(one_panel, start, row[::length])[0]
    return jnp.where((sizes > _negligible(norms, r)).all(), sensors, -1)


@quick_jit(1, 2)
def _qdeim(basis: jax.Array, count: int, layout: Layout | None) -> jax.Array:
    r, (scale, norms) = len(basis), _scale_and_norms(basis)
    sensors = leading_pivots(basis, norms, r, scale, layout)
    is_independent = sensors[-1] >= 0
    if count > r:
        sensors = jnp.concatenate([sensors, _oversample(basis, scale, norms, sensors, count - r)])
    return jnp.where(is_independent, sensors, -1)


def leading_pivots(
    basis: jax.Array, norms: jax.Array, count: Number, scale: Number, layout: Layout | None
) -> jax.Array:
    """`pivot_columns` down to round-off, on the devices where the basis lies."""
    eps, whole = _negligible(norms, len(basis)), PartitionSpec()
    if layout is None:
        return pivot_columns(basis, norms, eps, count, scale)
    return jax.shard_map(
        functools.partial(pivot_columns, axes=layout.axes),
        mesh=layout.mesh,
        in_specs=(layout.spec(2), layout.spec(1), whole, whole, whole),
        out_specs=whole,
        check_vma=False,
    )(basis, norms, eps, count, scale)


def _scale_and_norms(basis: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A factor under which no residual's square overflows or vanishes, and the norms under it."""
    norms = column_norms(basis)
    limit = float(jnp.finfo(norms.dtype).max) ** 0.5

    def rescaled() -> tuple[jax.Array, jax.Array]:
        scale = safe_divide(1, jnp.abs(basis).max())
        return scale.astype(basis.dtype), column_norms(basis, scale.astype(basis.dtype))

    # Finding the scale takes two more passes, which a basis of ordinary size is spared.
    is_ordinary = (norms.max() > 1 / limit) & (norms.max() < limit)
    return lax.cond(is_ordinary, lambda: (jnp.ones((), basis.dtype), norms), rescaled)


def _negligible(norms: jax.Array, r: int) -> jax.Array:
    """A squared residual up to this is round-off. It is NaN if the basis is not finite."""
    return jnp.where(jnp.isfinite(norms).all(), r * (4 * ulp(norms)) ** 2 * norms.max(), jnp.nan)


def _oversample(
    basis: jax.Array, scale: jax.Array, norms: jax.Array, sensors: jax.Array, count: int
) -> jax.Array:
    """(count,) the sensors that GappyPOD+E adds."""
    (r, n), largest = basis.shape, norms.max()
    index = jnp.arange(n, dtype=jnp.int32)
    # The gain has the fourth power of the basis, so its largest column gets a norm of 1.
    scale, norms = scale * safe_divide(1, jnp.sqrt(largest)).astype(scale.dtype), norms / largest

    def add(carry: PyTree, _: None) -> PyTree:
        gram, is_unused = carry
        squares, vectors = jnp.linalg.eigh(gram)
        gap = jnp.maximum(squares[min(1, r - 1)] - squares[0], ulp(squares) * squares[-1])
        weakest = abs2(matmul(scale * vectors[:, 0].conj(), basis))
        reach = gap + norms
        # The published gain is `reach` less this root. That difference cancels, and this does not.
        gain = 4 * gap * weakest / (reach + jnp.sqrt(jnp.maximum(reach**2 - 4 * gap * weakest, 0)))
        j = lax.argmax(jnp.where(is_unused, gain if r > 1 else weakest, -1), 0, jnp.int32)
        column = scale * take_columns(basis, j[None])
        return (gram + column * adjoint(column), is_unused & (index != j)), j

    sampled, is_unused = (
        scale * take_columns(basis, sensors),
        jnp.ones(n, bool).at[sensors].set(False),
    )
    return lax.scan(add, (matmul(sampled, adjoint(sampled)), is_unused), length=count)[1]
