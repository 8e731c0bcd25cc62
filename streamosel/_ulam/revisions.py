"""Stores that earlier versions built from velocities: which still hold, and which do not."""

from streamosel._ulam.grids.directions import IF_ALONG, IF_COMPASS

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


def misreading(then: list[str], now: list[str]) -> str:
    """From two summaries of the same input, what the earlier one got wrong; or ""."""
    old, new = "\n".join(then), "\n".join(now)
    if "components are along the grid" in old and "components are eastward" in new:
        return "took u and v to be along the grid, though they are eastward and northward"
    if "u and v at the same points" in old and "a C grid" in new:
        return "put u and v at the centres of the cells, though they lie on the faces"
    if "'maskInC' is 0" in old:
        return "took the cells of open boundaries for land"
    if "'tmaskutil' is 0" in old and "tripolar fold" in old:
        return "put a wall along half of the tripolar fold"
    if "the lightest layer" in new and "the lightest layer" not in old:
        return "took the sea for land wherever its lightest layer is absent"
    return ""
