"""The data's nodes put in order: ascending, unwrapped, cut to the region and closed at poles."""

from dataclasses import dataclass, replace

import numpy as np

from streamosel._errors import InputError
from streamosel._readers.regions import eastward
from streamosel._store.grid import Axis
from streamosel._ulam.components.points import Coordinate
from streamosel._ulam.options import Options


@dataclass(frozen=True)
class Span:
    """Where the boxes are to lie along an axis. If it is `loose`, it ends where the data does."""

    lower: float
    upper: float
    loose: bool

    def eastward(self) -> "Span":
        return Span(*eastward((self.lower, self.upper)), self.loose)


@dataclass(frozen=True)
class Line:
    """Ascending `nodes`, each one's index in the file, and the boxes that lie along them."""

    nodes: np.ndarray
    picks: np.ndarray
    axis: Axis

    @property
    def window(self) -> slice:
        """The part of the file's axis that must be read."""
        return slice(int(self.picks.min()), int(self.picks.max()) + 1)

    @property
    def period(self) -> float:
        return self.axis.upper - self.axis.lower if self.axis.periodic else 0.0


@dataclass(frozen=True)
class Mesh:
    x: Line
    y: Line
    spherical: bool
    added_poles: tuple[int, ...] = ()  # the rows, 0 or -1, that the file does not have

    @property
    def bounds(self) -> np.ndarray:
        """West, east, south and north. Beyond these a particle is lost."""
        axes = (self.x.axis, self.y.axis)
        return np.ravel([(-np.inf, np.inf) if a.periodic else (a.lower, a.upper) for a in axes])

    def arrange(self, window: np.ndarray) -> np.ndarray:
        """Values at the nodes, from those in the two windows."""
        rows, columns = self.y.picks - self.y.window.start, self.x.picks - self.x.window.start
        return window.take(rows, axis=0).take(columns, axis=1)

    def close_poles(self, u: np.ndarray, v: np.ndarray) -> None:
        """Give each added pole one vector: the mean of those on the ring around it."""
        turn = np.exp(1j * np.radians(self.x.nodes))
        for row in self.added_poles:
            north = 1 if row else -1
            mean = np.mean(((u[row] + 1j * north * v[row]) * turn)[:-1])
            u[row], v[row] = (mean / turn).real, north * (mean / turn).imag


def make_mesh(path: str, x: Coordinate, y: Coordinate, options: Options, seams: list[bool]) -> Mesh:
    """`seams` tells, for x and y, whether the data's last line repeats its first."""
    region = options.region
    loose = bool(options.polygon)
    spans = [region and Span(region[n], region[n + 1], loose) for n in (0, 2)]
    if x.units != "degrees":
        first, second = (
            _plane_line(
                path, coordinate, "xy"[n], options.boxes[n], spans[n], options.periodic[n], seams[n]
            )
            for n, coordinate in enumerate((x, y))
        )
        return Mesh(first, second, spherical=False)
    if np.abs(y.values).max() > 90.001:
        raise InputError(
            f"{path}: {y.name} reaches {np.abs(y.values).max():g}, so it is not a latitude. "
            "Give its units with --position-units, or name the axes with --x and --y."
        )
    lon = _longitudes(path, x, options.boxes[0], spans[0])
    if options.periodic[1] or (options.periodic[0] and not lon.axis.periodic):
        raise InputError(
            "--periodic does not apply: longitude wraps by itself where the data circles the "
            "globe, and latitude never does."
        )
    lat = _ascending(path, y, Axis("lat", 0, 1, options.boxes[1], "degrees_north"))
    nodes, picks = np.clip(lat.nodes, -90, 90), lat.picks
    if lon.axis.periodic and 0 < nodes[0] + 90 <= 1.01 * (nodes[1] - nodes[0]):
        nodes, picks = np.r_[-90, nodes], np.r_[picks[0], picks]
    if lon.axis.periodic and 0 < 90 - nodes[-1] <= 1.01 * (nodes[-1] - nodes[-2]):
        nodes, picks = np.r_[nodes, 90], np.r_[picks, picks[-1]]
    span = spans[1] and Span(max(spans[1].lower, -90), min(spans[1].upper, 90), loose)
    lat = _cut(path, Line(nodes, picks, lat.axis), span)
    added = tuple(end for end, inner in ((0, 1), (-1, -2)) if lat.picks[end] == lat.picks[inner])
    return Mesh(lon, lat, spherical=True, added_poles=added)


