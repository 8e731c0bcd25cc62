"""What the censuses of a step, and of the next few, say about the eddies at that step.

A census finds an eddy only if its water has been together for a whole window. So each eddy that is
found is carried back while its water stays together. That dates its birth, bridges gaps in its
track, and gives several measures of its size.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamosel._engine.run import Run
from streamosel._sets.local.carrying import (
    Crossing,
    Eddies,
    keep_turning,
    outlined,
    stay_together,
    towards_the_core,
)
from streamosel._sets.local.motion import spin_over
from streamosel._sets.local.surface import Surface, greatest
from streamosel._sets.local.water import areas_of, carried, members, shared

_MOST_COVERED = 0.25  # of a set, by others, for it to be an eddy of its own
# Sizes show a trend if there are so many, and their logarithms correlate so well with time.
_TREND_SIZES, _TREND_CORRELATION = 5, 0.9


def reach(window: int) -> int:
    """The most steps that an eddy is carried back. A young one is often too loose to be found."""
    return 2 * window


class Sightings(NamedTuple):
    eddies: Eddies
    detected: np.ndarray  # whether the census of this very step found each
    turning: np.ndarray  # ever since; if not, it may continue a track but begins none
    growth: np.ndarray  # of the logarithm of its size in a step; 0 if there is no clear trend

    def only(self, wanted: np.ndarray) -> "Sightings":
        return Sightings(self.eddies.only(wanted), *(values[wanted] for values in self[1:]))


def carried_back(
    run: Run, surface: Surface, window: int, earlier: range, found: Eddies
) -> list[Sightings]:
    """The eddies of one census, and then across each of the matrices before it."""
    every = np.ones(len(found.sizes), bool)
    history = [Sightings(found, every, every, np.zeros(len(every)))]
    for step in earlier[::-1]:
        (labels, sizes, senses), _, turning, growth = history[-1]
        if not len(sizes):
            break
        water = carried(run, step, surface.areas, members(labels, len(sizes)), forward=False)
        crossing = Crossing(run, step, False, spin_over(run, [step]))
        claims = towards_the_core(water, senses, crossing.spins)
        moved = Eddies(outlined(surface, claims, sizes), sizes, senses)
        together = stay_together(surface, water, moved)
        turning = turning & together
        turning[turning] = keep_turning(crossing, surface, window, moved.only(turning))
        history.append(Sightings(moved, np.zeros(len(sizes), bool), turning, growth).only(together))
    return history


def combined(areas: np.ndarray, versions: Sequence[Sightings]) -> Sightings:
    """Each eddy once, as the nearest census has it, with the median of all its sizes."""
    (eddies, detected, turning, _), *later = versions
    owners, sizes, turns = [np.arange(len(detected))], [eddies.sizes], [turning]
    for other, _, turning, _ in later:
        pairs = shared(members(other.labels, len(other.sizes)), other.sizes, eddies.labels, areas)
        best = greatest(pairs.own, pairs.area)
        new = are_apart(other, eddies.labels, areas)
        new[pairs.own] = False
        taken = np.append(pairs.own[best], np.flatnonzero(new))
        owners += [pairs.other[best], len(eddies.sizes) + np.arange(new.sum())]
        sizes.append(other.sizes[taken])
        turns.append(turning[taken])
        eddies = joined(eddies, other.only(new))
    groups = np.concatenate(owners)
    return Sightings(
        eddies._replace(sizes=_medians(groups, np.concatenate(sizes))),
        np.arange(len(eddies.sizes)) < len(detected),
        np.bincount(groups, np.concatenate(turns)) > 0,
        _growth(groups, sizes),
    )


def are_apart(eddies: Eddies, labels: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """Whether each of the eddies lies clear of the labelled sets, but for its rim."""
    count = len(eddies.sizes)
    covered = areas_of(eddies.labels, areas * (labels > 0), count)
    return covered < _MOST_COVERED * areas_of(eddies.labels, areas, count)


def joined(first: Eddies, second: Eddies) -> Eddies:
    """The first keep any box that both claim."""
    free = (first.labels == 0) & (second.labels > 0)
    labels = np.where(free, second.labels + len(first.sizes), first.labels)
    return Eddies(labels, *map(np.append, first[1:], second[1:]))


def _growth(groups: np.ndarray, sizes: Sequence[np.ndarray]) -> np.ndarray:
    """The slope of a line through each group's log sizes, which are listed census by census.

    It is 0 unless every census gives a size and they lie close to the line.
    """
    counts, logs = np.bincount(groups), np.log(np.concatenate(sizes))
    if len(sizes) < _TREND_SIZES:
        return np.zeros(len(counts))
    lags = np.repeat(np.arange(len(sizes)), [len(own) for own in sizes])
    x, y = (values - (np.bincount(groups, values) / counts)[groups] for values in (lags, logs))
    xx, xy, yy = (np.bincount(groups, product) for product in (x * x, x * y, y * y))
    clear = (counts >= len(sizes)) & (xy**2 > _TREND_CORRELATION**2 * xx * yy)
    return np.divide(xy, xx, out=np.zeros(len(counts)), where=clear)


def _medians(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    values, counts = values[np.lexsort((values, groups))], np.bincount(groups)
    firsts = np.cumsum(counts) - counts
    return np.sqrt(values[firsts + (counts - 1) // 2] * values[firsts + counts // 2])
