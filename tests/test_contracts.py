"""What every traceable public function promises. Each is lowered for GPUs, but not run there."""

import functools
import re
import warnings
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdeim as jd
from experiments.common import for_an_accelerator

pytestmark = pytest.mark.thorough


def model():
    with jax.enable_x64(False):
        return [
            jd.load(Path(__file__).parent / "storage/format_1" / f"{k}.npz")
            for k in ("kernel", "blend")
        ]


@functools.cache
def current():
    with jax.enable_x64(False), jax.ensure_compile_time_eval():
        return jd.load(Path(__file__).parent / "storage/format_2/pulse.npz")


def failures(x):
    readings = jnp.resize(x, (5, len(current().sensors)))
    skipped = current().reconstruct(readings, missing="skip") + current().std(
        readings, missing="skip"
    )
    return current().complete(skipped) + current().diagnose(readings).scores.sum()


def tracked(x):
    tracker = jd.Tracker(current(), current().recovery, jd.TrackerReport(0, 0, (0,), "run"))
    return jax.lax.scan(tracker.step, tracker.start(), jnp.resize(x, (5, len(tracker.sensors))))[1]


def restricted(u):
    rhs, stencil = jd.rom.restrict(lambda t, u, _: u * jnp.roll(u, 1), u, [1, 5])
    return rhs(0, u[stencil])


def regressed(inputs, targets, settings=None):
    g = jd.regress(inputs, targets, noise=0.01, settings=settings)
    return g(inputs[:3]) + g.std(inputs[:3])


def rom(kind):
    def decoder(z, indices):
        return jnp.sin(z[0] * indices.astype(z.dtype) + z[1])

    return kind(
        decoder,
        lambda t, values, _: values[:, 0] - values[:, 1],
        [1, 2, 3],
        [[0, 2], [1, 3], [2, 4]],
    )


STACK, MATRIX = (20, 2, 9), (60, 9)
FUNCTIONS = {
    "simpqr sort": (lambda x: jd.simpqr(x, method="sort").volumes, STACK),
    "simpqr of high rank": (lambda x: jd.simpqr(x, method="pruned").volumes, (3, 10, 12)),
    "simpqr pruned": (lambda x: jd.simpqr(x, method="pruned").full_r(x), STACK),
    "simpqr of one patch": (lambda x: jd.simpqr(x).volumes, (1, 3, 9)),
    "spanned": (lambda x: jd.simpqr(jd.Spanned(x[:, :, :2], x[0])).volumes, STACK),
    "nldeim": (lambda x: jd.nldeim(x, 2).factorization.volumes, MATRIX),
    "gamma_interval": (lambda x: jd.gamma_interval(x, 1.0)[0], STACK),
    "amplification": (lambda x: jd.amplification(x, [0, 1, 2]), STACK),
    "pod": (lambda x: jd.pod(x, rank=2, weights=x[0]).modes, MATRIX),
    "deim": (lambda x: x[:, jd.deim(x)], (3, 9)),
    "qdeim": (lambda x: x[:, jd.qdeim(x, n_sensors=5)], (3, 9)),
    "eigenmaps": (lambda x: jd.tangents.eigenmaps(x, 2).bases, MATRIX),
    "local_fit": (lambda x: jd.tangents.local_fit(x, 2).bases, MATRIX),
    "from_grid": (lambda x: jd.tangents.from_grid(x).bases, STACK),
    "from_decoder": (lambda x: jd.tangents.from_decoder(jnp.sin, x).bases, (5, 2)),
    "burgers": (lambda x: jd.datasets.burgers(widths=x, n=16, n_times=3), (2,)),
    "reconstruct": (lambda x: sum(m.reconstruct(x) for m in model()), (5, 2)),
    "local": (lambda x: model()[0].reconstruct(x, method="local"), (5, 2)),
    "std": (lambda x: model()[0].std(x), (5, 2)),
    "regress": (lambda x: regressed(x[:, :2], x), MATRIX),
    "failures": (failures, (5, 2)),
    "tracker": (tracked, (5, 2)),
    "restrict": (restricted, (9,)),
    "galerkin": (lambda z: rom(jd.rom.galerkin).integrate(z, [0.0, 0.1]).z, (2,)),
    "lspg": (lambda z: rom(jd.rom.lspg)(0.0, z, 0.1), (2,)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_lowering(name):
    function, shape = FUNCTIONS[name]

    def both(x):
        value, pullback = jax.vjp(function, x)
        return value, pullback(value)

    with jax.numpy_dtype_promotion("strict"), for_an_accelerator():
        exported = jax.export.export(jax.jit(both), platforms=["cuda", "tpu"])(
            jax.ShapeDtypeStruct(shape, np.float32)
        )
    text = exported.mlir_module()
    assert all(result.dtype == np.float32 for result in exported.out_avals)
    assert not re.search(r"custom_call @\w*(callback|lapack)", text)
    # Python scalars are traced as float64 constants, which the compiler folds away, and so is
    # the 2 x 3 table of coefficients in JAX's own SVD for TPUs.
    assert set(re.findall(r"tensor<([\dx]+)xf64>", text)) <= {"2x3"}
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST, HIGHEST" in line for line in products)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_vmap_keeps_single_precision(name):
    function, shape = FUNCTIONS[name]
    batch = jax.eval_shape(jax.vmap(function), jax.ShapeDtypeStruct((3, *shape), np.float32))
    assert (batch.shape[0], batch.dtype) == (3, np.float32)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_jit_changes_nothing_and_traces_once(name):
    (function, shape), rng = FUNCTIONS[name], np.random.default_rng(0)
    if name == "regress":  # a hundred steps of Adam magnify round-off, so learning is left out

        def function(x):
            return regressed(x[:, : len(current().sensors)], x, current().recovery.settings)

    chex.clear_trace_counter()
    jitted = jax.jit(chex.assert_max_traces(function, 1))
    for x in rng.uniform(0.1, 0.9, (2, *shape)):
        with warnings.catch_warnings(action="ignore"):  # random readings are far from any model's
            eager, compiled = function(jnp.asarray(x)), jitted(x)
        if eager.ndim == 3:  # only the span of a patch has a meaning
            eager, compiled = (y.mT @ y for y in (eager, compiled))
        chex.assert_tree_all_finite(eager)
        chex.assert_trees_all_equal_shapes_and_dtypes(eager, compiled)
        chex.assert_trees_all_close(eager, compiled, rtol=1e-3, atol=1e-4)
