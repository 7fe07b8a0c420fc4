"""`from_runs` against the full models that it reduces, on args that no run had."""

import json
from pathlib import Path
from typing import NamedTuple

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import jaxdeim as jd
from experiments.solvers import relative_error, runge_kutta
from jaxdeim.rom.atlas import steppers, transient
from jaxdeim.rom.atlas.runs import checked_runs

N, TIMES = 160, np.linspace(0, 1, 81)
X, START = (np.arange(N) + 0.5) / N, np.full(N, 0.5)
ARGS = np.array([[1.4, 0.2, 0.3], [1.5, 0.6, 0.3], [1.7, 0.3, 0.3], [1.9, 0.5, 0.3], [2, 0.2, 0.3]])
UNSEEN, PROBES = np.array([1.6, 0.4, 0.3]), np.array([20, 70, 130])
STORED = Path(__file__).parents[2] / "storage/rom_format_1/river.npz"


def river(t, u, args):
    """A shock that runs in from the left, over a source whose strength swings in time."""
    inflow, strength, place = args
    source = strength * (1 + jnp.sin(9 * t)) * jnp.exp(-(((X - place) / 0.05) ** 2))
    return source - N * jnp.diff(jnp.append(inflow, u) ** 2 / 2)


def simulate(args):
    return runge_kutta(river, jnp.asarray(START), TIMES, 4, args)


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


@pytest.fixture(scope="module")
def runs():
    return np.stack([simulate(args) for args in ARGS])


@pytest.fixture(scope="module")
def rom(runs):
    return jd.rom.from_runs(river, runs, TIMES, ARGS)


# These share one ROM, and run as one test so that parallel workers do not each build it.
def check_accuracy(rom, runs):
    report, states = rom.report, rom.solve(START, TIMES, UNSEEN)
    assert report.patches > 1
    assert report.points_per_step < N
    assert relative_error(states, simulate(UNSEEN)) < 1e-3
    errors = [
        relative_error(rom.solve(START, TIMES, a), u) for a, u in zip(ARGS, runs, strict=True)
    ]
    assert report.training_error == pytest.approx(max(errors), rel=1e-6)
    assert errors[report.held_out_run] != report.trajectory_error < 0.01  # Another ROM gave it.
    assert ("no gain" in str(report)) == (
        min(report.gain_with_decoding, report.gain_of_integrate) <= 1
    )
    spread = np.sqrt(runs[np.arange(5) != report.held_out_run].reshape(-1, N).var(0).mean())
    misses = [rms(rom.solve(START, TIMES, a) - u) for a, u in zip(ARGS, runs, strict=True)]
    assert report.own_error == pytest.approx(max(misses) / spread, rel=1e-6)
    assert report.error < report.interpolation_error / 10
    np.testing.assert_allclose(rom.solve(START, TIMES, UNSEEN, at=PROBES), states[:, PROBES])
    np.testing.assert_allclose(rom.solve(START, [0, 0.5, 0.5, 1], UNSEEN), states[[0, 40, 40, 80],])
    assert relative_error(rom.decode(rom.encode(runs[2, 50])), runs[2, 50]) < 3e-3
    assert relative_error(rom.solve(runs[2, 30], TIMES[30:], ARGS[2]), runs[2, 30:]) < 3e-3


def check_derivatives(rom):
    def reduced(args):
        return rom.solve(START, TIMES, args, at=PROBES)

    exact = jax.jacfwd(lambda args: simulate(args)[:, PROBES])(UNSEEN)
    forward = jax.jit(jax.jacfwd(reduced))(UNSEEN)
    assert max(relative_error(forward[..., i], exact[..., i]) for i in (0, 1)) < 0.03
    backward = jax.jit(jax.vmap(jax.grad(lambda args: reduced(args).sum())))(np.stack([UNSEEN] * 2))
    np.testing.assert_allclose(backward[1], forward.sum((0, 1)), rtol=1e-6)


