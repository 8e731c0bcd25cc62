"""A field of the user's, such as sea level, from files or from a DataArray."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from streamosel._errors import InputError
from streamosel._plots.maps.resampling import Sampler, curvilinear, rectilinear
from streamosel._plots.maps.view import View
from streamosel._plots.style import dates
from streamosel._readers.cf import names, units
from streamosel._readers.cf.arrays import Arrays, Variable, open_arrays
from streamosel._readers.cf.clock import Clock, time_units
from streamosel._readers.cf.datasets import DatasetPath
from streamosel._readers.cf.horizontal.true_positions import find_pairs, flat, is_flat
from streamosel._readers.cf.inputs import find_input
from streamosel._readers.cf.levels import SURFACE, choose_levels, is_vertical
from streamosel._readers.cf.time_axis import likely_time, read_time_axis
from streamosel._readers.paths import expand

_IN_PYTHON = "in xarray, and give that DataArray to so.plot as field="


def split_field(text: str | os.PathLike[str]) -> tuple[str, str]:
    """The files and the variable of FILES:VARIABLE. The variable may be left out."""
    whole = os.path.expanduser(text)
    path, colon, name = whole.rpartition(":")
    return (path, name) if colon and "/" not in name and not os.path.exists(whole) else (whole, "")


@dataclass(frozen=True)
class _Slice:
    """One time of a field. `index` has "x", "y" or a position for each dimension."""

    path: str
    index: tuple[str | int, ...]
    time: float


class FieldFiles:
    def __init__(self, field: Any, view: View) -> None:
        self.view, self.slices = view, list[_Slice]()
        if isinstance(field, xr.DataArray):
            self.name = str(field.name or "field")
            dataset = field.drop_vars(self.name, errors="ignore").to_dataset(name=self.name)
            self.paths: list[str] = [DatasetPath.of(dataset, "The DataArray")]
        else:
            pattern, self.name = split_field(field)
            self.paths, _ = find_input(pattern)
        for path in self.paths:
            with open_arrays(path) as arrays:
                self._add(arrays)
        if not self.slices:
            raise InputError(f"{self.paths[0]}: {self.name} has no times.")
        self.slices.sort(key=lambda each: each.time)
        self.times = np.array([each.time for each in self.slices])
        if (twins := np.flatnonzero(np.diff(self.times) == 0)).size and np.ptp(self.times) == 0:
            one, other = (self.slices[twins[0] + i].path for i in (0, 1))
            raise InputError(f"{one} and {other} give {self.name} for the same time. Name one.")

    def _add(self, arrays: Arrays) -> None:
        self.name = self.name or _only_field(arrays)
        field = names.named(arrays, "--field", self.name)
        x, y, dims = _positions(arrays, field, self.view)
        along, clock, times = _times(arrays, field, dims)
        if not self.slices:
            self.x, self.y, self.clock, self.chunk_bytes = x, y, clock, field.chunk_bytes
            self.label = field.text("long_name") or self.name
            self.label += f" ({field.units})" if not units.is_pure_number(field.units) else ""
        elif not (
            clock.agrees_with(self.clock)
            and all(np.array_equal(*pair, equal_nan=True) for pair in [(x, self.x), (y, self.y)])
        ):
            raise InputError(
                f"{arrays.path} has another grid or calendar than {self.paths[0]}. "
                "Give --field the files of one product."
            )
        roles: dict[str, str | int] = dict(zip(dims, "yx", strict=True))
        roles |= _levels(arrays, field, [dim for dim in field.dims if dim not in (*dims, along)])
        for n, time in enumerate(times):
            self.slices.append(
                _Slice(arrays.path, tuple(roles.get(d, n) for d in field.dims), time)
            )

    def sampler(self, pixels: int) -> Sampler:
        return (rectilinear if self.x.ndim == 1 else curvilinear)(self.view, pixels, self.x, self.y)

    def read(self, at: int, rows: slice, columns: slice) -> np.ndarray:
        index = self.slices[at].index
        chosen: dict[str | int, slice] = {"x": columns, "y": rows}
        with open_arrays(self.slices[at].path) as arrays:
            variable = arrays.variables[self.name]
            fetch = variable.fetch
            variable = replace(variable, fetch=lambda i: _as_numbers(np.asarray(fetch(i))))
            values = variable.read(tuple(chosen.get(i, i) for i in index))
        return values.T if index.index("x") < index.index("y") else values

    def nearest(self, times: np.ndarray) -> np.ndarray:
        """The slice for each of a result's times. A field with one time serves for all."""
        if len(self.times) == 1:
            return np.zeros(len(times), int)
        clock, where = self.clock, f"{self.paths[0]}: {self.name}"
        if (times.dtype.kind in "MO") != bool(clock.calendar):
            raise InputError(
                f"{where} has {clock.describe()}, unlike the result. Give it the result's kind of "
                f"time, or select one time, {_IN_PYTHON}."
            )
        if clock.calendar:
            wanted = np.array([clock.moment(f"For {where}, a step", day) for day in dates(times)])
        else:  # a result's times are in days, if they have a unit
            wanted = times * (units.DAY if clock.has_unit else 1)
        found = np.array([np.abs(self.times - time).argmin() for time in wanted])
        spacing = np.median(np.diff(np.unique(self.times)))
        for time, near in zip(wanted, self.times[found], strict=True):
            if abs(time - near) > 1.001 * spacing:
                raise InputError(
                    f"{where} has no time near {clock.label(time)}; the nearest is "
                    f"{clock.label(near)}. Add its files to --field, or draw other --steps."
                )
        return found


