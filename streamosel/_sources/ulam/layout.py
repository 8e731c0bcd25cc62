"""How one velocity component lies in one file."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from streamosel._errors import InputError
from streamosel._sources.ulam import names, units
from streamosel._sources.ulam.arrays import Arrays, Variable
from streamosel._sources.ulam.clock import Clock, time_units
from streamosel._sources.ulam.options import Options


@dataclass(frozen=True)
class Coordinate:
    """A horizontal axis of the data, in the file's order. Angles are in degrees."""

    name: str
    dim: str
    values: np.ndarray
    units: str  # "degrees", a length, or ""

    def matches(self, other: "Coordinate") -> bool:
        if self.values.shape != other.values.shape or self.units != other.units:
            return False
        spacing = np.median(np.abs(np.diff(self.values)))
        return bool(np.abs(self.values - other.values).max() <= 0.01 * spacing)


@dataclass(frozen=True)
class Layout:
    """Where a component's slices are. `index` has "x", "y", "time" or a level for each axis."""

    path: str
    name: str
    index: tuple[str | int, ...]
    units: str
    time_name: str  # "" where there is none
    clock: Clock
    times: np.ndarray
    levels: str  # those taken along further dimensions, for the summary
    chunk_bytes: int

    def read(self, arrays: Arrays, position: int, columns: slice, rows: slice) -> np.ndarray:
        """One slice, shaped (y, x)."""
        chosen: dict[str | int, int | slice] = {"x": columns, "y": rows, "time": position}
        values = arrays.variables[self.name].read(tuple(chosen.get(i, i) for i in self.index))
        return values.T if self.index.index("x") < self.index.index("y") else values


def refuse_grid(path: str, problem: str, remedy: str = "") -> NoReturn:
    raise InputError(
        f"{path}: {problem}. Velocities must share one rectilinear grid. Advect particles with a "
        "tool that knows this grid, such as Parcels, and give `streamosel ulam` their "
        f"trajectories instead.{remedy}"
    )


def read_layout(
    arrays: Arrays, field: Variable, options: Options
) -> tuple[Layout, Coordinate, Coordinate]:
    x = _coordinate(arrays, field, "x", "lon", options)
    y = _coordinate(arrays, field, "y", "lat", options)
    if x.dim == y.dim:
        refuse_grid(arrays.path, f"{field.name} is on an unstructured mesh")
    if (x.units == "degrees") != (y.units == "degrees"):
        raise InputError(
            f"{arrays.path}: only one of {x.name} and {y.name} is in degrees. Add --position-units."
        )
    time = _time(arrays, field, {x.dim, y.dim}, options)
    roles = {x.dim: "x", y.dim: "y", **dict.fromkeys(time.dims if time else (), "time")}
    levels = _levels(arrays, field, [dim for dim in field.dims if dim not in roles], options)
    clock, times = _times(time, options) if time else (Clock(), np.zeros(1))
    index: tuple[str | int, ...] = tuple(roles.get(dim) or levels[dim] for dim in field.dims)
    stated = options.velocity_units or field.units
    taken = "".join(f", {dim} = {_level(arrays, dim, n)}" for dim, n in levels.items())
    about = stated, time.name if time else "", clock, times, taken, field.chunk_bytes
    return Layout(arrays.path, field.name, index, *about), x, y


def _times(time: Variable, options: Options) -> tuple[Clock, np.ndarray]:
    calendar = time.text("calendar", "calendar_type")
    scale = time_units(time.path, options.time_units or time.units, calendar)
    times = scale.decode(time.read().ravel())
    if not len(times) or not np.isfinite(times).all():
        raise InputError(f"{time.path}: {time.name} has missing values.")
    return scale.clock, times


def _level(arrays: Arrays, dim: str, n: int) -> str:
    labelled = dim in arrays.variables and arrays.variables[dim].dims == (dim,)
    return f"{arrays.variables[dim].raw(slice(n, n + 1))[0] if labelled else n}"


def _beside(arrays: Arrays, field: Variable, rank: int) -> list[Variable]:
    """The other variables of this rank that lie along the field's dimensions."""
    return [
        variable
        for variable in arrays.variables.values()
        if len(variable.dims) == rank and set(variable.dims) <= set(field.dims)
        if variable is not field
    ]


