"""The mesh of a curvilinear grid, whose coordinates are the grid's own indices."""

from dataclasses import replace

import numpy as np

from streamosel._building.memory import check_memory
from streamosel._errors import InputError
from streamosel._readers.cf.horizontal.coordinates_2d import Coordinates2D
from streamosel._store.grid import Axis
from streamosel._ulam.components.orientation import AGREEMENT
from streamosel._ulam.grids.curvilinear.boxes import box_axes, needed_part
from streamosel._ulam.grids.curvilinear.chart import Chart
from streamosel._ulam.grids.curvilinear.folds import Fold, find_fold, folded_edges
from streamosel._ulam.grids.directions import Frame, at_nodes, filled, rates_at_cells
from streamosel._ulam.grids.grid_metadata import GridMetadata
from streamosel._ulam.grids.mesh import Line, Mesh
from streamosel._ulam.grids.node_layout import NodeLayout
from streamosel._ulam.grids.staggering import Staggering
from streamosel._ulam.options import Options

_BYTES_PER_CELL = 400  # while the geometry is worked out
_FOLD_ROWS = 16  # enough to find a fold by
_FOLD = (
    "The grid folds on itself along its edge, as a tripolar one does in the Arctic. Mass that "
    "crosses the fold is lost, as at an open edge. It can be followed only on a grid that goes "
    "round the globe, with the fold in its last row: give uncut files, and cut with --region."
)
_MISNAMED = (
    "u and v are called eastward and northward, and are taken so, but on a C grid that is rare. If "
    "they are along the grid, add --directions grid; otherwise confirm it with --directions earth."
)
_SKEW = (
    "The grid's lines are over 5 degrees from right angles. u and v are taken as the projections "
    "of the velocity on them."
)


