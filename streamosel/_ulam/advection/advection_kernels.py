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

from streamosel._compiler.jit import kernel, needs_numba
from streamosel._numerics.elementary import FUSED, cosine_near_zero, sincos
from streamosel._numerics.runge_kutta import slope_factors

TILE = 256
# Kinds of node. One that is DRYING has data in the earlier slice only. One beside a wall holds its
# row in `faces` instead.
DRY, DRYING, OFFSHORE = -3, -2, -1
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


def _vector_sum(_context: Any, field: Any, corners: Any, weights: Any, out: Any, row: Any) -> Any:
    """Sum four nodes of the field with weights into `out[row]`, four numbers as one vector.

    Left to itself the compiler fetches the sixteen numbers singly, which is slower.
    """
    if field != types.float64[:, :, ::1] or out != types.float64[:, ::1]:
        return None

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        vector, lanes = ir.VectorType(ir.DoubleType(), 4), ir.VectorType(ir.IntType(32), 4)

        def address(kind: Any, array: Any, index: Any) -> Any:
            data = context.make_array(kind)(context, builder, array).data
            first = builder.gep(data, [builder.mul(index, index.type(4))])
            return builder.bitcast(first, vector.as_pointer())

        total = None
        for corner in range(4):
            node, weight = (builder.extract_value(each, corner) for each in arguments[1:3])
            values = builder.load(address(field, arguments[0], node), align=8)
            single = builder.insert_element(vector(None), weight, lanes.element(0))
            spread = builder.shuffle_vector(single, single, lanes(None))
            term = builder.fmul(spread, values, flags=tuple(FUSED))
            total = term if total is None else builder.fadd(total, term, flags=tuple(FUSED))
        builder.store(total, address(out, *arguments[3:]), align=8)
        return context.get_dummy_value()

    return types.void(field, corners, weights, out, row), generate


_weighted_sum: Any = intrinsic(_vector_sum)


@kernel(fastmath=FUSED)
def nearest_nodes(values: np.ndarray, axis: Nodes) -> np.ndarray:
    places = np.empty(len(values))
    _places(values, axis, places)
    return (places + 0.5).astype(np.int64)


@kernel(fastmath=FUSED)
def _interpolate(
    places: np.ndarray,
    count: int,
    field: np.ndarray,
    later: np.ndarray,
    work: tuple[np.ndarray, np.ndarray, np.ndarray],
    out: np.ndarray,
) -> None:
    """Velocities at fractional node numbers, with the weights `later` on the later slice.

    Only the middle loop has to take one point at a time.
    """
    nodes, weights, sums = work
    row, flat = field.shape[1], sums.reshape(-1)
    for p in range(count):
        i, j = np.floor(places[0, p]), np.floor(places[1, p])
        a, b = places[0, p] - i, places[1, p] - j
        nodes[p] = int(j * row + i)
        weights[p], weights[TILE + p] = (1 - a) * (1 - b), a * (1 - b)
        weights[2 * TILE + p], weights[3 * TILE + p] = (1 - a) * b, a * b
    for p in range(count):
        node = nodes[p]
        shares = weights[p], weights[TILE + p], weights[2 * TILE + p], weights[3 * TILE + p]
        _weighted_sum(field, (node, node + 1, node + row, node + row + 1), shares, sums, p)
    for p in range(count):
        u0, v0, u1, v1 = flat[4 * p], flat[4 * p + 1], flat[4 * p + 2], flat[4 * p + 3]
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
    """Beside a wall, each component goes linearly from one face of the cell to the other.

    Along a face it varies as the bilinear field does, or water would gather where the two meet.
    The other component makes up for that, so that it adds no divergence.
    """
    for p in range(count):
        i, j = int(places[0, p] + 0.5), int(places[1, p] + 0.5)
        kind, x, y = kinds[j, i], places[0, p] - i, places[1, p] - j
        if kind == OFFSHORE:
            continue
        out[0, p] = out[1, p] = 0.0
        for axis in range(2 if kind >= 0 else 0):
            across, along = (y, x) if axis else (x, y)
            for side in range(2):
                sign = 2 * side - 1
                for when in range(2):
                    share = later[p] if when else 1 - later[p]
                    mean, tilt = faces[kind, axis, side, when, 0], faces[kind, axis, side, when, 1]
                    kink, aspect = (
                        faces[kind, axis, side, when, 2],
                        faces[kind, axis, side, when, 3],
                    )
                    speed = mean + tilt * along + kink * (abs(along) - 0.25)
                    surplus = tilt * (along * along - 0.25) + kink * along * (abs(along) - 0.5)
                    out[axis, p] += share * (0.5 + sign * across) * speed
                    out[1 - axis, p] -= share * sign * aspect * surplus / 2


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
        narrowing = cosine_near_zero(points[1, p] * _RADIAN)
        slope[0, p] /= 1.0 if poles[p] else narrowing


