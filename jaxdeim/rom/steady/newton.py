"""A damped Newton method for a few unknowns, with derivatives by the implicit function theorem.

It is Deuflhard's (Newton Methods for Nonlinear Problems, 2004): a step is accepted if the next
correction is shorter, so the scale of the equations does not matter. A Jacobian costs many
residuals, so it gets Broyden's updates for as long as the corrections shrink quickly.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optimistix
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import PyTree

from jaxdeim.linalg.products import matmul

Residual = Callable[[jax.Array], jax.Array]

_MOST_STEPS = 200
_QUICK = 0.7  # A Jacobian is kept while each correction is at most this share of the last.
_LEAST_DAMPING = 2.0**-12
_TIGHT = 1e-3  # The iteration aims for this share of the tolerance, but round-off may stop it.


class _State(NamedTuple):
    inverse: jax.Array  # of a Jacobian
    is_fresh: jax.Array  # whether that is the one at the present point
    correction: jax.Array  # inverse @ residual
    damping: jax.Array
    has_converged: jax.Array


class DampedNewton(optimistix.AbstractRootFinder):
    """It succeeds if the root is known to within `atol`, or as well as `round_off` allows."""

    round_off: Any = 0.0  # An exact Newton step that is shorter and does not help is only noise.
    atol: Any = 0.0  # Unlike those of optimistix, it is traced.
    rtol: float = 0.0
    norm: Callable[[jax.Array], jax.Array] = jnp.linalg.norm

    def init(self, fn: PyTree, y: jax.Array, args: PyTree, *_: PyTree, **__: PyTree) -> _State:
        """With no Jacobian and no correction, so the first step finds them."""
        no, inverse = jnp.array(False), jnp.full((len(y), len(y)), jnp.nan, y.dtype)
        return _State(inverse, no, jnp.full_like(y, jnp.nan), jnp.ones((), y.dtype), no)

    def step(
        self, fn: PyTree, y: jax.Array, args: PyTree, options: PyTree, state: _State, tags: PyTree
    ) -> tuple[jax.Array, _State, None]:
        change, length = -state.damping * state.correction, self.norm(state.correction)
        following = matmul(state.inverse, fn(y + change, args)[0])
        contraction = self.norm(following) / length
        accepted = contraction <= 1 - state.damping / 4
        # Broyden's update makes the inverse agree with the step that was just taken.
        seen = following - state.correction
        update = jnp.outer(change - seen, change) / matmul(change, seen)
        y, inverse, correction = (
            jnp.where(accepted, new, old)
            for new, old in (
                (y + change, y),
                (state.inverse + matmul(update, state.inverse), state.inverse),
                (following + matmul(update, following), state.correction),
            )
        )
        is_tight = self.norm(correction) <= _TIGHT * self.atol
        is_noise = (length <= self.atol) | (state.is_fresh & (length <= self.round_off))
        has_converged = jnp.where(accepted, is_tight, is_noise)
        # A step that fails is first blamed on an old Jacobian, and then on its length.
        renews = jnp.where(accepted, contraction > _QUICK, ~state.is_fresh) & ~has_converged
        shorter = jnp.where(state.is_fresh, state.damping / 2, state.damping)
        damping = jnp.where(accepted, jnp.minimum(2 * state.damping, 1), shorter)

        def renewed() -> tuple[jax.Array, jax.Array]:
            residual, linear = jax.linearize(lambda y: fn(y, args)[0], y)
            exact = jnp.linalg.inv(jax.vmap(linear, out_axes=1)(jnp.eye(len(y), dtype=y.dtype)))
            newton = matmul(exact, residual)
            return jnp.where(renews, exact, inverse), jnp.where(renews, newton, correction)

        inverse, correction = lax.cond(unvmap_any(renews), renewed, lambda: (inverse, correction))
        is_fresh = renews | (state.is_fresh & ~accepted)
        return y, _State(inverse, is_fresh, correction, damping, has_converged), None

    def terminate(
        self, fn: PyTree, y: jax.Array, args: PyTree, options: PyTree, state: _State, tags: PyTree
    ) -> tuple[jax.Array, optimistix.RESULTS]:
        results, is_stuck = optimistix.RESULTS, state.damping < _LEAST_DAMPING
        result = results.where(is_stuck, results.nonlinear_divergence, results.successful)
        return state.has_converged | is_stuck, result

    def postprocess(self, fn: PyTree, y: jax.Array, aux: None, *_: PyTree, **__: PyTree) -> PyTree:
        return y, aux, {}


def root(
    residual: Residual, guess: jax.Array, tolerance: jax.Array, round_off: jax.Array
) -> jax.Array:
    """It is NaN if none is found, and so are its derivatives."""

    def solve(residual: Residual, guess: jax.Array) -> jax.Array:
        solver = DampedNewton(round_off=round_off, atol=tolerance)
        found: optimistix.Solution = optimistix.root_find(
            lambda y, _: residual(y), solver, guess, max_steps=_MOST_STEPS, throw=False
        )
        return jnp.where(found.result == optimistix.RESULTS.successful, found.value, jnp.nan)

    def solve_linear(linear: Residual, right: jax.Array) -> jax.Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(guess)), right)

    # optimistix's own rule reports a singular Jacobian through a callback to the host.
    return lax.custom_root(residual, guess, solve, solve_linear)
