"""Whether a grid file is cut and ordered like the velocities, which are matched to it by index."""

import numpy as np

from streamosel._errors import InputError
from streamosel._readers.cf import units
from streamosel._readers.cf.arrays import Arrays, Variable
from streamosel._readers.cf.horizontal.true_positions import find_pairs
from streamosel._ulam.components.points import Points

_SAME_PLACE = 0.1  # of a cell


def compare_with_grid(arrays: Arrays, grid: Arrays, field: Variable, points: Points) -> str:
    """Refuse a grid file in the reverse order. Returns a warning if its coordinates differ."""
    warning = ""
    for dim in (points.y.dim, points.x.dim):
        own, other = arrays.variables.get(dim), grid.variables.get(dim)
        if not (own and other and _comparable(own, other)):
            continue
        ours, theirs = own.read(), other.read()
        if _agree(ours, theirs, own.units):
            continue
        problem = (
            f"{arrays.path}: {dim} runs from {ours[0]:g} to {ours[-1]:g}, but from {theirs[0]:g} "
            f"to {theirs[-1]:g} in {grid.path}, so the velocities are put in the wrong places"
        )
        remedy = (
            "Open the model's whole grid in xarray, and give so.ulam "
            f"grid=grid.sel({dim}=data.{dim})."
        )
        if _agree(ours, theirs[::-1], own.units):
            raise InputError(f"{problem}. {remedy}")
        warning = (
            f"{problem}, unless the two only number the same points differently. {remedy} If the "
            f"points are the same, confirm that with grid=grid.assign_coords({dim}=data.{dim})."
        )
    # A file's own longitudes are better evidence, and have been compared with the grid's already.
    return "" if warning and find_pairs(arrays, arrays, field, "t", "lon") else warning


def _comparable(own: Variable, other: Variable) -> bool:
    """Whether both are coordinates of one kind. A grid file may be given to replace blank ones."""

    def kind(axis: Variable) -> tuple[float | None, float | None]:
        return units.degrees(axis.units), units.metres(axis.units)

    def is_usable(axis: Variable) -> bool:
        return axis.raw().dtype.kind in "iuf" and bool((np.abs(np.diff(axis.read())) > 0).all())

    alike = len(own.dims) == 1 and own.shape == other.shape and kind(own) == kind(other)
    return alike and is_usable(own) and is_usable(other)


def _agree(ours: np.ndarray, theirs: np.ndarray, unit: str) -> bool:
    apart = (ours - theirs + 180) % 360 - 180 if units.degrees(unit) else ours - theirs
    return bool(np.abs(apart).max() <= _SAME_PLACE * np.median(np.abs(np.diff(ours))))
