"""Which files were meant, and what kind they are."""

import os
from collections.abc import Iterable
from pathlib import Path

from streamosel._errors import InputError
from streamosel._sources.paths import expand, is_zarr
from streamosel._sources.ulam.arrays import open_arrays
from streamosel._sources.ulam.fixes import find_columns
from streamosel._sources.ulam.options import Options

Files = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def input_paths(files: Files, out: object = None) -> list[str]:
    """Expand patterns and folders, and drop repeats. The order of the files never matters."""
    given = [files] if isinstance(files, str | os.PathLike) else files
    if not isinstance(given, Iterable) or hasattr(given, "dims"):
        raise InputError(
            f"files must be paths, not a {type(files).__name__}. Save an xarray dataset with "
            "to_netcdf or to_zarr first."
        )
    paths: set[str] = set()
    for file in given:
        if not isinstance(file, str | os.PathLike):
            raise InputError(f"files must be paths, but one is a {type(file).__name__}.")
        name = os.path.expanduser(file)
        if "://" in name:
            raise InputError(f"{name} is not a local file. Download it first.")
        found = expand(Path(name))
        if found != [Path(name)]:  # the output may lie among the input
            found = [path for path in found if path.resolve() != Path(str(out)).resolve()]
        if not found:
            problem = (
                " is a folder with no input in it" if os.path.isdir(name) else ": no such file"
            )
            raise InputError(f"{name}{problem}.")
        paths.update(map(os.path.abspath, found))
    if not paths:
        raise InputError("No files were given.")
    return sorted(paths)


def file_format(path: str) -> str:
    """One of "arrays" (NetCDF or Zarr), "parquet" and "text", going by the contents."""
    if os.path.isdir(path):
        if is_zarr(Path(path)):
            return "arrays"
        raise InputError(f"{path} is a folder, but not Zarr. Name its files, as in {path}/*.nc.")
    try:
        with open(path, "rb") as file:
            magic = file.read(4)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if magic == b"GRIB":
        raise InputError(f"{path} is GRIB. Convert it to NetCDF first.")
    if magic in (b"PK\x03\x04", b"\x93NUM", b"MATL"):
        raise InputError(
            f"{path} is a zip, NumPy or MATLAB file. Give NetCDF, Zarr, Parquet or CSV; or, if it "
            "holds matrices, use `streamosel import`."
        )
    netcdf = magic in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
    if netcdf or path.lower().endswith((".nc", ".nc4", ".cdf")):
        return "arrays"
    return "parquet" if magic == b"PAR1" else "text"


def holds_trajectories(path: str, options: Options) -> bool:
    """Trajectories have a time for each position; a grid has positions for all times."""
    if file_format(path) != "arrays":
        return True
    with open_arrays(path) as arrays:
        feature = arrays.attrs.get("featuretype") or arrays.attrs.get("feature_type")
        if str(feature).lower() == "trajectory":
            return True
        columns = find_columns(arrays, options)
        return columns is not None and len(columns.x.dims) <= 2
