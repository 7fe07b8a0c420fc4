"""However an array is placed, a public function gives the answer that one device gives."""

import contextlib
import functools
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import AxisType

import jaxdeim as jd
from tests.references import patches

pytestmark = pytest.mark.thorough

BASES = patches(16, 2, 24)
STATES = jd.datasets.surface_10d(m=240).snapshots
MODES = patches(1, 4, 24)[0]
STORED = Path(__file__).parents[1] / "storage/format_2/pulse.npz"


def projector(bases):
    return bases.swapaxes(-1, -2) @ bases


def readings():
    model = jd.load(STORED)
    return np.asarray(model.recovery.inputs)[:8] / model.description.gains[None]


TRACEABLE = {
    "simpqr": (lambda x: jd.simpqr(x, gamma=0.7).pivots, BASES),
    "gamma_interval": (lambda x: jd.gamma_interval(x, 0.7)[1], BASES),
    "amplification": (lambda x: jd.amplification(x, [0, 7, 20]), BASES),
    "pod": (lambda x: jd.pod(x, rank=3).singular_values, STATES),
    "deim": (jd.deim, MODES),
    "qdeim": (jd.qdeim, MODES),
    "local_fit": (lambda x: jd.tangents.local_fit(x, 2).bases, STATES),
    "from_grid": (lambda x: jd.tangents.from_grid(x).bases, STATES),
    "from_decoder": (lambda x: jd.tangents.from_decoder(jax.numpy.sin, x).bases, STATES[:, :2]),
}
EAGER = {
    "select": (lambda x: jd.select(x, 3), BASES),
    "gamma_path": (lambda x: next(jd.gamma_path(x))[2].pivots, BASES),
    "eigenmaps": (lambda x: jd.tangents.eigenmaps(x, 2).bases, STATES),
    "nldeim": (lambda x: jd.nldeim(x, 2).selected, STATES),
    "branch_sensors": (lambda x: jd.branch_sensors(x, [1, 3]), STATES),
    "regress": (lambda x: jd.regress(x, x)(x), STATES[:, [0, 9]]),
    "fit": (lambda x: jd.fit(x, n_sensors=2, dim=2).sensors, STATES),
}
PLACES = {
    "first axis, explicit, in context": (AxisType.Explicit, True, 0),
    "last axis, explicit": (AxisType.Explicit, False, -1),
    "both axes, automatic": (AxisType.Auto, False, None),
}


@functools.cache
def expected(name):
    function, array = (TRACEABLE | EAGER)[name]
    return np.asarray(function(jax.numpy.asarray(array)))


def check(name, function, array, place):
    kind, within, axis = PLACES[place]
    mesh, spec = jax.make_mesh((2, 2), ("a", "b"), (kind, kind)), [None] * array.ndim
    if axis is None:
        spec[0], spec[-1] = "ab"
    else:
        spec[axis] = "a"
    placed = jax.device_put(array, jax.NamedSharding(mesh, jax.P(*spec)))
    with jax.set_mesh(mesh) if within else contextlib.nullcontext():
        found = np.asarray(function(placed))
    view = projector if found.ndim == 3 else np.asarray
    np.testing.assert_allclose(view(found), view(expected(name)), atol=1e-7)


SLOW = "fit", "nldeim", "regress", "branch_sensors", "gamma_path"


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x in SLOW)) for x in TRACEABLE | EAGER]
)
def test_eagerly(name):
    for place in PLACES:
        check(name, *(TRACEABLE | EAGER)[name], place)


@pytest.mark.parametrize("name", TRACEABLE)
def test_under_jit(name):
    function, array = TRACEABLE[name]
    check(name, jax.jit(function), array, "first axis, explicit, in context")


def test_a_model_takes_a_sharded_batch():
    model, mesh = jd.load(STORED), jax.make_mesh((4,), ("a",), (AxisType.Explicit,))
    batch = readings() + model.description.origin[None]
    placed = jax.device_put(batch, jax.NamedSharding(mesh, jax.P("a")))
    for method in (model.reconstruct, model.std, jax.jit(model.reconstruct)):
        with jax.set_mesh(mesh):
            found = np.asarray(method(placed))
        np.testing.assert_allclose(found, method(batch), atol=1e-5)


def test_shard_follows_the_mesh_in_context():
    with jax.set_mesh(jax.make_mesh((4,), ("a",), (AxisType.Explicit,))):
        sharded = jd.shard(BASES)
        pivots = np.asarray(jd.simpqr(sharded).pivots)
    assert len(sharded.devices()) == 4
    np.testing.assert_array_equal(pivots, jd.simpqr(BASES).pivots)


def test_a_sharded_pod_keeps_its_small_modes_in_single_precision():
    x = np.linspace(0, 1, 240)
    states = np.exp(-(((x[None] - np.linspace(0.2, 0.8, 90)[:, None]) / 0.12) ** 2))
    exact = np.linalg.svd(states - states.mean(0), compute_uv=False)
    rank = int((exact > 2e-5 * exact[0]).sum())
    found = jd.pod(jd.shard(states.astype("f4")), rank=rank).singular_values
    np.testing.assert_allclose(found, exact[:rank], rtol=0.02)
