import jax
import numpy as np
import pytest
import scipy.linalg
from pymor.algorithms import ei
from pymor.algorithms.pod import pod as pymor_pod
from pymor.vectorarrays.numpy import NumpyVectorSpace

import jaxdeim as jd
from tests.references import patches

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


@pytest.mark.parametrize("select", [jd.deim, jd.qdeim])
def test_dependent_rows_are_refused(select):
    basis = patches(1, 3, 9)[0]
    basis[2] = basis[0] - basis[1]
    with pytest.raises(ValueError, match="dependent"):
        select(basis)
    assert (jax.jit(select)(basis) == -1).all()


# Above 4,096 columns, a round of pivots reads only some of them.
R, N = 24, 9000


def lapack(basis):
    return scipy.linalg.qr(basis, mode="r", pivoting=True)[1][: len(basis)]


def bumps(seed):
    """Smooth modes, whose neighbouring columns are nearly alike."""
    centres = np.random.default_rng(seed).uniform(0, 1, (R, 1))
    return np.linalg.qr(np.exp(-(abs(np.linspace(0, 1, N)[None] - centres) ** 1.5) / 0.01).T)[0].T


def graded(seed, decades):
    """Columns that lie nearly in a few directions, so that subtracting from their norms cancels."""
    return patches(1, R, R, seed)[0] * np.logspace(0, -decades, R)[None] @ patches(1, R, N, seed)[0]


def assert_greedy(basis, sensors, tolerance):
    """Each pivot has the largest residual, by Gram and Schmidt's method in double precision."""
    work = basis.astype(complex)
    for j in np.asarray(sensors):
        norms = np.linalg.norm(work, axis=0)
        assert norms[j] >= (1 - tolerance) * norms.max()
        work -= np.outer(work[:, j], work[:, j].conj() @ work) / norms[j] ** 2


@pytest.mark.exact
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_a_wide_basis_has_lapacks_pivots(dtype):
    for basis in patches(4, R, N, dtype=dtype):
        np.testing.assert_array_equal(jd.qdeim(basis), lapack(basis))


@pytest.mark.exact
@pytest.mark.parametrize("seed", range(3))
def test_near_ties_and_cancellation(seed):
    for basis in (bumps(seed), graded(seed, 10)):
        np.testing.assert_array_equal(jd.qdeim(basis), lapack(basis))
    for basis, tolerance in ((bumps(seed), 2e-5), (graded(seed, 3), 1e-3)):
        assert_greedy(basis.astype("f4"), jd.qdeim(basis.astype("f4")), tolerance)


@pytest.mark.exact
def test_the_lowest_column_wins_a_tie_on_any_number_of_devices():
    third = patches(1, R, N // 3)[0]
    copies = np.hstack([third, -third, third])
    for basis in (copies, jd.shard(copies), jd.shard(copies, devices=jax.devices()[:2])):
        np.testing.assert_array_equal(jd.qdeim(basis), lapack(third))
    # Here every column ties, and there are more of them than candidates.
    np.testing.assert_array_equal(jd.qdeim(np.eye(R).repeat(N // R, 1)), N // R * np.arange(R))


def test_a_batch_and_a_single_patch_have_the_same_pivots():
    batch = np.stack([patches(1, R, N)[0], bumps(0), graded(0, 1)])
    expected = list(map(lapack, batch))
    np.testing.assert_array_equal(jax.vmap(jd.qdeim)(batch), expected)
    for basis, pivots in zip(batch, expected, strict=True):
        found = jd.simpqr(basis[None])
        np.testing.assert_array_equal(found.pivots[0], pivots)
        np.testing.assert_allclose(found.q[0] @ found.r[0], basis[:, pivots], atol=1e-14)


@pytest.mark.parametrize("select", [jd.deim, jd.qdeim])
def test_the_unit_does_not_matter(select):
    basis = patches(1, 7, 90, dtype=np.float32)[0]
    for unit in np.float32([2.0**-100, 2.0**100]):
        np.testing.assert_array_equal(select(unit * basis), select(basis))


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_deim_follows_the_published_algorithm(dtype):
    basis, expected = patches(1, 37, 700, dtype=dtype)[0], []
    for i, row in enumerate(basis):
        interpolant = np.linalg.solve(basis[:i, expected].T, row[expected]) @ basis[:i]
        expected.append(abs(row - interpolant).argmax())
    np.testing.assert_array_equal(jd.deim(basis), expected)