def check_failures(rom):
    beyond = np.array([2.4, 0.4, 0.3])  # No run had such an inflow, but the patches can follow.
    assert relative_error(rom.solve(START, TIMES, beyond), simulate(beyond)) < 0.01
    for args in ([1.6, 3, 0.8], [np.nan, 0.4, 0.3]):
        states, statuses = rom.with_status(START, TIMES, np.array(args))
        assert statuses[-1] in (jd.Status.OUTSIDE_TRAINING, jd.Status.BLOWN_UP)
        # Before the failure there are states, which may carry a warning.
        has_failed = ~np.isin(statuses, [jd.Status.OK, jd.Status.INACCURATE])
        assert np.isnan(states).all(1).tolist() == has_failed.tolist()
    with pytest.raises(ValueError, match=r"times\[0\].*outside the region"):
        rom.solve(START + np.sin(90 * X), TIMES, UNSEEN)
    with pytest.raises(ValueError, match="shape of one state"):
        rom.solve(START[:-1], TIMES, UNSEEN)
    with pytest.raises(ValueError, match="like those of one run"):
        rom.solve(START, TIMES, ARGS)
    with pytest.raises(ValueError, match="indices run from 0"):
        rom.solve(START, TIMES, UNSEEN, at=[N])
    traced = jax.jit(lambda times, at: rom.with_status(START, times, UNSEEN, at=at))
    assert set(traced(TIMES[::-1], PROBES)[1].tolist()) == {jd.Status.BAD_TIMES}
    assert set(traced(TIMES, -PROBES)[1].tolist()) == {jd.Status.BAD_INDEX}


def check_calibration(rom):
    noise = 0.01 * np.random.default_rng(0).normal(size=(len(TIMES), len(PROBES)))
    readings, guess = np.array(simulate(UNSEEN)[:, PROBES] + noise), np.array([1.7, 0.3, 0.3])
    readings[5, 1] = np.nan
    found = rom.calibrate(readings, PROBES, START, TIMES, guess, noise=0.01)
    slopes = jax.jacfwd(lambda args: simulate(args)[:, PROBES].ravel())(UNSEEN) / 0.01
    cramer_rao = np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)))
    assert (abs(found.args - UNSEEN) < 4 * found.args_std).all()
    np.testing.assert_allclose(found.args_std[:2], cramer_rao[:2], rtol=0.5)


def check_estimates(rom, runs):
    """On args up to a third beyond those of the runs."""
    args = np.random.default_rng(0).uniform([1.2, 0.07, 0.3], [2.2, 0.73, 0.3], (12, 3))
    estimates = jax.jit(jax.vmap(lambda x: rom.estimate_error(START, TIMES, x)))(args)
    misses = [rms(rom.with_status(START, TIMES, x)[0] - simulate(x)) for x in args]
    errors = np.array(misses) / np.sqrt(runs.reshape(-1, N).var(0).mean())
    assert np.mean(abs(np.log(estimates / errors)) < np.log(4)) >= 0.8
    assert scipy.stats.spearmanr(estimates, errors).statistic > 0.6
    assert rom.estimate_error(START, TIMES, np.full(3, np.nan)) == np.inf


def check_saving(rom, path):
    jd.save(rom, path)
    loaded = jd.load(path, f=river)
    assert loaded.report == rom.report
    np.testing.assert_array_equal(*(x.solve(START, TIMES, UNSEEN) for x in (loaded, rom)))
    with pytest.raises(ValueError, match="needs its equations"):
        jd.load(path)
    with pytest.raises(ValueError, match="not the function"):
        jd.load(path, f=lambda t, u, args: river(t, u, args).at[-1].add(0.01))
    with pytest.raises(ValueError, match="not the function"):  # It differs at one snapshot.
        jd.load(path, f=lambda t, u, args: river(t, u, args) + (abs(t - TIMES[9]) < 1e-3))


def test_a_shock_over_a_source(rom, runs, tmp_path):
    check_accuracy(rom, runs)
    check_derivatives(rom)
    check_failures(rom)
    check_calibration(rom)
    check_estimates(rom, runs)
    check_saving(rom, tmp_path / "rom.npz")


