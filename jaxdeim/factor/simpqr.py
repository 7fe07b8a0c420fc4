"""`simpqr`: its arguments and result. `algorithm` has the algorithm, and `methods` the choice."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Bool, Float, Inexact, Integer, Num, PyTree

from jaxdeim.core import checks
from jaxdeim.core.compiling import quick_jit
from jaxdeim.core.placement import any_placement
from jaxdeim.core.sharding import Layout, ShardedFile, by_columns, layout_of
from jaxdeim.core.spanned import Spanned
from jaxdeim.core.status import concrete, enforce
from jaxdeim.core.streaming import OnDisk, memory_budget, on_disk
from jaxdeim.core.types import Array, Scalar
from jaxdeim.factor.algorithm import DEFAULT_EPS, Settings, simultaneous_pivots
from jaxdeim.factor.methods import Method, choose_method
from jaxdeim.factor.pivoted_qr import single_patch_pivots
from jaxdeim.factor.pruned.scoring import BoundingScorer, SortingScorer
from jaxdeim.factor.pruned.stages import Pivots, Plan, choose_pivots
from jaxdeim.factor.stacks import Dense, PatchStack, Product
from jaxdeim.factor.streamed import Streamed
from jaxdeim.linalg.householder import qr
from jaxdeim.linalg.products import adjoint, matmul


@runtime_checkable
class HasBases(Protocol):
    """A result that holds patches, such as a tangent estimator's."""

    @property
    def bases(self) -> Array | Spanned: ...


Bases: TypeAlias = Num[Array, "K r n"] | HasBases | Spanned | OnDisk | ShardedFile


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Factorization:
    """The result of `simpqr`: `bases[k][:, pivots[k]] == q[k] @ r[k]` for every patch k.

    Attributes:
        selected: (n,) whether each coordinate is a pivot of some patch.
        pivots: (K, r) each patch's pivot columns in order, -1 where its rank ran out.
        stages: (K, r) the stage, from 0, at which each was taken, -1 likewise.
        q: (K, r, r) unitary.
        r: (K, r, r) upper triangular with a non-negative diagonal; zero in a column of pivot -1.
        volumes: (K,) the product of that diagonal over the patch's rank: 0 for a short patch,
            and 1, the empty product, for an all-zero one.
        short: (K,) whether a patch took fewer pivots than it has non-zero rows.
        status: a `Status`. After an error no pivot is taken.
    """

    selected: Bool[jax.Array, " n"]
    pivots: Integer[jax.Array, "K r"]
    stages: Integer[jax.Array, "K r"]
    q: Inexact[jax.Array, "K r r"]
    r: Inexact[jax.Array, "K r r"]
    volumes: Float[jax.Array, " K"]
    short: Bool[jax.Array, " K"]
    status: Integer[jax.Array, ""]

    @property
    def sensors(self) -> np.ndarray:
        """(d,) the selected coordinates, in order of first selection."""
        if isinstance(self.pivots, jax.core.Tracer) or self.pivots.ndim != 2:
            raise ValueError(
                "The number of sensors depends on the data, so `.sensors` needs one concrete "
                "factorization. Under jit or vmap, use `.selected` or `.pivots`."
            )
        pivots, stages = np.asarray(self.pivots).ravel(), np.asarray(self.stages).ravel()
        if pivots.max() < 0:
            enforce(self.status)
        by_stage = pivots[np.unique(stages, return_index=True)[1]]
        return np.array([j for j in dict.fromkeys(by_stage) if j >= 0], np.int64)

    @any_placement()
    def full_r(self, bases: Bases) -> Inexact[jax.Array, "K r n"]:
        """(K, r, n) every column of R_k, in the original order: `bases == q @ full_r(bases)`.

        Args:
            bases: those that were factored. They are formed in memory, as the result is.

        Returns:
            The rotated patches.

        Raises:
            ValueError: if an argument has the wrong shape or a value that is not finite.

        Examples:
            >>> f = jd.simpqr(surface.bases)
            >>> np.allclose(f.q @ f.full_r(surface.bases), surface.bases, atol=1e-5)
            True
        """
        return matmul(adjoint(self.q), as_stack(bases).formed().values)


