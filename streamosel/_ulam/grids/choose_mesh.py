"""From the points of u and of v to one mesh of nodes."""

from copy import copy
from dataclasses import replace

import numpy as np

from streamosel._errors import InputError, warn
from streamosel._readers.cf import units
from streamosel._ulam.components.points import GRID_FILE, Coordinate, Points, refuse_grid
from streamosel._ulam.grids.curvilinear.index_mesh import index_mesh_layout
from streamosel._ulam.grids.directions import Frame, at_nodes, filled, rates_at_cells
from streamosel._ulam.grids.grid_metadata import GridMetadata
from streamosel._ulam.grids.mesh import make_mesh
from streamosel._ulam.grids.node_layout import METRES_PER_DEGREE, NodeLayout
from streamosel._ulam.grids.staggering import Side, Staggering
from streamosel._ulam.options import Options

_TRIPOLAR_FROM = 66  # degrees north


def choose_mesh(
    path: str, metadata: GridMetadata, options: Options, seams: list[bool], memory: str | float
) -> NodeLayout:
    u, v = metadata.points
    curved, spherical = u.curved or v.curved, u.x.units == "degrees"
    ring = v.coordinates.ring() if curved or spherical else None
    cells = None if u.matches(v) else _staggering(path, u, v, ring, options)
    notes = ["a C grid" if cells else "u and v at the same points"]
    across, along = (units.metres(each.units) or 1.0 for each in (u.x, u.y))
    metres = (METRES_PER_DEGREE,) * 2 if spherical or u.earth else (across, along)
    if curved:
        node_layout = index_mesh_layout(path, metadata, cells, ring, options, memory)
    else:
        node_layout = _straight(path, metadata, cells, options, seams)
    _voice_doubts(path, u, node_layout.boxes[0][1].upper)
    notes = [f"Grid: {', '.join([node_layout.notes[0], *notes])}", *node_layout.notes[1:]]
    return replace(node_layout, metres=metres, notes=notes if curved or cells or u.earth else [])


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
    found = v.coordinates.offsets(u.coordinates) if u.x.units == v.x.units else np.empty((2, 0))
    up, across = np.round(2 * np.median(found, axis=1)) / 2 if found.size else (np.inf, np.inf)
    (u_rows, u_columns), (v_rows, v_columns) = u.coordinates.shape, v.coordinates.shape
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
    path: str, metadata: GridMetadata, cells: Staggering | None, options: Options, seams: list[bool]
) -> NodeLayout:
    u, v = metadata.points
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
        return NodeLayout(mesh, (1, 1), cells, notes=["rectilinear"])
    everywhere = np.arange(u.coordinates.shape[0]), np.arange(v.coordinates.shape[1])
    coordinates = cells.centres(u.earth, None, *everywhere) if cells else u.earth.mended()
    frame = Frame.of(coordinates, periodic=False)
    rates, how = rates_at_cells(metadata, frame, everywhere[0], everywhere[1], options)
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
    metric = Frame(frame.across / across, frame.up / up).metric
    metric[-1] = areas  # the boxes are on the map, and so is the sense of rotation
    rates, areas, metric = (
        at_nodes(each, columns, rows, False) for each in (rates, filled(areas), metric)
    )
    return NodeLayout(mesh, (1, 1), cells, None, rates, np.abs(areas), notes, metric=metric)


def _node_axis(faces: Coordinate, places: np.ndarray, turn: float) -> Coordinate:
    wraps = turn and faces.units == "degrees"
    values = np.unwrap(faces.values, period=turn) if wraps else faces.values
    low = np.floor(places).astype(int).clip(0, len(values) - 2)
    return replace(faces, values=values[low] + (places - low) * np.diff(values)[low])


def _faces(axis: Coordinate, side: Side) -> tuple[float, float]:
    """The outermost faces. An open axis has a node beyond each, and a periodic one has not."""
    nodes, inward = np.sort(axis.values), 0.5 if side.own[0] == side.own[2] else -0.5
    first = nodes[0] + inward * (nodes[1] - nodes[0])
    last = nodes[-1] - inward * (nodes[-1] - nodes[-2])
    return float(first), float(first + 360 if axis.units == "degrees" and inward < 0 else last)
