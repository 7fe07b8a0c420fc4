"""New points, given neighbours, eigenfunctions and features."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxdeim as jd
from experiments.benchmarks import manifolds
from experiments.common import largest_angles
from jaxdeim.tangents import eigenfunctions, eigenmaps, local_fit, neighbors, of_features

X, TRUTH = manifolds.sample(manifolds.torus, 2, m=1100)
KNOWN, NEW = X[:1000], X[1000:]
ESTIMATORS = [eigenmaps, functools.partial(eigenmaps, degree=2), local_fit]


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=["paper", "corrected", "local_fit"])
def test_new_points_get_patches_as_good_as_the_snapshots_and_far_ones_get_none(estimator):
    points = np.vstack([KNOWN[:100], NEW, [[0, 0, 9]]])
    patches, own = estimator(KNOWN, 2, points=points), estimator(KNOWN, 2)
    np.testing.assert_array_equal(patches.centers, points)
    assert np.median(largest_angles(patches.bases[:100], own.bases[:100])) < 1e-4
    usual = np.median(largest_angles(own.bases, TRUTH[:1000]))
    assert np.median(largest_angles(patches.bases[100:-1], TRUTH[1000:])) < 2 * usual
    assert 0.5 < np.median(own.errors) / usual < 2
    assert (patches.valid[-1], patches.errors[-1]) == (False, 90)


def test_new_points_keep_their_digits_on_a_high_level():
    with jax.enable_x64(False):
        patches = local_fit(1e6 + KNOWN, 2, points=1e6 + NEW)
    assert np.median(largest_angles(patches.bases, TRUTH[1000:])) < 1


@pytest.mark.parametrize(("estimator", "k"), [(eigenmaps, 12), (local_fit, 20)])
def test_given_neighbours_replace_the_search(estimator, k):
    found = neighbors(KNOWN, k)
    np.testing.assert_array_equal(found, np.argsort(cdist(KNOWN, KNOWN))[:, 1 : k + 1])
    given = estimator(KNOWN, 2, neighbors=found)
    assert largest_angles(given.bases, estimator(KNOWN, 2).bases)[given.valid].max() < 1e-4
    for wrong in (found - 1, found.at[0, 0].set(found[0, 1])):
        with pytest.raises(ValueError, match="distinct snapshots, from 0"):
            estimator(KNOWN, 2, neighbors=wrong)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"points": NEW, "at": [0]}, "not both"),
        ({"points": NEW[:, :2]}, "the 3 coordinates"),
        ({"neighbors": np.ones((5, 20), int)}, "a row for each"),
        ({"neighbors": np.ones((1000, 9), int), "n_neighbors": 10}, "9 neighbors each"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        local_fit(KNOWN, 2, **options)


def test_eigenfunctions_are_lapacks_and_are_interpolated():
    squares = cdist(KNOWN, KNOWN, "sqeuclidean") + np.diag(np.full(1000, np.inf))
    nearest = np.sort(squares)[:, :12]
    listed, spread = squares <= nearest[:, -1:], nearest.mean(1)
    w = np.exp(-squares / (spread[:, None] + spread)) * (listed | listed.T)
    values, vectors = np.linalg.eigh(np.diag(w.sum(1)) - w)
    phi = eigenfunctions(KNOWN, 3)
    np.testing.assert_allclose(phi.eigenvalues, values[1:4], rtol=1e-8)
    np.testing.assert_allclose(abs(vectors[:, 1:4].T @ phi.values), np.eye(3), atol=1e-6)
    assert np.percentile(abs(phi(KNOWN) - phi.values), 95) < 1e-9
    around = np.asarray(phi.values)[np.argsort(cdist(NEW, KNOWN))[:, :25]]
    assert abs(phi(NEW) - around.mean(1)).mean() < around.std(1).mean() / 2
    assert phi(NEW[0]).shape == (3,)


@pytest.mark.thorough
@pytest.mark.parametrize("is_even", [False, True], ids=["distinct", "repeated"])
def test_eigenfunctions_have_two_derivatives_in_the_snapshots_and_the_points(is_even):
    rng = np.random.default_rng(0)
    z = np.arange(80) + 0.3 * rng.normal(size=80) * (not is_even)
    x = np.c_[np.cos(z * np.pi / 40), np.sin(z * np.pi / 40)]
    x = np.vstack([x, 1.01 * x[:3] @ np.array([[1, 0.03], [-0.03, 1]])])
    direction = rng.normal(size=x.shape)

    def loss(x):
        phi = eigenfunctions(x[:80], 2, n_neighbors=6)
        values = phi(x[80:])
        return phi.eigenvalues.sum() + (values @ values.T).sum() + (not is_even) * values[0, 0]

    def slope(x):
        value, gradient = jax.value_and_grad(loss)(x)
        return jnp.stack([value, jnp.vdot(gradient, direction)])

    both = jax.jit(lambda x: jax.jvp(slope, (x,), (direction,)))
    expected = (both(x + 1e-7 * direction)[0] - both(x - 1e-7 * direction)[0]) / 2e-7
    values, derivatives = both(x)
    np.testing.assert_allclose([values[1], derivatives[1]], expected, rtol=1e-3)


def test_simpqr_finds_a_swiss_rolls_coordinates_among_fifty_features():
    rng = np.random.default_rng(0)
    angle, height = rng.uniform([5, 0], [14, 20], (1500, 2)).T
    roll = np.c_[angle * np.cos(angle), height, angle * np.sin(angle)]
    waves, phases = rng.normal(0, 0.3, (3, 48)), rng.uniform(0, 6, 48)

    def candidates(x):
        along = (x[0] ** 2 + x[2] ** 2) / 2  # This is nearly the length of the spiral.
        return jnp.r_[jnp.sin(x @ waves + phases), along, x[1]]

    patches = local_fit(roll, 2)
    slopes = of_features(patches, candidates)
    np.testing.assert_allclose(slopes[..., 49], patches.bases[..., 1], atol=1e-12)
    slopes /= jnp.sqrt((slopes**2).mean((0, 1), keepdims=True))
    assert sorted(jd.simpqr(slopes).sensors) == [48, 49]
    with pytest.raises(ValueError, match="feature 0 is NaN"):
        of_features(patches, jnp.sqrt)
