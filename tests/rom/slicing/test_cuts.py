"""Where a solver is cut, and that its pieces give back the solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdeim.rom.slicing.cuts import CutSolver
from jaxdeim.rom.slicing.restriction import Restriction
from jaxdeim.rom.states import StateLayout

N = 96
RNG = np.random.default_rng(0)
U, DENSE, ARGS = RNG.normal(size=N), RNG.normal(size=(N, N)), np.array([0.3, 2.0])
LAYOUT = StateLayout.of(U)


def slope(u):
    return jnp.fft.irfft(1j * np.arange(N // 2 + 1) * jnp.fft.rfft(u))


def smoothed(u):
    return (jnp.roll(u, 1) + 2 * u + jnp.roll(u, -1)) / 4


def solved(b, weight=1.0):
    return jax.scipy.sparse.linalg.cg(lambda x: x + weight * smoothed(x), b)[0]


# For each solver: the sources of each cut, where 0 is the state.
SOLVERS = {
    "local": (lambda t, u, a: a[0] * smoothed(u**2) + jnp.interp(t, U**2, U), []),
    "banded matrix": (lambda t, u, a: np.triu(np.tril(DENSE, 1), -1) @ u, []),
    "unused sum": (lambda t, u, a: (u.sum(), u**2)[1], []),
    "chain of FFTs": (lambda t, u, a: u * slope(2 * u + 1), [(0,), (0,)]),
    "FFTs of a product": (lambda t, u, a: slope(slope(u**2) - u), [(1,), (1,), (0, 1), (0, 1)]),
    "FFT of a forcing": (lambda t, u, a: u + slope(jnp.sin(t * U)), [(1,), (1,)]),
    "arg before an FFT": (lambda t, u, a: slope(a[0] * u), [(1,), (1,)]),
    "dense product": (lambda t, u, a: DENSE @ jnp.tanh(DENSE @ u), [(0,), (2,)]),
    "matrix of args": (lambda t, u, a: (a[0] * DENSE + a[1]) @ u, [(1,)]),
    "sums": (lambda t, u, a: jnp.cumsum(u) * u.mean() + u @ u, [(0,), (0,), (3,)]),
    "solves": (
        lambda t, u, a: jnp.linalg.solve(DENSE, solved(u)) + solved(u, a[0]),
        [(0,), (0,), (3,)],
    ),
    "maximum": (lambda t, u, a: u * abs(u).max(), [(1,)]),
    "stages": (
        lambda t, u, a: jax.lax.fori_loop(0, 2, lambda _, x: (x**2).sum() * x, u),
        [(1,), (2,)],
    ),
    "few sweeps": (lambda t, u, a: jax.lax.fori_loop(0, 10, lambda _, x: smoothed(x), u), []),
    "many sweeps": (lambda t, u, a: jax.lax.fori_loop(0, 999, lambda _, x: smoothed(x), u), [(1,)]),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_the_pieces_are_local_and_give_the_solver(name):
    f, sources = SOLVERS[name]
    solver, t = CutSolver(f, LAYOUT, ARGS), jnp.array(0.7)
    assert [cut.sources for cut in solver.cuts] == sources
    xs, ys = jax.jit(solver)(t, U, ARGS)
    np.testing.assert_allclose(xs[-1], jax.jit(f)(t, U, ARGS), rtol=1e-9)
    assert ([len(x) for x in xs], [len(y) for y in ys]) == (
        solver.stage_sizes(),
        [x.size for x in solver.cuts],
    )

    def local_part(t, known, args):
        return solver(t, known[0], args, known[1:])[0][-1]

    rhs = Restriction(local_part, [U, *ys], np.array([[5, 50]]), ARGS)
    assert np.count_nonzero(rhs.stencil < N) <= 42
    np.testing.assert_allclose(
        rhs(t, np.concatenate([U, *ys])[rhs.stencil]), xs[-1][np.array([5, 50])], rtol=1e-9
    )


@pytest.mark.parametrize("name", ["FFTs of a product", "matrix of args", "sums"])
def test_a_result_is_affine_in_its_sources(name):
    """That is what lets DEIM replace it. Here a source is all of a cut's x."""
    solver, count = CutSolver(SOLVERS[name][0], LAYOUT, ARGS), 4 * N
    states, args = RNG.normal(size=(count, N)), RNG.normal(size=(count, 2))
    xs, ys = jax.jit(jax.vmap(solver))(np.zeros(count), states, args)
    sources = dict(zip([0, *solver.sampled], [states, *xs], strict=False))
    for cut, y in zip(solver.cuts, ys, strict=True):
        given = np.hstack([np.ones((count, 1)), *(sources[i] for i in cut.sources)])
        np.testing.assert_allclose(
            given @ np.linalg.lstsq(given, y)[0], y, atol=1e-8 * abs(y).max()
        )


def test_whole_numbers_cannot_be_cut():
    solver = CutSolver(lambda t, u, a: jnp.roll(u, 1) * u.argmax(), LAYOUT, ARGS)
    assert (solver.cuts, solver.uncuttable[:8]) == ([], "`argmax`")


def test_args_may_be_a_list_with_whole_numbers():
    solver = CutSolver(SOLVERS["matrix of args"][0], LAYOUT, ARGS)
    jax.tree.map(
        np.testing.assert_array_equal, *(solver(jnp.array(0.0), U, x) for x in ([0.3, 2], ARGS))
    )


def test_args_that_change_the_cuts_are_refused():
    solver = CutSolver(
        lambda t, u, scheme: slope(u) if scheme == "spectral" else u, LAYOUT, "spectral"
    )
    with pytest.raises(ValueError, match="other operations"):
        solver(jnp.array(0.0), U, "upwind")
