"""From the points of u and of v to one mesh of nodes, and the way from a file's values to those."""

from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np

from streamosel._errors import InputError, warn
from streamosel._sources.memory import check_memory
from streamosel._sources.ulam import units
from streamosel._sources.ulam.chart import Chart
from streamosel._sources.ulam.curved import box_axes, fold, needed_part
from streamosel._sources.ulam.directions import AGREEMENT, Frame, at_nodes
from streamosel._sources.ulam.mesh import Line, Mesh, make_mesh
from streamosel._sources.ulam.options import Options
from streamosel._sources.ulam.points import GRID_FILE, Coordinate, Points, refuse_grid
from streamosel._sources.ulam.staggering import Side, Staggering
from streamosel._sources.ulam.survey import Survey
from streamosel._store.grid import EARTH_RADIUS_KM, Axis

METRES_PER_DEGREE = EARTH_RADIUS_KM * 1000 * np.pi / 180
_TRIPOLAR_FROM = 66  # degrees north
_BYTES_PER_CELL = 400  # while the geometry is worked out
_FOLD = (
    "The grid folds on itself along its edge, as a tripolar one does in the Arctic. Mass that "
    "crosses the fold is not followed, and counts as lost by an open edge."
)
_SKEW = (
    "The grid's lines are over 5 degrees from right angles. u and v are taken as the projections "
    "of the velocity on them."
)


