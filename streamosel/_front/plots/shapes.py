"""One panel's sets: their outlines, arrows, numbers and trails."""

from typing import Any, NamedTuple

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection, PolyCollection
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Affine2D

from streamosel._analyses.sets.outlines import outlines
from streamosel._front.plots.colours import Colour
from streamosel._front.plots.view import View
from streamosel._store.grid import Grid

INK = "0.1"
_ZORDER = 5  # above land
_HALO = [withStroke(linewidth=1.6, foreground="white")]
_ARROW = np.array([[0.6, 0], [-0.5, 0.45], [-0.25, 0], [-0.5, -0.45]])
# The least widths, in points, of a set with an arrow and of one with a number.
ARROWED, NUMBERED = 7.0, 9.0


class Piece(NamedTuple):
    """A connected part of a set, where it is drawn. The first ring is its rim, anticlockwise."""

    label: int
    rings: list[np.ndarray]
    width: float  # in points


def pieces_of(view: View, plane: np.ndarray, points: np.ndarray) -> list[Piece]:
    """Of the labels of boxes (y, x). `points` is the size on the page of a unit of x and of y."""
    seen = np.zeros(plane.shape, bool)
    for rows, _ in view.stretches(1):
        for columns, _ in view.stretches(0):
            seen[np.ix_(rows, columns)] = True
    wanted = (plane > 0) & np.isin(plane, np.unique(plane[seen]))
    grid, found = Grid(view.grid.axes[:2], wanted, view.grid.spherical), []
    for label, shape in outlines(grid, plane[wanted].astype(int)).items():
        for part in _placed(view, shape):
            rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(part)]
            found.append(Piece(label, rings, float(np.sqrt(part.area * points.prod()))))
    return found


def _placed(view: View, shape: Any) -> list[Any]:
    """Its polygons wherever they come into view, joined again across the grid's seams."""
    bounds = np.reshape(shape.bounds, (2, 2))
    margin = [1e-7 * view.size(along) for along in (0, 1)]
    shifts = [view.shifts(i, bounds[0, i] - margin[i], bounds[1, i] + margin[i]) for i in (0, 1)]
    moves = [np.array([dx, dy]) for dx in shifts[0] for dy in shifts[1]]
    copies = [shapely.transform(shape, move.__add__) if move.any() else shape for move in moves]
    if len(copies) < 2:
        return list(shapely.get_parts(copies)) if copies else []
    joined = shapely.union_all(shapely.buffer(copies, min(margin), join_style="mitre"))
    parts = shapely.get_parts(joined)
    frame = shapely.box(*np.transpose(view.limits).flat)
    return [shapely.geometry.polygon.orient(p) for p in parts[shapely.intersects(parts, frame)]]


def draw_outlines(
    axes: Axes, pieces: list[Piece], colours: dict[int, Colour] | None = None, alpha: float = 1
) -> None:
    """Filled, if each label has a colour. Small sets have a thin edge, so that it shows."""
    paths = [Path.make_compound_path(*(Path(r, closed=True) for r in p.rings)) for p in pieces]
    style: dict[str, Any] = {"facecolors": "none", "edgecolors": INK}
    if colours is not None:
        own = np.reshape([colours[piece.label] for piece in pieces], (-1, 3))
        widths = np.array([piece.width for piece in pieces])
        # Large sets are paler, so that small ones stand out against them.
        cover = np.interp(widths, [4, 12, 40, 120], [1, 0.9 * alpha, 0.8 * alpha, 0.45 * alpha])
        darkness = np.interp(widths, [3, 10], [0.9, 0.45])
        style = {"facecolors": np.c_[own, cover], "edgecolors": own * darkness[:, None]}
    lines = np.clip([piece.width / 14 for piece in pieces], 0.15, 0.7)
    shapes = PathCollection(paths, linewidths=lines, zorder=_ZORDER, gid="sets", **style)
    axes.add_collection(shapes, autolim=False)


def draw_arrows(
    axes: Axes, pieces: list[Piece], senses: dict[int, int], points: np.ndarray
) -> None:
    """Arrowheads on the rim, pointing the way that the set turns."""
    places, heads = [], []
    for label, (rim, *_), width in pieces:
        if senses[label] and width >= ARROWED:
            ring = shapely.LinearRing(rim * points)
            top = ring.project(shapely.Point(rim[rim[:, 1].argmax()] * points), normalized=True)
            for share in top + np.array([0.125, 0.625]):
                near = (share + senses[label] * np.array([-0.03, 0, 0.03])) % 1
                behind, at, ahead = shapely.get_coordinates(ring.interpolate(near, normalized=True))
                dx, dy = (ahead - behind) / np.linalg.norm(ahead - behind)
                places.append(at / points)
                heads.append(np.clip(width / 3, 3.6, 6.5) * _ARROW @ [[dx, dy], [-dy, dx]])
    if heads:
        arrows = PolyCollection(
            heads,
            offsets=np.array(places),
            offset_transform=axes.transData,
            transform=Affine2D().scale(1 / 72) + axes.figure.dpi_scale_trans,
            facecolors=INK,
            linewidths=0,
            zorder=_ZORDER + 2,
            gid="arrows",
        )
        axes.add_collection(arrows, autolim=False)


def write_numbers(
    axes: Axes, view: View, pieces: list[Piece], numbers: dict[int, int], points: np.ndarray
) -> None:
    """Each goes deep inside what is seen of its set, whose centre may well lie outside it."""
    from shapely.ops import polylabel

    frame = shapely.box(*(np.transpose(view.limits) * points).flat)
    largest: dict[int, Any] = {}
    for label, (rim, *holes), _ in pieces:
        seen = shapely.Polygon(rim * points, [hole * points for hole in holes]).buffer(0) & frame
        parts = [*shapely.get_parts(seen), largest.get(label, shapely.Polygon())]
        largest[label] = max(parts, key=shapely.area)
    for label, part in largest.items():
        if (width := np.sqrt(part.area)) >= NUMBERED:
            x, y = shapely.get_coordinates(polylabel(part, width / 50))[0] / points
            style: dict[str, Any] = {"ha": "center", "va": "center_baseline", "path_effects": _HALO}
            size = np.clip(width / 2.4, 5.5, 8)
            axes.text(x, y, f"{numbers[label]}", size=size, zorder=_ZORDER + 3, **style)


def draw_trails(
    axes: Axes, view: View, trails: list[tuple[np.ndarray, Colour]], thickness: float
) -> None:
    """Each is a set's centres (step, 2), up to the present."""
    lines, colours = [], []
    for trail, colour in trails:
        for along in (0, 1):
            if period := view.period(along):
                trail[:, along] = np.unwrap(trail[:, along], period=period)
                # Round a periodic channel, whole trails would lie on top of each other.
                far = np.abs(trail[:, along] - trail[-1, along]) > period / 4
                trail = trail[np.flatnonzero(np.r_[True, far])[-1] :]
        for copy in view.copies(trail) if len(trail) > 1 else ():
            lines.append(copy)
            colours.append(0.6 * np.array(colour))
    if lines:
        style: dict[str, Any] = {"capstyle": "round", "joinstyle": "round", "gid": "trails"}
        drawn = LineCollection(
            lines, colors=colours, linewidths=thickness, zorder=_ZORDER + 1, **style
        )
        axes.add_collection(drawn, autolim=False)
