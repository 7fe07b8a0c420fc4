import jax
import numpy as np

from jaxdeim.linalg.triangular import cholesky


def test_a_matrix_that_is_indefinite_only_by_round_off_is_factored():
    columns = np.random.default_rng(0).normal(size=(20, 64, 3)).astype(np.float32)
    singular = columns @ columns.mT
    factors = np.asarray(jax.vmap(cholesky)(singular))
    np.testing.assert_allclose(factors @ factors.mT, singular, atol=1e-4 * singular.max())
