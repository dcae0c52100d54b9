"""Files of arrays: zarr, NetCDF, HDF5, GeoTIFF, AnnData and .npy."""
