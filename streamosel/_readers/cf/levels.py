"""The index to take along each dimension that is neither horizontal nor time."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from streamosel._errors import InputError, warn
from streamosel._readers.cf import names, units
from streamosel._readers.cf.air_or_sea import is_sea, is_wind
from streamosel._readers.cf.arrays import Arrays, Variable

SURFACE = "surface"
_ALL_LEVELS = (
    "To follow the flow between levels, see 'Three-dimensional and unstructured models' in "
    "docs/trajectories.md."
)
EXPVER = (
    " ERA5 keeps its final and its latest data apart along expver: join them in xarray with "
    "combine_first, and give so.ulam that Dataset."
)
_AIR = r"height|altitude|isobaric|atmosphere|air_pressure|model_level|hybrid"
_DENSITY = r"(kg|kilograms?|g)[ ./]*c?m(et(er|re)s?)?[ ^*]*-?3"
_PRESSURE = r"h?pa|mb|m(illi)?bars?"
_FROM_BED = r"s_(rho|w)"  # ROMS counts its levels upwards
# A level beyond these may be outside the ocean's mixed layer or the atmosphere's boundary layer,
# and then cannot stand for the surface. A decibar of water is about a metre.
_SURFACE_WATER_METRES, _SURFACE_AIR_METRES = 50, 500


def choose_levels(
    arrays: Arrays,
    field: Variable,
    dims: list[str],
    depth: float | str | None,
    select: Mapping[str, float],
) -> dict[str, int]:
    wanted = dict(select)
    vertical = [dim for dim in dims if is_vertical(arrays, dim)]
    levels = {}
    if depth == SURFACE:
        levels = {dim: _surface(arrays, field, dim) for dim in vertical if dim not in wanted}
    elif depth is not None:
        if not vertical:
            raise InputError(
                f"{arrays.path}: {field.name} has no vertical axis. Leave out --depth."
            )
        wanted[vertical[0]] = float(depth)
    for dim in wanted.keys() - set(dims):
        raise InputError(
            f"{arrays.path}: {field.name}({', '.join(field.dims)}) has no {dim!r} to select from."
        )
    for dim in dims:
        size = field.size(dim)
        if dim in levels or (size == 1 and dim not in wanted):
            levels.setdefault(dim, 0)
            continue
        values = axis.read() if (axis := _axis(arrays, dim)) else np.arange(size)
        listed = ", ".join(f"{value:g}" for value in values[:40]) + (", ..." if size > 40 else "")
        listed += f" (in {axis.units})" if axis and axis.units else ""
        is_depth = dim in vertical[:1] and not _is_numbered(axis, field)
        flag = "--depth " if is_depth else f"--select {dim}="
        if dim not in wanted:
            other = " If they are times, add --time NAME." if dim != "expver" else EXPVER
            raise InputError(
                f"{arrays.path}: {field.name} has {size} values of {dim}: {listed}. Choose one, "
                f"as in {flag}{values[0]:g}"
                + (f", or --depth {SURFACE}. {_ALL_LEVELS}" if dim in vertical else f".{other}")
            )
        levels[dim] = int(np.nanargmin(np.abs(values - wanted[dim])))
        # Levels such as 0.494025 m are known by their rounded values.
        nearest = values[levels[dim]]
        rounded = {round(float(nearest), digits) for digits in range(3)}
        if wanted[dim] not in rounded and not np.isclose(wanted[dim], nearest, rtol=1e-3, atol=0):
            raise InputError(
                f"{arrays.path}: {dim} has no value {wanted[dim]:g}. The nearest is "
                f"{flag}{nearest:g}, of {listed}."
                + (f" For the surface, give --depth {SURFACE}." if dim in vertical else "")
            )
        if depth not in (None, SURFACE) and dim == vertical[0]:
            _doubt_depth(field, dim, axis, values, wanted[dim], levels[dim])
    return levels


def _is_numbered(axis: Variable | None, field: Variable) -> bool:
    """Whether the levels are only counted. Those of the air are commonly known by their numbers."""
    if axis is None:
        return True
    values = axis.read()
    counts = values[0] in (0, 1) and bool((np.diff(values) == 1).all())
    return counts and units.is_pure_number(axis.units) and not is_wind(field)


def _doubt_depth(
    field: Variable, dim: str, axis: Variable | None, values: np.ndarray, depth: float, level: int
) -> None:
    """Warn if what may have been meant as metres has picked a level that is not the surface."""
    numbered = _is_numbered(axis, field)
    fractions = axis and units.is_pure_number(axis.units) and np.nanmax(np.abs(values)) <= 1
    if not (numbered or (fractions and depth == round(depth) != values[level])):
        return
    from_bed = numbered and re.fullmatch(_FROM_BED, dim)
    surface = len(values) - 1 if from_bed else np.nanargmin(np.abs(values))
    if level != surface:
        warn(
            f"The input gives no depths for {dim}, so --depth {depth:g} takes the level "
            f"{dim} = {values[level]:g}, which is {abs(level - surface)} of {len(values)} levels "
            f"away from the surface. For the surface, give --depth {SURFACE}. To confirm this "
            f"level, give --select {dim}={values[level]:g} in place of --depth."
        )


def at_selected_tile(arrays: Arrays, field: Variable, select: Mapping[str, float]) -> Arrays:
    """Where positions have a further dimension, such as ECCO's tiles, the chosen part of a file.

    Only maps are cut, so the dimension's own coordinate remains.
    """
    every = arrays.variables.values()
    tiled = {
        dim: variable
        for variable in every
        if len(variable.dims) > 2
        if names.evidence("lon", variable) or names.evidence("x", variable)
        # The corners of cells also have a further dimension, but it comes last.
        if np.abs(np.subtract(sorted(variable.shape[-2:]), sorted(field.shape[-2:]))).max() <= 1
        for dim in variable.dims[:-2]
        if dim in field.dims and variable.size(dim) > 1 and not is_vertical(arrays, dim)
        if dim in select or not _may_be_time(arrays, dim)
    }
    for dim, positions in tiled.items():
        chosen = {dim: select[dim]} if dim in select else {}
        n = choose_levels(arrays, positions, [dim], None, chosen)[dim]
        cut = {
            name: variable.at(dim, n)
            for name, variable in arrays.variables.items()
            if dim in variable.dims and len(variable.dims) > 2
        }
        arrays = replace(arrays, variables=arrays.variables | cut)
    return arrays


def _may_be_time(arrays: Arrays, dim: str) -> bool:
    along = [variable for variable in arrays.variables.values() if variable.dims == (dim,)]
    return names.is_named("time", dim) or names.best("time", along) is not None


def outcropping(
    arrays: Arrays, levels: dict[str, int], depth: float | str | None, select: Mapping[str, float]
) -> dict[str, list[int]]:
    """For the surface of a model on density layers: their dimension, and them from the lightest.

    Such layers outcrop, so that the surface is in another layer from place to place.
    """
    for dim in levels if depth == SURFACE else ():
        axis = _axis(arrays, dim)
        if axis and dim not in select and _is_density(axis):
            return {dim: np.argsort(axis.read()).tolist()} if axis.shape[0] > 1 else {}
    return {}


def is_vertical(arrays: Arrays, dim: str) -> bool:
    axis = _axis(arrays, dim)
    claimed = axis and (names.evidence("depth", axis) or _is_density(axis))
    return names.is_named("depth", dim) or bool(claimed)


def _is_density(axis: Variable) -> bool:
    return re.fullmatch(_DENSITY, axis.units.lower()) is not None


def label(arrays: Arrays, dim: str, n: int) -> str:
    axis = _axis(arrays, dim)
    return f"{axis.raw(slice(n, n + 1))[0] if axis else n!s}"


def _axis(arrays: Arrays, dim: str) -> Variable | None:
    found = arrays.variables.get(dim)
    return found if found and found.dims == (dim,) else None


def _surface(arrays: Arrays, field: Variable, dim: str) -> int:
    """The level nearest to the surface: the sea's highest, or the air's lowest."""
    along = [variable for variable in arrays.variables.values() if variable.dims == (dim,)]
    axis = names.best("depth", along) or _axis(arrays, dim)
    from_bed = re.fullmatch(_FROM_BED, dim) is not None
    if axis is None:
        if dim.startswith("bottom_top"):  # as does WRF
            return 0
        if is_wind(field) and field.size(dim) > 1:
            raise InputError(
                f"{arrays.path}: nothing says which end of {dim} is the surface. Give the level's "
                "number, as in --depth 0."
            )
        return field.size(dim) - 1 if from_bed else 0
    values, positive = axis.read(), axis.text("positive").lower()
    words = f"{axis.name} {axis.text('standard_name')}".lower()
    sea = is_sea(field) or re.search("sea_|ocean", words)
    pressure = not sea and re.fullmatch(_PRESSURE, axis.units.lower())
    # ECMWF numbers its levels from the top, and does not say so.
    numbered = re.search("model.level", f"{words} {axis.text('long_name').lower()}")
    from_top = not sea and positive != "up" and (numbered or re.search("sigma.pressure", words))
    air = pressure or from_top or is_wind(field) or (re.search(_AIR, words) and not sea)
    if air:
        greatest = bool(pressure or from_top) or positive == "down"
    else:
        # A sign is better evidence than `positive`, which is often wrong for negative depths.
        greatest = from_bed or (positive == "up" and "depth" not in words)
    n = int(np.nanargmax(values) if greatest else np.nanargmin(np.abs(values)))
    level, unit, fractions = abs(values[n]), axis.units.lower(), np.nanmax(np.abs(values)) <= 1
    if pressure:
        far = level < (85000 if unit == "pa" else 850)
    elif metres := units.metres(axis.units):
        far = level * metres > (_SURFACE_AIR_METRES if air else _SURFACE_WATER_METRES)
    elif air:
        far = greatest and (level < 0.85 if fractions else bool(numbered) and level < 125)
    elif fractions and (from_bed or re.search("sigma|s_coordinate", words)):
        # The middle of a top layer lies half its thickness down.
        far = level > max(0.1, 0.75 * np.abs(np.diff(values)).max(initial=0))
    else:
        far = unit.startswith(("dbar", "decibar")) and level > _SURFACE_WATER_METRES
    if far:
        warn(
            f"--depth {SURFACE} takes {axis.name} = {f'{values[n]:g} {axis.units}'.strip()}, the "
            "nearest level that the input holds, but that seems far from the surface. Give files "
            "with the surface level, or confirm this one by giving --depth its value."
        )
    return n
