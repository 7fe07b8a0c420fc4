"""Against exact solutions: a pulse that travels at unit speed, and one that decays."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdeim as jd
from experiments.solvers import grid, relative_error, runge_kutta
from jaxdeim.rom.latent import reduction
from tests.references import central_difference

N = 400
X, TIMES = np.arange(N) / N, np.linspace(0, 0.3, 21)
LATENTS = grid(np.linspace(0.08, 0.14, 7), TIMES)


def advection(t, u, speed):
    return speed * N * (jnp.roll(u, 1) - jnp.roll(u, -1)) / 2


def pulse(z):
    return jnp.exp(
        -(((jnp.expand_dims(X, range(z.ndim - 1)) - 0.35 - z[..., 1:]) / z[..., :1]) ** 2)
    )


def run(width, times=TIMES):
    return np.asarray(pulse(grid([width], times)[0]))


@pytest.fixture(scope="module")
def rom():
    return jd.rom.reduce(advection, pulse(LATENTS), latents=LATENTS, args=1.0)


@pytest.mark.slow
def test_a_model_on_latents(rom):
    truth = run(0.105)
    np.testing.assert_allclose(rom.encode(truth[10]), [0.105, 0.15], atol=1e-4)
    assert relative_error(rom.decode([0.105, 0.15]), truth[10]) < 1e-3
    error = relative_error(rom.solve(truth[0], TIMES), truth)
    assert error < 2 * rom.report.trajectory_error < 0.01
    assert relative_error(rom.solve(truth[0], TIMES, 0.5), run(0.105, TIMES / 2)) < 0.005
    term, start = diffrax.ODETerm(rom.field), jnp.array([0.105, 0])
    end = diffrax.diffeqsolve(term, diffrax.Euler(), 0, 0.2, 0.004, start, 1.0).ys[0]
    np.testing.assert_allclose(end, [0.105, 0.2], atol=1e-3)

    with pytest.raises(ValueError, match=r"times\[11\].*outside the region"):
        rom.solve(truth[0], TIMES, 2.0)
    states, status = rom.with_status(truth[0], TIMES, 2.0)
    assert status.tolist() == [jd.Status.OK] * 11 + [jd.Status.OUTSIDE_TRAINING] * 10
    assert np.isnan(states).all(1).tolist() == (status > 0).tolist()
    for strange in (2 * truth[0], run(0.2)[0]):
        with pytest.raises(ValueError, match="outside the region"):
            rom.encode(strange)
    with pytest.raises(ValueError, match="A state has the shape"):
        rom.solve(truth, TIMES)

    lowered = jax.export.export(jax.jit(type(rom).solve), platforms=["cuda", "tpu"])
    assert "callback" not in lowered(rom, truth[0], TIMES, 1.0).mlir_module()


@pytest.mark.slow
def test_a_decoder_of_ones_own_and_its_gradients():
    rom = jd.rom.reduce(advection, pulse(LATENTS), latents=LATENTS, decoder=pulse, args=1.0)

    def probe(solve, x):
        return solve(x)[-1, 240]

    def reduced(x):
        return rom.solve(pulse(x * np.array([1, 0])), TIMES, x[1])

    x, direction = np.array([0.11, 0.7]), np.array([0.2, 1])
    exact = central_difference(lambda x: run(x[0], x[1] * TIMES)[-1, 240], x, direction, 1e-5)
    assert jax.jit(jax.grad(lambda x: probe(reduced, x)))(x) @ direction == pytest.approx(
        exact, rel=0.01
    )
    forward = jax.jvp(lambda x: probe(reduced, x), (x,), (direction,))[1]
    assert forward == pytest.approx(exact, rel=0.01)


@pytest.mark.slow
def test_from_snapshots_alone_of_two_fields_in_single_precision():
    def f(t, u, args):
        return {name: advection(t, field, 1.0) for name, field in u.items()}

    def fields(u):
        return {"a": np.asarray(u, "f4"), "b": np.asarray(u**2, "f4")}

    rom = jd.rom.reduce(f, fields(pulse(LATENTS).reshape(-1, N)), n_sensors=6)
    truth = fields(run(0.105))
    found = rom.solve({name: field[0] for name, field in truth.items()}, TIMES)
    assert found["b"].dtype == np.float32
    assert max(relative_error(found[name], truth[name]) for name in truth) < 0.01
    assert "pass `times`" in str(rom.report)


@pytest.mark.slow
def test_a_closed_orbit_is_followed_beyond_the_snapshots():
    def wave(times):
        return np.exp(np.sin(2 * np.pi * (X[None] - times[:, None])))

    rom, times = jd.rom.reduce(advection, wave(np.arange(80) / 80), args=1.0), 0.1 + 10 * TIMES
    assert relative_error(rom.solve(wave(times)[0], times), wave(times)) < 0.01


@pytest.mark.slow
def test_runs_that_start_alike_and_differ_in_args():
    def f(t, u, rate):
        return advection(t, u, 1.0) + rate * u * (1 - u)

    rates, start = np.linspace(2, 6, 8), run(0.1)[0] / 2
    *runs, truth = (runge_kutta(f, start, TIMES, 6, rate) for rate in [*rates, 5.1])
    rom = jd.rom.reduce(f, np.stack(runs), latents=grid(rates, TIMES), args=3.0)
    assert relative_error(rom.solve(start, TIMES, 5.1), truth) < 0.005
    assert np.isnan(rom.report.trajectory_error)


@pytest.mark.slow
def test_sensors_that_lose_sight_of_the_state_are_reported():
    latents = np.linspace(0, 0.5, 60)

    def narrow(z):
        return pulse(jnp.array([0.02, z[0] - 0.1]))

    snapshots = jax.vmap(narrow)(latents[:, None])
    with pytest.warns(UserWarning, match="runs failed|field is NaN"):
        rom = jd.rom.reduce(
            advection, snapshots, latents=latents, decoder=narrow, n_sensors=1, args=1.0
        )
    assert "1 of 1 runs failed" in str(rom.report)
    assert "field is NaN" in str(rom.report)
    with pytest.raises(ValueError, match="singular patch"):
        rom.solve(snapshots[0], latents)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"latents": LATENTS[1:]}, "the same axes"),
        ({"latents": LATENTS * np.array([[[0, 1]]])}, "must vary"),
        ({"decoder": pulse, "times": LATENTS[..., 1]}, "pass latents too"),
        ({"decoder": jnp.sin, "latents": LATENTS}, "a whole state"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        jd.rom.reduce(advection, pulse(LATENTS), args=1.0, **options)


@pytest.mark.slow
def test_the_number_of_sensors_is_not_chosen_on_the_reported_runs(monkeypatch):
    solved, solve = [], reduction.run_errors

    def recording(model, chart, states, runs):
        solved.append(set(np.concatenate(runs)))
        return solve(model, chart, states, runs)

    monkeypatch.setattr(reduction, "run_errors", recording)
    rom = jd.rom.reduce(lambda t, u, _: advection(t, u, 1.0), pulse(LATENTS), latents=LATENTS)
    *tuning, reported = solved
    assert tuning
    assert not reported & set.union(*tuning)
    assert rom.report.trajectory_error < 0.01  # An f without args is tested too.