@any_placement("bases")
def simpqr(
    bases: Bases,
    *,
    gamma: Scalar | None = None,
    eps: Scalar | None = None,
    method: str = "auto",
    memory: int | str | None = None,
) -> Factorization:
    """Factor K patches with shared pivot columns (Otto and Rowley's SimPQR).

    Each stage takes the column j and the set of patches S that maximise
    `|S| / S_max + gamma * min over S of sqrt(c_k(j) / C_k)`, where c_k(j) is a squared residual
    and C_k the patch's largest, and reflects the patches in S. The lowest column wins a tie.

    Args:
        bases: (K, r, n), real or complex; or `Patches`, or `Spanned`. A zero row pads a patch of
            lower rank. An array sharded over n is factored where it lies; a memory map or HDF5
            dataset is streamed. For both, see `shard`.
        gamma: trades few sensors (1/K, the default) against well-conditioned patches (large).
        eps: squared residuals up to this cannot be pivots. By default, 1e-4 of each patch's mean
            squared column norm.
        method: "sort" is the paper's algorithm, which compiles soonest. "pruned" sorts only the
            columns that can win, and is quicker once compiled. "auto" sorts small problems.
            Each stage of either is optimal up to round-off. So they give the same pivots unless two
            choices tie to that precision; from such a stage on, their pivots may differ.
        memory: the budget for streamed or `Spanned` patches, in bytes or like "1GB".

    Gradients flow through `q`, `r` and `volumes` at fixed pivots. Bad values raise an error;
    under `jit` they set `status`.
    Sections 3.1 and 3.2 of their paper derive it.

    Returns:
        A `Factorization`.

    Raises:
        ValueError: if the patches or the settings are not finite, or no column exceeds eps.
        MemoryError: if not even one streamed patch fits, or gamma exceeds 1/K and there is no room
            for a byte for each column of each `Spanned` patch.

    Examples:
        >>> sorted(jd.simpqr(surface.bases).sensors.tolist())
        [0, 9]
    """
    if method not in ("auto", "sort", "pruned"):
        raise ValueError(f'method must be "auto", "sort" or "pruned", but is {method!r}.')
    result = factor_stack(as_stack(bases, memory), gamma, eps, method, memory)
    enforce(result.status)
    return result


def factor_stack(
    stack: PatchStack,
    gamma: Scalar | None = None,
    eps: Scalar | None = None,
    method: str = "auto",
    memory: int | str | None = None,
) -> Factorization:
    """`simpqr`, with any failure left in the status."""
    settings = as_settings(stack, gamma, eps)
    known = 1 / stack.shape[0] if gamma is None else concrete(gamma)
    known = None if known is None else np.asarray(known, settings.gamma.dtype)
    return factorize(*choose_method(stack, method, known, memory), settings).factorization


def most_used_first(pivots: Array) -> np.ndarray:
    """The distinct columns among (K, r) pivots, in order of how many patches use them."""
    pivots = np.asarray(pivots)
    columns, uses = np.unique(pivots[pivots >= 0], return_counts=True)
    return columns[np.argsort(-uses, kind="stable")]


def as_stack(bases: Any, memory: int | str | None = None) -> PatchStack:
    """Check a stack of patches, and wrap it for reading."""
    if isinstance(bases, PatchStack):
        return bases
    bases = bases.bases if isinstance(bases, HasBases) else bases
    if isinstance(bases, Spanned):
        return _as_product(bases)
    bases, layout = (bases.array, bases.layout) if isinstance(bases, ShardedFile) else (bases, None)
    streamed = on_disk(bases) or layout is not None
    bases = bases if streamed else checks.as_floats(bases, "bases")
    _check_shape(bases.shape)
    if streamed:
        return Streamed.of(bases, layout, memory_budget(memory))
    return Dense(by_columns(bases))


def _as_product(bases: Spanned) -> Product:
    coefficients = checks.as_floats(bases.coefficients, "coefficients", "K, r, p")
    modes = checks.as_floats(bases.modes, "modes", "p, n")
    if coefficients.shape[2] != len(modes):
        raise ValueError(
            f"Spanned takes (K, r, p) coefficients and (p, n) modes, with the same p, but have "
            f"the shapes {coefficients.shape} and {modes.shape}. Give one mode in each row."
        )
    dtype = np.result_type(coefficients.dtype, modes.dtype)
    stack = Product(coefficients.astype(dtype), by_columns(modes.astype(dtype)))
    _check_shape(stack.shape)
    return stack


def _check_shape(shape: tuple[int, ...]) -> None:
    checks.check_shape(shape, "bases", "K, r, n")
    checks.check_rows_fit(shape, "bases")
    checks.check_lengths(shape[:2], "Each column of bases", 4)


