"""Places on a grid, in a form whose means the matrices can carry.

A place is a unit vector on the sphere, or one on a circle for each axis of a plane. An axis that
does not wrap is a short arc of a very large circle. The mean of a cloud of places points to its
centre, and is shorter the wider the cloud is, so no seam needs any care.
"""

from dataclasses import dataclass

import numpy as np

from streamosel._store.grid import EARTH_RADIUS_KM, Grid

_ARC = 0.05  # in radians: straight to a part in 10,000, and far from rounding


@dataclass(frozen=True)
class Surface:
    grid: Grid
    places: np.ndarray  # (state, 3) on the sphere, else (state, 4)
    radii: np.ndarray  # of the sphere, or of each circle
    areas: np.ndarray
    blur: np.ndarray  # the variance of each box's own points
    neighbours: np.ndarray  # (state, side): west, east, south and north, with -1 for none

    @classmethod
    def of(cls, grid: Grid) -> "Surface":
        rows, columns = np.nonzero(grid.mask)
        x, y = grid.axes
        spans = np.array([x.upper - x.lower, y.upper - y.lower])
        width, height = spans / [x.count, y.count]
        if grid.spherical:
            radii = np.array([EARTH_RADIUS_KM])
            lon, lat = _circle(np.radians(x.centres))[columns], _circle(np.radians(y.centres))[rows]
            places = np.column_stack([lon * lat[:, :1], lat[:, 1]])
            width, height = radii * np.radians(width) * lat[:, 0], radii * np.radians(height)
        else:
            radii = spans / [2 * np.pi if axis.periodic else _ARC for axis in grid.axes]
            across = _circle((x.centres - x.lower) / radii[0])
            places = np.hstack([across[columns], _circle((y.centres - y.lower) / radii[1])[rows]])
        blur = np.broadcast_to((width**2 + height**2) / 12, len(rows))
        return cls(grid, places, radii, grid.areas, blur, _neighbours(grid))

    def variance(self, means: np.ndarray) -> np.ndarray:
        """Of the clouds with these mean places: the mean square distance from the centre."""
        parts = means.reshape(len(means), len(self.radii), means.shape[1] // len(self.radii))
        lengths = np.einsum("ijk,ijk->ij", parts, parts).clip(1e-12, 1)
        return -np.log(lengths) @ self.radii**2

    def coordinates(self, means: np.ndarray) -> np.ndarray:
        """(axis, cloud): their centres in the grid's own terms."""
        x, y = self.grid.axes
        if self.grid.spherical:
            level = means[:, 0] + 1j * means[:, 1]
            lon, lat = np.degrees([np.angle(level), np.arctan2(means[:, 2], abs(level))])
            return np.array([x.lower + (lon - x.lower) % 360, lat])
        angles = np.arctan2(means[:, 1::2], means[:, ::2]) % (2 * np.pi)
        return (angles * self.radii + [x.lower, y.lower]).T

    def veering(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The angle through which east turns between these centres, as it does near a pole."""
        if not self.grid.spherical:
            return np.zeros(len(starts))
        (west, south), (east, north) = (np.radians(self.coordinates(c)) for c in (starts, ends))
        return ((east - west + np.pi) % (2 * np.pi) - np.pi) * np.sin((south + north) / 2)

    def offsets(self, places: np.ndarray, centres: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Of each place from its owner's centre, as east + i north."""
        heading = np.exp(-1j * np.arctan2(centres[:, 1], centres[:, 0]))
        turned = (places[:, 0] + 1j * places[:, 1]) * heading[owners]
        if self.grid.spherical:
            lat = np.arctan2(centres[:, 2], np.hypot(centres[:, 0], centres[:, 1]))
            north = places[:, 2] * np.cos(lat)[owners] - turned.real * np.sin(lat)[owners]
            return self.radii[0] * (turned.imag + 1j * north)
        up = (places[:, 2] + 1j * places[:, 3]) * (centres[:, 2] - 1j * centres[:, 3])[owners]
        return self.radii[0] * np.angle(turned) + 1j * self.radii[1] * np.angle(up)


def means_by(groups: np.ndarray, values: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """(group, column): the weighted means of the rows of `values`. NaN with no weight."""
    sums = np.column_stack([np.bincount(groups, weights * column, count) for column in values.T])
    totals = np.bincount(groups, weights, count)
    return sums / np.where(totals > 0, totals, np.nan)[:, None]


def greatest(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The position of the greatest value in each group."""
    order = np.argsort(-values, kind="stable")
    return order[np.unique(groups[order], return_index=True)[1]]


def _circle(angles: np.ndarray) -> np.ndarray:
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _neighbours(grid: Grid) -> np.ndarray:
    states = np.full(grid.mask.shape, -1, np.int32)
    states[grid.mask] = np.arange(grid.dim)
    found = np.empty((grid.dim, 4), np.int32)
    for side, (along, shift) in enumerate([(0, 1), (0, -1), (1, 1), (1, -1)]):
        beside = np.roll(states, shift, axis=1 - along)
        if not grid.axes[along].periodic:
            beside.swapaxes(0, 1 - along)[min(shift, 0)] = -1
        found[:, side] = beside[grid.mask]
    return found
