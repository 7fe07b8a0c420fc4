import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

import jaxdeim as jd
from jaxdeim.sensing.recovery.kriging import Neighbourhood, Variogram, krige
from jaxdeim.sensing.recovery.trend import detrend
from tests.references import central_difference

RNG = np.random.default_rng(0)
X, QUERIES = RNG.uniform(size=(400, 2)), RNG.uniform(0.05, 0.95, (256, 2))


def surface(x):
    return np.c_[np.sin(5 * x[:, 0] + x[:, 1]), np.exp(-4 * x[:, 0] * x[:, 1]), x[:, 1] ** 3]


@functools.cache
def regression(dtype=np.float64):
    return jd.regress(X.astype(dtype), surface(X).astype(dtype))


def test_kriging_solves_the_textbook_system():
    """With every point well inside the neighbourhood but one, which then has no weight."""
    points = np.vstack([RNG.normal(size=(30, 2)), [[30.0, 0]]])
    logs = np.array([-30.0, 0, -30]), np.zeros(2), np.float64(-60), np.full(3, -60.0), np.float64(0)
    variogram, query = Variogram(*logs), np.array([[0.2, -0.1]])
    hood = Neighbourhood(
        *(x[0] for x in jax.jit(krige)(variogram, points, points, query, 0.0, True))
    )
    near = points[np.asarray(hood.rows)]
    gamma = np.sqrt(1 + cdist(near, np.vstack([near, query]), "sqeuclidean")) - 1
    system = np.block([[gamma[:, :-1], np.ones((30, 1))], [np.ones(30), 0]])
    expected = np.linalg.solve(system, np.r_[gamma[:, -1], 1])[:-1]
    np.testing.assert_allclose(hood.weights, expected, atol=5e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_it_beats_cubic_splines_and_its_deviations_fit_its_errors(dtype):
    g, queries = regression(dtype), QUERIES.astype(dtype)
    miss, spread = abs(g(queries) - surface(QUERIES)), g.std(queries)
    assert spread.dtype == g(queries).dtype == dtype
    splines = RBFInterpolator(X, surface(X), kernel="cubic")(QUERIES) - surface(QUERIES)
    assert np.linalg.norm(miss) < np.linalg.norm(splines)
    assert np.mean(miss <= 2 * spread) > 0.85
    assert np.median(spread) < 5 * np.median(miss)


def test_it_is_continuous_where_the_neighbours_change():
    rough = jd.regress(X, RNG.normal(size=(400, 3)))

    def largest_step(start, stop):
        line = np.linspace(start, stop, 256)
        steps = np.linalg.norm(np.diff(rough(line), axis=0), axis=1)
        return steps.max(), line[steps.argmax()], line[steps.argmax() + 1]

    # A jump would keep its size as the interval around it shrinks.
    coarse, *interval = largest_step([0.1, 0.2], [0.9, 0.7])
    fine, *interval = largest_step(*interval)
    assert largest_step(*interval)[0] < fine / 50 < coarse / 500


def test_derivatives_in_the_query_and_in_the_training_data():
    settings, arguments = regression().settings, [X, surface(X), QUERIES[:4]]

    def loss(inputs, targets, queries):
        g = jd.regress(inputs, targets, settings=settings)
        return jnp.sin(g(queries)).sum()

    gradients = jax.jit(jax.grad(loss, (0, 1, 2)))(*arguments)
    for i, gradient in enumerate(gradients):
        direction = np.cos(3 * arguments[i])

        def along(x, i=i):
            return loss(*arguments[:i], x, *arguments[i + 1 :])

        slope = central_difference(along, arguments[i], direction, 1e-4)
        assert np.vdot(gradient, direction) == pytest.approx(slope, rel=1e-4)


def test_noise_is_averaged_out_along_a_curve():
    def curve(t):
        return np.c_[np.cos(t), np.sin(t)]

    t, new = np.linspace(0, 4, 400), RNG.uniform(0.3, 3.7, 256)
    g = jd.regress(curve(t), np.c_[curve(t), t], noise=0.05)
    seen = curve(new) + 0.05 * RNG.normal(size=(256, 2))
    # Only the noise along the curve is left: half of its variance.
    assert np.linalg.norm(g(seen)[:, :2] - curve(new)) < 0.8 * np.linalg.norm(seen - curve(new))


def test_many_inputs_get_a_linear_trend():
    inputs, slope = RNG.normal(size=(300, 80)), RNG.normal(size=(80, 2))
    rest, found = detrend(inputs, inputs @ slope + 3, np.zeros(80), np.ones(300, bool))
    np.testing.assert_allclose(found, slope, atol=1e-5)
    np.testing.assert_allclose(rest, 3, atol=1e-4)


def test_a_query_that_is_not_finite_is_refused_or_gives_nan():
    queries = QUERIES[:4] * np.array([[1], [np.nan], [1], [1]])
    with pytest.raises(ValueError, match="NaN"):
        regression()(queries)
    assert np.isnan(jax.jit(jd.Regression.std)(regression(), queries)).sum(1).tolist() == [
        0,
        3,
        0,
        0,
    ]


@pytest.mark.parametrize(
    ("inputs", "targets", "options", "words"),
    [
        (X, X[1:], {}, "400 rows and targets has 399"),
        (X, X[:, 0], {}, "2 axes"),
        (X * 1j, X, {}, "is complex"),
        (X, X * np.inf, {}, "targets holds NaN"),
        (X, X, {"noise": [1, 2, 3]}, "one for each"),
        (X, X, {"trajectories": [0, 1]}, "a label for each"),
        (X, X, {"trajectories": np.zeros(400)}, "only one trajectory"),
        (X, X, {"settings": 3}, "settings must be"),
    ],
)
def test_refusals(inputs, targets, options, words):
    with pytest.raises(ValueError, match=words):
        jd.regress(inputs, targets, **options)


def test_runs_on_a_grid_of_parameters_serve_between_its_lines():
    def runs(pairs):
        inputs = np.array([(a, b, t) for a, b in pairs for t in np.linspace(0, 1, 12)])
        a, b, t = inputs.T[..., None]
        return inputs, np.tanh(4 * (np.linspace(0, 1, 8)[None] - (0.5 + a) * t)) * (1 + b * t)

    lines = np.linspace(0, 1, 6)
    inputs, targets = runs([(a, b) for a in lines for b in lines])
    g = jd.regress(inputs, targets, trajectories=np.arange(36).repeat(12))
    z, truth = runs([(0.5, 0.5), (0.3, 0.7)])
    assert np.mean(abs(g(z) - truth) <= 2 * g.std(z)) > 0.85
    # A neighbourhood spans few lines of so coarse a grid. Whether kriging beats a global spline
    # therefore depends on the seed, and at a single point on round-off. It must be comparable.
    z, truth = runs(np.random.default_rng(0).random((30, 2)))
    spline = RBFInterpolator(inputs, targets)
    assert np.linalg.norm(g(z) - truth) < 2 * np.linalg.norm(spline(z) - truth)


def test_derivatives_are_finite_in_single_precision_where_neighbours_tie():
    """Between the points of a grid, several neighbours are equally near."""
    points = np.indices((9, 21), "f4").reshape(2, -1).T / 20
    g = jd.regress(points, surface(points), settings=regression(np.float32).settings)
    between = np.indices((65, 161), "f4").reshape(2, -1).T / 160
    assert np.isfinite(jax.jit(jax.vmap(jax.jacfwd(g)))(between)).all()