@dataclass(frozen=True)
class Placement:
    """On a curvilinear grid the mesh's coordinates are indices, which `chart` gives a place."""

    mesh: Mesh
    metres: tuple[float, float]  # in the units of length that u and v are brought to
    staggering: Staggering | None = None  # at the mesh's nodes
    chart: Chart | None = None
    rates: np.ndarray | None = None  # of each coordinate, for a unit of each component
    areas: np.ndarray | float = 1.0  # of a unit square of the coordinates
    notes: list[str] = field(default_factory=list)  # for the summary
    # Warnings, the nodes that each concerns, and the share of the water that those may be unwarned.
    doubts: list[tuple[str, np.ndarray, float]] = field(default_factory=list)

    @property
    def boxes(self) -> tuple[tuple[Axis, Axis], bool]:
        """Their axes, and whether those are longitude and latitude."""
        if self.chart:
            return self.chart.axes, self.chart.spherical
        return (self.mesh.x.axis, self.mesh.y.axis), self.mesh.spherical

    @property
    def windows(self) -> list[tuple[slice, slice]]:
        """The columns and rows that must be read, of u and of v."""
        plain = [(self.mesh.x.window, self.mesh.y.window)] * 2
        return self.staggering.windows if self.staggering else plain

    def gather(self, u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The components at the nodes, from those in the windows."""
        if self.staggering:
            return self.staggering.combine(u, v)
        return self.mesh.arrange(u), self.mesh.arrange(v)

    def turn(self, u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates at which those change the mesh's coordinates."""
        if (m := self.rates) is None:
            return u, v
        return m[0, 0] * u + m[0, 1] * v, m[1, 0] * u + m[1, 1] * v


def place(
    path: str, survey: Survey, options: Options, seams: list[bool], memory: str | float
) -> Placement:
    u, v = survey.points
    curved, spherical = u.curved or v.curved, u.x.units == "degrees"
    ring = v.sheet.ring() if curved or spherical else None
    cells = None if u.matches(v) else _staggering(path, u, v, ring, options)
    notes = ["a C grid" if cells else "u and v at the same points"]
    across, along = (units.metres(each.units) or 1.0 for each in (u.x, u.y))
    metres = (METRES_PER_DEGREE,) * 2 if spherical or u.earth else (across, along)
    if curved:
        placed = _curved(path, survey, cells, ring, options, memory)
    else:
        placed = _straight(path, survey, cells, options, seams)
    _voice_doubts(path, u, placed.boxes[0][1].upper)
    notes = [f"Grid: {', '.join([placed.notes[0], *notes])}", *placed.notes[1:]]
    return replace(placed, metres=metres, notes=notes if curved or cells or u.earth else [])


def _voice_doubts(path: str, points: Points, north: float) -> None:
    if points.doubt:
        warn(points.doubt)
    if not points.nominal:
        return
    x, y = points.x.name, points.y.name
    problem = f"{path}: {x} and {y} are only nominal, and the true positions are not in the file"
    remedy = f"If the grid is regular, confirm that with --x {x} --y {y}; otherwise {GRID_FILE}."
    if north > _TRIPOLAR_FROM:
        raise InputError(f"{problem}. On a tripolar grid they are far out in the Arctic. {remedy}")
    warn(f"{problem}. {remedy}")


def _staggering(
    path: str, u: Points, v: Points, ring: range | None, options: Options
) -> Staggering:
    found = v.sheet.offsets(u.sheet) if u.x.units == v.x.units else np.empty((2, 0))
    up, across = np.round(2 * np.median(found, axis=1)) / 2 if found.size else (np.inf, np.inf)
    (u_rows, u_columns), (v_rows, v_columns) = u.sheet.shape, v.sheet.shape
    if (
        max(abs(up), abs(across), abs(u_rows - v_rows), abs(u_columns - v_columns)) > 2
        or np.mean(np.abs(found - [[up], [across]]) < 0.25) < 0.8
        or not (up % 1 or across % 1)
    ):
        refuse_grid(path, "the points of u and of v are neither the same nor half a cell apart")

    def period(n: int, centres: int, faces: int) -> range | None:
        # ROMS has a face fewer than cells, of which the first and last repeat others.
        inner = range(1, centres - 1) if faces < centres else range(centres)
        return inner if options.periodic[n] and u.x.units != "degrees" else None

    if ring and u_columns < len(ring):
        ring = None
    x = Side.of(v_columns, u_columns, across, ring or period(0, v_columns, u_columns))
    y = Side.of(u_rows, v_rows, -up, period(1, u_rows, v_rows))
    return Staggering(x, y, (across, -up))


def _straight(
    path: str, survey: Survey, cells: Staggering | None, options: Options, seams: list[bool]
) -> Placement:
    u, v = survey.points
    if cells is None:
        mesh = make_mesh(path, u.x, u.y, options, seams)
        (x, y), columns, rows = (u.x, u.y), mesh.x.picks, mesh.y.picks
    else:
        x = _node_axis(u.x, cells.x.places - cells.offsets[0], 360)
        y = _node_axis(v.y, cells.y.places - cells.offsets[1], 0)
        region = options.region or (*_faces(x, cells.x), *_faces(y, cells.y))
        if y.units == "degrees" and np.abs(v.y.values).max() <= 90.001:
            y = replace(y, values=y.values.clip(-90, 90))
        within = copy(options)
        within.region = region
        mesh = make_mesh(path, x, y, within, [False, False])
        cells = cells.take(mesh.x.picks, mesh.y.picks)
        columns, rows = cells.x.places, cells.y.places
    if u.earth is None:
        return Placement(mesh, (1, 1), cells, notes=["rectilinear"])
    everywhere = np.arange(u.sheet.shape[0]), np.arange(v.sheet.shape[1])
    sheet = cells.centres(u.earth, None, *everywhere) if cells else u.earth.mended()
    frame = Frame.of(sheet, periodic=False)
    rates, how = _rates(survey, frame, *everywhere)
    across, up = np.gradient(v.x.values), np.gradient(u.y.values)[:, None]
    rates[0] *= across
    rates[1] *= up
    areas = np.abs(frame.areas / (across * up))
    scale = (units.metres(x.units) or 1) / METRES_PER_DEGREE / np.sqrt(areas)
    notes = [
        f"a map, placed by {u.mapped_by}",
        f"{how} Speeds are multiplied by the map's scale, {np.nanmin(scale):.3f} to "
        f"{np.nanmax(scale):.3f}. The boxes, and their areas, are on the map.",
    ]
    rates, areas = (at_nodes(each, columns, rows, False) for each in (rates, _filled(areas)))
    return Placement(mesh, (1, 1), cells, None, rates, np.abs(areas), notes)


def _node_axis(faces: Coordinate, places: np.ndarray, turn: float) -> Coordinate:
    wraps = turn and faces.units == "degrees"
    values = np.unwrap(faces.values, period=turn) if wraps else faces.values
    low = np.floor(places).astype(int).clip(0, len(values) - 2)
    return replace(faces, values=values[low] + (places - low) * np.diff(values)[low])


def _faces(axis: Coordinate, side: Side) -> tuple[float, float]:
    """The outermost faces. An open axis has a node beyond each, and a periodic one has not."""
    nodes, inward = np.sort(axis.values), 0.5 if side.own[0] == side.own[2] else -0.5
    first, last = (
        nodes[0] + inward * (nodes[1] - nodes[0]),
        nodes[-1] - inward * (nodes[-1] - nodes[-2]),
    )
    return float(first), float(first + 360 if axis.units == "degrees" and inward < 0 else last)


def _curved(
    path: str,
    survey: Survey,
    cells: Staggering | None,
    ring: range | None,
    options: Options,
    memory: str | float,
) -> Placement:
    u = survey.points[0]
    if any(options.periodic):
        raise InputError("--periodic does not apply: a curvilinear grid wraps where it closes.")
    if u.sheet.spherical and np.nanmax(np.abs(u.sheet.y)) > 90.001:
        raise InputError(f"{path}: {u.y.name} is not a latitude. Add --position-units.")
    if cells:
        all_rows, all_columns = np.unique(cells.y.own), np.unique(cells.x.own)
    else:
        all_rows, all_columns = (
            np.arange(u.sheet.shape[0]),
            np.array(ring or range(u.sheet.shape[1])),
        )
    near = u.sheet.take(all_rows, all_columns.clip(max=u.sheet.shape[1] - 1))
    j, i = needed_part(path, near, bool(ring), options.region)
    periodic = bool(ring) and len(i) == len(all_columns)
    check_memory(_BYTES_PER_CELL * len(j) * len(i), memory, ", or give a smaller --region")
    rows, columns = all_rows[j], all_columns[i % len(all_columns)]
    if cells:
        sheet = cells.centres(u.sheet, ring, rows, all_columns[0] + i)
        x = _index_line(i, 2 * len(all_columns), periodic, True, bool(ring))
        y = _index_line(j, 0, False, True, False)
        cells = cells.take(x.picks, y.picks)
    else:
        sheet = u.sheet.take(rows, columns).mended()
        x = _index_line(i, len(all_columns), periodic, False, bool(ring))
        x, y = replace(x, picks=all_columns[x.picks]), _index_line(j, 0, False, False, False)
    mesh = Mesh(x, y, spherical=False)
    chart = Chart(sheet, periodic, mesh.bounds, box_axes(sheet, periodic, u.x.units, options))
    frame = Frame.of(sheet, periodic)
    rates, how = _rates(survey, frame, rows, columns)

    def on_mesh(values: np.ndarray) -> np.ndarray:
        return at_nodes(values.astype(np.float32), x.nodes, y.nodes, periodic)

    doubts = [(_FOLD, on_mesh(fold(sheet)) > 0.5, 0.0)]
    if "geometry" in how:
        doubts.append((_SKEW, on_mesh(frame.skew) > AGREEMENT, 0.05))
    kind = "curvilinear" + bool(ring) * ", closed on itself"
    notes = [kind + bool(u.mapped_by) * f", placed by {u.mapped_by}", how]
    areas = np.abs(on_mesh(_filled(np.abs(frame.areas)))) if options.coast == "wall" else 1.0
    return Placement(mesh, (1, 1), cells, chart, on_mesh(rates), areas, notes, doubts)


def _index_line(cells: np.ndarray, size: int, periodic: bool, staggered: bool, ring: bool) -> Line:
    """Nodes along successive cells, counted from the first. A `ring` has `size` nodes in all."""
    count = len(cells)
    if staggered:
        extra = np.arange(2 * count + 1) if periodic else np.arange(-1, 2 * count + 1)
        nodes, picks = extra / 2 - 0.25, 2 * cells[0] + extra + (not ring)
    else:
        nodes = np.arange(count + periodic, dtype=float)
        picks = cells[0] + np.arange(count + periodic)
    inset = 0.25 * (staggered and not periodic)
    axis = Axis("index", nodes[0] + inset, nodes[-1] - inset, count, periodic=periodic)
    return Line(nodes, picks % size if ring else picks, axis)


def _filled(areas: np.ndarray) -> np.ndarray:
    return np.where(areas > 0, areas, np.nanmedian(areas))


def _rates(
    survey: Survey, frame: Frame, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, str]:
    """The rates at the cells, and a sentence on where their directions come from."""
    u, v = survey.points
    if u.compass != v.compass:
        raise InputError(
            f"{survey.path}: only one of the components says that it is eastward or northward. "
            "Name a pair with --u NAME --v NAME, or correct their standard_name."
        )
    if u.compass:
        return frame.rates(1, 1j), "The components are eastward and northward, as the file says."
    along = frame.along_lines(u.backward)
    if survey.angle is not None:
        name, angles = survey.angle
        given = np.exp(1j * angles[np.ix_(rows, columns)])
        miss = np.abs(np.angle(given * np.conj(frame.across) * (-1 if u.backward else 1)))
        if np.mean(miss[np.isfinite(miss)] > AGREEMENT) < 0.05:
            pair = [
                np.where(miss <= AGREEMENT, w * given, own)
                for w, own in zip((1, 1j), along, strict=True)
            ]
            return frame.rates(
                *pair
            ), f"The components are along the grid, with the angle from the file's {name!r}."
        warn(
            f"{survey.path}: {name} is up to {np.degrees(np.nanmax(miss)):.0f} degrees from the "
            f"direction of the rows of {u.x.name} and {u.y.name}, so it is not used."
        )
    how = "The components are along the grid, with the angle from its geometry."
    if frame.handedness * (-1 if u.backward else 1) < 0:
        how += " v points towards the earlier rows, to the left of u."
    return frame.rates(*along), how
