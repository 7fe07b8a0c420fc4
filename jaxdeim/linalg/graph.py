"""A symmetric neighbour graph in a table of fixed width, and its Laplacian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdeim.core.blocks import map_rows
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import matmul, total


def union_table(neighbors: jax.Array, exists: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Join i and j when either lists the other in (m, k) `neighbors`, where that `exists`.

    Returns each point's partners, its own k first, and which slots are edges. A hub keeps only
    max(k, 8) edges that it does not list itself, those that rank it highest; the rest are dropped
    at both ends.
    """
    m, k = neighbors.shape
    spare, index = max(k, 8), jnp.arange(m, dtype=jnp.int32)
    mutual = ((take(neighbors, neighbors) == index[:, None, None]) & take(exists, neighbors)).any(2)
    targets = jnp.where(exists & ~mutual, neighbors, m).T.ravel()
    order = jnp.argsort(targets).astype(jnp.int32)
    ordered, position = take(targets, order), jnp.arange(m * k, dtype=jnp.int32)
    first = jax.lax.cummax(jnp.where(ordered != jnp.roll(ordered, 1), position, 0))
    slots = position.at[order].set(position - first).reshape(k, m).T
    sources = jnp.broadcast_to(index[:, None], (m, k))
    incoming = jnp.full((m, spare), -1, jnp.int32)
    incoming = incoming.at[targets.reshape(k, m).T, slots].set(sources, mode="drop")
    table = jnp.concatenate([neighbors, jnp.where(incoming < 0, index[:, None], incoming)], axis=1)
    return table, jnp.concatenate([exists & (mutual | (slots < spare)), incoming >= 0], axis=1)


class Laplacian(NamedTuple):
    """D - W for a symmetric W."""

    table: jax.Array  # (m, w) partners
    weights: jax.Array  # (m, w) zero in empty slots
    degrees: jax.Array  # (m,)

    def apply(self, x: jax.Array) -> jax.Array:
        """The product with an (m, b) block."""
        slots = range(self.table.shape[1])
        terms = (self.weights[:, s, None] * take(x, self.table[:, s]) for s in slots)
        return self.degrees[:, None] * x - total(terms)

    def apply_in_blocks(self, x: jax.Array) -> jax.Array:
        """The same, for a product that is differentiated. That of `apply` stores every term."""

        def of_row(i: jax.Array) -> jax.Array:
            around = matmul(take(self.weights, i), take(x, take(self.table, i)))
            return take(self.degrees, i) * take(x, i) - around

        rows = jnp.arange(len(x), dtype=jnp.int32)
        return map_rows(of_row, rows, self.table.shape[1] * x.shape[1])

    def renumbered(self, order: jax.Array) -> tuple["Laplacian", jax.Array]:
        """The same graph with its points in this `order`, and where each point now is."""
        new_index = order.at[order].set(jnp.arange(len(order), dtype=order.dtype))
        table, weights, degrees = (take(x, order) for x in self)
        return Laplacian(take(new_index, table), weights, degrees), new_index

    def upper_bound(self) -> jax.Array:
        """Merris's bound on the largest eigenvalue."""
        around = (self.weights * take(self.degrees, self.table)).sum(1)
        return (self.degrees + around / jnp.where(self.degrees > 0, self.degrees, 1)).max()