def test_a_stored_rom_gives_the_answers_that_its_release_gave():
    rom, stored = jd.load(STORED, f=river), np.load(STORED.with_name("river_answers.npz"))
    answers = {
        "states": rom.solve(START, TIMES, UNSEEN)[::8],
        "probes": rom.solve(START, TIMES, UNSEEN, at=PROBES),
        "decoded": rom.decode(rom.encode(stored["states"][5])),
        "gradient": jax.grad(lambda args: rom.solve(START, TIMES, args, at=PROBES).sum())(UNSEEN),
    }
    for name, found in answers.items():
        # The ROM is in single precision, and takes some hundred steps.
        np.testing.assert_allclose(found, stored[name], rtol=2e-5, err_msg=name)


def test_a_stored_rom_opens_and_lowers_for_accelerators():
    rom = jd.load(STORED, f=river)
    assert relative_error(rom.solve(START, TIMES, UNSEEN), simulate(UNSEEN)) < 0.02
    gradient = jax.jit(jax.grad(lambda args, rom: rom.solve(START, TIMES, args).sum()))
    text = jax.export.export(gradient, platforms=["cuda", "tpu"])(UNSEEN, rom).mlir_module()
    assert "callback" not in text
    assert all("HIGHEST, HIGHEST" in x for x in text.splitlines() if "stablehlo.dot_general" in x)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda header, arrays: header.update(version=3), "newer"),
        (lambda header, arrays: arrays.pop("weights"), "damaged"),
        (lambda header, arrays: arrays["points"].fill(N), "out of range"),
        (lambda header, arrays: arrays.update(anchors=arrays["anchors"][1:]), "wrong shape"),
    ],
)
def test_a_damaged_file_is_refused(change, words, tmp_path):
    arrays = dict(np.load(STORED, allow_pickle=False))
    header = json.loads(arrays.pop("header").tobytes())
    change(header, arrays)
    np.savez(tmp_path / "x.npz", header=np.frombuffer(json.dumps(header).encode(), "u1"), **arrays)
    with pytest.raises(ValueError, match=words):
        jd.load(tmp_path / "x.npz", f=river)


@pytest.mark.parametrize(("name", "order"), [("explicit", 4), ("implicit", 3)])
def test_the_order_of_a_step(name, order):
    def field(t, y):  # Its solution is exp(sin t).
        return jnp.cos(t) * y

    def errors(h):
        t, y = jnp.array(0.4), jnp.exp(jnp.sin(jnp.array([0.4])))
        step = getattr(steppers, name)(field, t, y, h, *[field(t, y)] * (name == "explicit"))
        found = [y + s ** np.arange(1, 4) @ step.polynomial for s in (1, 0.5)]
        return abs(np.concatenate(found) - np.exp(np.sin(0.4 + h * np.array([1, 0.5]))))

    assert (np.log2(errors(0.02) / errors(0.01)) > np.array([order + 1, order]) - 0.2).all()


def test_every_form_of_runs_gives_the_same_blocks(tmp_path):
    a, b = np.random.default_rng(0).normal(size=(2, 3, 5, 4))
    np.save(tmp_path / "a.npy", a)
    forms = [
        {"a": a, "b": b},
        {"a": np.load(tmp_path / "a.npy", mmap_mode="r"), "b": jnp.asarray(b)},
        {"a": list(a), "b": list(jnp.asarray(b))},
        [{"a": x, "b": y} for x, y in zip(a, b, strict=True)],
    ]
    for form in forms:
        runs = checked_runs(form, np.arange(5), [{"k": 1.0 * i, "name": "x"} for i in range(3)])
        blocks = np.hstack([block for _, block in runs.only([2, 0]).blocks("")])
        np.testing.assert_array_equal(blocks, np.concatenate([a, b], 2)[[2, 0]].reshape(10, 8))
        assert runs.args_of(2) == {"k": 2.0, "name": "x"}


