"""Finding a field's two-dimensional coordinates, in its own file or in a grid file."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamosel._errors import InputError
from streamosel._readers.cf import names, units
from streamosel._readers.cf.arrays import Arrays, Variable
from streamosel._readers.cf.horizontal.coordinates_2d import Coordinates2D, read_coordinates

# Where NEMO's points lie in a cell, along y and x. All its arrays have the same dimensions.
_NEMO = {"t": (0.0, 0.0), "u": (0.0, 0.5), "v": (0.5, 0.0), "f": (0.5, 0.5)}
# How far ROMS's faces lie beyond its centres. A cut-out has as many of the one as of the other.
_ROMS = {("xi_u", "xi_rho"): 0.5, ("eta_v", "eta_rho"): 0.5}
_POINT = re.compile(r"(?:glam|.*lon.*_|geolon|x_)([tuvf])|([tuv])_?lon.*")


@dataclass(frozen=True)
class Pair:
    """Two variables that place a field, whose points begin `offsets` cells from theirs."""

    x: Variable
    y: Variable
    dims: tuple[str, ...]  # the field's, in the order of the variables'
    offsets: tuple[float, ...]

    def read(self, field: Variable, role: str, given: str | None) -> tuple[Coordinates2D, str]:
        """The positions of the field's points, and their units: "degrees", a length, or ""."""
        roles = ("lon", "lat") if role == "lon" else ("x", "y")
        across, along = map(names.position_units, (self.x, self.y), ("lon", "lat"), [given] * 2)
        x, y = _fixed(self.x), _fixed(self.y)
        if (size := units.degrees(across)) and (other := units.degrees(along)):
            x, y, across = x * size, y * other, "degrees"
        elif size or units.metres(across) != units.metres(along) or units.degrees(along):
            raise InputError(
                f"{self.x.path}: {self.x.name} and {self.y.name}, taken for "
                f"{' and '.join(roles)}, have different units. Add --position-units."
            )
        shape = tuple(field.size(dim) for dim in self.dims)
        return read_coordinates(x, y, across == "degrees").shifted(self.offsets, shape), across


def is_flat(variable: Variable) -> bool:
    """Whether it has two dimensions, after any that are single or are time."""
    leading = zip(variable.dims[:-2], variable.shape, strict=False)
    return len(variable.dims) >= 2 and all(n == 1 or names.is_named("time", d) for d, n in leading)


def flat(variable: Variable) -> np.ndarray:
    return variable.read((0,) * (len(variable.dims) - 2) + (slice(None),) * 2)


def _fixed(variable: Variable) -> np.ndarray:
    """A coordinate that is written for each time must be the same at each."""
    first = flat(variable)
    if later := list(np.ndindex(variable.shape[:-2]))[1:]:
        cell = max(np.nanmedian(np.abs(np.diff(first, axis=n))) for n in range(2))
        for index in later:
            if (np.abs(variable.read((*index, ...)) - first) > 0.01 * cell).any():
                raise InputError(
                    f"{variable.path}: {variable.name} changes with time, at slice {max(index)}, "
                    "as on a moving nest. Use a domain that stays still, or interpolate the "
                    "velocities to fixed points first."
                )
    return first


def find_pairs(
    source: Arrays,
    arrays: Arrays,
    field: Variable,
    point: str,
    role: str,
    x_name: str | None = None,
    y_name: str | None = None,
) -> list[Pair]:
    """Each "lon" and latitude, or "x" and y, that `source` has for a field of `arrays`, best first.

    `point` is "u", "v" or "t". `x_name` and `y_name` are the user's choice of variables, if any.
    """
    listed = field.text("coordinates").split() if source is arrays else []
    ranked = []
    for x, y in _pairs(source, role, x_name, y_name):
        kind = "".join(found.groups("")) if (found := _POINT.fullmatch(x.name.lower())) else ""
        own = x.dims[-2:]
        same = set(own) <= set(field.dims)
        dims = own if same else field.dims[-2:]
        offsets = [
            _offset(arrays.variables.get(dim), field.size(dim), source.variables.get(its), size)
            or _ROMS.get((dim, its), 0.0)
            for dim, its, size in zip(dims, own, x.shape[-2:], strict=True)
        ]
        nemo = x.name.startswith("glam") and kind
        resized = [d for d, n in zip(dims, x.shape[-2:], strict=True) if field.size(d) != n]
        if nemo and resized and source is not arrays:
            return []  # the mesh is cut otherwise, and so are its other coordinates
        if np.isnan(offsets).any() or (nemo and any(offsets)) or (same and resized):
            continue
        known = tuple(np.subtract(_NEMO[point], _NEMO[kind]) if nemo else offsets)
        # On a B grid, v lies at the points that are named after u.
        fitting = 2 * (kind == point and bool(nemo or point != "t")) + (kind == "u" and not nemo)
        rank = x.name in listed, same, not any(offsets), fitting, bool(nemo), -len(x.name)
        ranked.append((rank, Pair(x, y, dims, known)))
    return [pair for _, pair in sorted(ranked, key=lambda each: each[0], reverse=True)]


def _pairs(
    source: Arrays, role: str, x_name: str | None, y_name: str | None
) -> Iterator[tuple[Variable, Variable]]:
    candidates = [
        variable
        for variable in source.variables.values()
        if is_flat(variable) and min(variable.shape[-2:]) > 1
        if not re.search("bnd|bound|vert|corner", variable.name.lower())
    ]

    def claimants(role: str, chosen: str | None) -> list[Variable]:
        return [v for v in candidates if (v.name == chosen if chosen else names.evidence(role, v))]

    others = claimants("lat" if role == "lon" else "y", y_name)
    for x in claimants(role, x_name):
        twin = re.sub("longitude", "latitude", x.name.lower())
        twin = re.sub("long?", "lat", twin.replace("glam", "gphi"))
        twins = (twin, twin.replace("x", "y", 1))
        alike = [y for y in others if y.dims == x.dims and y is not x]
        if alike:
            yield x, max(alike, key=lambda y: (y.name.lower() in twins, -len(y.name)))


def _offset(axis: Variable | None, size: int, other: Variable | None, its: int) -> float:
    """How far a dimension's first point lies beyond another's; NaN if they are unrelated."""
    if size != its:
        return {1: 0.5, -1: -0.5}.get(its - size, np.nan)
    if not (axis and other) or axis.name == other.name or not axis.shape == other.shape == (size,):
        return 0.0
    if shifts := [v for v in (axis, other) if "c_grid_axis_shift" in v.attrs]:
        return sum(float(v.text("c_grid_axis_shift")) * (1 if v is axis else -1) for v in shifts)
    first, (start, second) = axis.read(slice(1))[0], other.read(slice(2))
    offset = (first - start) / ((second - start) or np.inf)
    return 0.5 * float(np.sign(offset)) if 0.25 < abs(offset) < 0.75 else 0.0
