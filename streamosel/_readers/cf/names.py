"""Which variable is which: by CF attributes, or else by the common plain names."""

import re
from collections.abc import Iterable

from streamosel._errors import InputError
from streamosel._readers.cf import units
from streamosel._readers.cf.arrays import Arrays, Variable

_POINT = r"(_(rho|[tuvc]|grid_[tuv]|\d+)|[uv]|2d)?"
_PLAIN_NAMES = {
    "lon": rf"(nav_|g|x|geo|[tuv]_?)?lon(g|gitudes?|s)?{_POINT}|lng|glam[tuvf]",
    "lat": rf"(nav_|g|x|y|geo|[tuv]_?)?lat(itudes?|s)?{_POINT}|gphi[tuvf]",
    "x": r"x([cgtuhq]|p1|_?pos|_?coord|_([uv]|rho)|[tu]_ocean)?|pos(ition)?_?x|easting|rlon",
    "y": r"y([cgtuvhq]|p1|_?pos|_?coord|_([uv]|rho)|[tu]_ocean)?|pos(ition)?_?y|northing|rlat",
    "time": r"t|mt|times?(tamp|tep|_counter|_?\d|_utc)?|(ocean|valid|date)_?time|date|juld",
    "depth": r"z|z_?[tl]|depth[uvt]?|(p_?|pressure_)?lev(el)?s?|pressure|height|altitude"
    r"|isobaric\w*|st_ocean|s_(rho|w)|k|nz|z_t_150m|zmd\d+|olevel|layer|sigma|nav_lev"
    r"|bottom_top(_stag)?|z_?[cfuw]|z_aa[cf]|press?|hybrid|model_level(_number)?",
    "id": r"(trajectory|traj|track|particle|drifter|buoy|float|platform)(_?(id|number|name))?|p?id",
}
_STANDARD_NAMES = {
    "lon": "longitude",
    "lat": "latitude",
    "x": "projection_x_coordinate|grid_longitude",
    "y": "projection_y_coordinate|grid_latitude",
    "time": "time",
    "depth": "depth|height|altitude|air_pressure",
    "id": "platform_id",
}
_CF_SIGNS = {
    "lon": ("units", r"degrees?_?e(ast)?"),
    "lat": ("units", r"degrees?_?n(orth)?"),
    "x": ("axis", "x"),
    "y": ("axis", "y"),
    "time": ("axis", "t"),
    "depth": ("axis", "z"),
    "id": ("cf_role", "trajectory_id"),
}
# Tables often give only the hemisphere for a unit, as in "Longitude (W)".
_HEMISPHERES = {"lon": "e|east|w|west", "lat": "n|north|s|south"}
_TEMPERATURE = r"k|kelvin|c|°.*|celsius|deg.*"


def _fits(pattern: str, text: str) -> bool:
    return re.fullmatch(pattern, text.lower()) is not None


def is_named(role: str, name: str) -> bool:
    return _fits(_PLAIN_NAMES[role], name)


def evidence(role: str, variable: Variable) -> int:
    """How strongly a variable claims a role; 0 if not at all."""
    key, pattern = _CF_SIGNS[role]
    claims = 2 * _fits(_STANDARD_NAMES[role], variable.text("standard_name"))
    claims += 2 * _fits(pattern, variable.text(key)) + 3 * is_named(role, variable.name)
    if role == "time":
        if _fits(_TEMPERATURE, variable.units):
            return 0  # which is often called t
        claims += " since " in variable.units.lower()
    if role == "depth":
        claims += "positive" in variable.attrs or _fits("d(eci)?bars?", variable.units)
    return claims


def best(role: str, variables: Iterable[Variable]) -> Variable | None:
    """The variable with the strongest claim; among equals, the plainest name."""

    def rank(variable: Variable) -> tuple[int, bool, int]:
        return evidence(role, variable), variable.name.lower() == role, -len(variable.name)

    found = max(variables, key=rank, default=None)
    return found if found and evidence(role, found) else None


def named(arrays: Arrays, flag: str, name: str) -> Variable:
    if name not in arrays.variables:
        raise InputError(f"{arrays.path} has no variable {name!r} for {flag}. {contents(arrays)}")
    return arrays.variables[name]


def contents(arrays: Arrays) -> str:
    return f"It holds: {', '.join(arrays.variables) or 'nothing'}."


def position_units(variable: Variable, angle: str, given: str | None) -> str:
    """The units of a position: an angle, a length, or "" for a pure number."""
    path, name, stated = variable.path, variable.name, given or variable.units
    hemisphere = re.fullmatch(rf"(?:deg\. ?|positive |\+)?({_HEMISPHERES[angle]})", stated.lower())
    if hemisphere and evidence(angle, variable):
        return f"degrees {hemisphere[1]}"
    if units.metres(stated) and is_named(angle, name) and not given:
        raise InputError(
            f"{path}: {name} is named like an angle, but its units are {stated}. Say which is "
            f"right, with --position-units degrees or --position-units {stated}."
        )
    if units.degrees(stated) or units.metres(stated):
        return stated
    if not units.is_pure_number(stated):
        raise InputError(
            f"{path}: the units {stated!r} of {name} are not understood. "
            "Give them as in --position-units degrees, or --position-units km. Degrees are then "
            "positive to the east and north, so first negate any that count west or south."
        )
    return "degrees" if evidence(angle, variable) and not given else ""
