import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdeim as jd
from tests.references import central_difference, patches, pulse

rng = np.random.default_rng(0)
SNAPSHOTS = rng.normal(size=(30, 8)) * 0.5 ** np.arange(8) @ rng.normal(size=(8, 50)) + 3
PULSES = pulse(np.linspace(0, 1, 120))


def with_spectrum(values, m, n, dtype=np.float64):
    """Snapshots with these singular values, and their right singular rows."""
    left, rows = (patches(1, len(values), length, length, dtype)[0] for length in (m, n))
    return left.T * values[None] @ rows, rows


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


@pytest.mark.parametrize("shape", [(300, 400), (400, 300)])
@pytest.mark.parametrize(
    "values", [0.6 ** np.arange(290), np.linspace(1, 0.5, 290)], ids=["steep", "flat"]
)
def test_a_few_modes_of_large_snapshots_need_no_full_svd(shape, values, tmp_path):
    snapshots, rows = with_spectrum(values, *shape)
    np.save(tmp_path / "a.npy", snapshots := snapshots.astype("f4"))
    for source in (snapshots, np.load(tmp_path / "a.npy", mmap_mode="r")):
        found = jd.pod(source, rank=20, center=False)
        np.testing.assert_allclose(found.singular_values, values[:20], rtol=2e-3)
        np.testing.assert_allclose(abs((found.modes * rows[:20]).sum(1)), 1, atol=1e-3)
    program = str(jax.make_jaxpr(lambda x: jd.pod(x, rank=20).modes)(snapshots))
    assert all("300" not in line for line in program.splitlines() if "= svd[" in line)


@pytest.mark.parametrize("shape", [(270, 300), (300, 270)])
def test_the_gradient_of_a_few_modes_heeds_the_others(shape):
    def loss(x):
        found = jd.pod(x, rank=3)
        return (found.modes**4).sum() + jnp.log(found.singular_values).sum()

    snapshots, direction = with_spectrum(0.99 ** np.arange(260), *shape)[0], rng.normal(size=shape)
    expected = central_difference(loss, snapshots, direction)
    assert np.vdot(jax.grad(loss)(snapshots), direction) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("unit", [1e-19, 1e19])
def test_the_gradient_does_not_depend_on_the_unit(unit):
    gradient = jax.grad(lambda x: (jd.pod(x, rank=2).modes[:, 7] ** 2).sum())
    expected = gradient(PULSES.astype("f4"))
    found = unit * np.asarray(gradient((unit * PULSES).astype("f4")), float)
    np.testing.assert_allclose(found, expected, atol=1e-3 * abs(expected).max())


@pytest.mark.parametrize("kind", ["in memory", "on disk", "sharded"])
def test_weights_give_the_modes_of_that_inner_product(kind, tmp_path):
    weights, centred = np.linspace(0, 2, 48) ** 2, PULSES - PULSES.mean(0, keepdims=True)
    np.save(tmp_path / "a.npy", PULSES)
    sources = {"on disk": np.load(tmp_path / "a.npy", mmap_mode="r"), "sharded": jd.shard(PULSES)}
    found = jd.pod(sources.get(kind, PULSES), rank=4, weights=weights)
    left, values, _ = np.linalg.svd(centred * weights[None], full_matrices=False)
    np.testing.assert_allclose(found.singular_values, values[:4])
    # This form of the modes holds where a weight is zero too.
    np.testing.assert_allclose(
        abs(found.modes), abs((left / values[None]).T[:4] @ centred), atol=1e-9
    )
    np.testing.assert_allclose(found.mean, PULSES.mean(0))


def test_bad_weights_are_refused():
    for weights, words in [(np.ones(47), "48 real"), (-np.ones(48), "not negative")]:
        with pytest.raises(ValueError, match=words):
            jd.pod(PULSES, weights=weights)
