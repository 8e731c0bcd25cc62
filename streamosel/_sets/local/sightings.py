"""What the censuses of a step, and of the next few, say about the eddies at that step.

A census finds an eddy only if its water has been together for a whole window. So each eddy that is
found is carried back while it turns, which also gives several measures of its size.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamosel._engine.run import Run
from streamosel._sets.local.carrying import (
    Crossing,
    Eddies,
    are_still_eddies,
    outlined,
    towards_the_core,
)
from streamosel._sets.local.motion import spin_over
from streamosel._sets.local.surface import Surface, greatest
from streamosel._sets.local.water import areas_of, carried, members, shared

_MOST_COVERED = 0.25  # of a set, by others, for it to be an eddy of its own


def reach(window: int) -> int:
    """The most steps that an eddy is carried back. A young one is often too loose to be found."""
    return 2 * window


class Sightings(NamedTuple):
    eddies: Eddies
    detected: np.ndarray  # whether the census of this very step found each


def carried_back(run: Run, surface: Surface, window: int, step: int, found: Eddies) -> list[Eddies]:
    """The eddies of one census at that step and at each before it, as long as any remain."""
    history = [found]
    for earlier in range(step)[::-1][: reach(window)]:
        labels, sizes, senses = history[-1]
        if not len(sizes):
            break
        water = carried(run, earlier, surface.areas, members(labels, len(sizes)), forward=False)
        crossing = Crossing(run, earlier, False, spin_over(run, [earlier]))
        claims = towards_the_core(water, senses, crossing.spins)
        moved = Eddies(outlined(surface, claims, sizes), sizes, senses)
        alive = are_still_eddies(crossing, surface, window, water, moved)
        history.append(moved.only(alive))
    return history


def combined(areas: np.ndarray, versions: Sequence[Eddies]) -> Sightings:
    """Each eddy once, as the nearest census has it, with the median of all its sizes."""
    eddies, *later = versions
    owners, sizes = [np.arange(len(eddies.sizes))], [eddies.sizes]
    for other in later:
        count = len(eddies.sizes)
        pairs = shared(members(other.labels, len(other.sizes)), other.sizes, eddies.labels, areas)
        best = greatest(pairs.own, pairs.area)
        new = are_apart(other, eddies.labels, areas)
        new[pairs.own] = False
        owners += [pairs.other[best], count + np.arange(new.sum())]
        sizes += [other.sizes[pairs.own[best]], other.sizes[new]]
        eddies = joined(eddies, other.only(new))
    medians = _medians(np.concatenate(owners), np.concatenate(sizes))
    detected = np.arange(len(medians)) < len(versions[0].sizes)
    return Sightings(eddies._replace(sizes=medians), detected)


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


def _medians(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    values, counts = values[np.lexsort((values, groups))], np.bincount(groups)
    firsts = np.cumsum(counts) - counts
    return np.sqrt(values[firsts + (counts - 1) // 2] * values[firsts + counts // 2])
