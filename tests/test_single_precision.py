"""The three uses as users run them: in float32, and with XLA's defaults.

`make test-single` runs this once with each set of block sizes, so that it takes an accelerator's
branches too. The references are in double precision.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxdeim as jd
from jaxdeim.bench.factoring import wave_packets
from jaxdeim.bench.manifolds import gradient_job
from jaxdeim.bench.replay import simpqr_shortfall
from tests.references import patches

pytestmark = pytest.mark.single


@pytest.fixture(autouse=True)
def single_precision():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize("method", ["sort", "pruned"])
def test_every_stage_of_simpqr_is_optimal(method):
    # Smaller inputs would be compiled with less optimisation.
    bases = wave_packets(1100)
    for gamma in (1e-3, 1.5):
        found = jd.simpqr(bases, gamma=gamma, eps=1e-7, method=method)
        assert simpqr_shortfall(bases, found, gamma, 1e-7) < 1e-5
        columns = np.take_along_axis(np.asarray(bases), np.asarray(found.pivots)[:, None], 2)
        np.testing.assert_allclose(np.asarray(found.q) @ np.asarray(found.r), columns, atol=1e-7)


def test_qdeim_has_lapacks_pivots():
    basis = patches(1, 40, 20_000, dtype=np.float32)[0]
    expected = scipy.linalg.qr(basis.astype(float), mode="r", pivoting=True)[1][:40]
    np.testing.assert_array_equal(jd.qdeim(basis), expected)


def test_nldeim_embeds_a_spiral():
    found = jd.nldeim(jd.datasets.spiral(turns=2).snapshots, 2)
    assert (found.immersion.tolist(), found.selected.tolist()) == ([1, 1, 0], [1, 1, 1])


@pytest.mark.parametrize("estimator", [jd.tangents.eigenmaps, jd.tangents.local_fit])
def test_turning_the_snapshots_turns_their_tangents(estimator):
    """So the derivative along a rotation is known from the tangents alone."""
    surface, rng = jd.datasets.surface_10d(), np.random.default_rng(0)
    probe, turn = rng.normal(size=(2, 10, 10))
    probe, turn = probe + probe.T, turn - turn.T

    def loss(snapshots):
        bases = estimator(snapshots, 2).bases
        return (jnp.matmul(bases, probe, precision="highest") * bases).sum(), bases

    gradient, bases = map(np.float64, jax.jit(jax.grad(loss, has_aux=True))(surface.snapshots))
    assert np.median(np.linalg.svd(bases @ surface.bases.mT)[1][:, -1]) > np.cos(np.radians(6))
    expected = 2 * (bases @ turn @ probe * bases).sum()
    assert np.vdot(gradient, surface.snapshots @ turn) == pytest.approx(expected, rel=1e-3)


def test_the_backward_pass_sees_the_bases_that_the_forward_pass_gave():
    """It recomputes each block, and round-off may then flip an eigenvector of some patch."""
    job = gradient_job(1 << 25, jd.tangents.local_fit)
    assert job.check.error(job.function(job.data)) < 1e-5


def test_a_rom_and_its_derivative_follow_the_exact_solution():
    x, times, speeds = np.arange(128) / 128, np.linspace(0, 0.3, 40), np.array([0.8, 1.0, 1.2])

    def transport(t, u, speed):
        return speed * 64 * (jnp.roll(u, 1) - jnp.roll(u, -1))

    def exact(speed, order=0):
        """Or its derivative of that order by the speed."""
        exponents = -128j * np.outer(times, np.sin(2 * np.pi * x))
        spectrum = np.fft.fft(np.exp(3 * np.cos(2 * np.pi * x)))[None]
        return np.fft.ifft(exponents**order * np.exp(speed * exponents) * spectrum).real

    rom = jd.rom.from_runs(transport, list(map(exact, speeds)), times, speeds)
    found = jax.jvp(lambda speed: rom.solve(exact(1)[0], times, speed), (0.9,), (1.0,))
    for order, limit in enumerate([3e-3, 2e-2]):
        assert found[order].dtype == np.float32
        assert np.linalg.norm(found[order] - exact(0.9, order)) < limit * np.linalg.norm(
            exact(0.9, order)
        )
