"""Which variable is which: by CF attributes, or else by the common plain names."""

import re
from collections.abc import Iterable

from streamosel._errors import InputError
from streamosel._sources.ulam import units
from streamosel._sources.ulam.arrays import Arrays, Variable

_PLAIN_NAMES = {
    "lon": r"(nav_|g|x)?lon(g|gitudes?|s)?(_(rho|u|v|\d+))?|lng",
    "lat": r"(nav_|g|x|y)?lat(itudes?|s)?(_(rho|u|v|\d+))?",
    "x": r"x(c|g|t|u|h|q|_?pos|_?coord|_[uv]|t_ocean|u_ocean)?|pos(ition)?_?x|easting",
    "y": r"y(c|g|t|u|v|h|q|_?pos|_?coord|_[uv]|t_ocean|u_ocean)?|pos(ition)?_?y|northing",
    "time": r"t|mt|times?(tamp|tep|_counter|_?\d|_utc)?|(ocean|valid|date)_?time|date|juld",
    "depth": r"z|z_?[tl]|depth[uvt]?|(p_?|pressure_)?lev(el)?s?|pressure|height|altitude"
    r"|isobaric\w*|st_ocean",
    "id": r"(trajectory|traj|track|particle|drifter|buoy|float|platform)(_?(id|number|name))?|p?id",
}
_COMPONENT = (
    r"{u}(o|a|10m?|100m?|gos|wnd|wind|_?vel|_?curr?(ent)?|grd|ice|si|total|_?geo|_wind|\d\d\d)?"
    r"|(water|ice|wind|vel(ocity)?)_{u}|(v|u|vel_?|velocity_){x}|{nemo}"
    r"|{u}[-_]component_of_\w+|(surface_)?({east}ward|{zonal})\w*_(velocity|wind|current)"
    r"|{u}_{east}ward|{x}_(wind|velocity)"
)
_COMPONENT_NAMES = {
    "u": _COMPONENT.format(u="u", x="x", nemo="vozocrtx", east="east", zonal="zonal"),
    "v": _COMPONENT.format(u="v", x="y", nemo="vomecrty", east="north", zonal="meridional"),
}
_STANDARD = r"(\w+_)?{0}_(\w+_)?(velocity|wind)"
_STANDARD_NAMES = {
    "u": _STANDARD.format("(eastward|x)"),
    "v": _STANDARD.format("(northward|y)"),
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
        claims += " since " in variable.units.lower()
    if role == "depth":
        claims += "positive" in variable.attrs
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


def component(arrays: Arrays, role: str, name: str | None) -> Variable | None:
    """The velocity component "u" or "v", if this file has it."""
    if name is not None:
        return arrays.variables.get(name)
    found = [
        variable
        for variable in arrays.variables.values()
        if len(variable.dims) >= 2 and _is_component(role, variable)
    ]
    if len(found) > 1:
        raise InputError(
            f"{arrays.path} holds several velocities that could be {role}: "
            f"{', '.join(v.name for v in found)}. Choose a pair with --u NAME --v NAME."
        )
    return found[0] if found else None


def _is_component(role: str, variable: Variable) -> bool:
    standard = variable.text("standard_name")
    for either in "uv":
        if _fits(_STANDARD_NAMES[either], standard) and not standard.startswith("tendency"):
            return either == role
    return _fits(_COMPONENT_NAMES[role], variable.name)


def position_units(variable: Variable, angle: str, given: str | None) -> str:
    """The units of a position: an angle, a length, or "" for a pure number."""
    path, name, stated = variable.path, variable.name, given or variable.units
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
            "Give them as in --position-units degrees, or --position-units km."
        )
    return "degrees" if evidence(angle, variable) and not given else ""
