"""What would cost an accelerator memory, transfers or digits. A CPU shows each of these too."""

import dataclasses
import time
import tracemalloc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zarr

import jaxdeim as jd
from experiments.common import for_an_accelerator
from jaxdeim.core import batches, blocks, streaming
from jaxdeim.core.columns import Columns
from jaxdeim.factor.algorithm import best_column
from jaxdeim.factor.streamed import Streamed
from jaxdeim.rom.atlas import bases, timing
from jaxdeim.sensing.fitting import gaps
from tests.references import literal_simpqr, patches, pulse
from tests.rom.atlas.test_from_runs import ARGS, STORED, TIMES, river, simulate


@pytest.fixture
def accelerator_sizes(monkeypatch):
    """For decisions on the host. Programs that are compiled already keep their sizes."""
    monkeypatch.setattr(blocks, "CPU", dataclasses.replace(blocks.CPU, queries=512))


def test_a_solver_is_traced_at_the_highest_precision():
    def in_tf32(t, u, args):
        is_exact = jax.config.jax_default_matmul_precision == "highest"
        return river(t, u if is_exact else jax.lax.reduce_precision(u, 8, 10), args)

    assert jd.load(STORED, f=in_tf32).report.patches > 1
    with pytest.raises(ValueError, match="f"):
        jd.load(STORED, f=lambda t, u, args: river(t, jax.lax.reduce_precision(u, 8, 10), args))


def test_few_readings_of_a_large_state_compute_few_rows(accelerator_sizes):
    lengths, n = [], 100_000

    def states(rows):
        lengths.append(len(rows))
        return jnp.broadcast_to(rows, (len(rows), n))

    tracemalloc.start()
    found = batches.in_fixed_batches(states, np.arange(6.0)[:, None], (2, 3), (), n)
    on_host = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert lengths == [8]
    assert on_host < found.nbytes / 2
    np.testing.assert_array_equal(found[..., -1], np.arange(6).reshape(2, 3))


def test_a_device_array_is_read_in_blocks_that_the_budget_counts():
    array = jnp.asarray(np.random.default_rng(0).normal(size=(20, 30, 40)))
    columns = Columns(array, 200_000)
    found = [block for _, block in columns.blocks("")]
    assert all(isinstance(block, jax.Array) for block in found)
    assert max(block.nbytes for block in found) < columns.device_bytes < array.nbytes / 2
    np.testing.assert_array_equal(np.hstack(found), array.reshape(20, -1))
    np.testing.assert_array_equal(
        columns.take(np.array([7, 900])), array.reshape(20, -1)[:, [7, 900]]
    )


def test_a_device_array_without_gaps_stays_there(monkeypatch):
    array = jnp.asarray(pulse(np.linspace(0, 1, 30))).at[:, 3].set(np.nan)
    monkeypatch.setattr(np, "asanyarray", lambda _: pytest.fail("It was copied to the host."))
    assert gaps.fill(array, np.ones(48))[0] is array


def test_a_rom_that_cannot_fit_says_so(monkeypatch):
    monkeypatch.setattr(bases, "memory_budget", lambda _: 1000)
    with pytest.raises(MemoryError, match="Raise `tolerance`"):
        jd.rom.from_runs(river, [simulate(ARGS[0])], TIMES, ARGS[:1])


def test_a_window_of_a_file_keeps_to_the_budget(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", array := patches(50, 2, 4000))
    widths, load = [], Streamed.load_columns

    def recorded(stack, start, width):
        widths.append(width)
        return load(stack, start, width)

    monkeypatch.setattr(Streamed, "load_columns", recorded)
    monkeypatch.setattr(
        blocks, "CPU", dataclasses.replace(blocks.CPU, windows=2, candidates=1 << 25)
    )
    found = jd.simpqr(
        np.load(tmp_path / "a.npy", mmap_mode="r"), eps=1e-5, memory=array.nbytes // 2
    )
    np.testing.assert_array_equal(found.pivots, literal_simpqr(array, 1 / 50, 1e-5)[0])
    assert 0 < max(widths) < 4000 / 20


def test_no_index_runs_over_all_the_ratios():
    with for_an_accelerator():
        shapes = jax.ShapeDtypeStruct((2**12, 2**20), np.float32), np.float32(1)
        program = jax.make_jaxpr(best_column)(*shapes)
    searches = [x for x in program.eqns if x.primitive.name in ("argmin", "argmax")]
    assert 0 < max(x.invars[0].aval.size for x in searches) < 2**31


def test_the_cost_of_a_call_is_not_taken_for_that_of_a_step(monkeypatch):
    clock = [0.0]

    def take_steps(count):
        clock[0] += 1e-3 + 1e-5 * int(count)

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    assert timing.seconds_per_step(take_steps) == pytest.approx(1e-5)


def test_a_compressed_zarr_array_is_unpacked_once(tmp_path):
    array = zarr.create_array(
        Path(tmp_path, "a.zarr"), data=pulse(np.linspace(0, 1, 20)), chunks=(1, 48)
    )
    unpacked = streaming.unpacked(array)
    assert isinstance(unpacked, np.memmap)
    np.testing.assert_array_equal(unpacked, array[:])
