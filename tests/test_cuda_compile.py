"""Every device program, compiled by XLA's CUDA back end for an 80 GB card. Nothing is run.

`make test-cuda-compile` installs the compiler. Each test prints the memory that its program needs.
"""

import dataclasses
from importlib.metadata import entry_points
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import topologies

import jaxdeim as jd
from experiments.common import for_an_accelerator
from jaxdeim.core import blocks
from jaxdeim.rom.atlas.equations import Atlas, Equations
from jaxdeim.rom.slicing.cuts import CutSolver
from jaxdeim.rom.states import StateLayout, on_vectors
from tests.rom.atlas.test_from_runs import STORED, TIMES, UNSEEN, river

HAS_PLUGIN = any("cuda" in plugin.name for plugin in entry_points(group="jax_plugins"))
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not HAS_PLUGIN, reason="run `make test-cuda-compile`"),
]

CARD = 80e9
# The published figures of an A100 with 80 GB, under the names that XLA gives them.
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 2_039_000_000_000,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


@pytest.fixture(scope="module")
def gigabytes():
    """Compiles a function of abstract arrays, and gives its input, output and temporary memory."""
    figures = " ".join(f"{name}: {value}" for name, value in A100.items())
    description = (
        f"gpu_device_info {{ {figures} cuda_compute_capability {{ major: 8 }} }} "
        'platform_name: "CUDA" device_description_str: "A100" dnn_version_info { major: 9 }'
    )
    card = topologies.get_topology_desc(
        platform="cuda", target_config=description, topology="1x1x1"
    )
    sharding = jax.sharding.SingleDeviceSharding(card.devices[0])

    def compile_for_the_card(function, *arguments):
        def as_on_the_card(*arguments):
            with for_an_accelerator():
                assert blocks.sizes() is blocks.ACCELERATOR
                return function(*arguments)

        placed = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), arguments
        )
        program = jax.jit(as_on_the_card).lower(*placed).compile({"xla_gpu_autotune_level": 0})
        memory = program.memory_analysis()
        sizes = (
            memory.argument_size_in_bytes,
            memory.output_size_in_bytes,
            memory.temp_size_in_bytes,
        )
        print("GB in, out and temporary:", *(f"{size / 1e9:.2f}" for size in sizes))
        assert sum(sizes) <= CARD
        return np.array(sizes) / 1e9

    return compile_for_the_card


def array(*shape):
    return jax.ShapeDtypeStruct(shape, np.float32)


def pivots(bases):
    return jd.simpqr(bases, gamma=2.0).pivots


def log_volume(bases):
    return jnp.log(jd.simpqr(bases).volumes).sum()


def eigenmaps(snapshots):
    return jd.tangents.eigenmaps(snapshots, 2).bases


def local_fit(snapshots):
    return jd.tangents.local_fit(snapshots, 2).bases


def regressed(targets):
    return jd.regress(targets[:, :8], targets)(targets[:512, :8])


