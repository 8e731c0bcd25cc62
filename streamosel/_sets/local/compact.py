"""The sets whose past and future images are compact.

In the landscape of spread, an eddy is a bowl, and the lines along which fluid is pulled apart are
the ridges round it. Each bowl is filled from its floor, for as long as that pays.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from streamosel._sets.local.basin_kernels import downhill, join_shallow, looseness, patches
from streamosel._sets.local.images import Images
from streamosel._sets.local.surface import Surface, greatest

LEAST_BOXES = 9  # a middle, and one ring round it
# Looseness is a variance, against that of a disc of the same area.
_LOOSEST_NEAR = 2.0  # of a set, and of its images one step away
_LOOSEST_ONE_SIDED = 1.5  # with no past or no future, a sheared lobe may be on its way to round
_LOOSEST_FAR = 4.0  # at the window's ends: twice as wide as the disc
_PRICE = 6  # a set may grow 1% looser for 6% more area
_LEAST_KEPT, _LEAST_ARRIVED = 0.5, 0.1  # of a box's mass; what converges or wells up is uneven


class Candidates(NamedTuple):
    labels: np.ndarray  # from 1; 0 for none
    bowls: np.ndarray  # the floor of each state's bowl
    looseness: np.ndarray  # by label, from 1


def landscape(surface: Surface, sides: Sequence[Images]) -> np.ndarray:
    """The logarithm of each box's greatest variance, smoothed. NaN where its mass is lost."""
    heights = np.max([surface.variance(side.means) for side in sides], axis=0)
    for side in sides:
        heights[side.mass < (_LEAST_KEPT if side.forward else _LEAST_ARRIVED)] = np.nan
    return _smoothed(np.log(heights / surface.blur + 1), surface.neighbours)


def candidates(
    surface: Surface,
    near: Sequence[Images],
    far: Sequence[Images],
    heights: np.ndarray,
    ridge: float,
) -> Candidates:
    """At most one set in each bowl. Bowls are parted where the variance rises `ridge` times."""
    bowls = _bowls(heights, surface.neighbours, np.log(ridge))
    labels, loose = _filled(surface, heights, bowls, near, far)
    labels = largest_pieces(labels, surface.neighbours)
    used = np.bincount(labels, minlength=len(loose) + 1)[1:] > 0
    return Candidates(np.append(0, np.cumsum(used))[labels], bowls, loose[used])


def worth(area: np.ndarray, loose: np.ndarray) -> np.ndarray:
    return area / loose.clip(1) ** _PRICE


def _smoothed(heights: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Rounded too, so that the last digits of a product do not settle ties."""
    total, count, padded = heights.copy(), np.ones(len(heights)), np.append(heights, np.nan)
    for side in neighbours.T:
        beside = padded[side]
        known = np.isfinite(beside)
        total += np.where(known, beside, 0)
        count += known
    return (total / count).round(5)


def _bowls(heights: np.ndarray, neighbours: np.ndarray, depth: float) -> np.ndarray:
    floors, pairs, levels = downhill(heights, neighbours), [], []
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
    surface: Surface,
    heights: np.ndarray,
    floors: np.ndarray,
    near: Sequence[Images],
    far: Sequence[Images],
) -> tuple[np.ndarray, np.ndarray]:
    """Labels, and the looseness of each."""
    labels = np.zeros(len(heights), np.int64)
    (states,) = np.nonzero(np.bincount(floors)[floors] >= LEAST_BOXES)
    if not len(states):
        return labels, np.empty(0)
    # By bowl and then by height, which is under 100.
    states = states[np.argsort(100 * floors[states] + heights[states], kind="stable")]
    starts = np.diff(floors[states], prepend=-1) > 0
    firsts, bowls = np.flatnonzero(starts), np.cumsum(starts) - 1
    count, areas = np.arange(1, len(states) + 1) - firsts[bowls], surface.areas[states]
    total = np.cumsum(areas)
    area = total - (total - areas)[firsts][bowls]

    # The matrices blur an image by twice a box's variance at each step, which the flow does not.
    blur = 2 * np.pi * surface.blur[states] / area
    measure = partial(looseness, states, starts, surface.areas, radii=surface.radii)
    own = measure(surface.places) + blur
    close, loose = (
        np.max(
            [own, *(measure(side.means) + (1 - 2 * side.steps) * blur for side in sides)], axis=0
        )
        for sides in (near, far)
    )
    allowed = close <= (_LOOSEST_NEAR if len(near) == 2 else _LOOSEST_ONE_SIDED)
    allowed &= (loose <= _LOOSEST_FAR) & (count >= LEAST_BOXES)
    worths = np.where(allowed, worth(area, loose), 0)
    best = (worths > 0) & (worths == np.maximum.reduceat(worths, firsts)[bowls])
    sizes = np.maximum.reduceat(count * best, firsts)
    taken = count <= sizes[bowls]
    labels[states[taken]] = bowls[taken] + 1
    return labels, loose[firsts + sizes - 1]


def largest_pieces(labels: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Each set's largest piece, with its holes filled."""
    patch = patches(labels, neighbours)
    sizes = np.bincount(patch, minlength=len(labels))
    largest = np.zeros(labels.max() + 1, np.int64)
    (pieces,) = np.nonzero((sizes >= LEAST_BOXES) & (labels > 0))
    pieces = pieces[greatest(labels[pieces], sizes[pieces])]
    largest[labels[pieces]] = sizes[pieces]
    labels = np.where(np.isin(patch, pieces, kind="table"), labels, 0)

    # A hole is under a quarter of its set, and meets no other set, no coast and no edge.
    patch = patches(labels, neighbours)
    sizes, padded = np.bincount(patch, minlength=len(labels)), np.append(labels, -1)
    (gaps,) = np.nonzero((labels == 0) & (4 * sizes[patch] < largest.max()))
    around = padded[neighbours[gaps]]
    least, most = np.full(len(labels), len(labels)), np.zeros(len(labels), np.int64)
    np.minimum.at(least, patch[gaps], np.where(around == 0, len(labels), around).min(axis=1))
    np.maximum.at(most, patch[gaps], around.max(axis=1))
    owner = most[patch[gaps]]
    labels[gaps] = owner * (
        (least[patch[gaps]] == owner) & (4 * sizes[patch[gaps]] < largest[owner])
    )
    return labels
