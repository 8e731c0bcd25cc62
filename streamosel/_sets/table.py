"""The sets as a table: a row for each set at each time at which it exists."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from streamosel._errors import InputError
from streamosel._filesystems.location import PathLike
from streamosel._store.grid import Grid
from streamosel._store.outputs.guard import replacing, spare_inputs

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_ROWS_PER_READ = 100_000


def check_file_path(keyword: str, path: PathLike, *stores: object) -> Path:
    """Before the run, so that a slip in the name costs nothing."""
    if (
        not isinstance(path, str | os.PathLike)
        or "://" in str(path)
        or Path(path).expanduser().is_dir()
    ):
        example = "tracks.csv" if keyword == "tracks" else f"sets.{keyword}"
        raise InputError(f"{keyword} must name a local file, such as {example}, not {path!r}.")
    spare_inputs([path], stores)
    return Path(path).expanduser()


def table_parts(result: "xr.Dataset", columns: list[str]) -> Iterator["pd.DataFrame"]:
    """The table, a stretch of time at once. `columns` must include "track"."""
    times = max(_ROWS_PER_READ // result.sizes["set"], 1)
    for start in range(0, result.sizes["time"], times):
        part = result[columns].isel(time=slice(start, start + times))
        rows = part.to_dataframe(["time", "set"]).reset_index()
        yield rows.loc[rows["track"] > 0, ["time", "step", "set", *columns]]


def table_columns(result: "xr.Dataset") -> list[str]:
    grid = Grid.of_result(result)
    centres = [f"centre_{axis.name}" for axis in (grid.axes if grid else ())]
    others = ("sense", "split_from", "merged_into", "retained", "detected", "provisional")
    return ["track", "coherence", "area", *centres, *(name for name in others if name in result)]


def write_table(result: "xr.Dataset", path: Path) -> None:
    with replacing(path, "table") as draft, draft.open("w", newline="") as file:
        for i, rows in enumerate(table_parts(result, table_columns(result))):
            rows.to_csv(file, header=not i, index=False)
