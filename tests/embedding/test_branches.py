import jax
import numpy as np
import pytest

import jaxdeim as jd


@pytest.mark.parametrize("method", ["clusters", "pca"])
@pytest.mark.parametrize("seed", range(2))
def test_spirals_need_their_height_and_embedded_surfaces_nothing(method, seed):
    for turns in (1, 2):
        spiral = jd.datasets.spiral(turns=turns, seed=seed).snapshots
        assert jd.branch_sensors(spiral, [0, 1], method=method).tolist() == [2]
    assert jd.branch_sensors(spiral, [0, 1], radius=0.1, method=method).tolist() == [2]
    assert not jd.branch_sensors(
        jd.datasets.surface_10d(seed=seed).snapshots, [0, 9], method=method
    ).size
    assert jd.branch_sensors(
        jd.datasets.cylinder(seed=seed).snapshots, [0, 2], method=method
    ).tolist() == [1]


def test_the_noise_bound_is_half_the_gap_between_turns():
    spiral = jd.datasets.spiral(turns=2).snapshots
    assert 0.4 < jd.branch_noise(spiral, [0, 1], [2]) <= 0.51
    assert jd.branch_noise(spiral, [0, 1], []) < 0.01
    assert jd.branch_noise(spiral, [0, 1, 2], []) == np.inf


def test_a_radius_that_holds_nothing_is_refused():
    with pytest.raises(ValueError, match="would be missed"):
        jd.branch_sensors(jd.datasets.spiral().snapshots, [0, 1], radius=1e-6)


def test_the_wakes_overshoot_is_a_branch_that_the_shift_mode_separates(data):
    coefficients = np.loadtxt(data / "vonKarman_a.dat")[:, 1:]
    assert jd.branch_sensors(coefficients, [0, 1]).tolist() == [8]
    assert not jd.branch_sensors(coefficients, [0, 1, 8]).size


def test_under_jit_it_names_nldeim():
    with pytest.raises(ValueError, match=r"jd\.nldeim"):
        jax.jit(lambda x: jd.branch_sensors(x, [0, 1]))(jd.datasets.spiral().snapshots)
