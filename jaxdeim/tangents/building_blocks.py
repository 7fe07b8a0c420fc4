"""The steps of `eigenmaps` by themselves: the neighbours, and the eigenfunctions."""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Integer, Real

from jaxdeim.core import checks
from jaxdeim.core.blocks import map_rows
from jaxdeim.core.compiling import quick_jit
from jaxdeim.core.offsets import exact_origin, less_origin
from jaxdeim.core.placement import any_placement
from jaxdeim.core.status import Status, enforce, first_failure, is_error, worst_of
from jaxdeim.core.types import Array, Scalar
from jaxdeim.linalg.eigensolver import are_apart
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.neighbors import nearest
from jaxdeim.linalg.products import matmul, safe_divide
from jaxdeim.linalg.subspace import eigenbasis
from jaxdeim.tangents.cloud import Cloud, Inputs, Neighborhoods, check_inputs, neighbor_count
from jaxdeim.tangents.spectrum import Graph, Spectrum, graph_neighbors, interpolant, spectrum_of

_SPARE = 3  # With so many more eigenfunctions, a cluster of a square lattice is never cut.


@any_placement()
def neighbors(snapshots: Real[Array, "m n"], k: int) -> Integer[jax.Array, "m k"]:
    """The exact nearest neighbours of each snapshot, to pass to an estimator as `neighbors`.

    On a manifold of a few dimensions the cost is about m log m. Duplicates count once.

    Args:
        snapshots: (m, n), real.
        k: not counting the snapshot itself.

    Returns:
        (m, k) indices, the nearest first. If fewer snapshots are distinct, the other places hold
        the row's own number. Under `jit`, so do all the places if the snapshots are not finite.

    Raises:
        ValueError: if the snapshots are complex, not finite or too few.

    Examples:
        >>> jd.tangents.neighbors(snapshots, 2)[0].tolist()
        [1, 2]
    """
    inputs, _ = check_inputs(snapshots, 1, 1.0, None)
    m = len(inputs.snapshots)
    found, status = _neighbors(
        inputs, checks.as_count(k, "k", 1, m - 1, f"there are {m} snapshots")
    )
    enforce(status)
    return found


@quick_jit(1)
def _neighbors(inputs: Inputs, k: int) -> tuple[jax.Array, jax.Array]:
    cloud = Cloud.of(inputs)
    found = nearest(cloud.snapshots, None, k, None, cloud.copies, cloud.scale * cloud.weights)
    rows, squares = (take(x, cloud.original) for x in found)
    own = jnp.arange(len(rows), dtype=jnp.int32)[:, None]
    return jnp.where(jnp.isfinite(squares) & ~is_error(cloud.status), rows, own), cloud.status


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Eigenfunctions:
    """The result of `eigenfunctions`. Call it on (K, n) points, or on one, to interpolate them.

    Attributes:
        eigenvalues: (count,) rising.
        values: (m, count) at the snapshots. Over the distinct ones, the columns are orthonormal.
        status: a `Status`. After an error, every value is NaN.
    """

    eigenvalues: Float[jax.Array, " count"]
    values: Float[jax.Array, "m count"]
    status: Integer[jax.Array, ""]
    _cloud: Cloud = field(repr=False)
    _graph: Graph = field(repr=False)
    _spectrum: Spectrum = field(repr=False)
    _k: int = field(repr=False, metadata={"static": True})
    _origin: Array | None = field(repr=False, default=None)

    @any_placement()
    def __call__(self, points: Real[Array, "*K n"]) -> Float[jax.Array, "*K count"]:
        """The paper's interpolant. It equals `values` at the snapshots, and levels off far away."""
        points = points if isinstance(points, jax.Array) else np.asarray(points)
        is_one, snapshots = points.ndim == 1, self._cloud.snapshots
        points = points[None] if is_one else points
        offsets = less_origin(points, self._origin, "points", snapshots.shape[1], snapshots.dtype)
        checks.check_finite(offsets, "points")
        values = _interpolate(replace(self, _origin=None), offsets)
        return values[0] if is_one else values


