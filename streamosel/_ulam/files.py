"""Which files were meant, and what kind they are."""

import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from streamosel._building.recipe import file_identities
from streamosel._errors import InputError
from streamosel._readers.cf.arrays import open_arrays
from streamosel._readers.cf.datasets import DatasetPath, Digest, is_dataset
from streamosel._readers.other_formats import (
    HDF5,
    NETCDF,
    PARQUET,
    head_of,
    other_format,
    unknown_format,
)
from streamosel._readers.paths import expand, without_strays
from streamosel._readers.text.lines import encoding_of, is_compressed
from streamosel._store.outputs.guard import is_zarr
from streamosel._ulam.options import Options
from streamosel._ulam.trajectories.positions import find_columns

Files = str | os.PathLike[str] | Iterable[Any]  # a Dataset is iterable too
_DIGESTED = 2**22  # values at once


def find_input(files: Files, out: object = None) -> tuple[list[str], list[str]]:
    """The paths, or the Datasets that stand in for them; and a note on the files left out."""
    if is_dataset(files):
        return [DatasetPath.of(files, "The Dataset")], []
    if isinstance(files, Iterable) and not (isinstance(files, str) or hasattr(files, "dims")):
        files = list(files)
        if files and all(map(is_dataset, files)):
            return [DatasetPath.of(each, f"Dataset {n}") for n, each in enumerate(files, 1)], []
    kept, left_out = without_strays([Path(path) for path in input_paths(files, out)])
    return [str(path) for path in kept], left_out


def find_grid(grid: Any) -> str | None:
    if grid is None:
        return None
    if is_dataset(grid):
        return DatasetPath.of(grid, "The grid's Dataset")
    found = input_paths(grid) if isinstance(grid, str | os.PathLike) else []
    if len(found) != 1 or file_format(found[0]) != "arrays":
        raise InputError(
            f"--grid must be one NetCDF or Zarr file, or a Dataset, not {grid!r:.200}."
        )
    return found[0]


def identities(paths: Sequence[str]) -> list[list[Any]]:
    """What tells this input from any other. A Dataset is read through for it."""
    if not isinstance(paths[0], DatasetPath):
        return file_identities(paths)
    digest = Digest()
    for path in paths:
        with open_arrays(path) as arrays:
            digest.add(repr(sorted(arrays.attrs.items())))
            for v in arrays.variables.values():
                digest.add(repr((v.name, v.dims, sorted(v.attrs.items()))))
                rows = max(1, _DIGESTED // max(1, math.prod(v.shape[1:])))
                for first in range(0, v.shape[0] if v.shape else 1, rows):
                    digest.add(v.raw(slice(first, first + rows) if v.shape else ()))
    return [["Dataset", str(digest)]]


def input_paths(files: Files, out: object = None) -> list[str]:
    """Expand patterns and folders, and drop repeats. The order of the files never matters."""
    given = [files] if isinstance(files, str | os.PathLike) else files
    if not isinstance(given, Iterable) or hasattr(given, "dims"):
        raise InputError(f"files must be paths or an xarray Dataset, not a {type(files).__name__}.")
    paths: set[str] = set()
    for file in given:
        if not isinstance(file, str | os.PathLike):
            raise InputError(
                f"files must be all paths or all Datasets, but one is a {type(file).__name__}."
            )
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
    if isinstance(path, DatasetPath):
        return "arrays"
    if os.path.isdir(path):
        if is_zarr(Path(path)):
            return "arrays"
        raise InputError(f"{path} is a folder, but not Zarr. Name its files, as in {path}/*.nc.")
    head, plain = head_of(path), not is_compressed(Path(path))
    if plain and (NETCDF.matches(head) or HDF5.matches(head)):
        return "arrays"
    if plain and PARQUET.matches(head):
        return "parquet"
    is_text = encoding_of(head) is not None
    # Text is asked about only once it fails as a table, since a table's title could be anything.
    if not is_text and (refusal := other_format(path, "ulam")):
        raise refusal
    if path.lower().endswith((".nc", ".nc4", ".cdf")):
        return "arrays"
    if not is_text:
        raise unknown_format(path, "ulam")
    return "text"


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