ONES = np.ones((3, 5, N)) * np.arange(5)[None, :, None]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"runs": ONES[0]}, r"For a single run, pass \[run\]"),
        ({"runs": [ONES[0], ONES[1, :, 1:]]}, "one shape for all runs"),
        (
            {"runs": np.where(np.arange(3)[:, None, None] == 1, np.nan, ONES)},
            "0 of run 1 holds NaN",
        ),
        ({"runs": 0 * ONES + 7}, "are the same"),
        ({"times": [0, 1, 1, 2, 3]}, "must rise"),
        ({"times": [0, 1, 2, 4, 5], "discrete": True}, "evenly spaced"),
        ({"step": 0.5}, "discrete=True"),
        ({"step": 0.3, "discrete": True}, "whole number of steps"),
        ({"step": -1, "discrete": True}, "positive"),
        ({"mass": np.eye(N), "discrete": True}, "Leave mass out"),
        ({"mass": np.ones(N)}, "For a diagonal"),
        ({"mass": jnp.square}, "must be linear"),
        ({"mass": -np.eye(N), "args": ARGS[:3]}, "positive definite"),
        ({"holdout": [0, 1, 2]}, "no other run"),
        ({"holdout": [3]}, "indices run from 0"),
        ({"runs": ONES[:, :1], "times": [0]}, "from_solutions"),
        ({"runs": ONES[:, 0], "times": 0}, "from_solutions"),
        ({"args": ARGS}, "one entry for each of the 3 runs"),
        ({"args": list(ARGS[:3])}, "either axis"),
        ({"tolerance": 0}, "between 0 and 1"),
        ({"f": lambda t, u, args: u[1:]}, "The result of f must have the shape"),
    ],
)
def test_refusals(changes, words):
    given = {"f": river, "runs": ONES, "times": np.arange(5), "args": ARGS[:3]}
    with pytest.raises(ValueError, match=words):
        jd.rom.from_runs(**given | changes)


def heat(t, u, args):
    """Linear and stiff, with a source at a place that the args give."""
    source = jnp.exp(-(((X - args["place"]) / 0.01) ** 2)) * jnp.sin(args["frequency"] * t + 1)
    return args["conductivity"] * N**2 * jnp.diff(jnp.pad(u, 1), 2) + 40 * source


def exact_heat(args, times):
    """By the exponential of the system that also holds the source's sine and cosine."""
    matrix = np.zeros((N + 2, N + 2))
    matrix[:N, :N] = jax.jacfwd(heat, 1)(0.0, 0 * X, args)
    matrix[:N, N] = heat(0.0, 0 * X, args) / np.sin(1)
    matrix[N, N + 1], matrix[N + 1, N] = args["frequency"], -args["frequency"]
    step, states = scipy.linalg.expm(times[1] * matrix), [np.r_[0 * X, np.sin(1), np.cos(1)]]
    for _ in times[1:]:
        states.append(step @ states[-1])
    return np.stack(states)[:, :N]


@pytest.mark.thorough
def test_a_stiff_system_follows_new_inputs_and_notices_a_source_that_moves():
    def args(conductivity, frequency, place=0.3):
        return {"conductivity": conductivity, "frequency": frequency, "place": place}

    known, lengths = [args(10.0, 5.0), args(30.0, 9.0), args(20.0, 14.0)], (81, 60, 70)
    times = [4 * TIMES[:length] for length in lengths]
    rom = jd.rom.from_runs(heat, list(map(exact_heat, known, times)), times, known)
    assert rom.report.stepper == "implicit"
    # The drift peaks long before the first snapshot, and the limit on it must allow for that.
    assert (
        relative_error(rom.solve(0 * X, times[0], known[0]), exact_heat(known[0], times[0])) < 1e-3
    )
    faster = args(15.0, 20.0)
    assert relative_error(rom.solve(0 * X, 5 * TIMES, faster), exact_heat(faster, 5 * TIMES)) < 3e-3
    with pytest.raises(ValueError, match="outside the region"):
        rom.solve(0 * X, TIMES, args(15.0, 9.0, place=0.8))


