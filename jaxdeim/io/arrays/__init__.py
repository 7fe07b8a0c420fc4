"""Files of arrays: NumPy, MAT, HDF5, NetCDF and Zarr. Start with `choosing`."""