@any_placement()
def eigenfunctions(
    snapshots: Real[Array, "m n"],
    count: int,
    *,
    n_neighbors: int | None = None,
    alpha: Scalar = 1.0,
    weights: Real[Array, " n"] | None = None,
    neighbors: Integer[Array, "m k"] | None = None,
    max_iterations: int = 100,
) -> Eigenfunctions:
    """The lowest eigenfunctions of the graph Laplacian of `eigenmaps`, without the constant one.

    They are differentiable in `snapshots`, `alpha`, `weights` and the points at which they are
    evaluated. Where eigenvalues agree to 0.1%, only their span and sum have a derivative.

    Args:
        snapshots: (m, n), real.
        count: how many.
        n_neighbors: by default 12.
        alpha, weights, neighbors, max_iterations: as for `eigenmaps`.

    Returns:
        `Eigenfunctions`. The sign of each makes its largest value positive.

    Raises:
        ValueError: if the snapshots are complex, not finite or too few.
        RuntimeError: if the eigensolver does not converge.

    Examples:
        >>> phi = jd.tangents.eigenfunctions(snapshots, 3)
        >>> phi.values.shape, phi(snapshots[:5]).shape
        ((120, 3), (5, 3))
    """
    inputs, _ = check_inputs(snapshots, 1, alpha, weights, neighbors=neighbors)
    m = len(inputs.snapshots)
    k = neighbor_count(inputs, n_neighbors, graph_neighbors(1), 1, "each needs a neighbour")
    checks.check_lengths((m,), "Each column of snapshots", k)
    count = checks.as_count(count, "count", 1, m - 1, f"there are {m} snapshots")
    found = _eigenfunctions(inputs, k, count, checks.as_count(max_iterations, "max_iterations"))
    enforce(found.status)
    return replace(found, _origin=exact_origin(snapshots, inputs.origin))


@quick_jit(1, 2, 3)
def _eigenfunctions(inputs: Inputs, k: int, count: int, max_iterations: int) -> Eigenfunctions:
    cloud = Cloud.of(inputs)
    graph = Graph.of(cloud, k, cloud.alpha)
    wanted = min(count + 1 + _SPARE, len(cloud.snapshots))
    (phi, reduced), of_solver = spectrum_of(graph, wanted, max_iterations)

    # The solver's derivative moves the span alone. This turns the eigenvectors within it.
    values = jax.lax.stop_gradient(jnp.diagonal(reduced))
    is_apart = are_apart(values[:, None], values[None], graph.laplacian.upper_bound())
    peaks = take(phi, jax.lax.argmax(abs(phi), 0, jnp.int32), jnp.arange(len(values)))
    turn = eigenbasis(reduced, ~is_apart) * jnp.sign(peaks)[None]
    spectrum = Spectrum(matmul(phi, turn), matmul(turn.T, matmul(reduced, turn)))

    of_cut = first_failure((peaks[count] == 0, Status.SPLIT_CLUSTER))
    status = worst_of(cloud.status, of_solver, of_cut)
    eigenvalues, at_snapshots = (
        jnp.where(is_error(status), jnp.nan, x[..., 1 : count + 1])
        for x in (jnp.diagonal(spectrum.reduced), take(spectrum.phi, cloud.original))
    )
    return Eigenfunctions(eigenvalues, at_snapshots, status, cloud, graph, spectrum, k)


@jax.jit
def _interpolate(found: Eigenfunctions, points: jax.Array) -> jax.Array:
    cloud, k, count = found._cloud, found._k, len(found.eigenvalues)

    def at(near: Neighborhoods) -> jax.Array:
        squares = cloud.squares(cloud.offsets(near))
        widths, edges = found._graph.widths(near, squares, k)
        phi, reduced = found._spectrum
        return interpolant(safe_divide(squares, widths), edges, take(phi, near.rows), reduced)

    neighborhoods = found._graph.around(cloud, points)
    values = map_rows(at, neighborhoods, neighborhoods.rows.shape[1] * points.shape[1])
    is_usable = ~is_error(found.status) & jnp.isfinite(points).all(1, keepdims=True)
    return jnp.where(is_usable, values[:, 1 : count + 1], jnp.nan)
