"""The sets whose past and future images are compact.

In the landscape of spread, an eddy is a bowl, and the lines along which fluid is pulled apart are
the ridges round it. Each bowl is filled from its floor, for as long as that pays.
"""

from collections.abc import Sequence

import numpy as np

from streamosel._analyses.sets.local.images import Images
from streamosel._analyses.sets.local.surface import Surface
from streamosel._kernels.bowls import downhill, join_shallow, looseness, patches

LEAST_BOXES = 9  # a middle, and one ring round it
_RIDGE = 2.0  # a ridge that does not double the variance on a bowl's floor is a ripple
_LOOSEST = 2.0  # the most variance of a set or its images, against a disc of its area
_PRICE = 4  # a set may grow 1% looser for 4% more area
_LEAST_KEPT, _LEAST_ARRIVED = 0.5, 0.1  # of a box's mass; what converges or wells up is uneven


def compact_sets(surface: Surface, future: Images, past: Images) -> np.ndarray:
    """Labels from 1, in the order of the sets' first states; 0 for none."""
    sides = [side for side in (future, past) if side.steps]
    heights = np.max([surface.variance(side.means) for side in sides], axis=0)
    heights[(future.mass < _LEAST_KEPT) | (past.mass < _LEAST_ARRIVED)] = np.nan
    heights = _smoothed(np.log(heights / surface.blur + 1), surface.neighbours)
    labels = _filled(surface, heights, _bowls(heights, surface.neighbours), sides)
    return _whole(labels, surface.neighbours)


def _smoothed(heights: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Rounded too, so that the last digits of a product do not settle ties."""
    total, count, padded = heights.copy(), np.ones(len(heights)), np.append(heights, np.nan)
    for side in neighbours.T:
        beside = padded[side]
        known = np.isfinite(beside)
        total += np.where(known, beside, 0)
        count += known
    return (total / count).round(5)


def _bowls(heights: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """The floor of each state's bowl."""
    floors, depth, pairs, levels = downhill(heights, neighbours), np.log(_RIDGE), [], []
    for side in neighbours.T[1::2]:
        (one,) = np.nonzero((side >= 0) & (floors != floors[side]))
        pair = np.column_stack([one, side[one]])
        level = np.maximum(*heights[pair].T)
        low = level < np.maximum(*heights[floors[pair]].T) + depth
        pairs.append(pair[low])
        levels.append(level[low])
    passes = np.concatenate(levels)
    order = np.argsort(passes, kind="stable")
    join_shallow(floors, heights, passes[order], np.concatenate(pairs)[order], depth)
    return floors


def _filled(
    surface: Surface, heights: np.ndarray, floors: np.ndarray, sides: Sequence[Images]
) -> np.ndarray:
    labels = np.zeros(len(heights), np.int64)
    (states,) = np.nonzero(np.bincount(floors)[floors] >= LEAST_BOXES)
    if not len(states):
        return labels
    # By bowl and then by height, which is under 100.
    states = states[np.argsort(100 * floors[states] + heights[states], kind="stable")]
    starts = np.diff(floors[states], prepend=-1) > 0
    firsts, bowls = np.flatnonzero(starts), np.cumsum(starts) - 1
    count, areas = np.arange(1, len(states) + 1) - firsts[bowls], surface.areas[states]
    total = np.cumsum(areas)
    area = total - (total - areas)[firsts][bowls]

    # The matrices blur an image by twice a box's variance at each step, which the flow does not.
    blur, loose = 2 * np.pi * surface.blur[states] / area, np.ones(len(states))
    for steps, places in [(0, surface.places), *((side.steps, side.means) for side in sides)]:
        own = looseness(states, starts, surface.areas, places, surface.radii)
        loose = np.maximum(loose, own + (1 - 2 * steps) * blur)
    worth = np.where((loose <= _LOOSEST) & (count >= LEAST_BOXES), area / loose**_PRICE, 0)
    best = (worth > 0) & (worth == np.maximum.reduceat(worth, firsts)[bowls])
    taken = count <= np.maximum.reduceat(count * best, firsts)[bowls]
    labels[states[taken]] = bowls[taken] + 1
    return labels


def _whole(labels: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Each set's largest piece, with its holes filled."""
    patch = patches(labels, neighbours)
    sizes = np.bincount(patch, minlength=len(labels))
    largest = np.zeros(labels.max() + 1, np.int64)
    (pieces,) = np.nonzero(sizes * labels)
    np.maximum.at(largest, labels[pieces], sizes[pieces])
    labels = np.where(sizes[patch] >= largest[labels].clip(LEAST_BOXES), labels, 0)

    # A hole is smaller than its set, and meets no other set, no coast and no edge.
    patch = patches(labels, neighbours)
    sizes, padded = np.bincount(patch, minlength=len(labels)), np.append(labels, -1)
    (gaps,) = np.nonzero((labels == 0) & (sizes[patch] < largest.max()))
    around = padded[neighbours[gaps]]
    least, most = np.full(len(labels), len(labels)), np.zeros(len(labels), np.int64)
    np.minimum.at(least, patch[gaps], np.where(around == 0, len(labels), around).min(axis=1))
    np.maximum.at(most, patch[gaps], around.max(axis=1))
    owner = most[patch[gaps]]
    labels[gaps] = owner * ((least[patch[gaps]] == owner) & (sizes[patch[gaps]] < largest[owner]))

    patch = patches(labels, neighbours)
    return np.cumsum((patch == np.arange(len(labels))) & (labels > 0))[patch] * (labels > 0)
