"""The whole method. The cases share a few shapes, since each shape is a large program."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdeim as jd
from experiments.benchmarks import public_data
from jaxdeim.embedding import states
from tests.references import central_difference, pulse

M = 1000
SPIRAL = jd.datasets.spiral(m=M, turns=2).snapshots
PULSES = pulse(np.linspace(0, 1, 120))


def held_out_error(found, new):
    missed = np.asarray(found.reconstruct(new[:, found.sensors])) - new
    return np.linalg.norm(missed) / np.linalg.norm(new - new.mean(0))


@pytest.mark.parametrize("seed", range(3))
def test_a_spiral_is_immersed_by_two_coordinates_and_embedded_by_three(seed):
    found = jd.nldeim(jd.datasets.spiral(m=M, turns=2, seed=seed).snapshots, 2)
    assert (found.immersion.tolist(), found.selected.tolist()) == ([1, 1, 0], [1, 1, 1])
    assert found.status == jd.Status.OK
    assert held_out_error(found, jd.datasets.spiral(turns=2, seed=9).snapshots) < 0.02


def test_a_graph_needs_no_branch_coordinate():
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, M))
    assert jd.nldeim(np.c_[x, 0.3 * np.sin(2 * x * y), y], 2).sensors.tolist() == [0, 2]


def test_a_trajectory_that_piles_up_on_a_cycle_is_thinned():
    t = np.linspace(0, 300, M)
    radius = 1 / np.sqrt(1 + 99 * np.exp(-0.04 * t))
    found = jd.nldeim(np.c_[radius * np.cos(t), radius * np.sin(t), 0.4 * radius**2], 2)
    assert found.sensors.tolist() == [0, 1]


def test_a_fold_between_the_patches_is_repaired():
    angles = 2 * np.pi * (np.arange(120)[:, None] + 0.5) / 120
    loop = np.cos(angles - np.linspace(0, 3, 48)[None])
    found = jd.nldeim(loop, 1)
    assert (found.immersion.sum(), found.selected.sum()) == (1, 2)
    assert held_out_error(found, np.cos(angles + 0.02 - np.linspace(0, 3, 48)[None])) < 0.01


def test_a_fold_that_the_tangents_smooth_over_is_repaired():
    """The first reading turns back three snapshots before the end, which no patch shows."""
    t = np.linspace(0, 1, 120)
    curve = np.c_[np.maximum(t - t[3], 0.05 * (t[3] - t)), 0.9 * t]

    def straight(points, dim):
        bases = jnp.broadcast_to(jnp.array([1, 0.9]) / 1.81**0.5, (len(points), 1, 2))
        return jd.tangents.Patches(points, bases, jnp.ones(len(points), bool))

    found = jd.nldeim(curve, 1, estimator=straight)
    assert (found.immersion.tolist(), found.selected.tolist()) == ([1, 0], [1, 1])


def test_reconstruct_is_the_papers_formula():
    """One sensor suffices for a pulse that moves so little, and then no reading leaves a patch."""
    found = jd.nldeim(pulse(np.linspace(0.4, 0.5, 120)), 1)
    new = pulse(np.random.default_rng(0).uniform(0.4, 0.5, 40))
    sensors, valid = found.sensors, np.asarray(found.patches.valid)
    centres, bases = (
        np.asarray(found.patches.centers)[valid],
        np.asarray(found.patches.bases)[valid],
    )
    expected = []
    for y in new[:, sensors]:
        along = (y[None] - centres[:, sensors])[:, None] @ np.linalg.pinv(bases[:, :, sensors])
        k = (along.ravel() ** 2 * abs(y[0] - centres[:, sensors[0]])).argmin()
        expected.append(centres[k] + along[k, 0] @ bases[k])
    np.testing.assert_allclose(found.reconstruct(new[:, sensors]), expected, atol=1e-12)
    np.testing.assert_allclose(jax.jit(found.reconstruct)(new[3, sensors]), expected[3], atol=1e-12)
    assert found.reconstruct(new[:, sensors].reshape(5, 8, -1)).shape == (5, 8, 48)
    for readings, words in [(new, "on the last axis"), (new[:, sensors] * np.nan, "NaN")]:
        with pytest.raises(ValueError, match=words):
            found.reconstruct(readings)


def test_a_direction_that_is_barely_seen_does_not_lead_to_a_distant_patch():
    def surface(a, b):
        zero = 0 * a
        tangents = np.stack([np.c_[zero + 1, zero, zero], np.c_[zero, zero + 0.01, np.exp(b)]], 1)
        return np.c_[a, 0.01 * b, np.exp(b)], tangents / np.linalg.norm(tangents, axis=2)[..., None]

    (known, bases), (new, _) = map(surface, *np.random.default_rng(0).uniform(-1, 1, (2, 2, M)))
    exact, sensors = jd.tangents.Patches(known, bases, np.ones(M, bool)), np.array([1, 1, 0], bool)
    found = jd.Embedding(sensors, sensors, exact, None, 0).reconstruct(new[:, :2])
    k = np.linalg.norm(new[:, None, :2] - known[None, :, :2], axis=2).argmin(1)
    along = (new - known[k])[:, None, :2] @ np.linalg.inv(bases[k][:, :, :2])
    by_readings = known[k] + (along @ bases[k])[:, 0]
    assert np.linalg.norm(found - new) < np.linalg.norm(by_readings - new) / 3


def test_the_unit_the_order_and_repeats_do_not_matter():
    expected = jd.nldeim(SPIRAL, 2).sensors
    repeats = np.r_[SPIRAL[:700], SPIRAL[:300]]
    for snapshots in (1e-30 * SPIRAL, 1e30 * SPIRAL, SPIRAL + 1e4, SPIRAL[::-1], repeats):
        np.testing.assert_array_equal(jd.nldeim(snapshots, 2).sensors, expected)


def test_a_batch_carries_a_status_for_each():
    batch = np.stack([PULSES, PULSES * np.nan, np.ones_like(PULSES)])
    found = jax.jit(jax.vmap(functools.partial(jd.nldeim, dim=1)))(batch)
    np.testing.assert_array_equal(found.selected[0], jd.nldeim(PULSES, 1).selected)
    assert found.status[:2].tolist() == [jd.Status.OK, jd.Status.NOT_FINITE]
    assert found.status[2] != jd.Status.OK
    assert not found.selected[1:].any()
    with pytest.raises(ValueError, match=r"use `\.selected`"):
        _ = found.sensors


def test_gradients_flow_through_the_patches_and_the_volumes():
    def loss(snapshots):
        found = jd.nldeim(snapshots, 1, n_patches=20, gamma=2.0, estimator=jd.tangents.local_fit)
        return jnp.log(found.factorization.volumes).sum() + (found.patches.bases**4).sum()

    rng, both = np.random.default_rng(0), jax.jit(jax.value_and_grad(loss))
    snapshots, direction = pulse(rng.uniform(0, 1, 60)), rng.normal(size=(60, 48))
    expected = central_difference(lambda x: both(x)[0], snapshots, direction, 1e-8)
    assert np.vdot(both(snapshots)[1], direction) == pytest.approx(expected, rel=1e-4)


def test_large_patches_are_kept_in_modes(monkeypatch):
    monkeypatch.setattr(states, "LARGEST_PATCHES", 1000)
    monkeypatch.setattr(states, "MODES", 8)
    lift = np.linalg.qr(np.random.default_rng(0).normal(size=(47, 3)))[0].T
    found = jd.nldeim(SPIRAL @ lift, 2)
    assert found.patches.bases.coefficients.shape == (M, 2, 8)
    assert held_out_error(found, jd.datasets.spiral(turns=2, seed=9).snapshots @ lift) < 0.05
    assert np.isfinite(jd.amplification(found.patches, found.sensors)).all()
    with pytest.warns(UserWarning, match="kept in a few POD modes"):
        jd.nldeim(np.random.default_rng(0).normal(size=(M, 47)), 2)


@pytest.mark.parametrize(
    ("snapshots", "options", "words"),
    [
        (PULSES * np.nan, {}, "NaN"),
        (np.ones_like(PULSES), {}, "are the same"),
        (PULSES, {"dim": 49}, "dim"),
        (PULSES[:1], {}, "too few"),
        (PULSES + 1j, {}, "complex"),
        (PULSES, {"n_patches": 121}, "n_patches"),
        (PULSES, {"estimator": "local_fit"}, "must be a function"),
        (PULSES, {"estimator": lambda x, dim: x}, "must return Patches"),
    ],
)
def test_bad_input(snapshots, options, words):
    with pytest.raises(ValueError, match=words):
        jd.nldeim(snapshots, **{"dim": 1} | options)


@pytest.mark.parametrize(
    ("name", "dim", "most_sensors"),
    [
        ("wake coefficients", 2, 3),
        ("cyclo-octane", 2, 8),
        ("airfoil", 1, 3),
        ("Burgers shock", 1, 3),
    ],
)
def test_real_snapshots_in_single_precision(name, dim, most_sensors, data):
    snapshots = np.random.default_rng(0).permutation(public_data.load(name))
    new, known = np.split(snapshots, [len(snapshots) // 5])
    with jax.enable_x64(False):
        found = jd.nldeim(known, dim)
        error = held_out_error(found, new)
    assert len(found.sensors) <= most_sensors

    # The rival is Q-DEIM with as many sensors and modes.
    mean = known.mean(0, keepdims=True)
    modes = np.linalg.svd(known - mean, full_matrices=False)[2][: len(found.sensors)]
    sensors = np.asarray(jd.qdeim(modes))
    linear = (new - mean)[:, sensors] @ np.linalg.solve(modes[:, sensors], modes)
    assert error < min(0.1, np.linalg.norm(linear + mean - new) / np.linalg.norm(new - mean) / 2)