def _coordinate(
    arrays: Arrays, field: Variable, plain: str, angle: str, options: Options
) -> Coordinate:
    lines, sheets = _beside(arrays, field, 1), _beside(arrays, field, 2)
    if chosen := getattr(options, plain):
        found: Variable | None = names.named(arrays, f"--{plain}", chosen)
        if not any(found is variable for variable in lines + sheets):
            raise InputError(f"{arrays.path}: {chosen} is not a coordinate of {field.name}.")
    else:
        found = names.best(angle, lines) or names.best(angle, sheets) or names.best(plain, lines)
        found = found or names.best(plain, sheets)
    if found is None:
        raise InputError(
            f"{arrays.path}: no longitude and latitude, or x and y, were found for {field.name}"
            f"({', '.join(field.dims)}). Name them with --x NAME --y NAME; for a curvilinear "
            f"grid, give trajectories instead. {names.contents(arrays)}"
        )
    if found.text("standard_name").startswith("grid_l") or found.name in ("rlon", "rlat"):
        refuse_grid(arrays.path, f"{field.name} is on a rotated-pole grid")
    dim, values = _line(found)
    if len(values) < 2 or not np.isfinite(values).all():
        raise InputError(f"{arrays.path}: {found.name} needs two values or more, and none missing.")
    unit = names.position_units(found, angle, options.position_units)
    if size := units.degrees(unit):
        return Coordinate(found.name, dim, values * size, "degrees")
    compass = any(word in field.text("standard_name") for word in ("eastward", "northward"))
    if compass and "grid_mapping" in field.attrs and not chosen:
        refuse_grid(
            arrays.path,
            f"{field.name} points along the compass, but its grid is a map projection",
            " If the grid's axes do point east and north, name them with --x and --y.",
        )
    return Coordinate(found.name, dim, values, unit)


def _line(variable: Variable) -> tuple[str, np.ndarray]:
    """A coordinate's dimension and values. A two-dimensional one must vary along one only."""
    values = variable.read()
    if values.ndim == 1:
        return variable.dims[0], values
    for dim, sheet in zip(variable.dims, (values.T, values), strict=True):
        spacing = np.median(np.abs(np.diff(sheet[0]))) if sheet.shape[1] > 1 else 0
        if spacing > 0 and np.abs(sheet - sheet[0]).max() <= 0.01 * spacing:
            return dim, sheet[0]
    refuse_grid(
        variable.path,
        f"the grid is curvilinear, since {variable.name} varies along both "
        f"{' and '.join(variable.dims)}",
        " If the file also has axes in metres, and the velocities point along them, "
        "name those with --x and --y.",
    )


def _time(
    arrays: Arrays, field: Variable, horizontal: set[str], options: Options
) -> Variable | None:
    along = [v for v in _beside(arrays, field, 1) if v.dims[0] not in horizontal]
    single = [v for v in arrays.variables.values() if v.shape in ((), (1,))]
    if options.time:
        found: Variable | None = names.named(arrays, "--time", options.time)
        if not any(found is variable for variable in along + single):
            raise InputError(f"{arrays.path}: {options.time} is not a coordinate of {field.name}.")
    else:
        # In a forecast, `time` is when it was issued.
        valid = [v for v in along + single if v.name == "valid_time"]
        series = [v for v in along if v.shape != (1,)]
        found = valid[0] if valid else names.best("time", series) or names.best("time", single)
    unknown = set(field.dims) - horizontal - set(options.select)
    if found is None and any(
        names.is_named("time", dim) and field.shape[field.dims.index(dim)] > 1 for dim in unknown
    ):
        raise InputError(
            f"{arrays.path}: no time was found for {field.name}({', '.join(field.dims)}). "
            f"Name it with --time NAME. {names.contents(arrays)}"
        )
    return found


def _levels(arrays: Arrays, field: Variable, dims: list[str], options: Options) -> dict[str, int]:
    """The index to take along each dimension that is neither horizontal nor time."""
    wanted = dict(options.select)
    vertical = [
        dim
        for dim in dims
        if names.is_named("depth", dim)
        or (dim in arrays.variables and names.evidence("depth", arrays.variables[dim]))
    ]
    if options.depth is not None:
        if not vertical:
            raise InputError(
                f"{arrays.path}: {field.name} has no vertical axis. Leave out --depth."
            )
        wanted[vertical[0]] = options.depth
    for dim in wanted.keys() - set(dims):
        raise InputError(
            f"{arrays.path}: {field.name}({', '.join(field.dims)}) has no {dim!r} to select from."
        )
    levels = {}
    for dim in dims:
        size = field.shape[field.dims.index(dim)]
        if size == 1 and dim not in wanted:
            levels[dim] = 0
            continue
        labelled = dim in arrays.variables and arrays.variables[dim].dims == (dim,)
        values = arrays.variables[dim].read() if labelled else np.arange(size)
        listed = ", ".join(f"{value:g}" for value in values[:40]) + (", ..." if size > 40 else "")
        flag = "--depth " if dim in vertical[:1] else f"--select {dim}="
        if dim not in wanted:
            raise InputError(
                f"{arrays.path}: {field.name} has {size} values of {dim}: {listed}. "
                f"Choose one, as in {flag}{values[0]:g}."
                + ("" if dim in vertical else " If they are times, add --time NAME.")
            )
        levels[dim] = int(np.nanargmin(np.abs(values - wanted[dim])))
        # Levels such as 0.494025 m are known by their rounded values.
        nearest = values[levels[dim]]
        rounded = {round(float(nearest), digits) for digits in range(3)}
        if wanted[dim] not in rounded and not np.isclose(wanted[dim], nearest, rtol=1e-3, atol=0):
            raise InputError(
                f"{arrays.path}: {dim} has no value {wanted[dim]:g}. The nearest is "
                f"{flag}{nearest:g}, of {listed}."
            )
    return levels