@needs_numba("Moving particles with a flow")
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
    slides: bool,
    first: bool,
    start: float,
    stop: float,
    duration: float,
) -> None:
    """Move `points` in place, from the share `start` of the time between the slices to `stop`.

    Each point takes its own substeps, `rates` at its node to a unit of time, and when it is done
    another takes its place in the tile. On the sphere, velocities are in degrees of a great circle
    per unit of time. Lost points are marked as `Flow.advect` says; `first` is true at the start of
    a step.
    """
    before, here, trial = np.zeros((2, TILE)), np.zeros((2, TILE)), np.zeros((2, TILE))
    slope, total, places = np.zeros((2, TILE)), np.zeros((2, TILE)), np.zeros((2, TILE))
    left, stride, later, poles = np.zeros(TILE), np.zeros(TILE), np.zeros(TILE), np.zeros(TILE)
    owner, cell = np.zeros(TILE, np.uint64), np.zeros(TILE, np.uint64)
    last = np.zeros(TILE, np.uint64)  # the cell before the substep
    work = np.zeros(TILE, np.int64), np.zeros(4 * TILE), np.zeros((TILE, 4))
    west, east, south, north = bounds[0], bounds[1], bounds[2], bounds[3]
    row, kind, rate = np.uint64(kinds.shape[1]), kinds.reshape(-1), rates.reshape(-1)
    count = waiting = np.int64(0)
    while count or waiting < points.shape[1]:
        stepped, fresh = count, min(TILE - count, points.shape[1] - waiting)
        for p in range(fresh):
            lane, q = np.uint64(count + p), np.uint64(waiting + p)
            total[0, lane], total[1, lane] = points[0, q], points[1, q]
            left[lane], owner[lane] = stop - start, q
        count, waiting = count + fresh, waiting + fresh

        _places(total[0], x, places[0])
        _places(total[1], y, places[1])
        for p in range(TILE):
            cell[p] = np.floor(places[1, p] + 0.5) * row + np.floor(places[0, p] + 0.5)
        going = np.uint64(0)
        for p in range(count):
            a, b, node, time, own = total[0, p], total[1, p], cell[p], left[p], owner[p]
            if not ((a >= west) & (a <= east) & (b >= south) & (b <= north)):
                a, b = np.nan, np.nan if p < stepped or a == a else b
            elif kind[node] < OFFSHORE and not (
                wall or (slides and p < stepped and kind[node] == DRY)
            ):
                never_there = first and p >= stepped and kind[node] == DRY
                a, b = np.nan, -np.inf if never_there else np.inf
            elif kind[node] < OFFSHORE and p < stepped:  # it cut a corner, and slides instead
                along_x = last[p] - last[p] % row + node % row
                along_y = node - node % row + last[p] % row
                if kind[along_x] >= OFFSHORE:
                    b, node = before[1, p], along_x
                elif kind[along_y] >= OFFSHORE:
                    a, node = before[0, p], along_y
                else:
                    a, b, node = before[0, p], before[1, p], last[p]
            points[0, own], points[1, own] = a, b
            before[0, going], before[1, going], last[going] = a, b, node
            left[going], owner[going], stride[going] = time, own, rate[node]
            going += np.uint64((time > 0) & (a == a))
        count = np.int64(going)

        # Whole vectors are quicker, and lanes beyond the count do no harm.
        lanes, polar = (count + 31) // 32 * 32, np.bool_(False)
        for p in range(lanes):
            stride[p] = left[p] / max(1.0, np.ceil(left[p] * duration * stride[p]))
            beyond = (abs(before[1, p]) > polar_latitude) & (p < count)
            poles[p] = math.copysign(1.0, before[1, p]) if beyond else 0.0
            polar |= beyond
        for axis in range(2):
            for p in range(lanes):
                here[axis, p] = trial[axis, p] = total[axis, p] = before[axis, p]
        for p in range(count if polar else 0):
            if poles[p]:
                a, b = _from_above(before[0, p], before[1, p])
                here[0, p], here[1, p], total[0, p], total[1, p] = a, b, a, b
        for stage in range(4):
            for p in range(lanes):
                later[p] = stop - left[p] + 0.5 * ((stage + 1) // 2) * stride[p]
            _places(trial[0, :lanes], x, places[0])
            _places(trial[1, :lanes], y, places[1])
            _interpolate(places, lanes, field, later, work, slope)
            if wall:
                _follow_walls(places, count, kinds, faces, later, slope)
            if spherical:
                _on_sphere(trial, lanes, poles, polar, slope)
            weight, reach = slope_factors(stage, duration)
            for axis in range(2):
                for p in range(lanes):
                    total[axis, p] += weight * stride[p] * slope[axis, p]
                    trial[axis, p] = here[axis, p] + reach * stride[p] * slope[axis, p]
            if polar:
                _to_degrees(trial if stage < 3 else total, count, poles)
        for p in range(lanes):
            left[p] -= stride[p]
