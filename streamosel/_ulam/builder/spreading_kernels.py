"""The boxes that the images of small cells cover. The arguments are as in `cell_kernels.py`."""

import math
from typing import Any

import numpy as np
from numba import carray, types
from numba.extending import intrinsic

from streamosel._compiler.assembly import DOUBLE, on_stack
from streamosel._compiler.jit import kernel, needs_numba
from streamosel._numerics.elementary import FUSED
from streamosel._ulam.builder.cell_kernels import ARRIVED, ON_LAND, Periods, short_way


def _on_stack(_context: Any) -> Any:
    """Room for 24 numbers, which unlike an array's the compiler may keep in registers."""

    def generate(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        return on_stack(builder, DOUBLE, 24)

    return types.CPointer(types.float64)(), generate


_registers: Any = intrinsic(_on_stack)


@needs_numba("Building transfer matrices from a flow")
@kernel(fastmath=FUSED)
def spread(
    images: np.ndarray,
    fates: np.ndarray,
    numbers: np.ndarray,
    corners: np.ndarray,
    middles: np.ndarray,
    periods: Periods,
    side: int,
    chosen: np.ndarray,
    columns: np.ndarray,
    counts: np.ndarray,
    targets: np.ndarray,
    dim: int,
    finest: float,
    most_pieces: np.ndarray,
    slopes: np.ndarray,
    curved: bool,
) -> np.ndarray:
    """Rows of (column, target, cells): how many of the `chosen` cells end in each target.

    A column's patches are consecutive. `targets` gives each box's, and a lost fate has the target
    `dim + fate`. An image is multilinear between its corners, and if `curved` bows as the second
    differences say. It is cut into pieces of at most `finest` boxes, which is 1/2 or less. Each
    counts as the upright block with its centre and spread, which is exact for a shift. Where that
    would take more than about a patch's `most_pieces`, so many stand for them all.

    On the sphere a block that straddles two rows is shared by area, going by the `slopes` of the
    width there. Otherwise mass would creep towards the poles.
    """
    d = len(periods)
    found, used = np.empty((1024, 3)), 0
    sums, touched, held = np.zeros(dim + ON_LAND), np.empty(dim + ON_LAND + 1, np.uint32), 0
    at, blend = carray(_registers(), (1 << d, d)), carray(_registers(), (1 << d, d))
    edges, bows = carray(_registers(), (d, d)), carray(_registers(), (d, d))
    low, high = carray(_registers(), d), carray(_registers(), d)
    widths, share = carray(_registers(), d), carray(_registers(), d)
    pieces = carray(_registers(), d)
    boxes, parts = carray(_registers(), (d, 2)), carray(_registers(), (d, 2))
    for patch in range(len(numbers)):
        most = most_pieces[patch]
        for cell in range(len(corners)):
            if not chosen[patch, cell]:
                continue
            origin = numbers[patch, corners[cell, 0]]
            if fates[origin] != ARRIVED:
                for corner in range(1 << d):
                    target = np.uint32(dim + fates[numbers[patch, corners[cell, corner]]])
                    touched[held] = target
                    held += sums[target] == 0
                    sums[target] += 1 / (1 << d)
                continue

            for a in range(d):
                low[a] = high[a] = images[origin, a]
            for corner in range(1 << d):
                node = numbers[patch, corners[cell, corner]]
                for a in range(d):
                    offset = short_way(images[node, a] - images[origin, a], periods[a])
                    at[corner, a] = images[origin, a] + offset
                    low[a], high[a] = min(low[a], at[corner, a]), max(high[a], at[corner, a])
            total, stride = 1.0, np.uint32(1)
            for axis in range(d):
                longest = 0.0
                for a in range(d):
                    edges[axis, a] = bows[axis, a] = 0.0
                    for corner in range(1 << d):
                        edges[axis, a] += at[corner, a] if corner >> axis & 1 else -at[corner, a]
                    edges[axis, a] /= 1 << (d - 1)
                    longest = max(longest, abs(edges[axis, a]))
                if curved and longest > finest:
                    for corner in range(1 << d):
                        middle = middles[corners[cell, corner], axis]
                        one, two = (
                            numbers[patch, np.uint32(middle - stride)],
                            numbers[patch, middle],
                        )
                        three = numbers[patch, middle + stride]
                        for a in range(d):
                            bend = short_way(images[three, a] - images[two, a], periods[a])
                            bend -= short_way(images[two, a] - images[one, a], periods[a])
                            bows[axis, a] += bend / (1 << d) if bend == bend else 0.0
                    for a in range(d):
                        low[a] -= max(bows[axis, a], 0.0) / 8
                        high[a] -= min(bows[axis, a], 0.0) / 8
                pieces[axis] = 1 + np.floor(longest / finest)
                total, stride = total * pieces[axis], np.uint32(stride * (side + 1))
            thinning = (most / total) ** (1 / d) if total > most else 1.0
            total, widest = 1.0, finest if total > most else 1.0
            for axis in range(d):
                pieces[axis] = np.ceil(thinning * pieces[axis])
                total *= pieces[axis]
                widths[axis], share[axis] = 1 / pieces[axis], 0.5 / pieces[axis]

            for _ in range(int(total)):
                for corner in range(1 << d):
                    for a in range(d):
                        blend[corner, a] = at[corner, a]
                for axis in range(d):
                    for corner in range(1 << (d - 1 - axis)):
                        for a in range(d):
                            start, end = blend[2 * corner, a], blend[2 * corner + 1, a]
                            blend[corner, a] = start + share[axis] * (end - start)
                for a in range(d):
                    centre, square = blend[0, a], 1e-24
                    for axis in range(d):
                        s, width = share[axis], widths[axis]
                        centre -= 0.5 * (s * (1 - s) - 0.25 * width * width) * bows[axis, a]
                        square += ((edges[axis, a] + (s - 0.5) * bows[axis, a]) * width) ** 2
                    half = 0.5 * min(math.sqrt(square), widest)
                    first, last = max(centre - half, low[a]), min(centre + half, high[a])
                    box = np.floor(first)
                    parts[a, 1] = max(last - box - 1, 0.0) / max(last - first, 1e-300)
                    if a == 1 and 0 <= box < len(slopes):
                        change = 0.5 * slopes[int(box)] * (last - first)
                        upper = parts[a, 1] * (1 + change * parts[a, 1])
                        parts[a, 1] = upper / (1 + change * (2 * parts[a, 1] - 1))
                    parts[a, 0] = 1 - parts[a, 1]
                    for n in range(2):
                        index = box + n
                        index += periods[a] if index < 0 else 0.0
                        index -= periods[a] if index >= periods[a] else 0.0
                        boxes[a, n] = min(max(index, 0.0), counts[a] - 1)
                for corner in range(1 << d):
                    box, mass = 0.0, 1 / total
                    for a in range(d - 1, -1, -1):
                        box = box * counts[a] + boxes[a, corner >> a & 1]
                        mass *= parts[a, corner >> a & 1]
                    target = np.uint32(targets[np.uint32(box)])
                    touched[np.uint32(held)] = target
                    held += (sums[target] == 0) & (mass > 0)
                    sums[target] += mass
                carried = True
                for axis in range(d):
                    share[axis] += widths[axis] if carried else 0.0
                    carried = share[axis] > 1
                    share[axis] = 0.5 * widths[axis] if carried else share[axis]

        if patch + 1 == len(numbers) or columns[patch + 1] != columns[patch]:
            if used + held > len(found):
                found = _grown(found, 2 * (used + held))
            for n in range(held):
                found[used, 0], found[used, 1] = columns[patch], touched[n]
                found[used, 2], sums[touched[n]] = sums[touched[n]], 0.0
                used += 1
            held = 0
    return found[:used]


@kernel
def _grown(rows: np.ndarray, count: int) -> np.ndarray:
    larger = np.empty((count, 3))
    for n in range(len(rows)):
        for k in range(3):
            larger[n, k] = rows[n, k]
    return larger
