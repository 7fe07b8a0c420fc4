"""Patches in factored form give what their product gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdeim as jd
from tests.references import literal_simpqr, patches

COEFFICIENTS, MODES = patches(30, 2, 6), patches(1, 6, 40)[0]
SPANNED, PRODUCT = jd.Spanned(COEFFICIENTS, MODES), COEFFICIENTS @ MODES


@pytest.mark.parametrize("gamma", [1 / 30, 3.0])
def test_the_pivots_are_those_of_the_product(gamma):
    expected = literal_simpqr(PRODUCT, gamma, 1e-4)[0]
    for modes, method in [(MODES, "auto"), (MODES, "sort"), (jd.shard(MODES), "auto")]:
        found = jd.simpqr(jd.Spanned(COEFFICIENTS, modes), gamma=gamma, eps=1e-4, method=method)
        np.testing.assert_array_equal(found.pivots, expected)
    np.testing.assert_allclose(found.q @ found.full_r(SPANNED), PRODUCT, atol=1e-14)


def test_all_that_takes_patches_takes_them():
    for function in (lambda x: jd.amplification(x, [1, 5, 9]), lambda x: jd.select(x, 3)):
        np.testing.assert_allclose(function(SPANNED), function(PRODUCT))


def test_gradients_reach_both_factors():
    def gradient(form):
        def loss(*factors):
            return jnp.log(jd.simpqr(form(*factors)).volumes).sum()

        return jax.jit(jax.grad(loss, (0, 1)))(COEFFICIENTS, MODES)

    for found, expected in zip(gradient(jd.Spanned), gradient(jnp.matmul), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_the_product_is_never_stored():
    K, n = 20_000, 200_000
    large = jd.Spanned(*(jax.ShapeDtypeStruct(x, np.float32) for x in [(K, 2, 32), (32, n)]))
    memory = jax.jit(jd.simpqr).lower(large).compile().memory_analysis()
    assert memory.temp_size_in_bytes < K * n / 10


def test_bad_factors_are_refused():
    with pytest.raises(ValueError, match="the same p"):
        jd.simpqr(jd.Spanned(COEFFICIENTS, MODES.T))
    with pytest.raises(ValueError, match="NaN"):
        jd.simpqr(jd.Spanned(COEFFICIENTS, MODES * np.nan))
    with pytest.raises(MemoryError, match="Leave gamma out"):
        jd.simpqr(SPANNED, gamma=3.0, memory=1000)


def test_an_estimators_result_is_taken_as_it_is():
    assert sorted(
        jd.simpqr(jd.tangents.local_fit(jd.datasets.surface_10d().snapshots, 2)).sensors
    ) == [0, 9]
