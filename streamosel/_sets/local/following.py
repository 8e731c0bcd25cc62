"""Following the water of every track across one matrix, through births and deaths.

A track is one eddy's life. As with the other methods, a set also has a number, which is given out
again after its death, so that a result grows only in proportion to the number of steps.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from streamosel._engine.run import Run
from streamosel._sets.local.carrying import (
    Crossing,
    Eddies,
    grown,
    keep_turning,
    outlined,
    stay_together,
    towards_the_core,
)
from streamosel._sets.local.motion import spin_over
from streamosel._sets.local.retention import FirstWater
from streamosel._sets.local.sightings import Sightings, are_apart, joined, reach
from streamosel._sets.local.surface import Surface, greatest
from streamosel._sets.local.water import areas_of, carried, held, members, shared

# A box of the eddy as it was sighted counts as holding this much more of the track's water, which
# keeps the outline from drifting off the vortex.
_PULL = 0.7
_FASTEST_GROWTH = 1.8  # of an area in one step, since a census may find only a lobe of an eddy
_LEAST_DRAWN = 0.75  # of a track's size, which must fit in one piece among the others


class Living(NamedTuple):
    """The tracks at one step."""

    eddies: Eddies
    tracks: np.ndarray  # from 1, in order of birth
    numbers: np.ndarray
    detected: np.ndarray
    sighted_sizes: np.ndarray  # (track, sighting): the last few, from the earliest
    first_water: FirstWater
    born: int  # tracks so far
    born_before: int  # this step

    @classmethod
    def none(cls, dim: int, window: int) -> "Living":
        none = np.zeros(0, int)
        eddies = Eddies(np.zeros(dim, np.int32), np.zeros(0), none)
        sighted_sizes = np.zeros((0, reach(window) + 1))
        return cls(eddies, none, none, none > 0, sighted_sizes, FirstWater.none(dim), 0, 0)

    def only(self, wanted: np.ndarray) -> "Living":
        return self._replace(
            eddies=self.eddies.only(wanted),
            tracks=self.tracks[wanted],
            numbers=self.numbers[wanted],
            detected=self.detected[wanted],
            sighted_sizes=self.sighted_sizes[wanted],
            first_water=self.first_water.only(wanted),
        )

    def resized(self, own: np.ndarray, sighted: np.ndarray) -> "Living":
        """The tracks `own` take the geometric mean of their last few sighted sizes.

        A sighting's size looks as far ahead as this mean looks back, so together they do not lag.
        """
        sizes, recent = self.eddies.sizes.copy(), self.sighted_sizes.copy()
        recent[own] = np.column_stack([recent[own, 1:], sighted])
        means = _geometric_means(recent[own])
        sizes[own] = means.clip(sizes[own] / _FASTEST_GROWTH, sizes[own] * _FASTEST_GROWTH)
        return self._replace(eddies=self.eddies._replace(sizes=sizes), sighted_sizes=recent)

    def without_stillborn(self, alive: np.ndarray) -> "Living":
        """Less the new tracks that do not reach the next step. The other new ones close ranks."""
        kept = self.only(alive | (self.tracks <= self.born_before))
        old = kept.tracks[kept.tracks <= self.born_before]
        born = self.born_before + len(kept.tracks) - len(old)
        tracks = np.append(old, np.arange(self.born_before, born) + 1)
        return kept._replace(tracks=tracks, born=born)


@dataclass(frozen=True)
class Follower:
    run: Run
    surface: Surface
    window: int
    is_steady: bool  # so that outlines stay as they are

    def first(self, seen: Sightings) -> Living:
        return self._with_births(Living.none(self.run.dim, self.window), seen, np.zeros(0, int))

    def after(self, now: Living, step: int, seen: Sightings) -> tuple[Living, np.ndarray, Living]:
        """The tracks now, their coherence, and those at the next step, where `seen` was seen."""
        areas, count = self.surface.areas, len(now.tracks)
        if not count:
            return now, np.zeros(0), self._with_births(now, seen, now.numbers)
        sizes = areas_of(now.eddies.labels, areas, count)
        # Only matrices that come with a vorticity are known to stand for a continuous flow.
        spins = spin_over(self.run, [step])
        first = now.first_water if spins is None else now.first_water.unblurred(self.surface)
        both = sp.hstack([members(now.eddies.labels, count), first.shares], "csr")
        both = carried(self.run, step, areas, both, forward=True)
        water = both[:, :count]
        moved = now._replace(first_water=now.first_water.moved(both[:, count:]))
        alive = np.ones(count, bool)
        if not self.is_steady:
            moved, alive, seen = self._redrawn(
                moved, Crossing(self.run, step, True, spins), water, seen
            )
        coherence = np.where(alive, held(water, moved.eddies.labels, areas) / sizes, np.nan)
        real, now = alive | (now.tracks <= now.born_before), now.without_stillborn(alive)
        moved = moved.only(alive)._replace(tracks=now.tracks[alive[real]], born=now.born)
        return now, coherence[real], self._with_births(moved, seen, now.numbers)

    def _redrawn(
        self, now: Living, crossing: Crossing, water: sp.csr_array, seen: Sightings
    ) -> tuple[Living, np.ndarray, Sightings]:
        """The tracks with new outlines, whether each lives, and the sightings that are left."""
        surface, count = self.surface, len(now.tracks)
        own, other, absorbed = self._matches(now.eddies, crossing, water, seen.eddies)
        now = now.resized(own, seen.eddies.sizes[other])
        sizes, senses = now.eddies.sizes, now.eddies.senses.copy()
        senses[own] = np.where(seen.eddies.senses[other], seen.eddies.senses[other], senses[own])

        owners = np.zeros(len(seen.detected) + 1, np.int32)
        owners[other + 1] = own + 1
        claims = towards_the_core(water, senses, crossing.spins)
        claims += _PULL * members(owners[seen.eddies.labels], count)
        claims.data[absorbed[claims.indices]] = 0
        claims.eliminate_zeros()
        eddies = Eddies(outlined(surface, claims, sizes), sizes, senses)

        alive = self._are_drawn(eddies)
        unseen, detected = alive.copy(), np.zeros(count, bool)
        unseen[own], detected[own] = False, seen.detected[other]
        failed = unseen & ~stay_together(surface, water, eddies)
        alive[failed] = False
        recovers = np.isin(np.arange(count), own[seen.turning[other]])
        alive[alive] = keep_turning(
            crossing, surface, self.window, eddies.only(alive), ~unseen[alive], recovers[alive]
        )
        left = np.ones(len(seen.detected), bool)
        left[other] = ~alive[own]
        return now._replace(eddies=eddies, detected=detected), alive, seen.only(left)

    def _matches(
        self, now: Eddies, crossing: Crossing, water: sp.csr_array, seen: Eddies
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each track and the sighting that is the same eddy; and which tracks merge into others."""
        sizes = areas_of(now.labels, self.surface.areas, len(now.sizes))
        own, other, area = shared(water, sizes, seen.labels, self.surface.areas)
        if crossing.spins is not None:  # or else a sense may be wrong
            alike = now.senses[own] * seen.senses[other] >= 0
            own, other, area = own[alike], other[alike], area[alike]
        mutual = np.intersect1d(greatest(own, area), greatest(other, area))
        absorbed = np.zeros(len(sizes), bool)
        absorbed[own], absorbed[own[mutual]] = True, False
        return own[mutual], other[mutual], absorbed

    def _are_drawn(self, eddies: Eddies) -> np.ndarray:
        drawn = areas_of(eddies.labels, self.surface.areas, len(eddies.sizes))
        return drawn >= _LEAST_DRAWN * eddies.sizes

    def _with_births(self, now: Living, seen: Sightings, recent: np.ndarray) -> Living:
        """`recent` are the numbers of the step before."""
        areas = self.surface.areas
        new = seen.turning & are_apart(seen.eddies, now.eddies.labels, areas)
        if not new.any():
            return now._replace(born_before=now.born)
        newborn = seen.eddies.only(new)
        # What earlier sightings would have given, so that it matters little when a record starts.
        steps_ago = np.arange(reach(self.window) + 1)[::-1]
        sighted_sizes = newborn.sizes[:, None] * np.exp(-seen.growth[new, None] * steps_ago)
        if not self.is_steady:
            newborn = newborn._replace(sizes=_geometric_means(sighted_sizes))
            newborn = self._at_their_sizes(newborn, now.eddies.labels == 0)
        drawn = self._are_drawn(newborn)
        newborn, count = newborn.only(drawn), int(drawn.sum())
        # Never a number of the step before, so that a label that stays means a set that does.
        free = np.setdiff1d(np.arange(1, len(recent) + count + 1), recent)
        return Living(
            joined(now.eddies, newborn),
            np.append(now.tracks, now.born + 1 + np.arange(count)),
            np.append(now.numbers, free[:count]),
            np.append(now.detected, seen.detected[new][drawn]),
            np.vstack([now.sighted_sizes, sighted_sizes[drawn]]),
            now.first_water.with_sets(newborn.labels, areas, count),
            now.born + count,
            now.born,
        )

    def _at_their_sizes(self, eddies: Eddies, free: np.ndarray) -> Eddies:
        """A first sighting is often far smaller or larger than the next few."""
        water = grown(self.surface, eddies.labels, free, len(eddies.sizes))
        return eddies._replace(labels=outlined(self.surface, water, eddies.sizes))


def _geometric_means(rows: np.ndarray) -> np.ndarray:
    return np.exp(np.log(rows).mean(axis=1))
