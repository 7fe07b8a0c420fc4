import sys

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io

import jaxdeim as jd
from experiments.benchmarks import public_data
from jaxdeim.io import snapshots

GRID = np.random.default_rng(0).normal(size=(9, 4, 5))


def write(path, array=GRID):
    if path.suffix == ".npy":
        np.save(path, array.astype(array.dtype.newbyteorder(">")))
    elif path.suffix == ".npz":
        np.savez_compressed(path, u=array, t=np.arange(9))
    elif path.name == "v5.mat":
        scipy.io.savemat(path, {"u": array, "t": np.arange(9), "title": "run"})
    elif path.name == "v73.mat":
        with h5py.File(path, "w", userblock_size=512) as file:
            parts = np.rec.fromarrays([array.T.real, array.T.imag], names="real,imag")
            file["u"] = parts if np.iscomplexobj(array) else array.T
            file["u"].attrs["MATLAB_class"] = np.bytes_("double")
        with path.open("r+b") as stream:
            stream.write(b"MATLAB 7.3 MAT-file")
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["run/u"] = array
    else:
        with netCDF4.Dataset(
            path, "w", format="NETCDF3_CLASSIC" if path.stem == "v3" else "NETCDF4"
        ) as file:
            for name, length in zip(("y", "time", "x"), (4, 9, 5), strict=True):
                file.createDimension(name, length)
            file.createVariable("u", "f8", ("y", "time", "x"))[:] = array.swapaxes(0, 1)
    return path


FILES = ["a.npy", "a.npz", "v5.mat", "v73.mat", "a.h5", "v3.nc", "v4.nc"]


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_grid_and_refuses_truncation(tmp_path, monkeypatch, name):
    path = write(tmp_path / name)
    monkeypatch.setattr(snapshots, "_STREAM_ABOVE", 1)
    for stream in (False, True):
        data = jd.read_snapshots(path, stream=stream)
        np.testing.assert_array_equal(data.values, GRID.reshape(9, 20))
        assert data.grid_shape == (4, 5)
        assert "axis" in data.notes[0]
    for keep in (0, 20, path.stat().st_size - 16):
        cut = tmp_path / f"cut{keep}{path.suffix}"
        cut.write_bytes(path.read_bytes()[:keep])
        if (name, keep > 20) != ("v5.mat", True):  # only its last variable is then lost
            with pytest.raises(ValueError, match=r"truncated|empty"):
                jd.read_snapshots(cut)


@pytest.mark.parametrize("name", ["v5.mat", "v73.mat"])
def test_complex_mat_files_transpose_alike(tmp_path, name):
    data = jd.read_snapshots(write(tmp_path / name, GRID * (1 + 2j)), transpose=True)
    np.testing.assert_array_equal(data.gridded, np.moveaxis(GRID, -1, 0) * (1 + 2j))


def test_several_arrays_are_listed_or_stacked(tmp_path):
    np.savez(path := tmp_path / "a.npz", u=GRID, v=2 * GRID, w=GRID[:, 0])
    with pytest.raises(ValueError, match=r"u \(9, 4, 5\), v \(9, 4, 5\), w \(9, 5\)"):
        jd.read_snapshots(path)
    np.testing.assert_array_equal(
        jd.read_snapshots(path, var=["u", "v"]).gridded, np.stack([GRID, 2 * GRID], 1)
    )
    assert jd.read_snapshots(path, var=["u", "w"]).fields == (("u", 20), ("w", 5))


@pytest.mark.parametrize("suffix", [".nc", ".h5"])
def test_packed_values_and_fill_values(tmp_path, suffix):
    with netCDF4.Dataset(path := tmp_path / f"packed{suffix}", "w") as file:
        file.createDimension("row", 2)
        variable = file.createVariable("u", "i2", ("row", "row"), fill_value=-1)
        variable[:] = [[4, -1], [6, -1]]
        variable.scale_factor, variable.add_offset = 0.5, 100
    np.testing.assert_array_equal(jd.read_snapshots(path).values, [[102, np.nan], [103, np.nan]])


def test_a_folder_or_glob_is_read_in_natural_order(tmp_path):
    for step, state in zip([0.25, 0.5, 1, 2, 9, 10, 11, 20, 100], GRID, strict=True):
        np.savetxt(tmp_path / f"u_{step}.txt", state)
    (tmp_path / "README.txt").write_text("notes")
    for path in (tmp_path, tmp_path / "u_*.txt"):
        np.testing.assert_array_equal(jd.read_snapshots(path).gridded, GRID)
    np.savetxt(tmp_path / "u_200.txt", GRID[0, :2])
    with pytest.raises(ValueError, match=r"u_200\.txt .* differ in shape"):
        jd.read_snapshots(tmp_path)


def test_oversized_headers_and_pickles_are_refused(tmp_path):
    with (tmp_path / "huge.npy").open("wb") as stream:
        np.lib.format.write_array_header_1_0(
            stream, {"descr": "<f8", "fortran_order": False, "shape": (10**6,) * 2}
        )
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("u", (10**6, 10**7), "f8", chunks=(10, 10))
    np.save(tmp_path / "objects.npy", np.array([{}, []], object))
    for name, words in [
        ("huge.npy", "claims"),
        ("huge.h5", "claims|needs about"),
        ("objects.npy", "never opened"),
    ]:
        for stream in (False, True):
            with pytest.raises((ValueError, MemoryError), match=words):
                jd.read_snapshots(tmp_path / name, stream=stream)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    path = write(tmp_path / "a.h5")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r'pip install "jaxdeim\[hdf5\]"'):
        jd.read_snapshots(path)


def test_the_public_files(data):
    shapes = [
        (100, 448),
        (201, 512),
        (251, 1024),
        (3000, 9),
        (100, 256),
        (201, 512),
        (200, 1200),
        (627, 200),
    ]
    shapes += [(54, 18 * 432 - 2055), (6040, 24), (200, 5160), (500, 2692), (23 * 300, 50)]
    assert [public_data.load(name).shape for name in public_data.FILES] == shapes
