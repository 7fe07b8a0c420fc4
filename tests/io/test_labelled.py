"""Files that say what their axes are: NetCDF, Zarr, HDF5 groups, MAT structs and meshes."""

import io
import struct
import zipfile

import h5py
import meshio
import netCDF4
import numpy as np
import pandas as pd
import pytest
import pyvista
import scipy.io
import xarray as xr
import zarr

import jaxdeim as jd
from jaxdeim.io import snapshots

U = np.random.default_rng(0).normal(size=(12, 2, 3))
DAYS = pd.date_range("2001-01-01", periods=12)
FIELD = xr.DataArray(U, {"day": DAYS, "lat": [10.0, 20], "lon": [0.0, 5, 15]}, name="t2m")
FIELD.attrs["units"] = "K"
FLAT = U.reshape(12, 6)

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("layout", ["time last", "one level", "years", "zarr"])
def test_the_time_axis_is_found_by_its_units(tmp_path, monkeypatch, layout, stream):
    monkeypatch.setattr(snapshots, "_STREAM_ABOVE", 1)
    path = tmp_path / "field.nc"
    if layout == "years":
        for i, name in enumerate(["c", "a", "b"]):
            FIELD[4 * i : 4 * i + 4].to_netcdf(tmp_path / f"{name}.nc")
        path = tmp_path / "*.nc"
    elif layout == "zarr":
        FIELD.to_zarr(path := tmp_path / "field.zarr")
    else:
        (
            FIELD.transpose(..., "day") if layout == "time last" else FIELD.expand_dims(level=[850])
        ).to_netcdf(path)
    data = jd.read_snapshots(path, stream=stream)
    assert isinstance(data.gridded, np.ndarray) != stream
    np.testing.assert_array_equal(data.gridded[:, :], U)
    np.testing.assert_array_equal(data.gridded[3:9, 1:], U[3:9, 1:])
    np.testing.assert_array_equal(data.times, DAYS)
    assert (data.domain.describe(2), data.units) == ("t2m at 10 N, 15 E", {"t2m": "K"})