# The function, the shape of its argument, and its temporaries at most, over that argument.
PROGRAMS = {
    "simpqr": (pivots, (1000, 2, 8_000_000), 0.2),
    "simpqr of many patches": (pivots, (400_000, 3, 12_000), 0.2),
    "simpqr of rank 32": (pivots, (50, 32, 10_000_000), 0.2),
    "simpqr by sorting": (lambda x: jd.simpqr(x, method="sort").pivots, (1000, 2, 1_500_000), 5),
    "simpqr, gradient": (jax.grad(log_volume), (1000, 2, 4_000_000), 0.2),
    "gamma_interval": (lambda x: jd.gamma_interval(x, 2.0), (1000, 2, 8_000_000), 0.2),
    "amplification": (lambda x: jd.amplification(x, [0, 5, 9]), (1000, 2, 8_000_000), 0.1),
    "pod": (lambda x: jd.pod(x, rank=50).modes, (2000, 1_500_000), 4),
    "deim": (jd.deim, (100, 60_000_000), 2.2),
    "qdeim": (lambda x: jd.qdeim(x, n_sensors=120), (100, 60_000_000), 2.2),
    "eigenmaps": (eigenmaps, (2000, 2_000_000), 1.5),
    "eigenmaps of many snapshots": (eigenmaps, (1_000_000, 4000), 1.5),
    "eigenmaps, gradient": (jax.grad(lambda x: log_volume(eigenmaps(x))), (2000, 1_000_000), 7),
    "local_fit": (local_fit, (2000, 2_000_000), 1.5),
    "local_fit of many snapshots": (local_fit, (1_000_000, 4000), 1.5),
    "local_fit, gradient": (jax.grad(lambda x: log_volume(local_fit(x))), (2000, 1_000_000), 7),
    "nldeim": (lambda x: jd.nldeim(x, 2).selected, (8000, 1_000_000), 1.5),
    "from_grid": (lambda x: jd.tangents.from_grid(x).bases, (40, 50, 1_000_000), 6),
    "regress": (regressed, (100_000, 40_000), 3),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_fits_the_card(name, gigabytes):
    function, shape, most = PROGRAMS[name]
    print(f"\n{name} {shape}:", end=" ")
    given, _, temporary = gigabytes(function, array(*shape))
    assert temporary <= most * given


@pytest.mark.parametrize("estimator", [eigenmaps, local_fit])
def test_tangents_of_wide_snapshots_make_few_copies(estimator, gigabytes):
    print(f"\n{estimator.__name__} (2000, 500000):", end=" ")
    given, _, temporary = gigabytes(estimator, array(2000, 500_000))
    assert temporary <= 1.5 * given


@pytest.mark.parametrize("method", ["reconstruct", "std"])
def test_a_model_of_a_large_state(method, gigabytes):
    model, n, batch = jd.load(Path(__file__).parent / "storage/format_2/pulse.npz"), 100_000_000, 64
    large = dataclasses.replace(
        model,
        description=dataclasses.replace(model.description, shape=(n,)),
        mean=array(n),
        scale=array(n),
        modes=array(len(model.modes), n),
        uncertainty=dataclasses.replace(model.uncertainty, variance=array(n), lost=array(n)),
    )
    print(f"\n{method} of {batch} states from modes {large.modes.shape}:", end=" ")
    _, result, temporary = gigabytes(
        getattr(jd.Model, method), large, array(batch, len(model.sensors))
    )
    assert temporary <= 2 * result


@pytest.mark.parametrize("gradient", [False, True])
def test_a_rom_of_a_large_state(gradient, gigabytes):
    """The stored ROM's tables, with bases as long as the card can hold."""

    def f(t, u, args):
        return args[1] * jnp.sin(t) - jnp.diff(jnp.append(args[0], u) ** 2)

    rom = jd.load(STORED, f=river)
    (equations, patches, tables), (K, r, _) = rom._atlas, rom._atlas.patches.bases.shape
    n = int(0.8 * CARD) // (4 * K * (r + 1))
    layout = StateLayout(equations.layout.structure, ((n,),), equations.layout.dtypes)
    rate, args = on_vectors(f, layout, np.ones(1), False), UNSEEN.astype("f4")
    equations = Equations(CutSolver(rate, layout, args, cut=False), [equations.points])
    s = equations.reads[0].shape[1]
    patches = patches._replace(scale=array(n), centres=array(K, n), bases=array(K, r, n))
    tables = tables._replace(centres=array(K, s), bases=array(K, r, s))
    rom = dataclasses.replace(rom, _atlas=Atlas(equations, patches, tables))

    def total(args, rom, u0):
        return rom.solve(u0, TIMES, args, at=[3, 5]).sum()

    print(f"\nsolve{', gradient' * gradient} {(K, r, n)}:", end=" ")
    given, _, temporary = gigabytes(jax.grad(total) if gradient else total, args, rom, array(n))
    assert temporary <= 0.1 * given
