"""Weather data: axes that are not space, markers, masks, areas and distances on the globe."""

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import pyvista
import scipy.io
import xarray as xr
import zarr

import jaxdeim as jd
from jaxdeim.cli import options
from jaxdeim.cli.arguments import parser
from jaxdeim.data.geography import mesh_areas
from jaxdeim.sensing.fitting.problem import check_problem

U = np.random.default_rng(0).normal(size=(12, 3, 4))
LAT, LON = np.array([60.0, 30, 0]), np.array([0.0, 90, 180, 270])
FIELD = xr.DataArray(
    U, {"time": pd.date_range("2001", periods=12), "lat": LAT, "lon": LON}, name="t"
)


def test_members_are_runs_and_versions_are_merged(tmp_path):
    xr.concat([FIELD, -FIELD], "number").transpose("time", ...).to_netcdf(tmp_path / "a.nc")
    data = jd.read_snapshots(tmp_path / "a.nc")
    np.testing.assert_array_equal(data.gridded, np.r_[U, -U])
    assert data.trajectories.tolist() == [0] * 12 + [1] * 12
    early = FIELD.time < FIELD.time[8]
    xr.concat([FIELD.where(early), FIELD.where(~early)], "expver").to_netcdf(tmp_path / "b.nc")
    np.testing.assert_array_equal(jd.read_snapshots(tmp_path / "b.nc").gridded, U)


def test_staggered_fields_keep_their_own_positions(tmp_path):
    v = FIELD[:, :2].rename(lat="lat_v").assign_coords(lat_v=[45.0, 15])
    xr.Dataset({"u": FIELD, "v": v}).to_netcdf(tmp_path / "a.nc")
    assert (
        jd.read_snapshots(tmp_path / "a.nc", var=["u", "v"]).domain.describe(13)
        == "v at 45 N, 90 E"
    )


def test_fill_values_ranges_and_chunks(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, fill in [("floor", 1.0), ("marker", -9999.0)]:
            file.create_dataset(name, data=np.where(U < 1, fill, U), fillvalue=fill)
    assert np.isfinite(jd.read_snapshots(tmp_path / "a.h5", var="floor").gridded).all()
    assert (np.isnan(jd.read_snapshots(tmp_path / "a.h5", var="marker").gridded) == (U < 1)).all()

    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 2), file.createDimension("x", 2)
        air = file.createVariable("air", "i2", ("time", "x"))
        air[:] = [[-100, 0], [20, 900]]
        air.setncatts({"scale_factor": 0.5, "add_offset": 280.0, "valid_range": [150.0, 400]})
    np.testing.assert_array_equal(
        jd.read_snapshots(tmp_path / "a.nc").values, [[230, 280], [290, np.nan]]
    )

    zarr.create_array(tmp_path / "a.zarr", shape=U.shape, chunks=(4, 3, 4), dtype=float)[:8] = U[:8]
    with pytest.warns(UserWarning, match="1 of the 3 chunks"):
        jd.read_snapshots(tmp_path / "a.zarr")


@pytest.mark.parametrize("pairs", [False, True])
def test_a_mat_cell_with_times_beside_its_states(tmp_path, pairs):
    times, states = np.arange(12) / 4, U.reshape(12, -1)
    cells = np.empty((12 if pairs else 1, 2), object)
    for i in range(len(cells)):
        cells[i, 0], cells[i, 1] = (times[i], states[i]) if pairs else (times, states)
    scipy.io.savemat(tmp_path / "a.mat", {"result": cells})
    data = jd.read_snapshots(tmp_path / "a.mat")
    np.testing.assert_array_equal(data.values, states)
    np.testing.assert_array_equal(data.times, times)


def options_for(tmp_path, *words):
    FIELD.to_netcdf(tmp_path / "t.nc")
    args = parser().parse_args(["select", str(tmp_path / "t.nc"), *map(str, words)])
    return options.fit_options(args, options.read_input(args))


def test_a_mask_file_is_matched_by_its_coordinates(tmp_path):
    land = (U[0] > 0).astype("i1")
    other = FIELD[0].copy(data=land).assign_coords(lon=[0.0, 90, -180, -90]).sortby(["lat", "lon"])
    other.T.rename(lat="latitude").to_netcdf(tmp_path / "land.nc")
    np.save(tmp_path / "land.npy", land > 0)
    for name in ("land.nc", "land.nc:t", "land.npy"):
        found = options_for(tmp_path, "--forbidden", tmp_path / name)
        assert found["forbidden"] == np.flatnonzero(land).tolist()
    other.assign_coords(lat=[1.0, 2, 3]).to_netcdf(tmp_path / "wrong.nc")
    with pytest.raises(ValueError, match="other points"):
        options_for(tmp_path, "--required", tmp_path / "wrong.nc")
    allowed = check_problem(FIELD, forbidden=other > 0).rules.allowed
    np.testing.assert_array_equal(allowed, land.ravel() == 0)


def test_weights_by_latitude_area_or_one_axis(tmp_path):
    cosines = np.cos(np.radians(LAT)).repeat(4)
    np.save(tmp_path / "w.npy", np.sqrt(cosines[::4] / cosines.mean()))
    for words in ("latitude", "area", tmp_path / "w.npy"):
        weights = options_for(tmp_path, "--weights", words)["weights"]
        np.testing.assert_allclose(weights**2, cosines / cosines.mean())
    scales = (
        check_problem(FIELD, weights=x).features.scale
        for x in ("area", np.cos(np.radians(FIELD.lat)) ** 0.5)
    )
    np.testing.assert_allclose(*scales)

    mesh = pyvista.RectilinearGrid([0.0, 1, 4], [0.0, 2]).cast_to_unstructured_grid()
    areas = mesh_areas(mesh.points, mesh.cells, mesh.celltypes, [2, 6])
    np.testing.assert_allclose(areas, [2, 6, 0.5, 2, 1.5, 0.5, 2, 1.5])


def test_kilometres_follow_the_globe_and_longitudes_wrap(tmp_path):
    # At 60 N, a quarter turn is 4,604 km by the law of cosines, whichever way round.
    for distance, allowed in [("4600km", True), ("4610 km", False)]:
        free = check_problem(FIELD, min_distance=distance).rules.siting.open_to([0], 2)
        assert free[[1, 3]].tolist() == [allowed] * 2
    assert check_problem(FIELD, min_distance=100).rules.siting.open_to([0], 2)[3]
    assert options_for(tmp_path, "--at", "30,-88")["sensors"] == [7]
    with pytest.raises(ValueError, match="axis named lat"):
        check_problem(U, min_distance="5km")
