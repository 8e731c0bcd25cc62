"""Velocity slices ready for advection: on the mesh, in working units, and bridged on request."""

from dataclasses import dataclass

import numpy as np

from streamosel._errors import InputError, warn
from streamosel._readers.cf import units
from streamosel._readers.cf.levels import EXPVER
from streamosel._ulam.grids.mesh import Mesh
from streamosel._ulam.grids.node_layout import METRES_PER_DEGREE, NodeLayout
from streamosel._ulam.velocities.series import Reader, Series

_FASTEST_ON_EARTH = 500.0  # m/s; no wind comes near it
BRIDGE = "add --bridge to interpolate across it in time"

Components = tuple[np.ndarray, np.ndarray]  # u and v at the nodes, in the file's own directions


def is_still(values: np.ndarray) -> bool:
    return not (np.abs(values) > 0).any()


def warn_of_stillness(series: Series, still: list[int]) -> None:
    """A slice that was never written, or whose gaps were filled with zeros, slows the flow."""
    more = f" and at {len(still) - 1} later times" if len(still) > 1 else ""
    warn(
        f"{series.path(still[0])}: the velocity is exactly zero everywhere at time "
        f"{series.clock.label(series.times[still[0]])}{more}, so the flow slows to a halt there. "
        "If the data is really missing, leave out that file, or drop that time in xarray, and add "
        "--bridge; or avoid it with --start or --end."
    )


@dataclass(frozen=True)
class Slices:
    series: Series
    node_layout: NodeLayout
    bridge: bool
    zero_is_land: bool
    land: list[np.ndarray] | None = None  # where u and v are land whatever they hold, as read
    unchecked: bool = False  # the input is too large to have been read through beforehand

    @property
    def mesh(self) -> Mesh:
        return self.node_layout.mesh

    def reader(self) -> Reader:
        return Reader(self.series, self.node_layout.windows)

    def velocities(self, reader: Reader, n: int) -> tuple[np.ndarray, np.ndarray]:
        """At `series.times[n]`, in the mesh's coordinates per second, and NaN on land."""
        return self.node_layout.turn(*self.components(reader, n))

    def components(self, reader: Reader, n: int) -> Components:
        """The same in the file's own directions."""
        u, v = self.node_layout.gather(*(self._bridged(reader, each, n) for each in range(2)))
        if self.unchecked and n > 0 and is_still(u) and is_still(v):
            warn_of_stillness(self.series, [n])
        dry = np.isnan(u) | np.isnan(v)
        if self.zero_is_land:
            dry |= (u == 0) & (v == 0)
        u[dry] = v[dry] = np.nan
        self.mesh.close_poles(u, v)
        return u, v

    def neighbours(self, reader: Reader, component: int, n: int) -> list[tuple[float, np.ndarray]]:
        """The times and values of the nearest slices on either side of a missing one."""
        found = {}
        sides = {"--start": range(n - 1, -1, -1), "--end": range(n + 1, len(self.series.times))}
        for flag, others in sides.items():
            for other in others:
                if (values := self._read(reader, component, other)) is not None:
                    found[flag] = (self.series.times[other], values)
                    break
        missing = self.series.name_slice(component, n)
        if not found:
            raise InputError(f"{missing}, as are all the others. Check --region and --depth.")
        for flag in sides.keys() - found.keys():
            raise InputError(
                f"{missing}, and it cannot be bridged, since no slice lies beyond it. "
                f"Leave it out with {flag}." + EXPVER * ("expver" in self.series.layouts[0].levels)
            )
        return list(found.values())

    def _bridged(self, reader: Reader, component: int, n: int) -> np.ndarray:
        if (values := self._read(reader, component, n)) is not None:
            return values
        (before, earlier), (after, later) = self.neighbours(reader, component, n)
        if not self.bridge:
            raise InputError(f"{self.series.name_slice(component, n)}: {BRIDGE}.")
        return earlier + (self.series.times[n] - before) / (after - before) * (later - earlier)

    def _read(self, reader: Reader, component: int, n: int) -> np.ndarray | None:
        if (values := reader.read(component, n)) is None:
            return None
        number, position = self.series.places[component, n]
        layout = self.series.layouts[number]
        values = values * (units.metres_per_second(layout.units) or 1.0)
        if self.land:
            values[self.land[component]] = np.nan
        metres = self.node_layout.metres[component]
        if metres == METRES_PER_DEGREE and (np.abs(values) > _FASTEST_ON_EARTH).any():
            raise InputError(
                f"{layout.path}: slice {position} of {layout.name} reaches "
                f"{np.nanmax(np.abs(values)):g} m/s. If that marks missing data, declare it as "
                "the variable's missing_value; otherwise check --velocity-units."
            )
        return values / metres
