"""Smooth outlines of sets, for maps and for GeoJSON."""

import json
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import contourpy
import numpy as np
import shapely
from scipy.ndimage import gaussian_filter
from shapely.geometry.polygon import orient

from streamosel._sets.table import table_columns, table_parts
from streamosel._store.grid import Axis, Grid
from streamosel._store.outputs.guard import replacing

if TYPE_CHECKING:
    import xarray as xr

_MARGIN = 4  # boxes, as far as the smoothing reaches


def outlines(
    grid: Grid, labels: np.ndarray, west: float | None = None
) -> dict[int, shapely.MultiPolygon]:
    """The outline of each label but 0, on a grid of 2 dimensions. `labels` is by state.

    Each holds the centres of just its own boxes, and no two overlap. They are cut where the grid
    wraps; or on the sphere, if `west` is given, at that longitude, from which they then run east.
    """
    (states,) = np.nonzero(labels)
    states = states[np.argsort(labels[states], kind="stable")]
    numbers, starts = np.unique(labels[states], return_index=True)
    boxes = np.column_stack(np.nonzero(grid.mask)[::-1])[states]
    groups = np.split(boxes, starts[1:])
    return {int(n): _outline(grid, own, west) for n, own in zip(numbers, groups, strict=False)}


def _outline(grid: Grid, boxes: np.ndarray, west: float | None) -> shapely.MultiPolygon:
    x, y = map(_Stretch.round, grid.axes, boxes.T)
    inside = np.zeros((y.size + 1, x.size + 1))
    inside[y.places(boxes[:, 1]), x.places(boxes[:, 0])] = 1
    inside = inside[np.ix_(y.places(y.padded), x.places(x.padded))]
    # Over a half in just the set's boxes, so that smoothing moves the line only between centres.
    field = 0.3 * inside + 0.7 * gaussian_filter(inside, 1.0, radius=_MARGIN - 1)
    field = np.where(inside, field.clip(0.55), field.clip(max=0.45))
    lines = contourpy.contour_generator(
        x.padded + 0.5, y.padded + 0.5, field, fill_type="OuterOffset"
    )
    rings = [np.split(p, offsets[1:-1]) for p, offsets in zip(*lines.filled(0.5, 2), strict=True)]
    shape = shapely.MultiPolygon([(outer, holes) for outer, *holes in rings])

    lower = np.array([axis.lower for axis in grid.axes])
    sides = (np.array([axis.upper for axis in grid.axes]) - lower) / grid.mask.shape[::-1]
    shape = shape & shapely.box(x.limits[0], y.limits[0], x.limits[1], y.limits[1])
    shape = shapely.transform(shape, lambda points: lower + points * sides)
    for i, axis in enumerate(grid.axes):
        if i == 0 and grid.spherical and west is not None:
            shape = _wrapped(shape, 0, west, 360)
        elif axis.periodic:
            shape = _wrapped(shape, i, axis.lower, axis.upper - axis.lower)
    return _polygons(shape)


class _Stretch(NamedTuple):
    """The boxes along one axis that a set spans. They may run on beyond a seam."""

    axis: Axis
    start: int
    size: int

    @classmethod
    def round(cls, axis: Axis, boxes: np.ndarray) -> "_Stretch":
        used = np.unique(boxes)
        gaps = np.diff(used, prepend=used[-1] - axis.count)
        widest = gaps.argmax() if axis.periodic else 0
        return cls(axis, used[widest], axis.count + 1 - gaps[widest])

    @property
    def padded(self) -> np.ndarray:
        return np.arange(self.start - _MARGIN, self.start + self.size + _MARGIN)

    @property
    def limits(self) -> tuple[float, float]:
        """The axis; or once round it, from the middle of the gap."""
        first = self.start - (self.axis.count - self.size) / 2 if self.axis.periodic else 0
        return first, first + self.axis.count

    def places(self, boxes: np.ndarray) -> np.ndarray:
        """Counted from the start, with `size` for any outside. The edge's box goes on for ever."""
        n = self.axis.count
        places = ((boxes if self.axis.periodic else boxes.clip(0, n - 1)) - self.start) % n
        return np.minimum(places, self.size)


def _wrapped(shape: Any, along: int, lower: float, period: float) -> Any:
    """Cut and moved by whole periods, so that it lies in the one from `lower`."""
    bounds, parts = np.reshape(shape.bounds, (2, 2)), []
    first, last = ((bounds[:, along] - lower) // period).astype(int)
    window = bounds + np.array([[-1], [1]]) * (bounds[1] - bounds[0])
    window[:, along] = lower, lower + period
    for turns in range(first, last + 1):
        moved = shapely.transform(shape, partial(np.add, -turns * period * np.eye(2)[along]))
        parts.append(_polygons(moved if first == last else moved & shapely.box(*window.flat)))
    return parts[0] if first == last else shapely.union_all(parts)


def _polygons(shape: Any) -> shapely.MultiPolygon:
    """Without the lines that a cut may leave, and anticlockwise as GeoJSON requires."""
    parts = shapely.get_parts(shape)
    return shapely.MultiPolygon([orient(part) for part in parts if part.area > 0])


def write_outlines(result: "xr.Dataset", path: Path) -> None:
    """A feature for each row of the table, written a step at a time."""
    grid = Grid.of_result(result)
    assert grid
    with replacing(path, "outlines") as draft, draft.open("w") as file:
        file.write('{"type": "FeatureCollection", "features": [')
        separator = "\n"
        for part in table_parts(result, table_columns(result)):
            for step, rows in part.groupby("step"):
                labels = result["labels"].isel(time=step).values
                shapes = outlines(grid, labels, -180)
                for row in rows.to_dict("records"):
                    file.write(separator + json.dumps(_feature(grid, shapes.get(row["set"]), row)))
                    separator = ",\n"
        file.write("\n]}\n")


def _feature(grid: Grid, shape: Any, row: dict[str, Any]) -> dict[str, Any]:
    if grid.spherical:
        name = f"centre_{grid.axes[0].name}"
        row[name] = (row[name] + 180) % 360 - 180
    if hasattr(row["time"], "isoformat"):
        row["time"] = row["time"].isoformat()
    properties = {name: None if value != value else value for name, value in row.items()}
    if shape is not None and grid.spherical:  # to a tenth of a metre
        shape = _polygons(shapely.set_precision(shape, 1e-6))
    if shape is not None:
        shape = shapely.geometry.mapping(shape.geoms[0] if len(shape.geoms) == 1 else shape)
    return {"type": "Feature", "properties": properties, "geometry": shape}