def index_mesh_layout(
    path: str,
    metadata: GridMetadata,
    cells: Staggering | None,
    ring: range | None,
    options: Options,
    memory: str | float,
) -> NodeLayout:
    u = metadata.points[0]
    if any(options.periodic):
        raise InputError("--periodic does not apply: a curvilinear grid wraps where it closes.")
    if u.coordinates.spherical and np.nanmax(np.abs(u.coordinates.y)) > 90.001:
        raise InputError(f"{path}: {u.y.name} is not a latitude. Add --position-units.")
    height, width = u.coordinates.shape
    all_rows = np.unique(cells.y.own) if cells else np.arange(height)
    all_columns = np.unique(cells.x.own) if cells else np.array(ring or range(width))
    near = u.coordinates.take(all_rows, all_columns.clip(max=width - 1))
    j, i = needed_part(path, near, bool(ring), options.region)
    if ring and options.region and _meets_fold(near, j):
        # The two sides of a fold are far apart in the columns, so all of those are kept.
        j = np.arange(max(min(j[0], len(all_rows) - _FOLD_ROWS), 0), len(all_rows))
        i = np.arange(len(all_columns))
    periodic = bool(ring) and len(i) == len(all_columns)
    check_memory(_BYTES_PER_CELL * len(j) * len(i), memory, ", or give a smaller --region")
    columns = all_columns[i % len(all_columns)]
    if cells:
        coordinates = cells.centres(u.coordinates, ring, all_rows[j], all_columns[0] + i)
    else:
        coordinates = u.coordinates.take(all_rows[j], columns).mended()
    if sums := periodic and find_fold(coordinates):
        j = j[: sums[1] // 2 + 1]  # the rest overlap
        coordinates = coordinates.take(np.arange(len(j)), np.arange(len(i)))

    x = _index_line(i, len(all_columns) if ring else 0, periodic, bool(cells))
    y = _index_line(j, 0, False, bool(cells))
    whole, fold, own_rows = coordinates, None, y.nodes
    if sums:
        more = min(len(j) - 2, max(len(all_rows) // 6, 10))
        whole, fold, y, own_rows = _unfolded(coordinates, sums, x, y, more)
    if cells:
        cells = cells.take(x.picks, y.picks)
    else:
        x = replace(x, picks=all_columns[x.picks])
    mesh = Mesh(x, y, spherical=False)
    # The cells of a C grid reach to their outer faces.
    reach = (-0.5 * bool(cells), -0.5 * bool(cells and not periodic))
    outline = coordinates.shifted(reach, tuple(np.add(coordinates.shape, np.array(reach) < 0)))
    axes = box_axes(outline, periodic, u.x.units, options)
    chart = Chart(whole, len(j), periodic, mesh.bounds, axes)
    frame = Frame.of(whole, periodic)
    frame = Frame(frame.across[: len(j)], frame.up[: len(j)])
    rates, how = rates_at_cells(metadata, frame, all_rows[j], columns, options)

    def on_mesh(values: np.ndarray, sign: int = 1) -> np.ndarray:
        values = at_nodes(values.astype(np.float32), x.nodes, own_rows, periodic)
        return fold.extend(values, sign) if fold else values

    doubts = [] if fold else [(_FOLD, on_mesh(folded_edges(coordinates)) > 0.5, 0.0)]
    if "geometry" in how:
        doubts.append((_SKEW, on_mesh(frame.skew) > AGREEMENT, 0.05))
    if cells and u.compass and not options.directions:
        doubts.append((_MISNAMED, on_mesh(np.abs(np.angle(frame.across))) > AGREEMENT, 0.05))
    kind = "curvilinear" + bool(ring) * ", closed on itself"
    kind += bool(fold) * ", joined across its tripolar fold"
    notes = [kind + bool(u.mapped_by) * f", placed by {u.mapped_by}", how]
    areas = np.abs(on_mesh(filled(np.abs(frame.areas)))) if options.coast == "wall" else 1.0
    rates, metric = on_mesh(rates, -1), on_mesh(frame.metric)
    return NodeLayout(mesh, (1, 1), cells, chart, rates, areas, notes, doubts, fold, metric)


def _meets_fold(coordinates: Coordinates2D, rows: np.ndarray) -> bool:
    return bool(rows[-1] >= coordinates.shape[0] - 3 and folded_edges(coordinates)[-1].any())


def _unfolded(
    coordinates: Coordinates2D, sums: tuple[int, int], x: Line, y: Line, more: int
) -> tuple[Coordinates2D, Fold, Line, np.ndarray]:
    """The cells with `more` rows beyond the fold, the same for the nodes, and those before it."""
    height, width = coordinates.shape
    cells = Fold.of(sums, np.arange(width + 1), height + np.arange(more), np.arange(height))
    own, spacing = y.nodes < height - 0.5, y.nodes[1] - y.nodes[0]
    nodes = y.nodes[own]
    beyond = nodes[-1] + spacing * np.arange(1, more / spacing + 1)
    line = Line(np.r_[nodes, beyond], y.picks[own], replace(y.axis, upper=beyond[-1]))
    whole = Coordinates2D(
        cells.extend(coordinates.x), cells.extend(coordinates.y), coordinates.spherical
    )
    return whole, Fold.of(sums, x.nodes, beyond, nodes), line, nodes


def _index_line(cells: np.ndarray, ring: int, periodic: bool, staggered: bool) -> Line:
    """Nodes along successive cells, counted from the first. `ring` cells go once round, if any."""
    count = len(cells)
    if staggered:
        numbers = np.arange(0 if periodic else -1, 2 * count + 1)
        nodes, picks = numbers / 2 - 0.25, 2 * cells[0] + numbers + (not ring)
    else:
        nodes = np.arange(count + periodic, dtype=float)
        picks = cells[0] + np.arange(count + periodic)
    inset = 0.25 * (staggered and not periodic)
    axis = Axis("index", nodes[0] + inset, nodes[-1] - inset, count, periodic=periodic)
    return Line(nodes, picks % (ring * (1 + staggered)) if ring else picks, axis)
