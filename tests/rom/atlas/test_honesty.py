"""A ROM in float32 is right or says that it is not, whatever its units, offset and clock."""

import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxdeim as jd
from jaxdeim.core import progress
from jaxdeim.rom.atlas.holdout import parameters_of, split_runs
from jaxdeim.rom.atlas.runs import checked_runs

N, TIMES = 40, np.linspace(0, 1, 33)
X = np.arange(1, N + 1) / (N + 1)
HEATER, REST = np.exp(-(((X - 0.3) / 0.1) ** 2)), np.zeros(N)
# A heater's switching time and duration.
KNOWN, UNSEEN = np.c_[[0.1, 0.25, 0.4, 0.55], np.full(4, 0.2)], np.array([0.3, 0.2])


@pytest.fixture(autouse=True)
def single_precision():
    with jax.enable_x64(False):
        yield


def rod(t, u, args, library=jnp):
    power = ((t > args[0]) & (t < args[0] + args[1])) / args[1]
    return 0.01 * N**2 * library.diff(u, 2, prepend=u[:1], append=u[-1:]) + power * HEATER


def exact(args, start=REST, times=TIMES):
    def rate(t, u):
        return rod(t, u, args, np)

    return solve_ivp(rate, (0, 1), start, t_eval=times, rtol=1e-7, atol=1e-9, max_step=1e-3).y.T


def error(found, truth):
    return np.linalg.norm(np.asarray(found, float) - truth) / np.linalg.norm(truth - truth.mean(0))


@pytest.fixture(scope="module")
def runs():
    return np.stack(list(map(exact, KNOWN)))


@pytest.mark.thorough
def test_pulses_starts_and_clocks(runs):
    with pytest.warns(UserWarning, match="There will be no gain"):
        rom = jd.rom.from_runs(rod, runs, TIMES, KNOWN)
    assert (rom.report.test, rom.report.held_out_runs) in [("interpolation", (i,)) for i in (1, 2)]
    for switch in (0.41, 0.5, 0.613):
        args = np.array([switch, 0.02])
        assert error(rom.solve(REST, TIMES, args), exact(args)) < 0.02
        args, fine = np.array([switch, 0.003]), np.linspace(0, 1, 257)
        assert error(rom.solve(REST, TIMES, args, max_step=0.002), exact(args)) < 0.02
        assert error(rom.solve(REST, fine, args), exact(args, times=fine)) < 0.02

    faint = 0.01 * np.exp(-(((X - 0.8) / 0.04) ** 2))
    with pytest.warns(UserWarning, match="far worse than the starts"):
        assert np.isfinite(rom.solve(faint, TIMES, UNSEEN)).all()
    assert jax.jit(rom.with_status)(faint, TIMES, UNSEEN)[1][-1] == jd.Status.POOR_START
    assert rom.estimate_error(faint, TIMES, UNSEEN) > 2 * rom.estimate_error(REST, TIMES, UNSEEN)
    with pytest.raises(ValueError, match="x64"):
        rom.solve(REST, 3e7 + TIMES, np.array([3e7, 0.2]))


CHANGES = np.random.default_rng(0).uniform([-16, -9, 0, 0], [16, 9, 6, 6], (6, 4))


@pytest.mark.parametrize(
    "change",
    [
        pytest.param(x, marks=pytest.mark.slow if i > 1 else pytest.mark.thorough)
        for i, x in enumerate(CHANGES)
    ],
)
def test_units_offsets_and_clocks_change_nothing_or_draw_a_warning(change, runs):
    unit, second, offset, epoch = 10**change
    offset, epoch = offset * unit, epoch * second

    def f(t, u, args):
        return unit / second * rod((t - epoch) / second, (u - offset) / unit, args)

    times, said = epoch + second * TIMES, ""
    with warnings.catch_warnings(record=True, action="always") as heard:
        try:
            rom = jd.rom.from_runs(f, offset + unit * runs, times, KNOWN, holdout=())
            found = (np.asarray(rom.solve(offset + REST, times, UNSEEN), float) - offset) / unit
        except ValueError as refusal:
            said = str(refusal)
    said += " ".join(str(x.message) for x in heard)
    is_resolved = max(change[2:]) < 3
    assert (not is_resolved and "x64" in said) or error(found, exact(UNSEEN)) < 0.02


@pytest.mark.thorough
def test_a_small_field_on_a_high_level_is_judged_by_its_own_variation(runs):
    """Its equation is wrong, and its misses are a millionth of the state."""

    def f(t, u, args):
        return {
            "large": 1e3 * rod(t, u["large"] / 1e3, args),
            "small": 0.7 * rod(t, u["small"], args),
        }

    with pytest.warns(UserWarning, match="does not follow its own runs"):
        rom = jd.rom.from_runs(
            f, {"large": 1e3 * runs, "small": 300 + runs}, TIMES, KNOWN, tolerance=0.01, holdout=[1]
        )
    assert rom.report.field_names == ("u['large']", "u['small']")
    assert rom.report.error > 0.05


def held_out(args, starts=None, count=1, holdout=None):
    starts = np.zeros((len(args), 2)) if starts is None else starts
    runs = checked_runs(starts[:, None] + np.arange(3.0)[None, :, None], np.arange(3), args)
    split = split_runs(parameters_of(runs), holdout, count, 0)
    return split, [split.lies_between(run) for run in split.held_out]


def test_the_run_that_is_held_out_lies_between_the_others_if_any_does():
    corners = np.array([[0, 0], [0, 5e3], [1, 0], [1, 5e3]])
    split, between = held_out(np.vstack([corners, [0.5, 2e3]]))
    assert (split.held_out, between) == ([4], [True])
    assert held_out(corners)[1] == [False]
    assert held_out(np.vstack([corners, [0.5, 2e3]]), holdout=[0])[1] == [False]

    split, between = held_out(np.ones(4), np.outer([3, 0, 1, 1], [1, 2]))  # The starts differ.
    assert (split.kept, between) == ([0, 1], [True])
    np.testing.assert_allclose(split.interpolation_weights(), [[1 / 3, 2 / 3]])
    assert held_out(np.ones(3))[0].held_out == held_out(None, np.ones((1, 2)))[0].held_out == []

    grid = np.indices((5, 5)).reshape(2, -1).T
    assert not {0, 4, 20, 24} & set(held_out(grid, count=5)[0].held_out)


def test_a_long_build_says_what_it_is_doing_without_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_FIRST_PAUSE", 0.01)

    def slow(t, u, args):
        time.sleep(0.1)
        raise InterruptedError

    with pytest.raises(InterruptedError):
        jd.rom.from_runs(slow, np.ones((2, 3, 4)), np.arange(3))
    assert "from_runs, 0 s: checking the input" in capsys.readouterr().err
    with progress.narrated("job"):
        progress.announce("phase")
        for _ in progress.progress([0], "step"):
            time.sleep(0.3)
    assert "s: phase; step" in capsys.readouterr().err