def test_netcdf_values_are_those_of_its_own_library(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("month", 4), file.createDimension("x", 3)
        file.createVariable("month", "f8", "month").units = "months since 2000-01-01"
        file["month"][:] = range(4)
        file.createVariable("partial", "f4", ("x", "month"))[:2] = 1.5
        for name in ("ranged", "unsigned"):
            file.createVariable(name, "i2", ("x", "month"))[:] = np.arange(-4, 8).reshape(3, 4)
        file["ranged"].setncatts({"valid_range": np.int16([-2, 5]), "scale_factor": 0.1})
        file["unsigned"].setncattr("_Unsigned", "true")
    with netCDF4.Dataset(path) as file:
        for name in ("partial", "ranged", "unsigned"):
            expected = np.ma.filled(file[name][:] * 1.0, np.nan).T
            np.testing.assert_allclose(jd.read_snapshots(path, var=name).values, expected)


def test_a_leading_index_is_a_run(tmp_path):
    np.save(tmp_path / "a.npy", FLAT.reshape(3, 4, 6))
    zarr.save_array(tmp_path / "a.zarr", FLAT.reshape(3, 4, 6))
    for name in ("a.npy", "a.zarr"):
        data = jd.read_snapshots(tmp_path / name, runs=True)
        np.testing.assert_array_equal(data.values, FLAT)
        assert data.trajectories.tolist() == np.arange(3).repeat(4).tolist()


def test_mat_structs_cells_and_objects(tmp_path):
    path, cells = tmp_path / "a.mat", np.empty(3, object)
    scipy.io.savemat(path, {"result": {"u": FLAT, "t": np.arange(12)}, "mesh": np.ones((9, 3))})
    with pytest.raises(ValueError, match=r"result\.u \(12, 6\).*mesh \(9, 3\)"):
        jd.read_snapshots(path)
    assert jd.read_snapshots(path, var="result.u").times.tolist() == list(range(12))

    cells[:] = np.split(FLAT, [3, 8])
    scipy.io.savemat(stream := io.BytesIO(), {"runs": cells})
    opaque = struct.pack("<6I", 14, 32, 6, 8, 17, 0) + struct.pack("<2H4s", 1, 1, b"d") * 2
    path.write_bytes(stream.getvalue() + opaque)
    data = jd.read_snapshots(path)
    np.testing.assert_array_equal(data.values, FLAT)
    assert np.bincount(data.trajectories).tolist() == [3, 5, 4]


@pytest.mark.parametrize("pattern", ["fields/u/{}", "step_{}/u", "u_{}"])
def test_numbered_datasets_are_steps_and_the_mesh_is_not_data(tmp_path, pattern):
    points = np.random.default_rng(1).random((6, 2))
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["mesh/points"] = points
        for i, state in enumerate(FLAT):
            file[pattern.format(i)] = state
    data = jd.read_snapshots(path)
    np.testing.assert_array_equal(data.values, FLAT)
    np.testing.assert_array_equal(data.positions, points)


def test_hdf5_as_its_specification_has_it(tmp_path):
    with h5py.File(source := tmp_path / "source.h5", "w") as file:
        file["u"] = FLAT
    with h5py.File(path := tmp_path / "a.h5", "w", userblock_size=4096) as file:
        file["external"], file["soft"] = (
            h5py.ExternalLink("source.h5", "u"),
            h5py.SoftLink("/external"),
        )
        file["loop"], layout = h5py.SoftLink("/"), h5py.VirtualLayout(FLAT.shape, float)
        layout[:] = h5py.VirtualSource("source.h5", "u", FLAT.shape)
        file.create_virtual_dataset("virtual", layout)
        file.create_dataset("stopped", (12, 6), float, chunks=(1, 6))[:9] = FLAT[:9]
        file["bytes"] = np.int8([[-1, 2], [3, -128]])
        file["bytes"].attrs["_Unsigned"] = "true"
    for name in ("external", "soft", "virtual"):
        np.testing.assert_array_equal(jd.read_snapshots(path, var=name).values, FLAT)
    assert jd.read_snapshots(path, var="bytes").values.tolist() == [[255, 2], [3, 128]]
    with pytest.warns(UserWarning, match="3 of the 12 chunks"):
        jd.read_snapshots(path, var="stopped")
    source.unlink()
    for name in ("external", "virtual"):
        with pytest.raises(FileNotFoundError, match=r"source\.h5"):
            jd.read_snapshots(path, var=name)


def test_an_xdmf_series_and_a_folder_of_vtk_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    points, cells = np.random.default_rng(1).random((6, 3)), np.array([[0, 1, 2], [3, 4, 5]])
    with meshio.xdmf.TimeSeriesWriter("a.xdmf") as writer:
        writer.write_points_cells(points, [("triangle", cells)])
        for i, state in enumerate(U):
            writer.write_data(i / 2, {"p": state.ravel()}, {"U": [state]})
            mesh = pyvista.UnstructuredGrid({5: cells}, points)
            mesh.point_data["p"], mesh.cell_data["U"] = state.ravel(), state
            mesh.save(f"step{i}.vtu")
    for path in ("a.xdmf", "step*.vtu"):
        with pytest.raises(ValueError, match=r"among: U \(2, 3\), p \(6,\)"):
            jd.read_snapshots(path)
        data = jd.read_snapshots(path, var=["p", "U"])
        np.testing.assert_array_equal(data.values, np.c_[FLAT, U.swapaxes(1, 2).reshape(12, 6)])
        np.testing.assert_allclose(data.positions[:8], [*points, *points[cells].mean(1)])
        assert data.fields == (("p", 6), ("U_x", 2), ("U_y", 2), ("U_z", 2))


def test_the_public_meshes(data, tmp_path):
    for name in ("wavy.zip", "OpenFOAM.zip"):
        with zipfile.ZipFile(data / name) as archive:
            archive.extractall(tmp_path)
    assert jd.read_snapshots(tmp_path / "wavy.pvd").gridded.shape == (15, 6400)
    cavity = jd.read_snapshots(tmp_path / "OpenFOAM/cavity", var=["p", "U"])
    text = (tmp_path / "OpenFOAM/cavity/1.5/p").read_text()
    pressures = np.array(text.split("(")[1].split(")")[0].split(), float)
    np.testing.assert_allclose(cavity.gridded[cavity.times == 1.5, 0][0], pressures, rtol=1e-6)
    assert cavity.grid_shape == (4, 400)


def test_exodus(tmp_path):
    points, cells = np.random.default_rng(1).random((6, 3)), np.array([[0, 1, 2], [3, 4, 5]])
    meshio.Mesh(points, [("triangle", cells)], {"p": FLAT[0]}).write(path := tmp_path / "a.exo")
    with netCDF4.Dataset(path, "a") as file:
        file["time_whole"][:], file["vals_nod_var1"][:] = np.arange(12) / 4, FLAT
    data = jd.read_snapshots(path)
    np.testing.assert_allclose(data.values, FLAT)
    np.testing.assert_allclose(data.positions, points, atol=1e-6)
    assert data.times[4] == 1


def test_arrays_with_their_times_are_stretches_and_columns_drop_from_each_file(tmp_path):
    for i in range(3):
        rows = slice(4 * i, 4 * i + 4)
        np.savez(tmp_path / f"part{i}.npz", u=FLAT[rows], t=np.arange(12)[rows])
    np.testing.assert_array_equal(jd.read_snapshots(tmp_path / "*.npz").values, FLAT)
    for i, state in enumerate(U):
        np.save(tmp_path / f"state{i}.npy", state)
    np.testing.assert_array_equal(
        jd.read_snapshots(tmp_path / "*.npy", drop_columns=[0]).gridded, U[..., 1:]
    )
