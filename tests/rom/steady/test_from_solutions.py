"""`from_solutions` against Newton's method on the whole mesh, on args that no solution had."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jaxdeim as jd
from experiments import elements
from experiments.solvers import relative_error
from jaxdeim.rom.steady.newton import root

STORED = Path(__file__).parents[2] / "storage/rom_format_2"
N = 60
KNOWN = [{"heat": a, "end": b} for a in np.linspace(0.5, 2.5, 5) for b in (-0.2, 0, 0.2)]


def bratu(u, args):
    """In SI units beside its fixed ends. Beyond a heat of about 3.5 it has no solution."""
    inner = 1e9 * (jnp.diff(u, 2) + args["heat"] * jnp.exp(u[1:-1]) / (N - 1) ** 2)
    return jnp.concatenate([u[:1], inner, u[-1:] - args["end"]])


@jax.jit
def solved(args):
    def newton(_, u):
        return u - jnp.linalg.solve(jax.jacfwd(bratu)(u, args), bratu(u, args))

    return jax.lax.fori_loop(0, 8, newton, jnp.zeros(N))


def test_boundary_values_derivatives_and_failures(tmp_path):
    rom = jd.rom.from_solutions(bratu, [np.asarray(solved(x), "f4") for x in KNOWN], KNOWN)
    args, at = {"heat": 1.8, "end": 0.13}, np.array([15, 30, N - 1])
    assert relative_error(rom.solve(args), solved(args)) < 1e-3
    assert rom.report.error < min(3e-3, rom.report.interpolation_error)
    np.testing.assert_allclose(
        rom.solve(args, at=rom.output(jnp.sum)), solved(args).sum(), rtol=1e-3
    )

    exact = jax.jacfwd(lambda x: solved(x)[at])(args)
    for mode in (jax.jacfwd, jax.jacrev):
        found = jax.jit(mode(lambda x: rom.solve(x, at=at)))(args)
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=5e-3), found, exact)

    batch = {"heat": np.array([1.8, 5.0, np.nan]), "end": np.full(3, 0.13)}
    states, statuses = jax.jit(jax.vmap(rom.with_status))(batch)
    assert statuses.tolist() == [jd.Status.OK, jd.Status.NO_ROOT, jd.Status.NO_ROOT]
    assert np.isnan(states).all(1).tolist() == [False, True, True]
    with pytest.raises(RuntimeError, match="has not converged"):
        rom.solve({"heat": 5.0, "end": 0.0})

    readings = solved(args)[at] + 1e-3 * np.random.default_rng(0).normal(size=3)
    found = rom.calibrate(readings, at, {"heat": 1.0, "end": 0.0}, noise=1e-3)
    assert all(abs(found.args[x] - args[x]) < 4 * found.args_std[x] < 0.05 for x in args)

    jd.save(rom, tmp_path / "rom.npz")
    loaded = jd.load(tmp_path / "rom.npz", f=bratu)
    assert loaded.report == rom.report
    np.testing.assert_array_equal(loaded.solve(args), rom.solve(args))
    with pytest.raises(ValueError, match="not the function"):
        jd.load(tmp_path / "rom.npz", f=lambda u, args: bratu(u, args).at[0].add(1))


def test_a_stored_steady_rom_gives_its_answers_and_lowers_for_accelerators():
    rom, args = jd.load(STORED / "steady.npz", f=bratu), {"heat": 1.8, "end": 0.13}
    np.testing.assert_allclose(
        rom.solve(args), np.load(STORED / "answers.npz")["steady"], atol=2e-5
    )
    gradient = jax.jit(jax.grad(lambda args, rom: rom.solve(args).sum()))
    text = jax.export.export(gradient, platforms=["cuda", "tpu"])(args, rom).mlir_module()
    assert "callback" not in text
    assert all("HIGHEST, HIGHEST" in x for x in text.splitlines() if "stablehlo.dot_general" in x)


@pytest.mark.thorough
def test_finite_elements_and_their_estimated_errors():
    problem = elements.rubber(9)
    solutions = np.stack([problem.run(x) for x in problem.known[:30]])
    rom = jd.rom.from_solutions(problem.residual, solutions, problem.known[:30], tolerance=0.003)
    args = np.random.default_rng(0).uniform(
        [-0.5, 0, 0.2, 0.2, 0.2], [0.5, 0.5, 2.5, 2.5, 2.5], (24, 5)
    )
    (states, statuses), estimates = jax.vmap(lambda x: (rom.with_status(x), rom.estimate_error(x)))(
        args
    )
    misses = states - np.stack([problem.run(x) for x in args])
    errors = np.sqrt((np.mean(misses**2, 1) / solutions.var(0).mean(0)[None]).max(1))
    assert np.median(errors) < 0.01
    assert np.mean(abs(np.log(estimates / errors)) < np.log(4)) >= 0.8
    assert scipy.stats.spearmanr(estimates, errors).statistic > 0.6
    assert errors[statuses == jd.Status.OK].max() < 0.05


def test_damping_reaches_a_root_from_where_plain_newton_diverges():
    def residual(z):
        return jnp.array([1e6, 1e-6]) * jnp.arctan(z - jnp.array([0.1 * z[1] ** 2, 1]))

    np.testing.assert_allclose(
        root(residual, jnp.array([9.0, -7.0]), *jnp.array([1e-6, 1e-6])), [0.1, 1], atol=1e-6
    )
    assert np.isnan(root(lambda z: z**2 + 1, jnp.ones(2), *jnp.array([1e-6, 1e-6]))).all()


SOLUTIONS = np.outer(np.arange(1.0, 5), np.ones(N))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"solutions": SOLUTIONS[:2], "args": np.arange(2.0)}, "at least 3"),
        ({"solutions": (SOLUTIONS, SOLUTIONS[1:])}, "one S for every field"),
        ({"solutions": SOLUTIONS * [[1], [np.nan], [1], [1]]}, "Solution 1 holds NaN"),
        ({"args": None}, "same args"),
        ({"args": np.arange(5.0)}, "one entry for each of the 4"),
        ({"residual": lambda u, args: u[1:]}, "must have the shape"),
        ({"residual": lambda u, args: args + jnp.zeros(N)}, "does not depend on u"),
    ],
)
def test_refusals(changes, words):
    given = {
        "residual": lambda u, args: u - args,
        "solutions": SOLUTIONS,
        "args": np.arange(1.0, 5),
    }
    with pytest.raises(ValueError, match=words):
        jd.rom.from_solutions(**given | changes)
