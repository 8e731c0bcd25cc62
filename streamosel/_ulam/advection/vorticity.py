"""The vorticity of gridded velocities, averaged over each box and over a step.

By Stokes' theorem, the mean vorticity of a cell of the mesh is the circulation round it over its
area. That holds in any coordinates, and at a pole. Cells that touch land are left out, since the
data does not say how the water meets the coast.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np
from scipy import ndimage

from streamosel._store.grid import Grid
from streamosel._ulam.advection.advection_kernels import OFFSHORE
from streamosel._ulam.advection.stepping import Interval
from streamosel._ulam.builder.boxes import BAND_POINTS, seed_points
from streamosel._ulam.grids.mesh import Line, Mesh
from streamosel._ulam.grids.node_layout import NodeLayout


def turning_of_cells(node_layout: NodeLayout, intervals: Iterable[Interval]) -> np.ndarray:
    """The vorticity integrated over the intervals, between the nodes; NaN beside land."""
    mesh = node_layout.mesh
    u, v = np.zeros((2, len(mesh.y.nodes), len(mesh.x.nodes)))
    for field, kinds, _, _, (start, stop, duration) in intervals:
        later = (start + stop) / 2
        weights = duration * (stop - start) * np.array([1 - later, later])
        u += weights[0] * field[..., 0] + weights[1] * field[..., 2]
        v += weights[0] * field[..., 1] + weights[1] * field[..., 3]
        u[kinds < OFFSHORE] = np.nan
    xx, xy, yy, area = _metric(node_layout)
    along_x, along_y = xx * u + xy * v, xy * u + yy * v
    dx, dy = np.diff(mesh.x.nodes), np.diff(mesh.y.nodes)[:, None]
    curl = _between(np.diff(along_y, axis=1), 0) / dx - _between(np.diff(along_x, axis=0), 1) / dy
    with np.errstate(all="ignore"):
        return curl / _between(_between(np.broadcast_to(area, u.shape), 0), 1)


def _metric(node_layout: NodeLayout) -> Iterable[np.ndarray | float]:
    """As `NodeLayout.metric`, which a rectilinear grid does not need to hold."""
    if node_layout.metric is not None:
        return node_layout.metric
    if node_layout.mesh.spherical:  # there u is in degrees of a great circle, not of longitude
        narrowing = np.cos(np.radians(node_layout.mesh.y.nodes))[:, None]
        return narrowing, 0.0, 1.0, narrowing
    across, up = node_layout.metres
    return across**2, 0.0, up**2, across * up


def _between(values: np.ndarray, axis: int) -> np.ndarray:
    return (values[:, 1:] + values[:, :-1] if axis else values[1:] + values[:-1]) / 2


def means_of_boxes(
    cells: np.ndarray, mesh: Mesh, grid: Grid, on_mesh: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """For each state, the mean of the cells' values in its box; 0 where none of them has one."""
    known = np.isfinite(cells)
    # Points lie about as close together as the cells do, so that none is passed over.
    side = max(1, math.ceil(math.sqrt(known.sum() / grid.dim)))
    fields = [_with_rim(each, mesh) for each in (np.where(known, cells, 0.0), known.astype(float))]
    boxes, means = np.flatnonzero(grid.mask), np.zeros(grid.dim)
    band = max(1, BAND_POINTS // side**2)
    for first in range(0, len(boxes), band):
        x, y = on_mesh(seed_points(grid, side, boxes[first : first + band]))
        places = np.nan_to_num([_places(mesh.y, y), _places(mesh.x, x)], nan=-1.0)
        total, weight = (
            ndimage.map_coordinates(field, places, order=1).reshape(-1, side**2).sum(axis=1)
            for field in fields
        )
        np.divide(total, weight, out=means[first : first + band], where=weight > 0)
    return means


def _with_rim(cells: np.ndarray, mesh: Mesh) -> np.ndarray:
    cells = np.pad(cells, [(1, 1), (0, 0)], "wrap" if mesh.y.period else "edge")
    return np.pad(cells, [(0, 0), (1, 1)], "wrap" if mesh.x.period else "edge")


def _places(line: Line, values: np.ndarray) -> np.ndarray:
    """Coordinates as fractional numbers of the cells, of which the rim is the first."""
    if line.period:
        values = line.nodes[0] + (values - line.nodes[0]) % line.period
    return np.interp(values, line.nodes, np.arange(len(line.nodes))) + 0.5
