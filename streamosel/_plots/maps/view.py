"""The part of a grid that a map shows."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamosel._errors import InputError
from streamosel._plots.maps.polar import MARGIN, Stereographic
from streamosel._readers.regions import eastward, read_region
from streamosel._store.grid import Grid

Limits = tuple[float, float]
_NEAR_A_POLE = 87  # degrees; the last row of a coarse grid may stop short of it


@dataclass(frozen=True)
class View:
    """In the methods, `along` is 0 for x and 1 for y."""

    grid: Grid
    limits: tuple[Limits, Limits]

    @classmethod
    def of(cls, grid: Grid, region: Any = None) -> "View":
        x, y = grid.axes[:2]
        whole = cls(grid, ((x.lower, x.upper), (y.lower, y.upper)))
        if not (numbers := read_region(region)):
            return whole
        west, east, south, north = numbers
        if grid.spherical:
            (west, east), south, north = eastward((west, east)), max(south, -90), min(north, 90)
        elif x.periodic and east < west:
            east += whole.period(0)
        view = cls(grid, ((west, east), (south, north)))
        if west >= east or south >= north:
            raise InputError(f"--region {region!r} is empty. The order is WEST,EAST,SOUTH,NORTH.")
        if any(0 < 4 * view.period(along) < view.size(along) for along in (0, 1)):
            raise InputError(f"--region {region!r} goes round the grid more than four times.")
        if not view.holds().any():
            spans = ",".join(f"{limit:g}" for limit in np.ravel(whole.limits))
            raise InputError(
                f"--region {region!r} holds none of the result's boxes, which lie in {spans}. "
                "The order is WEST,EAST,SOUTH,NORTH."
            )
        return view

    @property
    def extent(self) -> tuple[float, float, float, float]:
        return (*self.limits[0], *self.limits[1])

    @property
    def projection(self) -> Stereographic | None:
        """A view is polar if it goes all round a pole, reaches it, and stays in its hemisphere."""
        south, north = self.limits[1]
        if not self.grid.spherical or abs(self.size(0) - 360) > 1e-3 or south * north < 0:
            return None
        pole = int(north >= _NEAR_A_POLE) - int(south <= -_NEAR_A_POLE)
        return Stereographic(pole) if pole else None

    @property
    def rim(self) -> float:
        """The latitude at the edge of a polar view."""
        return min(self.limits[1], key=abs)

    @property
    def frame(self) -> np.ndarray:
        """The limits of the panel (along, end), after any projection."""
        if projection := self.projection:
            return MARGIN * projection.radius(self.rim) * np.array([[-1, 1]] * 2)
        return np.array(self.limits)

    @property
    def sides(self) -> np.ndarray:
        """Of a box."""
        return np.array([(axis.upper - axis.lower) / axis.count for axis in self.grid.axes[:2]])

    def size(self, along: int) -> float:
        return self.limits[along][1] - self.limits[along][0]

    def period(self, along: int) -> float:
        """0 if places do not repeat."""
        axis = self.grid.axes[along]
        if self.grid.spherical:
            return 0.0 if along else 360.0
        return (axis.upper - axis.lower) * axis.periodic

    @property
    def shape(self) -> float:
        """Height over width: true to scale at the centre, unless that would make a sliver."""
        if self.projection:
            return 1.0
        x, y = self.grid.axes[:2]
        shape = self.size(1) / self.size(0)
        if self.grid.spherical:
            shape /= max(math.cos(math.radians(sum(self.limits[1]) / 2)), 0.1)
        elif x.units != y.units:
            shape *= self.sides[0] / self.sides[1]
        return min(max(shape, 0.2), 3.0)

    def shifts(self, along: int, lower: float, upper: float) -> list[float]:
        """The whole periods that bring some of what lies from `lower` to `upper` into view."""
        (first, last), period = self.limits[along], self.period(along)
        if not period:
            return [0.0] if upper > first and lower < last else []
        least, most = (first - upper) / period, (last - lower) / period
        return [n * period for n in range(math.floor(least + 1e-9) + 1, math.ceil(most - 1e-9))]

    def copies(self, points: np.ndarray) -> list[np.ndarray]:
        """Points (n, 2), moved together to each place where some may be seen."""
        lower, upper = points.min(axis=0), points.max(axis=0)
        across, up = (self.shifts(along, lower[along], upper[along]) for along in (0, 1))
        return [points + np.array([dx, dy]) for dx in across for dy in up]

    def stretches(self, along: int) -> list[tuple[np.ndarray, Limits]]:
        """Each run of boxes in view: their indices, and where it is drawn."""
        axis, found = self.grid.axes[along], []
        side = self.sides[along]
        for shift in [0.0] if axis.periodic else self.shifts(along, axis.lower, axis.upper):
            start = axis.lower + shift
            low, high = ((limit - start) / side for limit in self.limits[along])
            first, stop = math.floor(low + 1e-9), math.ceil(high - 1e-9)
            if not axis.periodic:
                first, stop = max(first, 0), min(stop, axis.count)
            place = start + first * side, start + stop * side
            found.append((np.arange(first, stop) % axis.count, place))
        return found

    def seen(self) -> np.ndarray:
        """Whether each box (y, x) is in view."""
        x, y = (np.zeros(axis.count, bool) for axis in self.grid.axes[:2])
        for along, seen in enumerate((x, y)):
            for boxes, _ in self.stretches(along):
                seen[boxes] = True
        return y[:, None] & x

    def holds(self) -> np.ndarray:
        """Whether each state is in view."""
        return np.broadcast_to(self.seen(), self.grid.mask.shape)[self.grid.mask]

    def shows(self, points: np.ndarray) -> np.ndarray:
        """Whether each of the points (n, 2) is in view."""
        shown = np.ones(len(points), bool)
        for along in (0, 1):
            offsets = points[:, along] - self.limits[along][0]
            offsets = offsets % period if (period := self.period(along)) else offsets
            shown &= (offsets >= 0) & (offsets <= self.size(along))
        return shown

    def pixels(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The x and the y of an image's pixels, with `most` along its longer side."""
        counts = round(most / max(self.shape, 1)), round(most * min(self.shape, 1))
        return self.centres(0, counts[0]), self.centres(1, counts[1])

    def centres(self, along: int, count: int) -> np.ndarray:
        """Of so many pixels."""
        return self.limits[along][0] + (np.arange(count) + 0.5) * self.size(along) / count

    def sampled(self, boxes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Values of boxes (y, x) at the pixels of an image of this shape; 0 off the grid."""
        places = []
        for along, axis in enumerate(self.grid.axes[:2]):
            offsets = self.centres(along, shape[1 - along]) - axis.lower
            offsets = offsets % period if (period := self.period(along)) else offsets
            places.append(np.floor(offsets / self.sides[along]).clip(-1, axis.count).astype(int))
        return np.pad(boxes, (0, 1))[np.ix_(*places[::-1])]
