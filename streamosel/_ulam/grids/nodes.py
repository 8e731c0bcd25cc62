"""Some of a mesh's nodes as points in space, where every kind of grid looks alike."""

from dataclasses import dataclass

import numpy as np

from streamosel._readers.cf import units
from streamosel._readers.cf.horizontal.coordinates_2d import Coordinates2D
from streamosel._ulam.grids.node_layout import NodeLayout

_NUDGE = 1e-3  # of the spacing of the nodes: the step of the differences that give the tangents


@dataclass(frozen=True)
class Nodes:
    """Vectors lie along a last axis. They are on the unit sphere, or else in a plane in metres."""

    rows: np.ndarray
    columns: np.ndarray
    places: Coordinates2D  # in the coordinates of the boxes
    positions: np.ndarray
    tangents: tuple[np.ndarray, np.ndarray]  # the velocity for a unit rate of each coordinate

    @classmethod
    def of(cls, node_layout: NodeLayout, rows: np.ndarray, columns: np.ndarray) -> "Nodes":
        mesh, (axes, spherical) = node_layout.mesh, node_layout.boxes
        scale = 1.0 if spherical else np.array([*(units.metres(a.units) or 1 for a in axes), 1])

        def places(x: np.ndarray, y: np.ndarray) -> Coordinates2D:
            if node_layout.chart:
                x, y = node_layout.chart.positions(np.array([x.ravel(), y.ravel()]))
            return Coordinates2D(x.reshape(rows.shape), y.reshape(rows.shape), spherical)

        x, y = mesh.x.nodes[columns], mesh.y.nodes[rows]
        dx, dy = (_NUDGE * np.median(np.diff(line.nodes)) for line in (mesh.x, mesh.y))
        here = places(x, y)
        positions = here.vectors() * scale
        across = (places(x + dx, y).vectors() * scale - positions) / dx
        up = (places(x, y + dy).vectors() * scale - positions) / dy
        if mesh.spherical:  # there u is in degrees of a great circle, not of longitude
            across /= np.cos(np.radians(y))[..., None]
        return cls(rows, columns, here, positions, (across, up))

    def velocities(self, rates: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """From the rates of the mesh's coordinates, which are given at all of its nodes."""
        across, up = (each[self.rows, self.columns, None] for each in rates)
        return across * self.tangents[0] + up * self.tangents[1]
