"""What kind of files `ulam` was given, and how to recognise them again."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from streamosel._building.recipe import file_identities
from streamosel._errors import InputError
from streamosel._readers.cf.arrays import open_arrays
from streamosel._readers.cf.datasets import DatasetPath, Digest, is_dataset
from streamosel._readers.cf.inputs import input_paths
from streamosel._readers.other_formats import (
    HDF5,
    NETCDF,
    PARQUET,
    head_of,
    other_format,
    unknown_format,
)
from streamosel._readers.text.lines import encoding_of, is_compressed
from streamosel._store.outputs.guard import is_zarr
from streamosel._ulam.options import Options
from streamosel._ulam.trajectories.observations import find_columns

_DIGESTED = 2**22  # values at once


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