def as_settings(stack: PatchStack, gamma: Scalar | None, eps: Scalar | None) -> Settings:
    """Fill in the defaults of gamma and eps."""
    real = jnp.finfo(stack.dtype).dtype
    return Settings(
        checks.as_scalar(1 / stack.shape[0] if gamma is None else gamma, "gamma", real),
        checks.as_scalar(DEFAULT_EPS if eps is None else eps, "eps", real),
        jax.device_put(np.bool_(eps is None)),
    )


class Solution(NamedTuple):
    """A factorization and, if they were asked for, the gammas that give it."""

    factorization: Factorization
    interval: Any  # (2,)
    upper_gammas: jax.Array | None  # as in `Pivots`


def factorize(
    stack: PatchStack,
    method: Method,
    settings: Settings,
    finds_interval: bool = False,
    known: Pivots | None = None,
) -> Solution:
    """Run the stages after those that are `known`, which needs one of the methods of `pruned`."""
    if not isinstance(stack, Dense | Product):  # A file is read from Python.
        return _factorize(stack, settings, known, method, finds_interval)
    program = _pruned_program if method in (Method.LEVELS, Method.LARGEST_SETS) else _sort_program
    return program(stack, settings, known, method, finds_interval, layout_of(stack.values))


def _factorize_on_devices(
    stack: Dense | Product,
    settings: Settings,
    known: Pivots | None,
    method: Method,
    finds_interval: bool,
    layout: Layout | None,
) -> Solution:
    run = functools.partial(_factorize, method=method, finds_interval=finds_interval)
    if layout is None:
        return run(stack, settings, known)
    whole: PyTree = PartitionSpec()
    stack = dataclasses.replace(stack, axes=layout.axes)
    inputs = jax.tree.map(lambda _: whole, stack)
    inputs = dataclasses.replace(inputs, values=layout.spec(stack.values.ndim))
    outputs: PyTree = {field.name: whole for field in dataclasses.fields(Factorization)}
    outputs = Solution(Factorization(**outputs | {"selected": layout.spec(1)}), whole, whole)
    # Devices prune their own columns in loops of different lengths, which check_vma rejects.
    return jax.shard_map(
        run, mesh=layout.mesh, in_specs=(inputs, whole, whole), out_specs=outputs, check_vma=False
    )(stack, settings, known)


_sort_program = quick_jit(3, 4, 5)(_factorize_on_devices)
# The pruned scorer's loops run a tenth faster with all of the compiler's optimisations.
_pruned_program = quick_jit(3, 4, 5, optimization_level=3)(_factorize_on_devices)


def _factorize(
    stack: PatchStack,
    settings: Settings,
    known: Pivots | None,
    method: Method,
    finds_interval: bool,
) -> Solution:
    # Loops of unknown length have no reverse mode: choose first, then factor the chosen columns.
    frozen: Any = stack if isinstance(stack, Streamed) else jax.lax.stop_gradient(stack)
    settings, interval, upper_gammas = jax.lax.stop_gradient(settings), None, None
    if method is Method.PIVOTED_QR:
        found = single_patch_pivots(frozen, settings)
    elif method is Method.PAPER:
        found = simultaneous_pivots(frozen.values, settings)
    else:
        scorer = SortingScorer if method is Method.SORTING else BoundingScorer
        plan = Plan(scorer, method is Method.LEVELS, finds_interval)
        found, interval, upper_gammas = choose_pivots(frozen, settings, plan, known)
    pivots, stages = found.pivots, found.stages
    q, r, volumes, short = _factors(stack.gather_columns(pivots), pivots >= 0, found.ranks)
    n, local = stack.shape[2], pivots - stack.first_column()
    selected = jnp.zeros(n, bool).at[jnp.where(local >= 0, local, n)].set(True, mode="drop")
    result = Factorization(selected, pivots, stages, q, r, volumes, short, found.status)
    return Solution(result, interval, upper_gammas)


@jax.jit
def _factors(columns: jax.Array, taken: jax.Array, ranks: jax.Array) -> tuple[jax.Array, ...]:
    q, r = jax.vmap(qr)(columns)
    short = taken.sum(1, dtype=jnp.int32) < ranks
    diagonal = jnp.where(taken, jnp.diagonal(r, axis1=1, axis2=2).real, 1)
    return q, r, jnp.where(short, 0, diagonal.prod(1)), short
