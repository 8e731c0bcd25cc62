"""The boxes behind a transfer matrix's states."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

EARTH_RADIUS_KM = 6371.0


@dataclass(frozen=True)
class Axis:
    """`count` equal boxes from `lower` to `upper`."""

    name: str
    lower: float
    upper: float
    count: int
    units: str = ""
    periodic: bool = False

    @property
    def width(self) -> float:
        return (self.upper - self.lower) / self.count

    @property
    def edges(self) -> np.ndarray:
        return np.linspace(self.lower, self.upper, self.count + 1)

    @property
    def centres(self) -> np.ndarray:
        edges = self.edges
        return (edges[:-1] + edges[1:]) / 2


@dataclass(frozen=True, eq=False)
class Grid:
    """A box grid in 1 to 3 dimensions.

    `axes` run x, y, z, and `mask` has the reverse shape, so x varies fastest. The states are the
    boxes where `mask` is true, in C order. A spherical grid's first axes are `lon` and `lat`, in
    degrees.
    """

    axes: tuple[Axis, ...]
    mask: np.ndarray
    spherical: bool = False

    @property
    def dim(self) -> int:
        return int(np.count_nonzero(self.mask))

    @property
    def centres(self) -> np.ndarray:
        """The centre of each state's box, shaped (state, axis)."""
        places = np.nonzero(self.mask)[::-1]
        return np.column_stack([a.centres[i] for a, i in zip(self.axes, places, strict=True)])

    @property
    def areas(self) -> np.ndarray:
        """The size of each state's box: km² on the sphere, else in the axes' units.

        With a third axis it is a volume: on the sphere, km² times that axis's unit.
        """
        if not self.spherical:
            return np.full(self.dim, np.prod([a.width for a in self.axes]))
        lon, lat, *vertical = self.axes
        width = np.radians(lon.upper - lon.lower) / lon.count
        bands = EARTH_RADIUS_KM**2 * width * np.diff(np.sin(np.radians(lat.edges)))
        return bands[np.nonzero(self.mask)[-2]] * np.prod([a.width for a in vertical])

    @property
    def sides(self) -> np.ndarray:
        """Of each state's box along x and y, shaped (state, axis). On the sphere they are in km."""
        sides = np.tile([axis.width for axis in self.axes[:2]], (self.dim, 1))
        if self.spherical:
            sides = EARTH_RADIUS_KM * np.radians(sides)
            sides[:, 0] *= np.cos(np.radians(self.axes[1].centres))[np.nonzero(self.mask)[-2]]
        return sides

    def record(self) -> dict[str, Any]:
        """Everything but the mask, as JSON."""
        axes = [
            {
                "name": a.name,
                "lower": float(a.lower),
                "upper": float(a.upper),
                "count": int(a.count),
                "units": a.units,
                "periodic": bool(a.periodic),
            }
            for a in self.axes
        ]
        return {"axes": axes, "spherical": self.spherical}

    @classmethod
    def from_record(cls, record: dict[str, Any], mask: np.ndarray) -> "Grid":
        axes = tuple(Axis(**axis) for axis in record["axes"])
        return cls(axes, np.asarray(mask, dtype=bool), record["spherical"])

    @classmethod
    def of_result(cls, result: Any) -> "Grid | None":
        """The grid that a result dataset carries, if any."""
        if "grid" not in result.attrs:
            return None
        return cls.from_record(json.loads(result.attrs["grid"]), result["mask"].values)

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], np.ndarray, dict[str, Any]]]:
        """A result's coordinates: each state's centre, each axis's boxes, and the mask."""
        found: dict[str, tuple[tuple[str, ...], np.ndarray, dict[str, Any]]] = {}
        for axis, centres in zip(self.axes, self.centres.T, strict=True):
            attrs = {"units": axis.units} if axis.units else {}
            found[axis.name] = (("state",), centres, attrs)
            found[f"{axis.name}_box"] = ((f"{axis.name}_box",), axis.centres, attrs)
        found["mask"] = (tuple(f"{a.name}_box" for a in self.axes[::-1]), self.mask, {})
        return found