class Wave(NamedTuple):
    height: jax.Array
    velocity: jax.Array


class Medium(equinox.Module):
    speed: jax.Array
    profile: object


def test_a_discrete_wave_solver_with_classes_in_single_precision(tmp_path):
    def leapfrog(t, wave, medium):
        def one(_, wave):
            force = medium.profile(medium.speed) * N**2 * jnp.diff(jnp.pad(wave.height, 1), 2)
            velocity = wave.velocity + 0.003 * force
            return Wave(wave.height + 0.003 * velocity, velocity)

        return jax.lax.fori_loop(0, 3, one, wave)

    def solved(speed):
        def advance(wave, _):
            return leapfrog(0, wave, Medium(speed, jnp.square)), wave

        return jax.lax.scan(advance, start, length=len(times))[1]

    start = Wave(*jnp.asarray([np.exp(-(((X - 0.4) / 0.08) ** 2)), 0 * X], "f4"))
    times, speeds = 0.009 * np.arange(120), np.array([0.8, 0.9, 1.1, 1.2], "f4")
    rom = jd.rom.from_runs(
        leapfrog, jax.vmap(solved)(speeds), times, Medium(speeds, jnp.square), discrete=True
    )
    medium = Medium(np.float32(1), jnp.square)
    jd.save(rom, tmp_path / "wave.npz")
    with pytest.raises(ValueError, match="like="):
        jd.load(tmp_path / "wave.npz", f=leapfrog)
    loaded = jd.load(tmp_path / "wave.npz", f=leapfrog, like=(start, medium))
    found = loaded.solve(start, times[::7], medium)
    assert found.velocity.dtype == np.float32
    assert relative_error(found.height, solved(medium.speed).height[::7]) < 3e-3
    with pytest.raises(ValueError, match="whole number of its steps"):
        rom.solve(start, times / 2, medium)


@pytest.mark.slow
def test_a_complex_spectral_solver():
    wavenumbers = 2 * np.pi * np.fft.fftfreq(N, 1 / N)

    def schroedinger(t, u, strength):
        return 1j * (
            strength * abs(u) ** 2 * u - 2e-3 * jnp.fft.ifft(wavenumbers**2 * jnp.fft.fft(u))
        )

    start, strengths = jnp.exp(-(((X - 0.5) / 0.1) ** 2)) + 0j, np.array([1, 1.5, 2.5, 3])
    *runs, truth = (runge_kutta(schroedinger, start, TIMES, 4, x) for x in [*strengths, 2.0])
    rom = jd.rom.from_runs(schroedinger, runs, TIMES, strengths)
    assert relative_error(rom.solve(start, TIMES, 2.0), truth) < 3e-3
    assert relative_error(rom.solve(start, TIMES, 2.0, at=PROBES), truth[:, PROBES]) < 3e-3


@pytest.mark.slow
def test_the_held_out_run_steers_nothing(runs, monkeypatch):
    """Its snapshots are spoilt, and the ROM whose error is reported must stay as it was."""
    trials = []

    def recording(method, atlas, stepping, these):
        trials.append(jax.tree.leaves((atlas, stepping)))
        raise InterruptedError

    monkeypatch.setattr(transient.Transient, "solve", recording)
    for spoilt in (runs, runs * np.array([1, 1.3, 1, 1, 1])[:, None, None]):
        with pytest.raises(InterruptedError):
            jd.rom.from_runs(river, spoilt, TIMES, ARGS, tolerance=0.01, holdout=[1])
    jax.tree.map(np.testing.assert_array_equal, *trials)


@pytest.mark.slow
def test_one_run_and_the_wrong_equations(runs):
    with pytest.warns(UserWarning, match="does not follow its own runs"):
        rom = jd.rom.from_runs(river, runs[:1], TIMES, ARGS[3:4], tolerance=0.03)
    assert np.isnan(rom.report.trajectory_error)
    assert "only one distinct run" in str(rom.report)
