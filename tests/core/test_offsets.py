"""Sound of 0.01 Pa on the pressure of the air: float32 holds the level, and little of the sound."""

import jax
import numpy as np
import pytest

import jaxdeim as jd
from tests.references import pulse

SOUND, AIR = 0.01 * pulse(np.linspace(0, 1, 120)), 101_325
ROWS = {
    "pod": lambda x: jd.pod(x, rank=3).modes,
    "local_fit": lambda x: jd.tangents.local_fit(x, 1).bases[:, 0],
    "eigenmaps": lambda x: jd.tangents.eigenmaps(x, 1).bases[:, 0],
    "from_grid": lambda x: jd.tangents.from_grid(x).bases[:, 0],
}


@pytest.fixture(autouse=True)
def single_precision():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize("name", ROWS)
def test_double_precision_is_centred_before_the_cast(name):
    cosines = (ROWS[name](AIR + SOUND) * ROWS[name](SOUND)).sum(1)
    np.testing.assert_allclose(abs(cosines), 1, atol=1e-3)


def test_the_level_is_put_back():
    np.testing.assert_allclose(jd.pod(AIR + SOUND, rank=3).mean, AIR + SOUND.mean(0), rtol=2e-7)
    np.testing.assert_allclose(
        jd.tangents.local_fit(AIR + SOUND, 1).centers, AIR + SOUND, rtol=2e-7
    )


@pytest.mark.parametrize("name", ROWS)
def test_single_precision_draws_a_warning(name):
    with pytest.warns(UserWarning, match="barely resolves"):
        ROWS[name]((AIR + 100 * SOUND).astype("f4"))


def test_under_jit_the_status_says_so():
    assert jax.jit(lambda x: jd.pod(x, rank=1).status)(AIR + SOUND) == jd.Status.UNRESOLVED


def test_a_constant_coordinate_on_a_high_level_does_no_harm():
    states = np.c_[SOUND, np.full(len(SOUND), AIR)].astype("f4")
    assert jd.pod(states, rank=3).status == jd.Status.OK
