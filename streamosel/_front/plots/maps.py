"""Panels of fields on a grid of two or three dimensions."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure, SubFigure
from matplotlib.image import AxesImage
from matplotlib.ticker import FuncFormatter, MaxNLocator

from streamosel._front.plots.style import PLAIN, WIDTH, new_figure, number
from streamosel._store.grid import Axis, Grid

_LAND_COLOUR = "#a9a598"
_LEVELS = 3  # of a 3-D grid, drawn side by side
_SIDES_PER_LINE = 2000
_ROUND_DEGREES = [1, 2, 3, 5, 6, 10]


def draw_maps(
    grid: Grid,
    fields: np.ndarray,
    titles: list[str],
    labels: np.ndarray | None = None,
    into: SubFigure | None = None,
    columns: int | None = None,
    **colouring: Any,
) -> tuple[Figure, AxesImage]:
    """Draw each of `fields` (time, state), or (time, state, RGB), with the outlines of `labels`.

    Also returns an image, for its colour bar.
    """
    shape = _panel_shape(grid)
    planes = [
        plane
        for field, title in zip(fields, titles, strict=True)
        for plane in planes_of(grid, field, title)
    ]
    if len(grid.axes) == 3:
        columns = len(planes) // len(fields)
    columns = columns or _columns(len(planes), shape)
    rows = math.ceil(len(planes) / columns)
    side = min(max((WIDTH - 1.5) / columns, 2.2), 4.5 / max(shape, 0.65))
    if into:
        figure = into.figure
    else:
        figure = new_figure(rows * (side * shape + 0.4) + 0.8, columns * side + 1.5)
        figure.set_layout_engine("compressed")
    outlined = [] if labels is None else [p for own in labels for p, _ in planes_of(grid, own, "")]
    x, y = grid.axes[:2]
    for place, (plane, title) in enumerate(planes):
        axes = (into or figure).add_subplot(rows, columns, place + 1, facecolor=_LAND_COLOUR)
        image = axes.imshow(
            plane,
            origin="lower",
            extent=(x.lower, x.upper, y.lower, y.upper),
            aspect=shape * (x.upper - x.lower) / (y.upper - y.lower),
            interpolation="nearest",
            **colouring,
        )
        if outlined:
            axes.add_collection(_outlines(grid, outlined[place]), autolim=False)
        axes.set_title(title, fontsize=9, **PLAIN)
        _label(axes, grid, bottom=place + columns >= len(planes), left=place % columns == 0)
    return figure, image


def axis_label(axis: Axis) -> str:
    return f"{axis.name} ({axis.units})" if axis.units else axis.name


def planes_of(grid: Grid, field: np.ndarray, title: str) -> list[tuple[np.ndarray, str]]:
    boxes = np.full(grid.mask.shape + field.shape[1:], np.nan)
    if field.ndim == 2:
        boxes[:] = to_rgb(_LAND_COLOUR)
    boxes[grid.mask] = field
    if len(grid.axes) == 2:
        return [(boxes, title)]
    z = grid.axes[2]
    occupied = np.flatnonzero(grid.mask.any(axis=(1, 2)))
    levels = np.unique(occupied[((np.arange(_LEVELS) + 0.5) * len(occupied) / _LEVELS).astype(int)])
    return [
        (boxes[level], f"{title}\n{z.name} = {number(z.centres[level])} {z.units}".rstrip())
        for level in levels
    ]


def _outlines(grid: Grid, plane: np.ndarray) -> LineCollection:
    """The sides of boxes across which the label changes."""
    (x, y), labels = (axis.edges for axis in grid.axes[:2]), np.nan_to_num(plane)
    row, column = np.nonzero(np.diff(labels, axis=1))
    upright = [[x[column + 1], y[row]], [x[column + 1], y[row + 1]]]
    row, column = np.nonzero(np.diff(labels, axis=0))
    level = [[x[column], y[row + 1]], [x[column + 1], y[row + 1]]]
    sides = np.concatenate([upright, level], axis=2).transpose(2, 0, 1)
    lines = list(sides) if len(sides) <= _SIDES_PER_LINE else list(_broken_lines(sides))
    return LineCollection(lines, colors="0.12", linewidths=0.5, capstyle="projecting")


def _broken_lines(sides: np.ndarray) -> Iterator[np.ndarray]:
    """Many sides in each line, parted by NaN, since a line costs ten times what its points do."""
    for start in range(0, len(sides), _SIDES_PER_LINE):
        some = sides[start : start + _SIDES_PER_LINE]
        yield np.pad(some, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan).reshape(-1, 2)


def _panel_shape(grid: Grid) -> float:
    """Height over width: true to scale, unless that would make a sliver."""
    x, y = grid.axes[:2]
    shape = (y.upper - y.lower) / (x.upper - x.lower)
    if grid.spherical:
        shape /= max(math.cos(math.radians((y.lower + y.upper) / 2)), 0.1)
    elif x.units != y.units:
        shape = y.count / x.count
    return min(max(shape, 0.2), 3.0)


def _columns(panels: int, shape: float) -> int:
    """About a landscape page, with a full last row where that is possible."""
    ideal = math.sqrt(1.5 * panels * shape)
    return min(range(1, panels + 1), key=lambda n: abs(n - ideal) + 0.4 * (-panels % n))


def _label(axes: Axes, grid: Grid, bottom: bool, left: bool) -> None:
    axes.tick_params(labelsize=8, labelbottom=bottom, labelleft=left, length=2.5)
    if grid.spherical:
        for axis, name in ((axes.xaxis, _longitude), (axes.yaxis, _latitude)):
            axis.set_major_locator(MaxNLocator(5, steps=_ROUND_DEGREES))
            axis.set_major_formatter(FuncFormatter(name))
        return
    if bottom:
        axes.set_xlabel(axis_label(grid.axes[0]), fontsize=9, **PLAIN)
    if left:
        axes.set_ylabel(axis_label(grid.axes[1]), fontsize=9, **PLAIN)


def _longitude(degrees: float, _position: int) -> str:
    east = round((degrees + 180) % 360 - 180, 8)
    return f"{abs(east):g}°" + ("" if east % 180 == 0 else "E" if east > 0 else "W")


def _latitude(degrees: float, _position: int) -> str:
    north = round(degrees, 8)
    return f"{abs(north):g}°" + ("" if north == 0 else "N" if north > 0 else "S")
