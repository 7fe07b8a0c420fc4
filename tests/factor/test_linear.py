import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from pymor.algorithms import ei
from pymor.algorithms.pod import pod as pymor_pod
from pymor.vectorarrays.numpy import NumpyVectorSpace

import jaxdeim as jd
from tests.references import central_difference, patches

rng = np.random.default_rng(0)
SNAPSHOTS = rng.normal(size=(30, 8)) * 0.5 ** np.arange(8) @ rng.normal(size=(8, 50)) + 3


@pytest.mark.exact
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_qdeim_is_lapacks_pivoted_qr(dtype):
    for basis in patches(5, 7, 90, dtype=dtype):
        np.testing.assert_array_equal(jd.qdeim(basis), scipy.linalg.qr(basis, pivoting=True)[2][:7])


def test_agreement_with_pymor():
    modes, values = pymor_pod(NumpyVectorSpace.from_numpy(SNAPSHOTS.T), modes=6)
    ours = jd.pod(SNAPSHOTS, rank=6, center=False)
    np.testing.assert_allclose(ours.singular_values, values, rtol=1e-8)
    np.testing.assert_allclose(abs(ours.modes @ modes.to_numpy()), np.eye(6), atol=1e-7)
    np.testing.assert_array_equal(jd.deim(ours), ei.deim(modes, pod=False)[0])
    np.testing.assert_array_equal(jd.qdeim(ours), ei.qdeim(modes, pod=False)[0])


def test_oversampling_follows_the_published_rule():
    basis = patches(1, 4, 80)[0]
    expected = list(scipy.linalg.qr(basis, pivoting=True)[2][:4])
    while len(expected) < 12:
        left, values, _ = np.linalg.svd(basis[:, expected])
        gap, u = values[-2] ** 2 - values[-1] ** 2, left.T @ basis
        reach = gap + (u**2).sum(0)
        score = reach - np.sqrt(reach**2 - 4 * gap * u[-1] ** 2)
        score[expected] = -1
        expected.append(score.argmax())
    np.testing.assert_array_equal(jd.qdeim(basis, n_sensors=12), expected)
    largest = np.argsort(-abs(basis[0]))[:3]
    np.testing.assert_array_equal(jd.qdeim(basis[:1], n_sensors=3), largest)


def test_energy_keeps_the_fewest_modes_that_hold_it():
    squares = np.linalg.svd(SNAPSHOTS - SNAPSHOTS.mean(0), compute_uv=False) ** 2
    kept = len(jd.pod(SNAPSHOTS, energy=0.99).modes)
    assert squares[: kept - 1].sum() < 0.99 * squares.sum() <= squares[:kept].sum()


def test_modes_beyond_the_rank_are_reported():
    rng = np.random.default_rng(0)
    flat = (rng.normal(size=(50, 2)) @ rng.normal(size=(2, 30))).astype("f4")
    with pytest.warns(UserWarning, match="rank exceeds"):
        assert jd.pod(flat, rank=3).status == jd.Status.BEYOND_RANK
    assert jd.pod(flat, rank=2).status == jd.Status.OK


def test_pod_of_rank_deficient_data_has_a_gradient():
    def loss(x):
        result = jd.pod(x, rank=3)
        return (result.modes**4).sum() + jnp.log(result.singular_values).sum()

    direction = rng.normal(size=SNAPSHOTS.shape)
    expected = central_difference(loss, SNAPSHOTS, direction)
    assert np.vdot(jax.grad(loss)(SNAPSHOTS), direction) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("select", [jd.deim, jd.qdeim])
def test_dependent_rows_are_refused(select):
    basis = patches(1, 3, 9)[0]
    basis[2] = basis[0] - basis[1]
    with pytest.raises(ValueError, match="dependent"):
        select(basis)
    assert (jax.jit(select)(basis) == -1).all()


@pytest.mark.parametrize(
    ("snapshots", "options", "words"),
    [
        (SNAPSHOTS, {"rank": 31}, "from 1 to 30"),
        (SNAPSHOTS, {"energy": 99}, "such as 0.99"),
        (SNAPSHOTS, {"rank": 2, "energy": 0.9}, "not both"),
        (SNAPSHOTS * np.nan, {}, "NaN"),
        (np.ones((4, 5)), {}, "are the same"),
    ],
)
def test_pod_refuses(snapshots, options, words):
    with pytest.raises(ValueError, match=words):
        jd.pod(snapshots, **options)


def test_amplification_by_rank():
    bases = patches(4, 2, 6)
    bases[1, 0], bases[2] = 0, 0
    bases[3] = np.eye(6)[[0, 5]]
    expected = [np.linalg.norm(np.linalg.pinv(bases[k][:, :3]), 2) for k in (0, 1)] + [0, np.inf]
    np.testing.assert_allclose(jd.amplification(bases, [0, 1, 2]), expected)
    assert jd.amplification(bases, [1])[0] == np.inf
    for sensors, words in [([0, 6], "from 0 to 5"), ([1, 1], "more than once"), ([], "non-empty")]:
        with pytest.raises(ValueError, match=words):
            jd.amplification(bases, sensors)
