import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdeim as jd
from jaxdeim.tangents import eigenmaps, from_decoder, from_grid, local_fit
from tests.references import central_difference

rng = np.random.default_rng(0)


def circles(*counts):
    """A circle or a flat torus, evenly sampled, in four coordinates."""
    angles = np.meshgrid(*(np.linspace(0, 2 * np.pi, c, endpoint=False) for c in counts))
    x = np.stack([f(a).ravel() for a in angles for f in (np.cos, np.sin)], -1)
    return np.pad(x, [(0, 0), (0, 4 - x.shape[1])])


def sheet_and_line():
    sheet = np.pad(jd.datasets.spiral(m=104).snapshots, [(0, 0), (0, 1)])
    return np.vstack([sheet, 9 + np.sort(rng.uniform(size=(40, 1)), 0) * np.ones(4)])


def outlier():
    """One point so loosely attached that its degree is all but an eigenvalue."""
    x = np.pad(jd.datasets.cylinder(m=144).snapshots, [(0, 0), (0, 1)])
    x[0, 3] = 6
    return x


CASES = {
    "circle": (circles(60), 1, 6),
    "torus": (circles(12, 12), 2, 8),
    "invalid patches": (sheet_and_line(), 2, 8),
    "outlier": (outlier(), 2, 8),
}


def score(patches):
    """A function of the subspaces alone."""
    bases = patches.bases
    probe = (
        np.random.default_rng(1).normal(size=(len(bases), 1, bases.shape[2])).astype(bases.dtype)
    )
    return jnp.sin(((bases * probe).sum(2) ** 2).sum(1)).sum()


@functools.cache
def compiled(estimator, dim, k):
    def loss(flat):
        x, alpha, weights = flat[:-5].reshape(-1, 4), flat[-5], flat[-4:]
        patches = estimator(x, dim, n_neighbors=k, alpha=alpha, weights=weights)
        return score(patches), patches.valid

    return jax.jit(jax.value_and_grad(loss, has_aux=True)), loss


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("estimator", [eigenmaps, local_fit])
def test_gradients_match_finite_differences(estimator, case):
    x, dim, k = CASES[case]
    flat = np.r_[x.ravel(), 0.6, np.ones(4)]
    run, _ = compiled(estimator, dim, k)
    (_, valid), gradient = run(flat)
    assert valid.any()
    assert case != "invalid patches" or not valid.all()
    for part in (slice(-5), slice(-5, -4), slice(-4, None)):
        direction = np.zeros_like(flat)
        direction[part] = rng.normal(size=direction[part].shape)
        expected = central_difference(lambda f: run(f)[0][0], flat, direction)
        assert gradient @ direction == pytest.approx(expected, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("estimator", [eigenmaps, local_fit])
def test_forward_mode_in_float32_is_finite_and_agrees(estimator):
    run, loss = compiled(estimator, 2, 8)
    forward = jax.jit(lambda f, d: jax.jvp(lambda f: loss(f)[0], (f,), (d,))[1])
    for case in ("torus", "invalid patches"):
        flat = np.r_[CASES[case][0].ravel(), 0.6, np.ones(4)]
        direction = rng.normal(size=flat.shape)
        single = forward(flat.astype(np.float32), direction.astype(np.float32))
        assert single == pytest.approx(float(run(flat)[1] @ direction), rel=0.02)


def test_backward_memory_does_not_grow_with_iterations():
    def residuals(iterations):
        run = functools.partial(eigenmaps, dim=1, max_iterations=iterations)
        pullback = jax.eval_shape(lambda x: jax.vjp(lambda x: run(x).bases, x)[1], circles(60))
        return sum(leaf.size for leaf in jax.tree.leaves(pullback))

    assert residuals(10) == residuals(1000) > 0


def test_parametric_gradients():
    grid = rng.normal(size=(4, 5, 6))
    grid[:, :3] = grid[:, :1]  # invalid patches

    def loss(x):
        decoded = from_decoder(lambda z: jnp.tanh(z @ x[0, 3:]), grid[:, 0, :2])
        return score(from_grid(x)) + score(decoded)

    direction = rng.normal(size=grid.shape)
    direction[:, :3] = direction[:, :1]
    expected = central_difference(jax.jit(loss), grid, direction)
    assert np.vdot(jax.grad(loss)(grid), direction) == pytest.approx(expected, rel=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("estimator", "degree", "order"),
    [
        (eigenmaps, 1, "forward"),
        (eigenmaps, 2, "reverse"),
        (local_fit, 2, "forward"),
        (local_fit, 2, "reverse"),
    ],
)
def test_second_derivatives_where_eigenvalues_repeat(estimator, degree, order):
    x = circles(12, 12)
    direction = rng.normal(size=x.shape)

    def loss(x):
        return score(estimator(x, 2, n_neighbors=8, degree=degree))

    def over_reverse(x):
        gradient, product = jax.jvp(jax.grad(loss), (x,), (direction,))
        return jnp.vdot(gradient, direction), product

    over_forward = jax.value_and_grad(lambda x: jax.jvp(loss, (x,), (direction,))[1])
    run = jax.jit(over_reverse if order == "forward" else over_forward)
    other = rng.normal(size=x.shape)
    expected = central_difference(lambda x: run(x)[0], x, other)
    assert np.vdot(run(x)[1], other) == pytest.approx(expected, rel=1e-4)


def test_an_invalid_patch_leaves_the_design_tutorials_objective_finite():
    def objective(x):
        patches = local_fit(x, 2, n_neighbors=8)
        factors = jnp.where(patches.valid, jd.amplification(patches, [0, 1, 2]), 1)
        return jnp.log(factors).mean(where=patches.valid), patches.valid

    run = jax.jit(jax.value_and_grad(objective, has_aux=True))
    (value, valid), gradient = run(CASES["invalid patches"][0])
    assert not valid.all()
    assert np.isfinite(value) and np.isfinite(gradient).all()
