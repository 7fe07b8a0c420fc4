"""A small ROM of each kind of solver, in float32, against its full model on unseen args."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxdeim as jd
from experiments import flows
from experiments.solvers import runge_kutta, stepped
from jaxdeim.rom.atlas import mass as mass_matrices
from jaxdeim.rom.states import StateLayout

N, TIMES = 128, np.linspace(0, 1, 41)
X, WAVENUMBERS = (np.arange(N) + 0.5) / N, 2 * np.pi * np.arange(N // 2 + 1)
BUMP = np.exp(2 * np.cos(2 * np.pi * X) - 2)
KNOWN, UNSEEN = np.array([0.8, 0.95, 1.1, 1.25]), 1.02
STORED = Path(__file__).parents[2] / "storage/rom_format_2"


@pytest.fixture(autouse=True)
def single_precision():
    with jax.enable_x64(False):
        yield


def error(found, truth):
    """Over the variation."""
    return np.linalg.norm(found - truth) / np.linalg.norm(truth - truth.mean(0, keepdims=True))


def reduced(f, run, times=TIMES, **options):
    """The ROM, and its error."""
    rom, truth = (
        jd.rom.from_runs(f, list(map(run, KNOWN)), times, KNOWN, holdout=(), **options),
        run(UNSEEN),
    )
    return rom, error(rom.solve(truth[0], times, UNSEEN), truth)


def spectral_burgers(t, u, strength):
    spectrum = -0.2j * strength * WAVENUMBERS * jnp.fft.rfft(
        u**2
    ) - 2e-3 * WAVENUMBERS**2 * jnp.fft.rfft(u)
    return jnp.fft.irfft(spectrum)


def run_of(f):
    return lambda args: runge_kutta(f, jnp.asarray(BUMP), TIMES, 4, args)


@pytest.mark.thorough
def test_a_spectral_solver(tmp_path):
    run = run_of(spectral_burgers)
    rom, miss = reduced(spectral_burgers, run)
    assert miss < 3e-3
    assert max(x.shape[1] for x in rom._atlas.equations.reads) < N
    slopes = (jax.jvp(g, (UNSEEN,), (1.0,))[1] for g in (lambda a: rom.solve(BUMP, TIMES, a), run))
    assert error(*slopes) < 0.03
    jd.save(rom, tmp_path / "rom.npz")
    loaded = jd.load(tmp_path / "rom.npz", f=spectral_burgers)
    np.testing.assert_allclose(*(x.solve(BUMP, TIMES, UNSEEN) for x in (loaded, rom)), atol=1e-5)
    with pytest.raises(ValueError, match="not those that this ROM"):
        jd.load(tmp_path / "rom.npz", f=lambda t, u, a: spectral_burgers(t, u, a) + 0 * u.sum())


def test_a_stored_rom_with_cuts_gives_the_answers_that_it_gave():
    rom, stored = (
        jd.load(STORED / "spectral.npz", f=spectral_burgers),
        np.load(STORED / "answers.npz"),
    )
    np.testing.assert_allclose(rom.solve(BUMP, TIMES, UNSEEN)[::8], stored["spectral"], atol=2e-5)
    np.testing.assert_allclose(
        rom.estimate_error(BUMP, TIMES, UNSEEN), stored["estimate"], rtol=0.3
    )


@pytest.mark.thorough
def test_an_incompressible_flow():
    flow = flows.cavity(12)._replace(times=np.linspace(0, 2, 31), substeps=2)
    rom = jd.rom.from_runs(
        flow.f, list(map(flow.run, flow.known)), flow.times, flow.known, holdout=()
    )
    args = flow.unseen[0]
    assert error(rom.solve(flow.start(args), flow.times, args), flow.run(args)) < 0.01
    assert rom.report.points_per_step < flow.start(args).size / 2


@pytest.mark.thorough
def test_a_semi_implicit_step_with_snapshots_many_steps_apart():
    def step(t, u, viscosity):
        def implicit(x):
            return x - 0.4 * viscosity * (jnp.roll(x, 1) - 2 * x + jnp.roll(x, -1))

        explicit = u + 1e-3 * (N * u * (jnp.roll(u, 1) - u) + jnp.sin(9 * t))
        return jax.scipy.sparse.linalg.cg(implicit, explicit, tol=1e-7)[0]

    def run(args):
        return stepped(step, jnp.asarray(BUMP), TIMES, 25, args)

    rom, miss = reduced(step, run, discrete=True, step=1e-3)
    assert miss < 3e-3
    assert rom.report.points_per_step < N
    between = 1e-3 * np.array([0, 1, 2, 37, 38, 500])
    every_step = stepped(step, jnp.asarray(BUMP), 1e-3 * np.arange(501), 1, UNSEEN)
    assert (
        error(rom.solve(BUMP, between, UNSEEN), every_step[(1e3 * between).round().astype(int)])
        < 3e-3
    )
    slopes = (
        jax.grad(lambda a, g=g: g(a)[:, 0].sum())(UNSEEN)
        for g in (lambda a: rom.solve(BUMP, TIMES, a), run)
    )
    np.testing.assert_allclose(*slopes, rtol=0.05)


@pytest.mark.thorough
def test_a_cut_that_fails_gives_plain_galerkin_and_names_its_line():
    def f(t, u, args):
        return args * (jnp.sort(u) - u)

    with pytest.warns(UserWarning, match="`sort` at .*test_solvers.py.*evaluated in full"):
        rom, miss = reduced(
            f, lambda args: runge_kutta(f, jnp.asarray(BUMP + X), 3 * TIMES, 1, args), 3 * TIMES
        )
    assert miss < 3e-3
    assert rom.report.points_per_step == N


def finite_elements():
    """The mass and stiffness matrices on a graded mesh, with both ends held at zero."""
    lengths = np.diff(np.linspace(0, 1, N + 2) ** 1.5)

    def assembled(own, shared):
        return scipy.sparse.diags_array(
            [shared[1:-1], own[:-1] + own[1:], shared[1:-1]], offsets=[-1, 0, 1]
        )

    return assembled(lengths / 3, lengths / 6), assembled(1 / lengths, -1 / lengths)


@pytest.mark.thorough
def test_a_consistent_mass_matrix(tmp_path):
    mass, stiffness = finite_elements()
    start, dense = np.sin(np.pi * X) ** 8, stiffness.toarray()
    rates, modes = scipy.linalg.eigh(dense, mass.toarray())

    def f(t, u, args):
        return -0.05 * args * (dense @ u)

    def run(args):
        return (
            np.exp(-0.05 * args * np.outer(TIMES, rates)) * (modes.T @ mass @ start)[None] @ modes.T
        )

    rom, miss = reduced(f, run, mass=mass)
    assert miss < 3e-3
    r = rom.report.rank
    basis = rom.decode(np.c_[np.zeros(r), np.eye(r)]) - rom.decode(np.zeros((1, r + 1)))
    np.testing.assert_allclose(basis @ (mass @ basis.T), np.eye(r), atol=1e-4)
    jd.save(rom, tmp_path / "rom.npz")
    np.testing.assert_allclose(
        *(x.solve(start, TIMES, UNSEEN) for x in (jd.load(tmp_path / "rom.npz", f=f), rom)),
        atol=1e-6,
    )


def test_every_form_of_a_mass_matrix_multiplies_alike():
    mass, u = (
        finite_elements()[0],
        {"a": jnp.asarray(X[:28]), "b": jnp.asarray(X[28:]).reshape(10, 10)},
    )
    for form in (mass, mass.toarray(), BCOO.from_scipy_sparse(mass), scipy.sparse.csr_matrix(mass)):
        found = mass_matrices.as_function(form, StateLayout.of(u))(u)
        np.testing.assert_allclose(np.r_[found["a"], found["b"].ravel()], mass @ X, rtol=1e-5)


@pytest.mark.thorough
def test_a_wave_whose_fields_are_stacked_in_si_units():
    n, times = 40, TIMES / 2e3

    def f(t, y, args):
        return jnp.concatenate([y[n:], args * (3e3 * n) ** 2 * jnp.diff(jnp.pad(y[:n], 1), 2)])

    def run(args):
        matrix, x = (
            np.asarray(jax.jacfwd(f, 1)(0.0, np.zeros(2 * n), args), float),
            np.linspace(0, 1, n),
        )
        start = np.r_[0 * x, np.sin(np.pi * x) ** 6 * (1 + x)]
        return np.array([scipy.linalg.expm(t * matrix) @ start for t in times])

    rom, truth = reduced(f, run, times)[0], run(UNSEEN)
    assert rom.report.field_names == ("u[0:40]", "u[40:80]")
    assert (
        max(map(error, np.hsplit(rom.solve(truth[0], times, UNSEEN), 2), np.hsplit(truth, 2)))
        < 0.01
    )
