"""`ulam`: transfer matrices from files of velocities or trajectories."""

import os
from collections.abc import Mapping
from typing import Any

from streamosel._building.build import build_cocycle
from streamosel._cocycle.cocycle import Cocycle
from streamosel._cocycle.inputs import open_cocycle
from streamosel._engine.execution.interruptions import handling_interruptions
from streamosel._errors import InputError, inform, keeping_warnings, warn
from streamosel._filesystems.location import PathLike
from streamosel._filesystems.paths import locate
from streamosel._readers.cf.datasets import DatasetPath, has_dates, sources_of
from streamosel._readers.cf.inputs import Files, find_input
from streamosel._store import layout
from streamosel._store.outputs.claims import MadeOtherwiseError
from streamosel._store.outputs.guard import check_store_path, spare_inputs
from streamosel._ulam.appending import GrowingStore
from streamosel._ulam.builder.boxes import Boxes
from streamosel._ulam.files import find_grid, holds_trajectories
from streamosel._ulam.options import Options
from streamosel._ulam.revisions import earlier_fault, is_finished
from streamosel._ulam.trajectories.recipe import (
    later_trajectory_recipe,
    trajectory_identity,
    trajectory_recipe,
)
from streamosel._ulam.velocities.recipe import later_velocity_recipe, velocity_recipe


def ulam(
    files: Files,
    out: PathLike | None = None,
    *,
    boxes: Boxes,
    dt: Any,
    samples: int = 4,
    start: Any = None,
    end: Any = None,
    region: Any = None,
    periodic: str | None = None,
    x: str | None = None,
    y: str | None = None,
    z: str | None = None,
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
    diffusion: float | None = None,
    id: str | None = None,
    max_gap: Any = None,
    ignore_ended: bool = False,
    pool: bool = False,
    date_format: str | None = None,
    decimal: str | None = None,
    preview: str | os.PathLike[str] | None = None,
    append: bool = False,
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
        Their number from west to east and from south to north: "160x80" or (160, 80). For
        trajectories, a third number divides the vertical too.
    dt
        The time that one matrix covers: "7d", "6h" or a timedelta. A plain number is in days for
        dated input, and in the input's own unit where its times have none.
    samples
        How finely a box is divided. More lowers the result's `sampling_error`, and takes longer.
    start, end
        The part of the input to use, such as "2002-03-01".
    region
        West, east, south and north of the boxes. By default they cover the input. Two more numbers
        bound the vertical. A polygon, as a shapely geometry or GeoJSON, keeps the boxes that lie at
        least half inside it.
    periodic
        "x", "y" or "xy", for planar data. Longitude wraps by itself.
    x, y, z, time, u, v, id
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
    diffusion
        A horizontal diffusivity to add to gridded velocities, in m^2/s; or in the data's own units,
        if it has none.
    max_gap
        The longest time between two observations across which to interpolate; 1.5 `dt` by default.
    ignore_ended
        Leave out a track's last, unfinished step, instead of counting it as lost.
    pool
        Make one matrix from the steps of all tracks, at all times.
    date_format, decimal
        For tables: a `strptime` format, and "." or ",". Needed only where they are ambiguous.
    preview
        A picture to write, such as "currents.png", of the first velocities, the land and the
        boxes as they were read. Nothing is built.
    append
        Grow the store at `out` by the steps that the input adds, or make it if there is none. Give
        the new files or all of them, and the options that built the store.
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
        return _preview(files, preview, out, options, memory)
    if out is None:
        raise InputError("Give the store to write with -o PATH, or a picture with --preview FILE.")
    if append and overwrite:
        raise InputError("Choose either to append or to overwrite.")
    if append and layout.committed_attributes(locate(out)):
        return _append(files, out, options, memory, client, progress)
    try:
        return _build(files, out, options, overwrite, memory, client, progress)
    except MadeOtherwiseError as error:
        growing = f"If the input continues it, add --append (append=True). {error.REMEDY}"
        error.args = (str(error).replace(error.REMEDY, growing),)
        raise


@keeping_warnings()
def _append(
    files: Files,
    out: PathLike,
    options: Options,
    memory: str | float,
    client: Any,
    progress: bool | None,
) -> Cocycle:
    paths, _ = _find_input(files, out, options)
    check_store_path(out, _sources(paths, options))
    tracks = holds_trajectories(paths[0], options)
    store = GrowingStore(locate(out), "trajectories" if tracks else "velocities", options)
    later_recipe = later_trajectory_recipe if tracks else later_velocity_recipe
    with handling_interruptions():
        recipe = later_recipe(paths, options, memory, store)
    if recipe is None:
        inform(f"The input does not go beyond the end of {out}, so nothing was appended.")
        return open_cocycle(out)
    return build_cocycle(out, recipe, append=True, memory=memory, client=client, progress=progress)


@keeping_warnings()
def _build(
    files: Files,
    out: PathLike,
    options: Options,
    overwrite: bool,
    memory: str | float,
    client: Any,
    progress: bool | None,
) -> Cocycle:
    paths, left_out = _find_input(files, out, options)
    check_store_path(out, _sources(paths, options))
    if not holds_trajectories(paths[0], options):
        recipe = velocity_recipe(paths, options, memory)
        if not overwrite and (fault := earlier_fault(out, recipe)):
            warn(
                f"{out} was built by {fault}. It is kept as it is. Add --overwrite to build it "
                "again."
            )
            return open_cocycle(out)
    elif not overwrite and is_finished(out, trajectory_identity(paths, options)):
        return open_cocycle(out)
    else:
        with handling_interruptions():
            recipe = trajectory_recipe(paths, options, memory)
    recipe.description.provenance["read"] += left_out
    return build_cocycle(
        out, recipe, overwrite=overwrite, memory=memory, client=client, progress=progress
    )


def _preview(
    files: Files, picture: Any, out: PathLike | None, options: Options, memory: str | float
) -> Any:
    """Do all that comes before a build, and draw the result."""
    # Matplotlib is slow to load, so a build does without it.
    from streamosel._plots import picture_path
    from streamosel._ulam.preview import write_preview

    if not isinstance(picture, str | os.PathLike):
        raise InputError(f"preview must be a picture's path, such as 'a.png', not {picture!r}.")
    target = picture_path(picture)
    paths, left_out = _find_input(files, out, options)
    spare_inputs([target], _sources(paths, options))
    if holds_trajectories(paths[0], options):
        raise InputError(f"--preview does not apply: {paths[0]} holds trajectories. Leave it out.")
    recipe = velocity_recipe(paths, options, memory)
    recipe.description.provenance["read"] += left_out
    return write_preview(recipe, target)


def _find_input(
    files: Files, out: PathLike | None, options: Options
) -> tuple[list[str], list[str]]:
    paths, left_out = find_input(files, out)
    if options.time_units and isinstance(paths[0], DatasetPath) and has_dates(paths[0].dataset):
        raise InputError("time_units does not apply: the Dataset's times are decoded already.")
    return paths, left_out


def _sources(paths: list[str], options: Options) -> list[str]:
    return sources_of([*paths, *([options.grid] if options.grid else [])])
