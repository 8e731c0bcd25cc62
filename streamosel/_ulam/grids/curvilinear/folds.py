"""The seam of a tripolar grid, where its last row is folded in two and meets itself."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from streamosel._readers.cf.horizontal.coordinates_2d import Coordinates2D

_MOST_OVERLAP = 6  # rows


@dataclass(frozen=True)
class Fold:
    """The rows that continue a grid beyond the fold are its own, with both axes reversed."""

    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(cls, sums: tuple[int, int], x: np.ndarray, beyond: np.ndarray, y: np.ndarray) -> "Fold":
        """`x` is once round the evenly spaced nodes, and back to the first. See `find_fold`."""
        spacing, count = x[1] - x[0], len(x) - 1
        columns = np.round((sums[0] - x - x[0]) / spacing).astype(int) % count
        return cls(np.round((sums[1] - beyond - y[0]) / spacing).astype(int), columns)

    def extend(self, values: np.ndarray, sign: int = 1) -> np.ndarray:
        beyond = values.take(self.rows, axis=-2).take(self.columns[: values.shape[-1]], axis=-1)
        return np.concatenate([values, sign * beyond], axis=-2)


def find_fold(coordinates: Coordinates2D) -> tuple[int, int] | None:
    """I and J such that the point (i, j) is also (I - i, J - j), on a grid that wraps along i."""
    count, period = coordinates.shape
    if count <= 2 * _MOST_OVERLAP:
        return None
    top = coordinates.take(np.arange(count - _MOST_OVERLAP, count), np.arange(period)).vectors()
    ahead, known = 2 * top[-1] - top[-2], np.flatnonzero(np.isfinite(top[..., 0]))
    tried = np.flatnonzero(np.isfinite(ahead[:, 0]))
    if len(tried) < 8:
        return None
    distance, nearest = KDTree(top.reshape(-1, 3)[known]).query(ahead[tried])
    j, i = np.divmod(known[nearest], period)
    close = distance < 0.3 * np.linalg.norm(top[-1] - top[-2], axis=-1)[tried]
    sums = np.array([(i + tried) % period, j + 2 * count - _MOST_OVERLAP]).T[close]
    for found, votes in Counter(map(tuple, sums.tolist())).most_common(1):
        if votes > len(tried) / 2:
            return found
    return None


def folded_edges(coordinates: Coordinates2D) -> np.ndarray:
    """The points of the first and last row that face another part of the same row."""
    found = np.zeros(coordinates.shape, dtype=bool)
    for row, inner in ((0, 1), (-1, -2)):
        rows = np.array([row, inner]) % coordinates.shape[0]
        edge, inside = coordinates.take(rows, np.arange(coordinates.shape[1])).vectors()
        known = np.flatnonzero(np.isfinite(edge + inside)[:, 0])
        if len(known) < 8:
            continue
        edge, outward = edge[known], (edge - inside)[known]
        tree, size = KDTree(edge), np.linalg.norm(outward, axis=-1)
        reach = 0.3 * size + 0.6 * np.linalg.norm(np.gradient(edge, axis=0), axis=-1)
        # The two sides may stop short of the fold, meet on it, or overlap by a row or two.
        for rows_ahead in (1, 0, -1, -2):
            distance, other = tree.query(edge + rows_ahead * outward, 3)
            facing = np.vecdot(outward[:, None], outward[other]) < -0.8 * size[:, None] ** 2
            found[row, known] |= (facing & (distance < reach[:, None])).any(axis=1)
    return found
