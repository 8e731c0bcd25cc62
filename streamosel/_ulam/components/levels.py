"""The index to take along each dimension that is neither horizontal nor time."""

import re

import numpy as np

from streamosel._errors import InputError, warn
from streamosel._readers.cf import names, units
from streamosel._readers.cf.arrays import Arrays, Variable
from streamosel._ulam.components import variables
from streamosel._ulam.options import SURFACE, Options

EXPVER = (
    " ERA5 keeps its final and its latest data apart along expver: join them in xarray with "
    "combine_first, and give so.ulam that Dataset."
)
_AIR = r"height|altitude|isobaric|atmosphere|air_pressure|model_level|hybrid"
_DENSITY = r"(kg|kilograms?|g)[ ./]*c?m(et(er|re)s?)?[ ^*]*-?3"
_PRESSURE = r"h?pa|mb|m(illi)?bars?"
# A level beyond these may be outside the ocean's mixed layer or the atmosphere's boundary layer,
# and then cannot stand for the surface. A decibar of water is about a metre.
_SURFACE_WATER_METRES, _SURFACE_AIR_METRES = 50, 500


def choose_levels(
    arrays: Arrays, field: Variable, dims: list[str], options: Options
) -> dict[str, int]:
    wanted = dict(options.select)
    vertical = [dim for dim in dims if is_vertical(arrays, dim)]
    levels = {}
    if options.depth == SURFACE:
        levels = {dim: _surface(arrays, field, dim) for dim in vertical if dim not in wanted}
    elif options.depth is not None:
        if not vertical:
            raise InputError(
                f"{arrays.path}: {field.name} has no vertical axis. Leave out --depth."
            )
        wanted[vertical[0]] = options.depth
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
        flag = "--depth " if dim in vertical[:1] else f"--select {dim}="
        if dim not in wanted:
            other = " If they are times, add --time NAME." if dim != "expver" else EXPVER
            raise InputError(
                f"{arrays.path}: {field.name} has {size} values of {dim}: {listed}. Choose one, "
                f"as in {flag}{values[0]:g}"
                + (f", or --depth {SURFACE}." if dim in vertical else f".{other}")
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


def outcropping(arrays: Arrays, levels: dict[str, int], options: Options) -> dict[str, list[int]]:
    """For the surface of a model on density layers: their dimension, and them from the lightest.

    Such layers outcrop, so that the surface is in another layer from place to place.
    """
    for dim in levels if options.depth == SURFACE else ():
        axis = _axis(arrays, dim)
        if axis and dim not in options.select and _is_density(axis):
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
    from_bed = re.fullmatch("s_(rho|w)", dim) is not None  # ROMS counts its levels upwards
    if axis is None:
        if dim.startswith("bottom_top"):  # as does WRF
            return 0
        if variables.is_wind(field) and field.size(dim) > 1:
            raise InputError(
                f"{arrays.path}: nothing says which end of {dim} is the surface. Give the level's "
                "number, as in --depth 0."
            )
        return field.size(dim) - 1 if from_bed else 0
    values, positive = axis.read(), axis.text("positive").lower()
    words = f"{axis.name} {axis.text('standard_name')}".lower()
    sea = variables.is_sea(field) or re.search("sea_|ocean", words)
    pressure = not sea and re.fullmatch(_PRESSURE, axis.units.lower())
    # ECMWF numbers its levels from the top, and does not say so.
    numbered = re.search("model.level", f"{words} {axis.text('long_name').lower()}")
    from_top = not sea and positive != "up" and (numbered or re.search("sigma.pressure", words))
    air = pressure or from_top or variables.is_wind(field) or (re.search(_AIR, words) and not sea)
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
