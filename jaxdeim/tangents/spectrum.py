"""The graph of the paper's appendix B, its lowest eigenfunctions, and their interpolation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdeim.core.blocks import map_rows
from jaxdeim.core.status import Status, first_failure
from jaxdeim.core.types import Number
from jaxdeim.linalg.eigensolver import lowest_eigenspace
from jaxdeim.linalg.graph import Laplacian, union_table
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import matmul, safe_divide, ulp
from jaxdeim.tangents.cloud import Cloud, Neighborhoods, with_own

_POLE_MARGIN = 0.05  # A degree that is relatively closer than this to an eigenvalue is near a pole.
_REACH = 1 + 1e-4  # A snapshot reaches a little beyond its last neighbour, in spite of round-off.


def graph_neighbors(dim: int) -> int:
    """By default, how many a snapshot is joined to."""
    return max(12, 6 * dim)


class Graph(NamedTuple):
    """Neighbours joined with weights w_ik = exp(-|x_i - x_k|^2 / 2 sigma_ik^2)."""

    laplacian: Laplacian
    variances: jax.Array  # (m,) sigma_ik^2 is the mean of those of i and k
    squared_reaches: jax.Array  # (m,) to each snapshot's last neighbour
    alpha: jax.Array

    @staticmethod
    def of(cloud: Cloud, k: int, alpha: Number) -> "Graph":
        (m, n), alpha = cloud.snapshots.shape, jnp.asarray(alpha, cloud.snapshots.dtype)
        neighbors, exist = cloud.neighbors(None, k)
        exist &= ~cloud.copies[:, None]
        table, edges = union_table(neighbors, exist)
        index = jnp.arange(m, dtype=jnp.int32)
        everyone = Neighborhoods(index, table, edges.at[:, :k].set(exist))
        squares = map_rows(lambda x: cloud.squares(cloud.offsets(x)), everyone, table.shape[1] * n)
        variances = alpha**2 * safe_divide(squares[:, :k].sum(1), exist.sum(1).astype(alpha.dtype))

        def weights_of(near: Neighborhoods) -> jax.Array:
            widths = take(variances, near.sites) + take(variances, near.rows)
            exponents = safe_divide(take(squares, near.sites), widths)
            is_edge = near.exist & (exponents < -jnp.log(ulp(squares)))
            return jnp.where(is_edge, jnp.exp(-exponents), 0)

        # In blocks, the backward pass stores none of these steps.
        weights = map_rows(weights_of, everyone._replace(exist=edges), table.shape[1])
        degrees = weights.sum(1)
        # A point without edges would pose as a piece of its own: lift it out of the low spectrum.
        lifted = jnp.maximum(jax.lax.stop_gradient(degrees).max(), 1)
        laplacian = Laplacian(table, weights, jnp.where(degrees > 0, degrees, lifted))
        return Graph(laplacian, variances, jax.lax.stop_gradient(squares[:, :k]).max(1), alpha)

    def partners(self, sites: jax.Array) -> Neighborhoods:
        """Some snapshots, and those to which they are joined."""
        table, weights, _ = self.laplacian
        return with_own(sites, take(table, sites), take(weights, sites) > 0)

    def around(self, cloud: Cloud, points: jax.Array) -> Neighborhoods:
        """Some new points, and the snapshots to which they may be joined."""
        m, width = self.laplacian.table.shape
        return cloud.around(points, min(width + 1, m))

    def widths(
        self, near: Neighborhoods, squares: jax.Array, k: int
    ) -> tuple[jax.Array, jax.Array]:
        """2 sigma^2 for each snapshot at these squared distances, and whether it is joined.

        A new point is joined as a snapshot is: to its k + 1 nearest, and to any that reaches it.
        """
        if not near.sites.ndim:
            return take(self.variances, near.sites) + take(self.variances, near.rows), near.exist
        count = jnp.maximum(near.exist[: k + 1].sum() - 1, 1).astype(squares.dtype)
        own = self.alpha**2 * squares[: k + 1].sum() / count
        is_reached = squares <= _REACH * take(self.squared_reaches, near.rows)
        is_joined = near.exist & (is_reached | (jnp.arange(len(squares)) <= k))
        return own + take(self.variances, near.rows), is_joined


class Spectrum(NamedTuple):
    """The lowest eigenfunctions. Only their span has a derivative."""

    phi: jax.Array  # (m, c) orthonormal columns, and then zero ones
    # This matrix holds the eigenvalues, but unlike them it stays smooth where they repeat.
    reduced: jax.Array  # (c, c)


def interpolant(
    exponents: jax.Array, edges: jax.Array, phi: jax.Array, reduced: jax.Array
) -> jax.Array:
    """(c,) phi(x) = sum_k w_k phi_k / (d - lambda), from the edges at x and (w, c) values there."""
    weights = jnp.where(edges, jnp.exp(-exponents), 0)
    degree = jnp.where(weights.sum() > 0, weights.sum(), 1)
    # Near a pole, use the limit for small eigenvalues: a weighted mean.
    is_near_a_pole = (abs(degree - jnp.diagonal(reduced)) <= _POLE_MARGIN * degree).any()
    reduced = jnp.where(is_near_a_pole, 0, reduced)
    # `reduced` is diagonal, and only its derivative is not.
    return jax.lax.custom_linear_solve(
        lambda x: degree * x - matmul(reduced, x),
        matmul(weights, phi),
        lambda _, x: x / (degree - jnp.diagonal(reduced)),
        symmetric=True,
    )


def spectrum_of(graph: Graph, count: int, max_iterations: int) -> tuple[Spectrum, jax.Array]:
    """About `count` eigenfunctions, and a status that says if they have converged."""
    phi, _, converged = lowest_eigenspace(graph.laplacian, count, max_iterations)
    reduced = matmul(phi.T, graph.laplacian.apply_in_blocks(phi))
    return Spectrum(phi, reduced), first_failure((~converged, Status.NOT_CONVERGED))
