"""What memory and 32-bit indices allow, and that files are read no more than they must be."""

import tracemalloc
from types import SimpleNamespace

import h5py
import jax
import netCDF4
import numpy as np
import pytest

import jaxdeim as jd
from jaxdeim.core import compiling, streaming
from jaxdeim.core.columns import Columns
from jaxdeim.io import snapshots


@pytest.mark.parametrize(
    ("line", "folder", "limit", "used"),
    [
        ("0::/job/step", "job", "max", "current"),
        ("4:memory:/job/step", "memory/job", "limit_in_bytes", "usage_in_bytes"),
    ],
)
def test_the_budget_heeds_a_container(line, folder, limit, used, tmp_path, monkeypatch):
    (tmp_path / folder).mkdir(parents=True)
    for name, text in {limit: "9000", used: "5000", "stat": "anon 7\ninactive_file 2000"}.items():
        (tmp_path / folder / f"memory.{name}").write_text(text)
    (tmp_path / "own").write_text(line)
    monkeypatch.setattr(streaming, "_CGROUPS", tmp_path)
    monkeypatch.setattr(streaming, "_OWN_CGROUPS", tmp_path / "own")
    assert streaming.memory_budget(None) == 6000


def test_the_budget_heeds_the_device(monkeypatch):
    device = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 900, "bytes_in_use": 200})
    monkeypatch.setattr(jax, "local_devices", lambda: [device])
    assert streaming.memory_budget(None) == 700


def test_a_full_device_does_not_limit_reads_on_the_host(monkeypatch, tmp_path):
    device = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 900, "bytes_in_use": 900})
    monkeypatch.setattr(jax, "local_devices", lambda: [device])
    np.savetxt(
        tmp_path / "table.csv", table := np.arange(600.0).reshape(30, 20) ** 2, delimiter=","
    )
    np.testing.assert_array_equal(jd.read_snapshots(tmp_path / "table.csv").values, table)


def test_reading_ahead_keeps_the_callers_precision():
    for double in (True, False):  # One of them differs from the global setting.
        with jax.enable_x64(double):
            found = streaming.read_ahead(lambda _: jax.dtypes.canonicalize_dtype(float), [0, 1], "")
            assert list(found) == [np.float64 if double else np.float32] * 2


@pytest.mark.parametrize(
    ("function", "shape"),
    [
        (jd.simpqr, (1, 1, 2**31)),
        (jd.qdeim, (1, 2**31)),
        (jd.pod, (2, 2**31)),
        (jd.fit, (9, 2**31)),
    ],
)
def test_an_axis_beyond_32_bits_is_refused(function, shape):
    with pytest.raises(ValueError, match="32 bits"):
        function(np.broadcast_to(np.float32(1), shape))


def test_a_single_level_is_still_read_in_blocks():
    array = np.random.default_rng(0).normal(size=(20, 1, 30, 40))
    blocks = [block for _, block in Columns(array, 200_000).blocks("")]
    assert max(block.nbytes for block in blocks) < 20_000
    np.testing.assert_array_equal(np.hstack(blocks), array.reshape(20, -1))


def test_a_compressed_chunk_is_unpacked_once(tmp_path, monkeypatch):
    array, counts = np.random.default_rng(0).normal(size=(20, 900)), np.zeros(20, int)
    read = h5py.Dataset.__getitem__

    def counted(dataset, index):
        counts[index[0]] += 1
        return read(dataset, index)

    with h5py.File(tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset("a", data=array, chunks=(1, 900), compression="gzip")
        monkeypatch.setattr(h5py.Dataset, "__getitem__", counted)
        blocks = [block for _, block in Columns(dataset, 200_000).blocks("")]
    assert len(blocks) > 5
    assert counts.max() == 1
    np.testing.assert_array_equal(np.hstack(blocks), array)


def test_netcdf_3_is_streamed(tmp_path, monkeypatch):
    array = np.random.default_rng(0).normal(size=(200, 5000))
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format="NETCDF3_CLASSIC") as file:
        axes = [file.createDimension(*axis) for axis in (("time", 200), ("x", 5000))]
        file.createVariable("u", float, axes)[:] = array
    monkeypatch.setattr(snapshots, "_STREAM_ABOVE", 1000)
    jd.read_snapshots(tmp_path / "a.nc", stream=True)  # so that imports are not counted
    tracemalloc.start()
    part = jd.read_snapshots(tmp_path / "a.nc", stream=True).gridded[:, 10:20]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < array.nbytes / 4
    np.testing.assert_array_equal(part, array[:, 10:20])


def test_compiler_options_that_the_user_has_set_are_left_alone(monkeypatch):
    level = "xla_backend_optimization_level"
    monkeypatch.setenv("XLA_FLAGS", "")
    assert compiling._compiler_options(1)[level] == 1
    monkeypatch.setenv("XLA_FLAGS", f"--{level}=3")
    assert level not in compiling._compiler_options(1)


def test_only_the_programs_for_the_latest_shapes_are_kept(compilations):
    double = compiling.quick_jit()(lambda x: 2 * x)
    for length in range(1, 21):
        np.testing.assert_array_equal(double(np.ones(length)), 2)
    before = len(compilations)
    double(np.ones(20))
    assert len(compilations) == before
    double(np.ones(1))
    assert len(compilations) == before + 1
