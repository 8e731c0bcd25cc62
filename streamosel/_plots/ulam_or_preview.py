"""`ulam`: build transfer matrices from files, or draw how the files were read."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from streamosel._cocycle.cocycle import Cocycle
from streamosel._errors import InputError
from streamosel._filesystems.location import PathLike
from streamosel._ulam.builder.boxes import Boxes
from streamosel._ulam.files import Files, find_grid
from streamosel._ulam.from_files import build_from_files
from streamosel._ulam.options import Options


def ulam(
    files: Files,
    out: PathLike | None = None,
    *,
    boxes: Boxes,
    dt: Any,
    samples: int = 4,
    start: Any = None,
    end: Any = None,
    region: str | Sequence[float] | None = None,
    periodic: str | None = None,
    x: str | None = None,
    y: str | None = None,
    time: str | None = None,
    position_units: str | None = None,
    time_units: str | None = None,
    u: str | None = None,
    v: str | None = None,
    velocity_units: str | None = None,
    grid: Any = None,
    directions: str | None = None,
    u_along: str | None = None,
    depth: float | str | None = None,
    select: Mapping[str, float] | None = None,
    bridge: bool = False,
    zero_is_land: bool = False,
    coast: str = "lose",
    id: str | None = None,
    max_gap: Any = None,
    ignore_ended: bool = False,
    pool: bool = False,
    date_format: str | None = None,
    decimal: str | None = None,
    preview: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    memory: str | float = "2GB",
    client: Any = None,
    progress: bool | None = None,
) -> Cocycle | Any:
    """Store the transfer matrices of gridded velocities or of trajectories.

    `A[i, j]` is the share of box j that lies in box i one step later. Mass that leaves the boxes
    or runs aground is lost; the result's `lost_share` says how much.

    Parameters
    ----------
    files
        Paths, patterns or folders, in any order: velocities in NetCDF or Zarr, or trajectories in
        NetCDF, Zarr, Parquet or CSV. Or an `xarray.Dataset`, lazy or not, or a list of them.
    out
        The store to write. An unfinished one is resumed. It is not needed with `preview`.
    boxes
        Their number from west to east and from south to north: "160x80" or (160, 80).
    dt
        The time that one matrix covers: "7d", "6h" or a timedelta. A plain number is in days for
        dated input, and in the input's own unit where its times have none.
    samples
        How finely a box is divided. More lowers the result's `sampling_error`, and takes longer.
    start, end
        The part of the input to use, such as "2002-03-01".
    region
        West, east, south and north of the boxes. By default they cover the input.
    periodic
        "x", "y" or "xy", for planar data. Longitude wraps by itself.
    x, y, time, u, v, id
        The names of variables or columns, where they are not recognised. `id` labels the tracks.
    position_units, time_units, velocity_units
        Such as "km", "hours since 1996-01-05" and "cm/s". They override those in the files.
    grid
        The file or Dataset with a model's coordinates, where the velocities come without them.
    directions
        Whether u and v are along the "grid", or eastward and northward on the "earth". It
        overrides their labels.
    u_along
        The dimension that u runs along, where the files do not say. v points to the left of u.
    depth, select
        The level to use, or "surface"; and values along further dimensions, such as {"member": 3}.
    bridge
        Interpolate in time across missing velocity slices.
    zero_is_land
        Take a velocity of exactly zero as missing.
    coast
        "lose" the mass that runs aground, or keep it in the sea behind a "wall".
    max_gap
        The longest time between two fixes across which to interpolate; 1.5 `dt` by default.
    ignore_ended
        Leave out a track's last, unfinished step, instead of counting it as lost.
    pool
        Make one matrix from the steps of all tracks, at all times.
    date_format, decimal
        For tables: a `strptime` format, and "." or ",". Needed only where they are ambiguous.
    preview
        A picture to write, such as "currents.png", of the first velocities, the land and the
        boxes as they were read. Nothing is built.
    overwrite
        Replace a store at `out` that was made from other input or options.
    memory
        The most memory that each process may use, such as "500MB", or a number of bytes.
    client
        A `distributed.Client` to run on, instead of threads.
    progress
        Whether to show progress bars on stderr. By default they show on a terminal.

    Returns
    -------
    Cocycle
        With its `grid`. Its `provenance["read"]` says what was taken for what. With `preview`,
        the `matplotlib.figure.Figure` instead.

    References
    ----------
    Ulam (1960), "A Collection of Mathematical Problems", Interscience.

    Examples
    --------
    >>> import numpy as np, streamosel as so, xarray as xr
    >>> ones, dims = np.ones((3, 5, 5)), ("time", "y", "x")
    >>> nodes = np.arange(5.0)
    >>> eastward = xr.Dataset(
    ...     {"u": (dims, ones), "v": (dims, 0 * ones)}, {"time": [0, 1, 2], "y": nodes, "x": nodes}
    ... )
    >>> c = so.ulam(eastward, "eastward.zarr", boxes="4x4", dt=1, velocity_units="1")
    >>> c, c.lost_share  # the last of four columns of boxes flows out
    (<Cocycle of 2 matrices, 16 x 16, dt=1>, 0.25)
    """
    grid = find_grid(grid)
    options = Options(**{k: v for k, v in locals().items() if k in Options.__dataclass_fields__})
    if preview is not None:
        from streamosel._plots.preview import write_preview  # Matplotlib is slow to load

        return write_preview(files, preview, out, options, memory)
    if out is None:
        raise InputError("Give the store to write with -o PATH, or a picture with --preview FILE.")
    return build_from_files(files, out, options, overwrite, memory, client, progress)
