"""Which of a field's two dimensions u runs along, and which way.

What is declared wins over what the positions suggest. In order: the user's `u_along`, the
dimensions' attributes and staggering, the grid's angle, and the dimensions' names.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamosel._errors import InputError
from streamosel._readers.cf import names, units
from streamosel._readers.cf.arrays import Arrays, Variable
from streamosel._readers.cf.horizontal.coordinates_2d import Coordinates2D
from streamosel._readers.cf.horizontal.true_positions import flat, is_flat
from streamosel._ulam.components import variables
from streamosel._ulam.options import Options

AGREEMENT = np.radians(5)  # within which two directions are taken as the same
# The angle from east to the x axis, anticlockwise; or its cosine and sine, as MITgcm gives it.
_ANGLES = (("angle",), ("ANGLE",), ("angle_C",), ("CS", "SN"), ("AngleCS", "AngleSN"))
_ALONG_X = r"n?[xi](_.*|\d|dim|[cghqtu])?|xi.*|.*lon.*|.*(west|east).*|n?col(umn)?s?"
_ALONG_Y = r"n?[yj](_.*|\d|dim|[cghqtv])?|eta.*|.*lat.*|.*(south|north).*|n?rows?"
# A plane's x need not be east, so there only an angle of about a right angle is a turn.
_TURN_IN_A_PLANE = 1.0  # radians
_SAMPLED_LINES = 12  # along each dimension, where the angle is compared with the positions
_HALF_TURN = (
    "longitude falls from column to column and latitude from row to row, so the grid is taken to "
    "be turned by 180 degrees, with u towards the west. Confirm that with --directions grid; or, "
    "if the arrays were only reversed, add --directions earth."
)

Dims = tuple[str, str]


class Angle(NamedTuple):
    name: str
    dims: tuple[str, ...]
    radians: np.ndarray


class Oriented(NamedTuple):
    """Positions whose second dimension is the one that u runs along."""

    coordinates: Coordinates2D
    dims: Dims
    straight: bool  # they are two axes, and the components lie along those
    backward: bool  # u points towards the earlier columns
    doubt: str


def find_angle(sources: Sequence[Arrays], shape: tuple[int, ...], slack: int = 0) -> Angle | None:
    """The grid's angle, at points that have this shape, give or take `slack` along each side."""
    for group in _ANGLES:
        for source in sources:
            found = [source.variables[name] for name in group if name in source.variables]
            if len(found) < len(group) or not all(map(is_flat, found)):
                continue
            if any(np.abs(np.subtract(v.shape[-2:], shape)).max() > slack for v in found):
                continue
            if len(found) == 2:
                radians = np.arctan2(flat(found[1]), flat(found[0]))
            else:
                radians = flat(found[0]) * np.radians(units.degrees(found[0].units) or 180 / np.pi)
            return Angle(" and ".join(group), found[0].dims[-2:], radians)
    return None


