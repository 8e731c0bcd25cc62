"""`ulam`: tell velocities from trajectories, and build."""

from collections.abc import Mapping, Sequence
from typing import Any

from streamosel._engine.build import build_cocycle
from streamosel._engine.endings import clean_endings
from streamosel._engine.recipe import Recipe
from streamosel._errors import InputError, warn
from streamosel._sources.ulam.boxes import Boxes
from streamosel._sources.ulam.datasets import DatasetPath, has_dates, sources_of
from streamosel._sources.ulam.files import Files, find_grid, find_input, holds_trajectories
from streamosel._sources.ulam.options import Options
from streamosel._sources.ulam.trajectories import trajectory_identity, trajectory_recipe
from streamosel._sources.ulam.velocities import velocity_recipe
from streamosel._store import layout
from streamosel._store.cocycle import Cocycle
from streamosel._store.guard import check_store_path
from streamosel._store.inputs import open_cocycle
from streamosel._store.location import PathLike
from streamosel._store.paths import locate


def ulam(
    files: Files,
    out: PathLike,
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
    overwrite: bool = False,
    memory: str | float = "2GB",
    client: Any = None,
    progress: bool | None = None,
) -> Cocycle:
    """Store the transfer matrices of gridded velocities or of trajectories.

    `A[i, j]` is the share of box j that lies in box i one step later. Mass that leaves the boxes
    or runs aground is lost; the result's `lost_share` says how much.

    Parameters
    ----------
    files
        Paths, patterns or folders, in any order: velocities in NetCDF or Zarr, or trajectories in
        NetCDF, Zarr, Parquet or CSV. Or an `xarray.Dataset`, lazy or not, or a list of them.
    out
        The store to write. An unfinished one is resumed.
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
        With its `grid`. Its `provenance["read"]` says what was taken for what.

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
    paths, left_out = find_input(files, out)
    check_store_path(out, sources_of([*paths, *([grid] if grid else [])]))
    if time_units and isinstance(paths[0], DatasetPath) and has_dates(paths[0].dataset):
        raise InputError("time_units does not apply: the Dataset's times are decoded already.")
    if not holds_trajectories(paths[0], options):
        recipe = velocity_recipe(paths, options, memory)
        if not overwrite and _is_unscaled(out, recipe):
            warn(
                f"{out} was built by version 0.1, which took distances on the map for true ones, "
                "so its speeds are off by the map's scale, and its directions may be off too. It "
                "is kept as it is. Add --overwrite to build it again."
            )
            return open_cocycle(out)
    elif not overwrite and _is_finished(out, trajectory_identity(paths, options)):
        return open_cocycle(out)
    else:
        with clean_endings():
            recipe = trajectory_recipe(paths, options, memory)
    recipe.description.provenance["read"] += left_out
    return build_cocycle(
        out, recipe, overwrite=overwrite, memory=memory, client=client, progress=progress
    )


def _is_unscaled(out: PathLike, recipe: Recipe) -> bool:
    """Whether version 0.1 finished this same request, on a map projection."""
    read = recipe.description.provenance["read"]
    on_map = any(line.startswith("Grid:") and ", placed by " in line for line in read)
    other_pair = any(line.startswith("Velocities not used") for line in read)
    request = {**(recipe.identity or {}), "length": recipe.length, "read": None}
    if not on_map or other_pair or not _is_finished(out, request):
        return False
    made = open_cocycle(out)
    return made.sampling_error is None and len(made) == recipe.length


def _is_finished(out: PathLike, identity: dict[str, Any]) -> bool:
    """The engine asks this too, but only once the trajectories have all been read."""
    place = locate(out)
    if not layout.committed_attributes(place) or (place / layout.JOURNAL).exists():
        return False
    request = layout.read_record(place)["request"] or {}
    identity = {"pool": None, **identity}  # which is recorded only where it is given
    held = {key: request.get(key) for key in identity}
    return layout.canonical(held) == layout.canonical(identity)
