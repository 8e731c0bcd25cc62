"""Stores that earlier versions built from velocities: which still hold, and which do not."""

import re
from typing import Any

from streamosel._building.recipe import Recipe
from streamosel._cocycle.inputs import open_cocycle
from streamosel._filesystems.location import PathLike
from streamosel._filesystems.paths import locate
from streamosel._store import layout
from streamosel._ulam.grids.directions import IF_ALONG, IF_COMPASS
from streamosel._ulam.options import LATER

_BY_LABEL = "If they are {}, give so.ulam a Dataset in which their standard_name is {}."
_FIRST_WORDING = {
    IF_COMPASS: _BY_LABEL.format(
        "eastward and northward", "eastward_ and northward_sea_water_velocity (or _wind)"
    ),
    IF_ALONG: _BY_LABEL.format("along the grid", "sea_water_x_ and _y_velocity (or x_ and y_wind)"),
}


def as_first_worded(notes: list[str]) -> list[str]:
    """The notes on a grid are part of a Dataset's identity, which new wording must not change."""
    for wording, first in _FIRST_WORDING.items():
        notes = [note.replace(wording, first) for note in notes]
    return notes


def _misreading(then: list[str], now: list[str]) -> str:
    """From two summaries of the same input, what the earlier one got wrong; or ""."""
    old, new = "\n".join(then), "\n".join(now)
    if "components are along the grid" in old and "components are eastward" in new:
        return "took u and v to be along the grid, though they are eastward and northward"
    if "components are eastward" in old and "components are along the grid" in new:
        return "took u and v to be eastward and northward, though they are along the grid"
    if "u and v at the same points" in old and "a C grid" in new:
        return "put u and v at the centres of the cells, though they lie on the faces"
    if "'maskInC' is 0" in old:
        return "took the cells of open boundaries for land"
    if "'tmaskutil' is 0" in old and "tripolar fold" in old:
        return "put a wall along half of the tripolar fold"
    if "the lightest layer" in new and "the lightest layer" not in old:
        return "took the sea for land wherever its lightest layer is absent"
    return ""


def earlier_fault(out: PathLike, recipe: Recipe) -> str:
    """If an earlier version finished this same request and misread the files, how; or else ""."""
    if _is_unscaled(out, recipe):
        return (
            "version 0.1, which took distances on the map for true ones, so its speeds are off by "
            "the map's scale, and its directions may be off too"
        )
    if not is_finished(out, {**(recipe.identity or {}), "length": recipe.length}):
        return ""
    then, now = open_cocycle(out).provenance, recipe.description.provenance
    fault = _misreading(then.get("read", []), now["read"])
    if "select" in now and _x_name(then) != _x_name(now):
        fault = f"took the positions from {_x_name(then)}, though they are in {_x_name(now)}"
    return fault and f"an earlier version, which {fault}"


def _x_name(provenance: dict[str, Any]) -> str:
    found = re.search(r", x = ('.*?'), y = ", "\n".join(provenance.get("read", [])))
    return found[1] if found else ""


def _is_unscaled(out: PathLike, recipe: Recipe) -> bool:
    """Whether version 0.1 finished this same request, on a map projection."""
    read = recipe.description.provenance["read"]
    on_map = any(line.startswith("Grid:") and ", placed by " in line for line in read)
    other_pair = any(line.startswith("Velocities not used") for line in read)
    request = {**(recipe.identity or {}), "length": recipe.length, "read": None}
    if not on_map or other_pair or not is_finished(out, request):
        return False
    made = open_cocycle(out)
    return made.sampling_error is None and len(made) == recipe.length


def is_finished(out: PathLike, identity: dict[str, Any]) -> bool:
    """The engine asks this too, but only once the trajectories have all been read."""
    place = locate(out)
    if not layout.committed_attributes(place) or (place / layout.JOURNAL).exists():
        return False
    request = layout.read_record(place)["request"] or {}
    identity = {**dict.fromkeys(LATER), **identity}  # which are recorded only where they are given
    held = {key: request.get(key) for key in identity}
    return layout.canonical(held) == layout.canonical(identity)
