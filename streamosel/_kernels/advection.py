"""Runge-Kutta advection in gridded velocities: bilinear in space, linear in time.

`field[j, i]` holds u and v at the earlier slice, then u and v at the later one. An axis is a
tuple (nodes, lookup, period): `lookup` is empty for even nodes, and `period` is 0 for an open axis.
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
def interpolate(
    points: np.ndarray, field: np.ndarray, x: Nodes, y: Nodes, later: float, out: np.ndarray
) -> None:
    """Velocities at `points`, shaped (2, n), with the weight `later` on the later slice."""
    u, v = out[0], out[1]
    _places(points[0], x, u)
    _places(points[1], y, v)
    row, earlier = field.shape[1], 1 - later
    for p in range(len(u)):
        i, j = int(u[p]), int(v[p])
        a, b = u[p] - i, v[p] - j
        node = j * row + i
        corners = (node, node + 1, node + row, node + row + 1)
        weights = ((1 - a) * (1 - b), a * (1 - b), (1 - a) * b, a * b)
        u0, v0, u1, v1 = _weighted_sum(field, corners, weights)
        u[p], v[p] = earlier * u0 + later * u1, earlier * v0 + later * v1


@kernel(fastmath=FUSED)
def lose_strays(
    points: np.ndarray, wet: np.ndarray, x: Nodes, y: Nodes, bounds: np.ndarray, work: np.ndarray
) -> None:
    """Set to NaN the points that are out of `bounds`, or whose nearest node has no data."""
    xs, ys, i, j = points[0], points[1], work[0], work[1]
    _places(xs, x, i)
    _places(ys, y, j)
    west, east, south, north = bounds[0], bounds[1], bounds[2], bounds[3]
    for p in range(len(xs)):
        inside = (xs[p] >= west) & (xs[p] <= east) & (ys[p] >= south) & (ys[p] <= north)
        if not (inside & wet[np.uint64(int(j[p] + 0.5)), np.uint64(int(i[p] + 0.5))]):
            xs[p] = ys[p] = np.nan


@kernel(fastmath=FUSED)
def advect(
    points: np.ndarray,
    field: np.ndarray,
    wet: np.ndarray,
    x: Nodes,
    y: Nodes,
    bounds: np.ndarray,
    spherical: bool,
    weights: np.ndarray,
    h: float,
) -> None:
    """Move `points` in place. `weights` is the weight of the later slice at each half step.

    On the sphere, velocities are in degrees of a great circle per unit of time.
    """
    here, trial = np.zeros((2, TILE)), np.zeros((2, TILE))
    slope, total = np.zeros((2, TILE)), np.zeros((2, TILE))
    for first in range(0, points.shape[1], TILE):
        count = min(TILE, points.shape[1] - first)
        for axis in range(2):
            for p in range(count):
                total[axis, p] = points[axis, first + p]
        for step in range(len(weights) // 2):
            for axis in range(2):
                for p in range(TILE):
                    here[axis, p] = trial[axis, p] = total[axis, p]
            for stage in range(4):
                interpolate(trial, field, x, y, weights[2 * step + (stage + 1) // 2], slope)
                if spherical:
                    for p in range(TILE):
                        slope[0, p] /= sincos(trial[1, p] * (math.pi / 180))[1]
                weight, reach = slope_factors(stage, h)
                for axis in range(2):
                    for p in range(TILE):
                        total[axis, p] += weight * slope[axis, p]
                        trial[axis, p] = here[axis, p] + reach * slope[axis, p]
            lose_strays(total, wet, x, y, bounds, slope)
        for axis in range(2):
            for p in range(count):
                points[axis, first + p] = total[axis, p]
