import numpy as np
import pytest

import jaxdeim as jd
from tests.references import patches


def test_amplification_by_rank():
    bases = patches(4, 2, 6)
    bases[1, 0], bases[2] = 0, 0
    bases[3] = np.eye(6)[[0, 5]]
    expected = [np.linalg.norm(np.linalg.pinv(bases[k][:, :3]), 2) for k in (0, 1)] + [0, np.inf]
    np.testing.assert_allclose(jd.amplification(bases, [0, 1, 2]), expected)
    assert jd.amplification(bases, [1])[0] == np.inf
    for sensors, words in [([0, 6], "from 0 to 5"), ([1, 1], "more than once"), ([], "non-empty")]:
        with pytest.raises(ValueError, match=words):
            jd.amplification(bases, sensors)


def test_a_high_rank_keeps_a_small_singular_value_in_single_precision():
    bases = patches(3, 40, 60)
    bases[:, :, 39] = bases[:, :, 0] + 1e-2 * bases[:, :, 39]
    expected = 1 / np.linalg.svd(bases[:, :, :40], compute_uv=False)[:, -1]
    assert expected.min() > 300
    np.testing.assert_allclose(jd.amplification(bases.astype("f4"), range(40)), expected, rtol=0.01)