@dataclass(frozen=True)
class Declarations:
    """What the files and the user say of one component. Its `role` is "u" or "v"."""

    field: Variable
    role: str
    sources: Sequence[Arrays]
    options: Options

    @property
    def compass(self) -> bool:
        """Whether the component is eastward or northward."""
        if self.options.directions or self.options.u_along:
            return self.options.directions == "earth"
        return variables.is_compass(self.field)

    def orient(self, coordinates: Coordinates2D, dims: Dims, staggered: bool = False) -> Oriented:
        """`staggered` says that the field lies between the points that the file has placed."""
        # The first dimension follows x exactly: the arrays are transposed, or the grid is turned.
        sideways = _is_straight(coordinates.transposed())
        angle = None if self.compass else find_angle(self.sources, coordinates.shape, slack=1)
        by_angle, against = _follow_angle(coordinates, dims, angle)
        limit = AGREEMENT if coordinates.spherical else _TURN_IN_A_PLANE
        turned = bool(angle and (np.abs(np.angle(np.exp(1j * angle.radians))) > limit).any())
        stated = self.stated_dimension(dims)
        along = stated or by_angle or named_dimension(dims)
        labelled = self.options.directions == "grid" or variables.is_along_grid(self.field)
        on_grid = not self.compass and bool(
            stated or turned or staggered or (labelled and coordinates.spherical)
        )

        doubt = ""
        if sideways and along != dims[0] and not (on_grid and along):
            if coordinates.spherical and not self.compass and (on_grid or along):
                doubt = self._sideways_doubt(dims)
            along = dims[0]
        if along == dims[0]:
            coordinates, dims = coordinates.transposed(), (dims[1], dims[0])

        descends = self._descends(dims[1])
        straight = _is_straight(coordinates) and not turned
        if straight and on_grid and coordinates.spherical and not (descends or by_angle):
            # One reversed axis is only an order of storage, but two are half a turn.
            across, up = _headings(coordinates)
            straight = not (np.median(across.real) < 0 and np.median(up.imag) < 0)
            if not (straight or self.options.directions or self.options.u_along):
                doubt = f"{self.field.path}: {_HALF_TURN}"
        return Oriented(
            coordinates, dims, straight, descends or (against and by_angle == dims[1]), doubt
        )

    def stated_dimension(self, dims: Dims) -> str | None:
        """The dimension that u runs along, if the user, an attribute or the staggering says."""
        if self.options.u_along:
            return self._chosen_dimension(self.options.u_along, dims)
        axes = [self._axis(dim) for dim in dims]
        letters = [axis.text("axis").upper() if axis else "" for axis in axes]
        for n in range(2):
            if letters[n] != letters[1 - n] and (letters[n] == "X" or letters[1 - n] == "Y"):
                return dims[n]
        # On a C grid, a component is shifted along its own direction only.
        shifted = [bool(axis and "c_grid_axis_shift" in axis.attrs) for axis in axes]
        if shifted[0] != shifted[1]:
            return dims[shifted.index(self.role == "u")]
        # ROMS names its dimensions for the grid's own directions.
        return next((dims[1 - n] for n in range(2) if dims[n].startswith("eta_")), None)

    def _chosen_dimension(self, chosen: str, dims: Dims) -> str:
        """On a C grid u and v have related dimensions, such as xi_u and xi_v, or i_g and i."""
        if chosen in dims:
            return chosen
        known = {dim for each in self.sources for v in each.variables.values() for dim in v.dims}
        alike = [sum(chosen.startswith(dim[: n + 1]) for n in range(len(dim))) for dim in dims]
        possible = chosen not in self.field.dims and (chosen in known or self.role == "v")
        if not possible or alike[0] == alike[1]:
            raise InputError(
                f"{self.field.path}: --u-along {chosen} is not a horizontal dimension of "
                f"{self.field.name}. Choose {dims[0]} or {dims[1]}."
            )
        return dims[int(np.argmax(alike))]

    def _axis(self, dim: str) -> Variable | None:
        return next((each.variables[dim] for each in self.sources if dim in each.variables), None)

    def _descends(self, dim: str) -> bool:
        """Whether the dimension's own coordinate falls, as when the arrays have been reversed."""
        every = (v for source in self.sources for v in source.variables.values())
        beside = [v for v in every if v.dims == (dim,) and v.shape[0] == self.field.size(dim)]
        axis = names.best("x", beside) or next((v for v in beside if v.name == dim), None)
        return bool(axis and axis.raw().dtype.kind in "iuf" and (np.diff(axis.read()) < 0).all())

    def _sideways_doubt(self, dims: Dims) -> str:
        return (
            f"{self.field.path}: longitude changes along {dims[0]} and latitude along {dims[1]}, "
            "so either the arrays are transposed or the grid is turned by a right angle. "
            "u is taken as eastward. Confirm that with --directions earth; or, "
            f"if it runs along {dims[1]}, add --u-along {dims[1]}."
        )


def named_dimension(dims: Dims) -> str | None:
    """The one that is named like x, if the other is named like y."""
    for x, y in (dims, dims[::-1]):
        if re.fullmatch(_ALONG_X, x.lower()) and re.fullmatch(_ALONG_Y, y.lower()):
            return x
    return None


def _follow_angle(
    coordinates: Coordinates2D, dims: Dims, angle: Angle | None
) -> tuple[str | None, bool]:
    """The dimension that the angle points along, and whether that one is stored in reverse."""
    if angle is None or not coordinates.spherical:
        return None, False
    rows, columns = _sampled_lines(coordinates)
    given = np.exp(1j * angle.radians[np.ix_(rows, columns)])
    across, up = _headings(coordinates)
    for dim, own, other in ((dims[1], across, up), (dims[0], up, across)):
        known = np.isfinite(given * own * other)
        if not known.any():
            break
        miss = np.median(np.abs(np.angle(given * own.conj()))[known])
        # No model has a mirrored grid, so in one of those a dimension has been reversed.
        mirrored = np.median((own.conj() * other).imag[known]) < 0
        if miss < AGREEMENT or (mirrored and miss > np.pi - AGREEMENT):
            return dim, bool(miss > AGREEMENT)
    return None, False


def _sampled_lines(coordinates: Coordinates2D) -> list[np.ndarray]:
    return [np.linspace(0, size - 2, _SAMPLED_LINES).astype(int) for size in coordinates.shape]


def _headings(coordinates: Coordinates2D) -> list[np.ndarray]:
    """At a sample of points, the steps to the next column and the next row, as east + i north."""
    j, i = _sampled_lines(coordinates)
    here = coordinates.take(j, i)
    narrowing = np.cos(np.radians(here.y))
    return [
        ((there.x - here.x + 180) % 360 - 180) * narrowing + 1j * (there.y - here.y)
        for there in (coordinates.take(j, i + 1), coordinates.take(j + 1, i))
    ]


def _is_straight(coordinates: Coordinates2D) -> bool:
    """Whether x changes only from column to column, and y only from row to row."""

    def repeats_first_row(values: np.ndarray) -> bool:
        spacing = np.median(np.abs(np.diff(values[0])))
        return bool(spacing > 0 and np.abs(values - values[0]).max() <= 0.01 * spacing)

    return repeats_first_row(coordinates.x) and repeats_first_row(coordinates.y.T)
