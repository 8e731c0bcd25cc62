"""Runge-Kutta advection in gridded velocities: bilinear in space, linear in time.

`field[j, i]` holds u and v at the earlier slice, then u and v at the later one. An axis is a
tuple (nodes, lookup, period): `lookup` is empty for even nodes, and `period` is 0 for an open axis.
A node's cell is the ground that is nearer to it than to any other.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from streamosel._kernels.elementary import FUSED, sincos
from streamosel._kernels.jit import kernel
from streamosel._kernels.runge_kutta import slope_factors

TILE = 256
DRY, OFFSHORE = -2, -1  # kinds of node; one beside a wall holds its row in `faces` instead
_RADIAN = math.pi / 180

Nodes = tuple[np.ndarray, np.ndarray, float]


def node_axis(nodes: np.ndarray, period: float) -> Nodes:
    """Prepare ascending nodes for fast look-up. On a periodic axis the last repeats the first."""
    even = np.linspace(nodes[0], nodes[-1], len(nodes))
    # The tolerance allows for coordinates that were stored in single precision.
    if np.abs(nodes - even).max() <= 2e-3 * (even[1] - even[0]):
        return even, np.empty(0, dtype=np.int64), float(period)
    bins = np.linspace(nodes[0], nodes[-1], 4 * len(nodes) + 1)
    lookup = np.searchsorted(nodes, bins, side="right").astype(np.int64) - 1
    return np.ascontiguousarray(nodes), np.minimum(lookup, len(nodes) - 2), float(period)


@kernel(fastmath=FUSED)
def _places(values: np.ndarray, axis: Nodes, out: np.ndarray) -> None:
    """Positions as fractional node numbers. They are always in range, even for NaN."""
    nodes, lookup, period = axis
    first, span, cells = nodes[0], nodes[-1] - nodes[0], len(nodes) - 1
    scale, last = 1 / span, 1 - 1e-15
    turns = 1.0 if period else 0.0
    size = 1.0 if len(lookup) else float(cells)
    for p in range(len(values)):
        share = (values[p] - first) * scale
        share -= turns * np.floor(share)
        share = share if share > 0 else 0.0
        out[p] = size * (share if share < last else last)
    if len(lookup):
        for p in range(len(values)):
            value = first + out[p] * span
            i = lookup[int(out[p] * (len(lookup) - 1))]
            while i < cells - 1 and nodes[i + 1] <= value:
                i += 1
            out[p] = min(i + (value - nodes[i]) / (nodes[i + 1] - nodes[i]), last * cells)


def _vector_sum(_context: Any, field: Any, corners: Any, weights: Any) -> Any:
    """Sum four nodes of the field with weights, each node's four numbers as one vector.

    Left to itself the compiler fetches the sixteen numbers singly, which is slower.
    """
    if field != types.float64[:, :, ::1]:
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, lanes = ir.VectorType(ir.DoubleType(), 4), ir.VectorType(ir.IntType(32), 4)
        data = context.make_array(field)(context, builder, arguments[0]).data
        total = None
        for corner in range(4):
            node, weight = (builder.extract_value(each, corner) for each in arguments[1:])
            address = builder.gep(data, [builder.mul(node, node.type(4))])
            values = builder.load(builder.bitcast(address, vector.as_pointer()), align=8)
            single = builder.insert_element(vector(None), weight, lanes.element(0))
            spread = builder.shuffle_vector(single, single, lanes(None))
            term = builder.fmul(spread, values)
            total = term if total is None else builder.fadd(total, term)
        sums = [builder.extract_element(total, lanes.element(n)) for n in range(4)]
        return context.make_tuple(builder, signature.return_type, sums)

    return types.UniTuple(types.float64, 4)(field, corners, weights), generate


_weighted_sum: Any = intrinsic(_vector_sum)


@kernel(fastmath=FUSED)
def nearest_nodes(values: np.ndarray, axis: Nodes) -> np.ndarray:
    places = np.empty(len(values))
    _places(values, axis, places)
    return (places + 0.5).astype(np.int64)


@kernel(fastmath=FUSED)
def _interpolate(
    places: np.ndarray, count: int, field: np.ndarray, later: np.ndarray, out: np.ndarray
) -> None:
    """Velocities at fractional node numbers, with the weights `later` on the later slice."""
    row = field.shape[1]
    for p in range(count):
        i, j = int(places[0, p]), int(places[1, p])
        a, b = places[0, p] - i, places[1, p] - j
        node = j * row + i
        corners = (node, node + 1, node + row, node + row + 1)
        weights = ((1 - a) * (1 - b), a * (1 - b), (1 - a) * b, a * b)
        u0, v0, u1, v1 = _weighted_sum(field, corners, weights)
        out[0, p], out[1, p] = u0 + later[p] * (u1 - u0), v0 + later[p] * (v1 - v0)


@kernel(fastmath=FUSED)
def _follow_walls(
    places: np.ndarray,
    count: int,
    kinds: np.ndarray,
    faces: np.ndarray,
    later: np.ndarray,
    out: np.ndarray,
) -> None:
    """Beside a wall, each component goes linearly from one face of the cell to the other."""
    for p in range(count):
        i, j = int(places[0, p] + 0.5), int(places[1, p] + 0.5)
        kind = kinds[j, i]
        if kind == DRY:
            out[0, p] = out[1, p] = 0.0
        elif kind != OFFSHORE:
            for axis in range(2):
                share, ends = places[axis, p] + 0.5 - (j if axis else i), faces[kind, axis]
                first = ends[0, 0] + share * (ends[1, 0] - ends[0, 0])
                second = ends[0, 1] + share * (ends[1, 1] - ends[0, 1])
                out[axis, p] = first + later[p] * (second - first)


@kernel(fastmath=FUSED)
def _from_above(lon: float, lat: float) -> tuple[float, float]:
    """A point as it is seen from far above the pole, which is then like any other place."""
    (sine, cosine), radius = sincos(lon * _RADIAN), sincos(lat * _RADIAN)[1]
    return radius * cosine, radius * sine


@kernel(fastmath=FUSED)
def _to_degrees(points: np.ndarray, count: int, poles: np.ndarray) -> None:
    """Undo `_from_above` for the points near a pole, which is 1 for north and -1 for south."""
    for p in range(count):
        if poles[p]:
            a, b = points[0, p], points[1, p]
            points[0, p] = math.atan2(b, a) / _RADIAN
            points[1, p] = poles[p] * math.acos(min(math.sqrt(a * a + b * b), 1.0)) / _RADIAN


@kernel(fastmath=FUSED)
def _on_sphere(
    points: np.ndarray, count: int, poles: np.ndarray, polar: bool, slope: np.ndarray
) -> None:
    """Turn eastward and northward speeds into the rates of change of the coordinates."""
    for p in range(count if polar else 0):
        if poles[p]:
            sine, cosine = sincos(points[0, p] * _RADIAN)
            east = slope[0, p] * _RADIAN
            inward = slope[1, p] * _RADIAN * sincos(points[1, p] * _RADIAN)[0]
            slope[0, p], slope[1, p] = -east * sine - inward * cosine, east * cosine - inward * sine
    for p in range(count):
        slope[0, p] /= 1.0 if poles[p] else sincos(points[1, p] * _RADIAN)[1]


@kernel(fastmath=FUSED)
def advect(
    points: np.ndarray,
    field: np.ndarray,
    kinds: np.ndarray,
    rates: np.ndarray,
    faces: np.ndarray,
    x: Nodes,
    y: Nodes,
    bounds: np.ndarray,
    spherical: bool,
    polar_latitude: float,
    wall: bool,
    start: float,
    stop: float,
    duration: float,
) -> None:
    """Move `points` in place, from the share `start` of the time between the slices to `stop`.

    Each point takes its own substeps, `rates` at its node to a unit of time, and when it is done
    another takes its place in the tile. On the sphere, velocities are in degrees of a great circle
    per unit of time. Lost points are marked as `Flow.advect` says.
    """
    before, here, trial = np.zeros((2, TILE)), np.zeros((2, TILE)), np.zeros((2, TILE))
    slope, total, places = np.zeros((2, TILE)), np.zeros((2, TILE)), np.zeros((2, TILE))
    left, stride, later, poles = np.zeros(TILE), np.zeros(TILE), np.zeros(TILE), np.zeros(TILE)
    owner, nodes = np.zeros(TILE, np.int64), np.zeros((2, TILE), np.int64)
    west, east, south, north = bounds[0], bounds[1], bounds[2], bounds[3]
    count = waiting = np.int64(0)
    while count or waiting < points.shape[1]:
        stepped = count
        while count < TILE and waiting < points.shape[1]:
            total[0, count], total[1, count] = points[0, waiting], points[1, waiting]
            left[count], owner[count] = stop - start, waiting
            count += not math.isnan(points[0, waiting])
            waiting += 1

        _places(total[0, :count], x, places[0])
        _places(total[1, :count], y, places[1])
        going, polar = np.int64(0), np.bool_(False)
        for p in range(count):
            a, b = total[0, p], total[1, p]
            i, j = int(places[0, p] + 0.5), int(places[1, p] + 0.5)
            if not ((a >= west) & (a <= east) & (b >= south) & (b <= north)):
                a = b = np.nan
            elif kinds[j, i] == DRY and not wall:
                a, b = np.nan, np.inf
            elif kinds[j, i] == DRY and p < stepped:  # it cut a corner, and slides instead
                if kinds[nodes[1, p], i] != DRY:
                    b, j = before[1, p], nodes[1, p]
                elif kinds[j, nodes[0, p]] != DRY:
                    a, i = before[0, p], nodes[0, p]
                else:
                    a, b, i, j = before[0, p], before[1, p], nodes[0, p], nodes[1, p]
            points[0, owner[p]], points[1, owner[p]] = a, b
            before[0, going], before[1, going], nodes[0, going], nodes[1, going] = a, b, i, j
            left[going], owner[going], stride[going] = left[p], owner[p], rates[j, i]
            going += (left[going] > 0) & (a == a)
        count = going

        for p in range(count):
            stride[p] = left[p] / max(1.0, np.ceil(left[p] * duration * stride[p]))
            poles[p] = np.sign(before[1, p]) if abs(before[1, p]) > polar_latitude else 0.0
            polar |= poles[p] != 0
        for axis in range(2):
            for p in range(count):
                here[axis, p] = trial[axis, p] = total[axis, p] = before[axis, p]
        for p in range(count if polar else 0):
            if poles[p]:
                here[0, p], here[1, p] = total[0, p], total[1, p] = _from_above(
                    before[0, p], before[1, p]
                )
        for stage in range(4):
            for p in range(count):
                later[p] = stop - left[p] + 0.5 * ((stage + 1) // 2) * stride[p]
            _places(trial[0, :count], x, places[0])
            _places(trial[1, :count], y, places[1])
            _interpolate(places, count, field, later, slope)
            if wall:
                _follow_walls(places, count, kinds, faces, later, slope)
            if spherical:
                _on_sphere(trial, count, poles, polar, slope)
            weight, reach = slope_factors(stage, duration)
            for axis in range(2):
                for p in range(count):
                    total[axis, p] += weight * stride[p] * slope[axis, p]
                    trial[axis, p] = here[axis, p] + reach * stride[p] * slope[axis, p]
            if polar:
                _to_degrees(trial if stage < 3 else total, count, poles)
        for p in range(count):
            left[p] -= stride[p]
