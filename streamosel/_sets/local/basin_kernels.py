"""Cutting a landscape of heights into bowls, and filling each with its best compact set.

`neighbours` is (state, side), with -1 for none. A place is one or two unit vectors side by side,
as `_sets/local/surface.py` describes.
"""

import numpy as np

from streamosel._compiler.jit import kernel

_WRAPPED = 0.1  # the squared mean of places that reach three quarters of the way round


@kernel
def root(parents: np.ndarray, i: int) -> int:
    while parents[i] != i:
        parents[i] = parents[parents[i]]
        i = parents[i]
    return i


@kernel
def flatten(parents: np.ndarray) -> None:
    for i in range(len(parents)):
        parents[i] = root(parents, i)


@kernel
def downhill(heights: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """The state at which steepest descent from each one ends. NaN is a wall, and stays alone."""
    floors = np.arange(len(heights))
    for i in range(len(heights)):
        for j in neighbours[i]:
            low = floors[i]
            if j >= 0 and (heights[j] < heights[low] or (heights[j] == heights[low] and j < low)):
                floors[i] = j
    flatten(floors)
    return floors


@kernel
def join_shallow(
    floors: np.ndarray, heights: np.ndarray, passes: np.ndarray, sides: np.ndarray, depth: float
) -> None:
    """Join two bowls if the pass between them is within `depth` of the higher floor.

    `passes` are heights in ascending order, and `sides` the two states of each.
    """
    for n in range(len(passes)):
        low, high = root(floors, sides[n, 0]), root(floors, sides[n, 1])
        if heights[high] < heights[low]:
            low, high = high, low
        if passes[n] < heights[high] + depth:
            floors[high] = low
    flatten(floors)


@kernel
def patches(labels: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """For each state, the first state that it reaches through neighbours with its own label."""
    firsts = np.arange(len(labels))
    for i in range(len(labels)):
        for j in neighbours[i]:
            if 0 <= j < i and labels[j] == labels[i]:
                one, other = root(firsts, i), root(firsts, np.int64(j))
                firsts[max(one, other)] = min(one, other)
    flatten(firsts)
    return firsts


@kernel
def looseness(
    states: np.ndarray, starts: np.ndarray, areas: np.ndarray, places: np.ndarray, radii: np.ndarray
) -> np.ndarray:
    """The variance of `places` over each bowl's states so far, against a disc of their area.

    The states come bowl by bowl, and `starts` is true at the first of each.
    """
    found, sums, area = np.empty(len(states)), np.zeros(4), 0.0
    for n in range(len(states)):
        i = states[n]
        if starts[n]:
            sums[:], area = 0.0, 0.0
        area += areas[i]
        for k in range(places.shape[1]):
            sums[k] += areas[i] * places[i, k]
        first = (sums[0] ** 2 + sums[1] ** 2) / area**2
        second = (sums[2] ** 2 + sums[3] ** 2) / area**2
        if len(radii) == 1:
            first, second = first + second, 1.0
        variance = -(radii[0] ** 2) * np.log(first) - radii[-1] ** 2 * np.log(second)
        found[n] = 2 * np.pi * variance / area if min(first, second) > _WRAPPED else np.inf
    return found
