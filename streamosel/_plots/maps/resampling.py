"""A field's values at the pixels of a map, whatever grid the field is on."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamosel._plots.maps.view import View

Reader = Callable[[slice, slice], np.ndarray]  # of some rows and columns
Sampler = Callable[[Reader], np.ndarray]  # gives an image, with NaN where there is no value
_CURVED_PIXELS = 900  # along an image's longer side, since each costs a search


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

    return lambda read: _round_gaps(spread, read(up.read, across.read))


def curvilinear(view: View, most: int, x: np.ndarray, y: np.ndarray) -> Sampler:
    """Places each pixel from its nearest node, so that seams and poles do no harm."""
    from scipy.ndimage import map_coordinates
    from scipy.spatial import KDTree

    pixels = list(np.meshgrid(*view.pixels(min(most, _CURVED_PIXELS)), sparse=True))
    for along, own in enumerate((x, y)):
        if (period := view.period(along)) and not view.grid.spherical:
            pixels[along] = np.nanmin(own) + (pixels[along] - np.nanmin(own)) % period
    nodes, targets = _in_space(view, x, y), _in_space(view, *pixels)
    reach = np.hypot(*(np.linalg.norm(_steps(nodes, axis), axis=-1) for axis in (0, 1)))
    (cells,) = np.nonzero(reach.ravel() > 0)
    tree = KDTree(nodes.reshape(x.size, -1)[cells], balanced_tree=False, compact_nodes=False)
    _, nearest = tree.query(targets, distance_upper_bound=reach.ravel()[cells].max(initial=0))
    inside = nearest < len(cells)
    node = np.unravel_index(cells[nearest[inside]], x.shape)

    # Least squares, for the way from the node in steps along its row and its column.
    way, up, across = targets[inside] - nodes[node], _steps(nodes, 0)[node], _steps(nodes, 1)[node]
    pairs = (up, up), (up, across), (across, across), (way, up), (way, across)
    a, b, c, p, q = (np.einsum("ij,ij->i", *pair) for pair in pairs)
    with np.errstate(all="ignore"):
        offsets = np.array([c * p - b * q, a * q - b * p]) / (a * c - b * b)
    places, ends = node + offsets, np.array(x.shape)[:, None] - 1
    near = ((abs(offsets) < 1) & (abs(places - ends / 2) < ends / 2 + 0.6)).all(axis=0)
    near &= np.linalg.norm(way, axis=1) < reach[node]
    inside[inside], places = near, places[:, near].clip(0, ends)
    if not near.any():
        return lambda read: np.full(inside.shape, np.nan, np.float32)
    firsts = places.min(axis=1).astype(int)
    window = list(map(slice, firsts.tolist(), (places.max(axis=1).astype(int) + 2).tolist()))
    places -= firsts[:, None]

    def spread(values: np.ndarray) -> np.ndarray:
        image = np.zeros(inside.shape, np.float32)
        image[inside] = map_coordinates(values, places, order=1, mode="nearest")
        return image

    return lambda read: _round_gaps(spread, read(*window))


def _round_gaps(spread: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    """Interpolates what is known, as far as about halfway to a missing value."""
    known = np.isfinite(values)
    total = spread(np.where(known, values, 0).astype(np.float32))
    weight = spread(known.astype(np.float32))
    return total / np.where(weight > 0.4, weight, np.nan)


def _in_space(view: View, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    parts = [x, y]
    if view.grid.spherical:
        lon, lat = np.radians(x), np.radians(y)
        parts = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def _steps(nodes: np.ndarray, axis: int) -> np.ndarray:
    """By the nearer neighbour, since models put the nodes that they leave out at one place."""
    gaps = np.moveaxis(np.diff(nodes, axis=axis).astype(np.float32), axis, 0)
    before, after = np.r_[gaps[:1], gaps], np.r_[gaps, gaps[-1:]]
    sizes = [np.nan_to_num((each**2).sum(axis=-1), nan=np.inf) for each in (before, after)]
    nearer = np.less(*sizes)[..., None]
    return np.moveaxis(np.asarray(np.where(nearer, before, after)), 0, axis)
