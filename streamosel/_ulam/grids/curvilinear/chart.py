"""A curvilinear grid as a chart of the Earth or of a plane, whose coordinates are its indices."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from streamosel._readers.cf.horizontal.coordinates_2d import Coordinates2D
from streamosel._store.grid import Axis
from streamosel._ulam.grids.curvilinear import chart_kernels

_TRIES = 4  # the nearest node may lie across a fold or a seam


class Chart:
    """`bounds` are the least and greatest i and j; `axes` are those of the boxes.

    Only the first `rows` are the grid's own. Any others repeat those, beyond a fold.
    """

    def __init__(
        self,
        coordinates: Coordinates2D,
        rows: int,
        periodic: bool,
        bounds: np.ndarray,
        axes: tuple[Axis, Axis],
    ) -> None:
        self.spherical, self.bounds, self.axes = coordinates.spherical, bounds, axes
        self.rows, self.period = rows, coordinates.shape[1] if periodic else 0
        r = coordinates.vectors()
        bends = np.stack([_bends(r.swapaxes(0, 1), periodic).swapaxes(0, 1), _bends(r, False)], 2)
        columns = np.arange(coordinates.shape[1] + periodic)
        self.nodes, self.bends = (each.take(columns, axis=1, mode="wrap") for each in (r, bends))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_search"}

    @cached_property
    def _search(self) -> tuple[KDTree, np.ndarray, float]:
        """A tree of the known nodes, their numbers, and how far a point may be from them all."""
        r = self.nodes[: self.rows]
        known = np.flatnonzero(np.isfinite(r[..., 0]))
        reach = sum(np.nanmax(np.linalg.norm(np.diff(r, axis=n), axis=-1)) for n in range(2))
        return KDTree(r.reshape(-1, 3)[known], balanced_tree=False), known, float(reach)

    def indices(self, points: np.ndarray) -> np.ndarray:
        """The i and j of points shaped (axis, point); NaN for those that are off the grid."""
        tree, numbers, reach = self._search
        x, y = np.asarray(points, dtype=np.float64)
        targets = Coordinates2D(x, y, self.spherical).vectors()
        found = np.full((2, len(targets)), np.nan)
        left = np.flatnonzero(np.isfinite(x + y))
        west, east, south, north = self.bounds
        grid = self.nodes, self.bends, self.period
        for rank in range(1, _TRIES + 1):
            near = tree.query(targets[left], [rank], distance_upper_bound=reach)[1][:, 0]
            left, starts = left[near < tree.n], numbers[near[near < tree.n]]
            i, j = chart_kernels.indices_of(*grid, self.spherical, targets[left], starts)
            inside = (i >= west) & (i <= east) & (j >= south) & (j <= north)
            found[:, left[inside]] = i[inside], j[inside]
            left = left[~inside]
        return found

    def positions(self, indices: np.ndarray) -> np.ndarray:
        """The reverse, with longitudes within half a turn of the middle of the boxes."""
        vectors = chart_kernels.vectors_at(
            self.nodes, self.bends, self.period, np.ascontiguousarray(indices)
        )
        x, y, _ = Coordinates2D.of_vectors(vectors, self.spherical)
        if self.spherical:
            x -= 360 * np.round((x - (self.axes[0].lower + self.axes[0].upper) / 2) / 360)
        return np.array([x, y])


def _bends(r: np.ndarray, periodic: bool) -> np.ndarray:
    """Second differences along the first axis, or 0 where the grid is not smooth."""
    if len(r) < 3:
        return np.zeros(r.shape, np.float32)
    steps = np.diff(np.concatenate([r[-1:], r, r[:1]]) if periodic else r, axis=0)
    bends, lengths = np.diff(steps, axis=0).astype(np.float32), np.linalg.norm(steps, axis=-1)
    bends[~(np.linalg.norm(bends, axis=-1) < 0.7 * np.minimum(lengths[1:], lengths[:-1]))] = 0
    return bends if periodic else np.concatenate([bends[:1], bends, bends[-1:]])
