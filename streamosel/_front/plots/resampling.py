"""A field's values at the pixels of a map, whatever grid the field is on."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamosel._front.plots.view import View

Reader = Callable[[slice, slice], np.ndarray]  # of some rows and columns
Sampler = Callable[[Reader], np.ndarray]  # gives an image, with NaN where there is no value


class _Between(NamedTuple):
    """For each pixel along an axis, its two nodes and their weights, which are 0 off the field."""

    read: slice
    nodes: np.ndarray  # (2, pixel), counted within what is read
    weights: np.ndarray

    @classmethod
    def of(cls, nodes: np.ndarray, pixels: np.ndarray, period: float) -> "_Between":
        gaps = np.abs(np.diff(np.unwrap(nodes, period=period) if period else nodes))
        widths = np.minimum(np.r_[gaps[:1], gaps], np.r_[gaps, gaps[-1:]])
        widths = np.maximum(widths, np.median(gaps))
        stride = max(int(abs(pixels[1] - pixels[0]) / np.median(gaps)), 1)
        kept = nodes[::stride]
        if period:
            kept, pixels = kept % period, pixels % period
        places, order = np.unique(kept, return_index=True)
        if period:
            places = np.r_[places[-1] - period, places, places[0] + period]
            order = np.r_[order[-1], order, order[0]]
        right = np.searchsorted(places, pixels).clip(min(1, len(places) - 1), len(places) - 1)
        pair = np.array([right - 1, right])
        distances, reach = np.abs(pixels - places[pair]), stride * widths[::stride][order[pair]]
        weights = distances[::-1] / np.maximum(distances.sum(axis=0), 1e-300)
        # Beyond the field's edge, and in a gap, a node reaches only to the edge of its own cell.
        apart = np.diff(places[pair], axis=0)[0] > 1.5 * reach.max(axis=0)
        outside = apart | (pixels < places[0]) | (pixels > places[-1])
        weights = np.where(outside, distances <= reach / 2, weights)
        used = order[pair][weights > 0]
        first, last = (used.min(), used.max()) if len(used) else (0, 0)
        read = slice(int(first) * stride, int(last) * stride + 1, stride)
        return cls(read, order[pair].clip(first, last) - first, weights.astype(np.float32))


def rectilinear(view: View, most: int, x: np.ndarray, y: np.ndarray) -> Sampler:
    """Interpolates between nodes in any order. It reads no more than the pixels can show."""
    across, up = map(_Between.of, (x, y), view.pixels(most), map(view.period, (0, 1)))

    def spread(values: np.ndarray) -> np.ndarray:
        rows = sum(w[:, None] * values[n] for n, w in zip(up.nodes, up.weights, strict=True))
        pairs = zip(across.nodes, across.weights, strict=True)
        return np.asarray(sum(w * np.take(rows, n, axis=1) for n, w in pairs))

    def sample(read: Reader) -> np.ndarray:
        values = read(up.read, across.read).astype(np.float32)
        known = np.isfinite(values)
        total, weight = spread(np.where(known, values, 0)), spread(known)
        return total / np.where(weight > 0.4, weight, np.nan)

    return sample


def curvilinear(view: View, most: int, x: np.ndarray, y: np.ndarray) -> Sampler:
    """Takes each pixel from the cell that it lies in, which seams and poles do not upset."""
    from scipy.spatial import KDTree

    def placed(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        if not view.grid.spherical:
            return np.stack(np.broadcast_arrays(x, y), axis=-1)
        lon, lat = np.radians(x), np.radians(y)
        parts = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
        return np.stack(np.broadcast_arrays(*parts), axis=-1)

    points = placed(x, y)
    reach = 0.6 * np.hypot(_spacing(points, 0), _spacing(points, 1))
    cells = np.flatnonzero(reach > 0)
    pixels = list(np.meshgrid(*view.pixels(most), sparse=True))
    if not view.grid.spherical and len(cells):
        for along, own in enumerate((x, y)):
            if period := view.period(along):
                pixels[along] = np.nanmin(own) + (pixels[along] - np.nanmin(own)) % period
    tree = KDTree(points.reshape(x.size, -1)[cells], balanced_tree=False, compact_nodes=False)
    reach = np.append(reach.ravel()[cells], 0)
    distance, nearest = tree.query(placed(*pixels), distance_upper_bound=reach.max())
    inside = distance <= reach[nearest]
    if not inside.any():
        return lambda read: np.full(inside.shape, np.nan, np.float32)
    rows, columns = np.unravel_index(cells[nearest[inside]], x.shape)
    window = [slice(int(each.min()), int(each.max()) + 1) for each in (rows, columns)]

    def sample(read: Reader) -> np.ndarray:
        image = np.full(inside.shape, np.nan, np.float32)
        image[inside] = read(*window)[rows - window[0].start, columns - window[1].start]
        return image

    return sample


def _spacing(points: np.ndarray, axis: int) -> np.ndarray:
    """To the nearer neighbour, since models put the points that they leave out at one place."""
    gaps = np.moveaxis(np.linalg.norm(np.diff(points, axis=axis), axis=-1), axis, 0)
    return np.moveaxis(np.fmin(np.r_[gaps[:1], gaps], np.r_[gaps, gaps[-1:]]), 0, axis)