def _ascending(path: str, coordinate: Coordinate, axis: Axis) -> Line:
    picks = np.argsort(coordinate.values)
    if not (np.diff(coordinate.values[picks]) > 0).all():
        raise InputError(f"{path}: {coordinate.name} has repeated values.")
    return Line(coordinate.values[picks], picks, axis)


def _cut(path: str, line: Line, span: Span | None) -> Line:
    """Lay the boxes over the span, or over all the nodes, and drop the nodes beyond them."""
    nodes = line.nodes
    lower, upper = (span.lower, span.upper) if span else (nodes[0], nodes[-1])
    if span and span.loose and lower < nodes[-1] and upper > nodes[0]:
        lower, upper = max(lower, nodes[0]), min(upper, nodes[-1])
    slack = 0.01 * np.diff(nodes).min()
    # A node stands for its cell, so the outermost values hold for half a cell more.
    reach = (3 * nodes[0] - nodes[1]) / 2 - slack, (3 * nodes[-1] - nodes[-2]) / 2 + slack
    if not reach[0] <= lower < upper <= reach[1]:
        raise InputError(
            f"--region asks for {line.axis.name} from {lower:g} to {upper:g}, but {path} covers "
            f"{nodes[0]:g} to {nodes[-1]:g}. Ask for less, in the order WEST,EAST,SOUTH,NORTH."
        )
    first = int(np.clip(np.searchsorted(nodes, lower, side="right") - 1, 0, len(nodes) - 2))
    kept = slice(first, max(int(np.searchsorted(nodes, upper)), first + 1) + 1)
    axis = replace(line.axis, lower=float(lower), upper=float(upper))
    return Line(nodes[kept], line.picks[kept], axis)


def _wrapped(line: Line, lower: float, period: float) -> Line:
    axis = replace(line.axis, lower=float(lower), upper=float(lower + period), periodic=True)
    return Line(np.r_[line.nodes, line.nodes[0] + period], np.r_[line.picks, line.picks[0]], axis)


def _plane_line(
    path: str,
    coordinate: Coordinate,
    name: str,
    count: int,
    span: Span | None,
    periodic: bool,
    seam: bool,
) -> Line:
    line = _ascending(path, coordinate, Axis(name, 0, 1, count, coordinate.units))
    if not periodic:
        return _cut(path, line, span)
    extent, spacing = line.nodes[-1] - line.nodes[0], np.diff(line.nodes)
    lower, upper = line.nodes[0], line.nodes[-1] + (0 if seam else spacing.mean())
    if span and not span.loose:
        lower, upper = span.lower, span.upper
    if not -0.01 * spacing.min() <= upper - lower - extent <= 1.5 * spacing.max():
        raise InputError(
            f"Along a periodic axis --region must be one period, but {path} has {name} from "
            f"{line.nodes[0]:g} to {line.nodes[-1]:g}."
        )
    if upper - lower - extent < 0.01 * spacing.min():
        line = Line(line.nodes[:-1], line.picks[:-1], line.axis)
    return _wrapped(line, lower, upper - lower)


def _longitudes(path: str, coordinate: Coordinate, count: int, span: Span | None) -> Line:
    values = coordinate.values
    slack = 0.01 * np.median(np.abs(np.diff(values)))
    # Round the circle once from the least longitude, without the columns that repeat others.
    turned = values - 360 * np.floor((values - values.min() + slack) / 360)
    picks = np.argsort(turned, kind="stable")
    picks = picks[np.r_[True, np.diff(turned[picks]) > slack]]
    if len(picks) < 2:
        raise InputError(f"{path}: {coordinate.name} needs two different longitudes or more.")
    nodes = turned[picks]
    gaps = np.diff(nodes, append=nodes[0] + 360)
    axis = Axis("lon", 0, 1, count, "degrees_east")
    if gaps.max() > 1.5 * np.sort(gaps)[-2]:
        first = (int(gaps.argmax()) + 1) % len(nodes)
        nodes, picks = np.r_[nodes[first:], nodes[:first] + 360], np.roll(picks, -first)
        if span:
            start = (span.lower + span.upper) / 2 if span.loose else span.lower
            nodes = nodes + 360 * np.round((start - (nodes[0] + nodes[-1]) / 2) / 360)
        return _cut(path, Line(nodes, picks, axis), span and span.eastward())
    if not span or span.eastward().upper - span.lower > 359.9999:
        return _wrapped(Line(nodes, picks, axis), span.lower if span else nodes[0], 360)
    nodes = nodes + 360 * np.floor((span.lower - nodes[0]) / 360)
    laps = np.concatenate([nodes, nodes + 360, nodes + 720])
    return _cut(path, Line(laps, np.tile(picks, 3), axis), span.eastward())
