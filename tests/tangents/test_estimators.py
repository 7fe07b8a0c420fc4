import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import spearmanr

import jaxdeim as jd
from experiments.common import largest_angles
from jaxdeim.tangents import eigenmaps, from_decoder, from_grid, local_fit, tune

SURFACE = jd.datasets.surface_10d()
ESTIMATORS = [eigenmaps, local_fit]


def closed_form(x, dim, k, count, alpha):
    """The paper's appendix with dense matrices."""
    squares = cdist(x, x, "sqeuclidean") + np.diag(np.full(len(x), np.inf))
    listed = squares <= np.sort(squares)[:, k - 1, None]
    spread = np.sort(squares)[:, :k].mean(1)
    sigma2 = alpha**2 * (spread[:, None] + spread) / 2
    w = np.exp(-squares / sigma2 / 2) * (listed | listed.T)
    values, phi = (a[..., 1 : count + 1] for a in np.linalg.eigh(np.diag(w.sum(1)) - w))
    gradients = [
        (phi - phi[i]).T * (w[i] / sigma2[i]) @ (x - x[i]) / (w[i].sum() - values)[:, None]
        for i in range(len(x))
    ]
    return np.linalg.svd(gradients)[2][:, :dim]


def test_autodiff_equals_the_papers_closed_form():
    patches = eigenmaps(SURFACE.snapshots, 2)
    angles = largest_angles(patches.bases, closed_form(SURFACE.snapshots, 2, 12, 8, 1.0))
    assert patches.valid.mean() > 0.99
    assert angles[patches.valid].max() < 1e-4
    assert set(jd.simpqr(patches.bases, eps=1e-6).sensors) == {0, 9}


def test_degree_one_is_local_pca():
    x = SURFACE.snapshots
    hoods = x[np.argsort(cdist(x, x))[:, :13]]
    expected = np.linalg.svd(hoods - hoods.mean(1, keepdims=True))[2][:, :2]
    assert largest_angles(local_fit(x, 2, degree=1).bases, expected).max() < 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_the_quadratic_fit_is_within_a_degree(seed):
    surface = jd.datasets.surface_10d(seed=seed)
    angles = largest_angles(local_fit(surface.snapshots, 2).bases, surface.bases)
    assert np.median(angles) < 1
    assert np.percentile(angles, 99) < 5


def awkward(case):
    x, truth = SURFACE.snapshots.copy(), SURFACE.bases.copy()
    if case == "duplicates":
        x[960:], truth[960:] = x[0], truth[0]
    if case == "constant coordinate":
        x[:, 4], truth[:, :, 4] = 7, 0
        truth = np.linalg.qr(truth.swapaxes(1, 2))[0].swapaxes(1, 2)
    if case == "pieces":
        x[SURFACE.parameters[:, 0] > 0] += 50
    if case == "float32 offset":
        x = (x + 3000).astype(np.float32)
    return x, truth


@pytest.mark.parametrize("case", ["duplicates", "constant coordinate", "pieces", "float32 offset"])
@pytest.mark.parametrize(("estimator", "median"), [(eigenmaps, 8), (local_fit, 1)])
def test_awkward_data(case, estimator, median):
    x, truth = awkward(case)
    patches = estimator(x, 2)
    assert patches.bases.dtype == x.dtype
    assert patches.valid.mean() > 0.98
    assert np.median(largest_angles(patches.bases, truth)) < median


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_long_thin_surface(estimator):
    angle, z = np.meshgrid(np.linspace(0, 5, 250), np.arange(4) * 0.02)
    x = np.zeros((1000, 10))
    x[:, :3] = np.stack([np.cos(angle), np.sin(angle), z], -1).reshape(-1, 3)
    assert (np.linalg.norm(estimator(x, 2).bases[:, :, 2], axis=1) > 0.95).all()


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_round_off_does_not_choose_among_the_neighbours_on_a_lattice(estimator):
    u, v = np.indices((25, 40)).reshape(2, -1) / 20
    x = np.pad(np.c_[u, v, (u - v) ** 2 / 4], [(0, 0), (0, 7)])
    jitter = 1e-10 * np.random.default_rng(0).normal(size=x.shape)
    assert largest_angles(*(estimator(y, 2).bases for y in (x, x + jitter))).max() < 1e-4


