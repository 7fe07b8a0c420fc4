import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdeim as jd
from experiments.benchmarks import manifolds
from experiments.benchmarks.tangents import local_pca
from experiments.common import largest_angles
from jaxdeim.tangents import choose, local_fit
from jaxdeim.tangents.choosing import signal_rank

SPHERE, TRUTH = manifolds.sample(manifolds.sphere, 2, noise=0.3, m=800)


@pytest.fixture(scope="module")
def estimate():
    return choose(SPHERE)


def test_noise_in_many_coordinates_draws_a_warning_that_names_the_remedy():
    with pytest.warns(UserWarning, match="choose"):
        patches = local_fit(SPHERE, 2)
    assert patches.status == jd.Status.NOISY
    assert np.median(largest_angles(patches.bases, TRUTH)) > 45


def test_choose_finds_the_signal_and_knows_its_error(estimate):
    patches = estimate(SPHERE)
    error = np.median(largest_angles(patches.bases, TRUTH))
    assert (estimate.dim, estimate.rank) == (2, 3)
    order = np.argsort(((SPHERE[:50, None] - SPHERE[None]) ** 2).sum(2))
    for k in (10, 30, 100):
        assert error < np.median(largest_angles(local_pca(SPHERE[order[:, :k]], 2), TRUTH[:50]))
    assert 1 / 3 < estimate.error / error < 3
    np.testing.assert_array_equal(patches.centers, SPHERE)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:Some distant snapshots")  # The readings are noisy too.
def test_nldeim_and_fit_accept_the_estimator(estimate):
    found = jd.nldeim(SPHERE, 2, estimator=estimate, n_patches=100)
    rows = ((np.asarray(found.patches.centers)[:, None] - SPHERE[None]) ** 2).sum(2).argmin(1)
    assert np.median(largest_angles(found.patches.bases, TRUTH[rows])) < 3 * estimate.error
    assert jd.fit(SPHERE, dim=2, n_sensors=8, estimator=estimate).report.immersed


@pytest.mark.thorough
def test_the_estimator_has_two_derivatives_through_its_modes_and_can_be_mapped():
    x = manifolds.sample(manifolds.swiss_roll, 2, noise=0.02, m=400)[0]
    estimate = choose(x, 2, estimator=local_fit)
    assert estimate.rank == 3
    direction, neighbors = (
        np.random.default_rng(0).normal(size=x.shape),
        jd.tangents.neighbors(x, 20),
    )

    def slope(x):
        def loss(x):
            return (estimate(x, at=np.arange(9), neighbors=neighbors).bases[..., 0] ** 2).sum()

        value, gradient = jax.value_and_grad(loss)(x)
        return jnp.stack([value, jnp.vdot(gradient, direction)])

    both = jax.jit(jax.vmap(lambda x: jax.jvp(slope, (x,), (direction,))))
    values, derivatives = both(np.stack([x - 1e-6 * direction, x, x + 1e-6 * direction]))
    expected = (values[2] - values[0]) / 2e-6
    np.testing.assert_allclose(derivatives[1], expected, rtol=1e-5)
    np.testing.assert_allclose(values[1, 1], expected[0], rtol=1e-5)


@pytest.mark.parametrize(
    ("manifold", "noise", "rank"),
    [(manifolds.surface, 0, 10), (manifolds.surface, 0.1, 10), (manifolds.swiss_roll, 0, 3)],
)
def test_no_mode_of_the_signal_is_dropped(manifold, noise, rank):
    assert signal_rank(jnp.asarray(manifolds.sample(manifold, 2, noise, m=800)[0])) == rank


@pytest.mark.thorough
def test_the_bend_of_a_trajectory_is_not_taken_for_a_tangent():
    def few_runs(rng, m, dim):
        return manifolds.along_trajectories(rng, m, dim, count=8)

    x, truth = manifolds.sample(manifolds.waves, 2, m=2400, spread=few_runs)
    with pytest.warns(UserWarning, match="choose"):
        default = local_fit(x, 2)
    chosen = choose(x, 2, estimator=local_fit)(x, at=np.arange(0, 2400, 9))
    ours, theirs = (largest_angles(x, truth[::9]) for x in (chosen.bases, default.bases[::9]))
    assert 10 * np.median(ours) < np.median(theirs)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: choose(SPHERE[:9]), "too few"),
        (lambda: choose(SPHERE * np.nan), "NaN"),
        (lambda: choose(SPHERE, estimator="eigenmaps"), "must be a function"),
        (lambda: jax.jit(choose)(SPHERE), "cannot be traced"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call()
