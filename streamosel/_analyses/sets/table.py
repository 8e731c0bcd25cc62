"""The sets as a table: a row for each set at each time at which it exists."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from streamosel._errors import InputError
from streamosel._store.grid import Grid
from streamosel._store.guard import replacing, spare_inputs
from streamosel._store.location import PathLike

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_TIMES_PER_READ = 4096


def check_table_path(path: PathLike, *stores: object) -> Path:
    """Before the run, so that a slip in the name costs nothing."""
    if (
        not isinstance(path, str | os.PathLike)
        or "://" in str(path)
        or Path(path).expanduser().is_dir()
    ):
        raise InputError(f"csv must name a local file, such as sets.csv, not {path!r}.")
    spare_inputs([path], stores)
    return Path(path).expanduser()


def table_parts(result: "xr.Dataset", columns: list[str]) -> Iterator["pd.DataFrame"]:
    """The table, a stretch of time at once. `columns` must include "track"."""
    for start in range(0, result.sizes["time"], _TIMES_PER_READ):
        part = result[columns].isel(time=slice(start, start + _TIMES_PER_READ))
        rows = part.to_dataframe(["time", "set"]).reset_index()
        yield rows.loc[rows["track"] > 0, ["time", "step", "set", *columns]]


def write_table(result: "xr.Dataset", path: Path) -> None:
    grid = Grid.of_result(result)
    columns = [
        "track",
        "coherence",
        "area",
        *(f"centre_{a.name}" for a in (grid.axes if grid else ())),
    ]
    with replacing(path, "table") as draft, draft.open("w", newline="") as file:
        for i, rows in enumerate(table_parts(result, columns)):
            rows.to_csv(file, header=not i, index=False)
