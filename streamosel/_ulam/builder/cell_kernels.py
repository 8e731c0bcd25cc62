"""The images of small cells, given by their corners: how bent they are.

A patch is a cube of `side` cells a side. `numbers[patch, node]` says where in `images` its nodes
are, with x varying fastest, as it does among its cells. Images count boxes along each axis, and are
NaN for a node that has none. `periods` holds the number of boxes along a periodic axis, and 0 along
any other; it is a tuple, so that the compiler knows the number of axes.
"""

import math

import numpy as np

from streamosel._compiler.jit import kernel
from streamosel._numerics.elementary import FUSED

ARRIVED, BY_EDGE, BY_COAST, ON_LAND = range(4)  # the fates of a node
# A cell is settled if its corners tell its fate well, bent if they tell it roughly, and else torn.
SETTLED, BENT, TORN, EMPTY = range(4)

Periods = tuple[float, ...]


@kernel(fastmath=FUSED, forceinline=True)
def short_way(difference: float, period: float) -> float:
    if abs(difference) > period / 2:
        return difference - math.copysign(period, difference)
    return difference


@kernel(fastmath=FUSED)
def judge(
    images: np.ndarray,
    fates: np.ndarray,
    numbers: np.ndarray,
    corners: np.ndarray,
    middles: np.ndarray,
    periods: Periods,
    side: int,
    tolerance: float,
    jumps: bool,
) -> np.ndarray:
    """The verdict on each cell, from second differences, of which `tolerance` boxes are allowed.

    `corners[cell]` are a cell's nodes in its patch, and `middles[node, axis]` the nearest node that
    has a neighbour on either side. If the map `jumps`, an edge far longer than the next is a tear.
    """
    d = len(periods)
    verdicts = np.empty((len(numbers), len(corners)), np.uint8)
    at, bends = np.empty((len(middles), d)), np.empty(len(middles))
    for patch in range(len(numbers)):
        for node in range(len(middles)):
            for a in range(d):
                at[node, a] = images[numbers[patch, node], a]
        for node in range(len(middles)):
            bend, stride = 0.0, 1
            for axis in range(d):
                middle = middles[node, axis]
                for a in range(d):
                    ahead = short_way(at[middle + stride, a] - at[middle, a], periods[a])
                    behind = short_way(at[middle, a] - at[middle - stride, a], periods[a])
                    # Beside a lost node nothing is known, and a long cell is not trusted.
                    change = abs(ahead - behind)
                    if change != change:
                        change = 0.4 * abs(ahead if ahead == ahead else behind)
                    bend = change if change > bend else bend
                stride *= side + 1
            bends[node] = bend
        for cell in range(len(corners)):
            seen, bend, longest, wraps = 0, 0.0, 0.0, False
            for corner in range(1 << d):
                node = corners[cell, corner]
                seen |= 1 << fates[numbers[patch, node]]
                bend = max(bend, bends[node])
                for a in range(d):
                    span = abs(short_way(at[node, a] - at[corners[cell, 0], a], periods[a]))
                    longest = span if span > longest else longest
                    wraps |= 0 < periods[a] < 3 * span
            tears = abs(bend - longest) < 0.4 * longest - 1e-6
            if seen == 1 << ON_LAND:
                verdict = EMPTY
            elif not seen & (1 << ARRIVED | 1 << ON_LAND):
                verdict = SETTLED
            elif seen != 1 << ARRIVED or wraps or (jumps and tears):
                verdict = TORN
            else:
                verdict = BENT if bend > tolerance else SETTLED
            verdicts[patch, cell] = verdict
    return verdicts
