import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxdeim as jd
from jaxdeim.rom.projection.least_squares import least_squares
from tests.references import central_difference, patches, pulse

N = 48
X = np.linspace(0, 1, N)
PATTERN = sum(scipy.sparse.eye_array(N, k=k) for k in (-N + 1, -1, 0, 1, N - 1))
SENSORS = np.array([17, 22, 27, 31])
Z = np.array([0.45, 0.15])


def bump(z, indices):
    return jnp.exp(-(((jnp.asarray(X)[indices] - z[0]) / z[1]) ** 2))


def rhs(t, values, speed):
    left, here, right = values.T
    return -speed * (N - 1) * (right - left) / 2 + 2 * (left - 2 * here + right) + t * here**2


def full_rhs(t, u, speed):
    return rhs(t, jnp.stack([jnp.roll(u, 1), u, jnp.roll(u, -1)], 1), speed)


def build(kind, decoder=bump, sensors=SENSORS, **options):
    return kind(decoder, rhs, sensors, jd.rom.stencil(PATTERN, sensors), **options)


def test_stencils():
    assert jd.rom.stencil(PATTERN, [0, 5, N - 1]).tolist() == [
        [N - 1, 0, 1],
        [4, 5, 6],
        [N - 2, N - 1, 0],
    ]
    assert jd.rom.stencil(np.tri(8) - np.tri(8, k=-2), [0, 3]).tolist() == [[0, 0], [2, 3]]


@pytest.mark.slow
def test_every_coordinate_gives_the_full_manifold_galerkin_model():
    everything = np.arange(N)
    expected = np.linalg.pinv(jax.jacfwd(bump)(Z, everything)) @ full_rhs(
        0.3, bump(Z, everything), 1.0
    )
    np.testing.assert_allclose(
        build(jd.rom.galerkin, sensors=everything)(0.3, Z, 1.0), expected, rtol=1e-10
    )


def test_a_linear_decoder_gives_the_classical_sampled_models():
    modes = patches(1, 2, N)[0].T

    def linear(z, indices):
        return jnp.asarray(modes)[indices] @ z

    expected = np.linalg.pinv(modes[SENSORS]) @ full_rhs(0.3, modes @ Z, 1.0)[SENSORS]
    np.testing.assert_allclose(build(jd.rom.galerkin, linear)(0.3, Z, 1.0), expected, rtol=1e-10)
    operator = np.asarray(jax.jacfwd(lambda u: full_rhs(0, u, 1.0))(X))
    backward = np.linalg.lstsq((modes - 0.01 * operator @ modes)[SENSORS], modes[SENSORS] @ Z)[0]
    np.testing.assert_allclose(
        build(jd.rom.lspg, linear)(-0.01, Z, 0.01, 1.0), backward, rtol=1e-10
    )


def test_only_the_stencils_are_decoded():
    asked = []

    def spy(z, indices):
        asked.append(indices.size)
        return bump(z, indices)

    build(jd.rom.galerkin, spy)(0.0, Z, 1.0)
    build(jd.rom.lspg, spy)(0.0, Z, 0.01, 1.0)
    assert set(asked) == {4 + 4 * 3}


def test_diffrax_runge_kutta_and_lspg_agree():
    field, times = build(jd.rom.galerkin), np.linspace(0, 0.1, 51)
    end = diffrax.diffeqsolve(
        diffrax.ODETerm(field), diffrax.Tsit5(), 0, 0.1, 0.01, jnp.asarray(Z), 1.0
    ).ys[0]
    assert end[0] == pytest.approx(0.55, abs=0.005)
    np.testing.assert_allclose(field.integrate(Z, times, 1.0).z[-1], end, rtol=1e-7)
    np.testing.assert_allclose(
        build(jd.rom.lspg, theta=0.5).integrate(Z, times, 1.0).z[-1], end, rtol=1e-3
    )


@pytest.mark.parametrize("kind", [jd.rom.galerkin, jd.rom.lspg])
def test_gradients_through_a_batch_of_trajectories(kind):
    @jax.jit
    def loss(x):
        ends = jax.vmap(
            lambda speed: build(kind).integrate(x[:2], np.linspace(0, 0.05, 6), speed).z[-1]
        )(x[2:])
        return (ends**2).sum()

    x, direction = np.r_[Z, 0.5, 1], np.array([1, -0.3, 2, 1])
    assert jax.grad(loss)(x) @ direction == pytest.approx(
        central_difference(loss, x, direction, 1e-4), rel=1e-5
    )


def test_a_step_that_does_not_converge_is_reported():
    step = build(jd.rom.lspg, max_iterations=1)
    with pytest.raises(RuntimeError, match="not converged"):
        step(0.0, Z, 0.03, 1.0)
    z, status = jax.jit(step.with_status)(0.0, Z, 0.03, 1.0)
    assert status == jd.Status.STEP_NOT_CONVERGED
    assert np.isnan(z).all()


def test_reaching_a_singular_patch_is_reported():
    def circle(z, indices):
        return jnp.stack([jnp.cos(z[0]), jnp.sin(z[0])])[indices]

    field = jd.rom.galerkin(circle, lambda t, values, _: -values[:, 0], [0], [[1]])
    with pytest.raises(ValueError, match="singular patch"):
        field(0.0, [np.pi])
    assert np.isnan(jax.jit(field)(0.0, np.array([np.pi])))
    times = np.linspace(0, 1, 11)
    z, status = jax.jit(field.integrate)(np.array([2.7]), times)
    assert status.tolist() == [jd.Status.OK] * 5 + [jd.Status.SINGULAR_PATCH] * 6
    np.testing.assert_allclose(z[:, 0], np.where(status == 0, 2.7 + times, np.nan))


@pytest.mark.slow
def test_a_fitted_model_is_a_decoder():
    model = jd.fit(pulse(np.linspace(0, 1, 120)), n_sensors=4)

    def advect(t, values, _):
        return -0.8 * (N - 1) * (values[:, 2] - values[:, 0]) / 2

    field = jd.rom.galerkin(model, advect, model.sensors, jd.rom.stencil(PATTERN, model.sensors))
    z = field.integrate(pulse([0.3])[0, model.sensors], np.linspace(0, 0.4, 41)).z
    np.testing.assert_allclose(model.reconstruct(z[-1]), pulse([0.7])[0], atol=0.02)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_least_squares_is_as_accurate_as_lapack_for_rows_of_any_scale(dtype):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    condition = eps**-0.6  # too high for the normal equations
    left, _, right = np.linalg.svd(rng.normal(size=(4, 7)), full_matrices=False)
    rows = (left * np.geomspace(1, 1 / condition, 4)) @ right
    scales, truth = np.array([1e-25, 1, 1e25, 3]), rng.normal(size=4)
    found = least_squares(
        jnp.asarray(rows * scales[:, None], dtype), jnp.asarray(truth @ rows, dtype)
    )
    np.testing.assert_allclose(scales * np.array(found.solution), truth, atol=10 * condition * eps)
    lengths = abs(np.linalg.qr(rows.T)[1].diagonal())
    np.testing.assert_allclose(np.asarray(found.lengths) / scales, lengths, atol=10 * eps)