def field_paths(field: Any) -> list[str]:
    """The files behind a field, which no picture may replace."""
    if isinstance(field, xr.DataArray):
        return [source] if (source := field.encoding.get("source")) else []
    if not isinstance(field, str | os.PathLike) or not os.fspath(field):
        return []
    return sorted(map(str, expand(Path(split_field(field)[0]))))


def _as_numbers(values: np.ndarray) -> np.ndarray:
    return values.astype(np.int8) if values.dtype == bool else values


def _only_field(arrays: Arrays) -> str:
    maps = [
        v.name
        for v in arrays.variables.values()
        if len(v.dims) >= 2 and sorted(v.shape)[-2] > 2
        if not any(names.evidence(role, v) for role in ("lon", "lat", "x", "y"))
    ]
    if len(maps) != 1:
        raise InputError(
            f"{arrays.path}: name the variable, as in --field FILE:{(*maps, 'NAME')[0]}. "
            f"{names.contents(arrays)}"
        )
    return maps[0]


def _positions(
    arrays: Arrays, field: Variable, view: View
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """x and y in the grid's units, as axes or by row and column; and the dimensions of those."""
    axes, spherical = view.grid.axes[:2], view.grid.spherical
    roles = ("lon", "lat") if spherical else ("x", "y")
    lines = [v for v in arrays.variables.values() if len(v.dims) == 1 and v.dims[0] in field.dims]
    x, y = (
        next((v for v in lines if v.name == axis.name), None) or names.best(role, lines)
        for axis, role in zip(axes, roles, strict=True)
    )
    pairs = find_pairs(arrays, arrays, field, "t", roles[0]) if len(field.dims) > 1 else []
    pair = next(iter(pairs), None)
    # True longitudes come before a rotated grid's own.
    if pair and not any(pair.offsets):
        x, y, dims = pair.x, pair.y, pair.dims
    elif x and y and x.dims != y.dims and min(*x.shape, *y.shape) > 1:
        dims = y.dims + x.dims
    else:
        wanted = "longitude and latitude" if spherical else f"{axes[0].name} and {axes[1].name}"
        raise InputError(
            f"{arrays.path}: {field.name}({', '.join(field.dims)}) has no grid of {wanted}, as the "
            f"result has. {names.contents(arrays)} Assign those coordinates {_IN_PYTHON}."
        )
    found = []
    for variable, axis in zip((x, y), axes, strict=True):
        own, theirs = units.metres(variable.units), units.metres(axis.units)
        angle = units.degrees(variable.units)
        if own if spherical else angle and not units.degrees(axis.units):
            raise InputError(
                f"{arrays.path}: {variable.name} is in {variable.units}, but the result's "
                f"{axis.name} is not. Convert it {_IN_PYTHON}."
            )
        scale = (angle or 1) if spherical else own / theirs if own and theirs else 1
        found.append(scale * (flat(variable) if is_flat(variable) else variable.read()))
        if found[-1].ndim == 1 and not np.median(np.abs(np.diff(found[-1]))) > 0:
            raise InputError(f"{arrays.path}: {variable.name} has missing or repeated values.")
    return found[0], found[1], dims


def _times(
    arrays: Arrays, field: Variable, horizontal: tuple[str, ...]
) -> tuple[str, Clock, np.ndarray]:
    """The dimension of time, if any, and its values."""
    time = likely_time(arrays, set(field.dims) - set(horizontal))
    if time is None:
        return "", Clock(), np.zeros(1)
    try:
        scale = time_units(time.path, time.units, time.text("calendar", "calendar_type"))
    except InputError:
        if time.shape in ((), (1,)):
            return "", Clock(), np.zeros(1)
        raise InputError(
            f"{arrays.path}: the time units {time.units!r} are not understood. Decode the times "
            f"{_IN_PYTHON}."
        ) from None
    times = scale.decode(time.read().ravel())
    if not np.isfinite(times).all():
        raise InputError(f"{arrays.path}: {time.name} has missing values.")
    return "".join(time.dims), scale.clock, read_time_axis(arrays, time, field).times


def _levels(arrays: Arrays, field: Variable, dims: list[str]) -> dict[str, int]:
    """The surface of a vertical axis. Along any other, there must be no choice."""
    for dim in dims:
        if field.size(dim) != 1 and not is_vertical(arrays, dim):
            raise InputError(
                f"{arrays.path}: {field.name} has {field.size(dim)} values of {dim}. Select one "
                f"{_IN_PYTHON}."
            )
    return choose_levels(arrays, field, dims, SURFACE, {})
