"""NetCDF and Zarr files that follow the CF conventions: arrays, names, units and times."""
