"""Chaos from one sensor, with the dynamics learnt, given as a function, or given as a ROM."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdeim as jd

NOISE = 0.2


def lorenz(u):
    def rate(u):
        x, y, z = u
        return jnp.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])

    return jax.lax.fori_loop(0, 8, lambda _, u: u + 0.005 * rate(u + 0.0025 * rate(u)), u)


def lorenz_runs(count, length, seed):
    starts = np.random.default_rng(seed).normal(size=(count, 3)) + 5
    run = jax.vmap(lambda u: jax.lax.scan(lambda u, _: (lorenz(u), u), u, length=length + 300)[1])
    return np.asarray(run(starts))[:, 300:]


def scores(tracker, truth, noise):
    """The RMS error after the first third, and the share of errors within two std."""
    series = truth[..., tracker.sensors]
    series = series + noise * np.random.default_rng(5).normal(size=series.shape)
    miss, late = tracker.reconstruct(series) - truth, truth.shape[1] // 3
    return np.sqrt(np.mean(miss[:, late:] ** 2)), np.mean(abs(miss) <= 2 * tracker.std(series))


@pytest.mark.slow
def test_learnt_dynamics_follow_chaos_to_within_the_noise():
    tracker = jd.track(lorenz_runs(6, 240, 0), sensors=[0], noise=NOISE)
    error, cover = scores(tracker, lorenz_runs(3, 150, 1), NOISE)
    assert tracker.report.method == "filter"
    assert error < 2 * NOISE
    assert cover > 0.85


@pytest.mark.filterwarnings("ignore:The data does not look like")
def test_with_the_true_step_a_few_short_runs_are_enough(tmp_path):
    tracker = jd.track(lorenz_runs(4, 60, 0), sensors=[0], noise=NOISE, dynamics=lorenz)
    truth = lorenz_runs(3, 150, 1)
    error, cover = scores(tracker, truth, NOISE)
    assert error < 2 * NOISE
    assert cover > 0.85

    jd.save(tracker, path := tmp_path / "tracker.npz")
    series = truth[0, :20, :1]
    again = jd.load(path, f=lorenz)
    np.testing.assert_array_equal(again.reconstruct(series), tracker.reconstruct(series))
    for f, words in [
        (None, r"jd.load\(path, f=dynamics\)"),
        (lambda u: lorenz(lorenz(u)), "not the dynamics"),
        (lambda u: np.sin(np.asarray(u)), "must be a JAX function"),
        (lambda u: u[:2], "must return the next state"),
        (3, "or a ROM"),
    ]:
        with pytest.raises(ValueError, match=words):
            jd.load(path, f=f)


@pytest.mark.filterwarnings("ignore:The data does not look like")
@pytest.mark.thorough
def test_a_rom_is_stepped_in_its_own_coordinates_and_its_args_are_estimated(tmp_path):
    def transport(t, u, speed):
        return speed * 24 * (jnp.roll(u, 1) - jnp.roll(u, -1))

    x, times = np.arange(48) / 48, np.linspace(0, 1.2, 60)
    slopes, start = jax.jacfwd(transport, 1)(0, x, 1.0), np.exp(np.cos(2 * np.pi * x))

    def runs(speeds):
        flow = jax.vmap(lambda t: jax.scipy.linalg.expm(t * slopes) @ start)
        return np.stack([flow(speed * times) for speed in speeds])

    speeds = np.linspace(0.7, 1.3, 5)
    rom = jd.rom.from_runs(transport, runs(speeds), times, speeds)
    tracker = jd.track(runs(speeds), sensors=[7], noise=0.02, dynamics=rom)
    truth = runs([0.93])
    ahead = tracker.forecast(truth[:, :45, 7:8], 15)
    assert np.sqrt(np.mean((ahead.mean - truth[:, 45:]) ** 2)) < 0.04
    assert np.mean(abs(ahead.mean - truth[:, 45:]) <= 2 * ahead.std) > 0.85
    jd.save(tracker, tmp_path / "tracker.npz")
    again = jd.load(tmp_path / "tracker.npz", f=rom)
    np.testing.assert_array_equal(again.forecast(truth[:, :45, 7:8], 15).mean, ahead.mean)
