"""What the files say of their grid, besides the velocities."""

from dataclasses import dataclass

import numpy as np

from streamosel._readers.cf.arrays import Arrays, Variable
from streamosel._readers.cf.horizontal.true_positions import flat, is_flat
from streamosel._ulam.components.orientation import find_angle
from streamosel._ulam.components.points import Points

# Variables that are 0 on land: at the cells of a C grid, and at the points of an A or B grid.
# NEMO's tmaskutil and MITgcm's maskInC are not among them: they are also 0 on water, along a
# tripolar fold and on open boundaries.
_CELL_MASKS = ("mask_rho", "top_level", "wet", "tmask", "maskC", "hFacC")
_POINT_MASKS = ("KMU", "kmu", "wet_c", "mask_rho")


@dataclass(frozen=True)
class GridMetadata:
    """`angle` and `land` are the name and values of a variable, at the cells or shared points."""

    path: str
    points: tuple[Points, Points]
    passed_over: list[str]  # other velocities
    angle: tuple[str, np.ndarray] | None = None
    land: tuple[str, np.ndarray] | None = None


def read_grid_metadata(
    sources: list[Arrays], u: Points, v: Points, passed_over: list[str]
) -> GridMetadata:
    """`sources` are the grid file, if there is one, and a file of u."""
    shape, dims = (u.coordinates.shape[0], v.coordinates.shape[1]), (u.y.dim, v.x.dim)

    def find(names: tuple[str, ...]) -> Variable | None:
        found = (source.variables.get(name) for name in names for source in sources)
        fitting = (each for each in found if each and each.dims[-2:] != dims[::-1])
        return next((each for each in fitting if each.shape[-2:] == shape), None)

    angle = land = None
    given = find_angle(sources, shape) if u.curved or u.earth else None
    if given and given.dims != dims[::-1]:
        angle = given.name, given.radians
    if found := find(_POINT_MASKS if u.matches(v) else _CELL_MASKS):
        land = found.name, _dry_at_every_level(found)
    return GridMetadata(sources[0].path, (u, v), passed_over, angle, land)


def _dry_at_every_level(mask: Variable) -> np.ndarray:
    """Under an ice shelf the sea begins below the top level."""
    dry = np.ones(mask.shape[-2:], dtype=bool)
    for level in [()] if is_flat(mask) else np.ndindex(mask.shape[:-2]):
        dry &= ~((mask.read((*level, ...)) if level else flat(mask)) > 0)
    return dry