def test_eigenmaps_of_degree_two_is_as_accurate_as_the_quadratic_fit():
    corrected, quadratic = (
        np.percentile(
            largest_angles(f(SURFACE.snapshots, 2, degree=2).bases, SURFACE.bases), [50, 99]
        )
        for f in ESTIMATORS
    )
    assert (corrected < 1.05 * quadratic).all()


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_errors_of_the_patches_follow_the_true_ones(estimator, noise):
    x = SURFACE.snapshots + noise * np.random.default_rng(0).normal(size=(1000, 10))
    patches = estimator(x, 2)
    angles = largest_angles(patches.bases, SURFACE.bases)
    assert 0.5 < np.median(patches.errors / angles) < 2
    assert spearmanr(patches.errors, angles).statistic > 0.5


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    ("x", "options", "words"),
    [
        (SURFACE.snapshots[:2], {}, "too few"),
        (SURFACE.snapshots * np.nan, {}, "NaN"),
        (SURFACE.snapshots * 0, {}, "are the same"),
        (SURFACE.snapshots * 1j, {}, "complex"),
        (SURFACE.snapshots[:, :1] * np.ones(10), {}, "rank-deficient"),
        (SURFACE.snapshots, {"alpha": -1}, "alpha must be positive"),
        (SURFACE.snapshots, {"n_neighbors": 1000}, "n_neighbors must be"),
    ],
)
def test_refusals(estimator, x, options, words):
    with pytest.raises(ValueError, match=words):
        estimator(x, 2, **options)


def test_the_eigensolver_says_when_it_has_not_converged():
    with pytest.raises(RuntimeError, match="not converged"):
        eigenmaps(SURFACE.snapshots, 2, max_iterations=1)


def test_from_grid_is_exact_for_quadratics_on_an_uneven_grid():
    def decode(z):
        return jnp.stack([z[0], z[1] ** 2 + z[1], z[0] * z[1], z[0] ** 2])

    axes = [np.array([0, 0.1, 0.5, 0.6, 1.4]), np.array([3, 2.5, 1.0])]
    latents = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
    exact = from_decoder(decode, latents)
    slopes = np.array([[[1, 0, b, 2 * a], [0, 2 * b + 1, a, 0]] for a, b in latents])
    assert largest_angles(exact.bases, np.linalg.svd(slopes)[2][:, :2]).max() < 1e-5
    patches = from_grid(exact.centers.reshape(5, 3, 4), parameters=axes)
    assert largest_angles(patches.bases, exact.bases).max() < 1e-5
    with pytest.raises(ValueError, match="strictly rise or fall"):
        from_grid(exact.centers.reshape(5, 3, 4), parameters=[axes[0], [1, 1, 2]])


def test_a_singular_point_of_a_decoder_is_invalid():
    patches = from_decoder(lambda z: jnp.stack([z[0], z[0] * z[1], z[1] ** 2]), [[0.0, 0], [1, 1]])
    assert patches.valid.tolist() == [False, True]
    assert not patches.bases[0].any()


@pytest.mark.slow
def test_tuning_finds_the_noise_coordinates():
    noise = np.random.default_rng(0).normal(size=(1000, 10))
    x, truth = (
        np.hstack([SURFACE.snapshots, 0.3 * noise]),
        np.pad(SURFACE.bases, [(0, 0), (0, 0), (0, 10)]),
    )
    tuned = tune(x, 2, steps=40)
    assert tuned.weights[10:].max() < tuned.weights[:10].min()
    errors = []
    for options in ({}, {"alpha": tuned.alpha, "weights": tuned.weights}):
        # The weights find better neighbours, but the patches still hold the noise, and say so.
        with pytest.warns(UserWarning, match="over 30 degrees"):
            errors.append(np.median(largest_angles(local_fit(x, 2, **options).bases, truth)))
    assert errors[1] > 30
    assert errors[1] < 0.7 * errors[0]


@pytest.mark.slow
def test_tuning_takes_an_optimiser_that_searches_along_a_line():
    noise = 0.3 * np.random.default_rng(0).normal(size=(200, 2))
    tuned = tune(np.c_[SURFACE.snapshots[:200], noise], 2, steps=6, optimizer=optax.lbfgs())
    assert tuned.losses[-1] < tuned.losses[0]
