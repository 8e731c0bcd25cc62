"""Following sets from step to step, and choosing the level at which each is best cut.

A track is one set's life. Its number is one of a bounded pool, so that a result grows only in
proportion to the number of steps.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from streamosel._engine.checkpoints.tables import Table
from streamosel._engine.run import Run
from streamosel._engine.walks import apply
from streamosel._sets.transfer import box_areas

# The memberships at which a set may be cut. Lower ones take in the background, and higher ones
# leave only a core.
_LEVELS = np.linspace(0.3, 0.9, 7)
_MIDDLE = 2
# A successor receives this share of a set, against the geometric mean of their two areas.
_LEAST_OVERLAP = 0.5
_AS_GOOD = 0.995  # of levels that retain this much of the best, the lowest gives the fullest set
NUMBERS_PER_SET = 3


class Claims(NamedTuple):
    """For each state, the set of which it is most a member, and how much."""

    owner: np.ndarray
    strength: np.ndarray

    @classmethod
    def of(cls, membership: np.ndarray) -> "Claims":
        return cls(membership.argmax(axis=0), membership.max(axis=0))

    def totals(self, values: np.ndarray, level: float, n: int) -> np.ndarray:
        """The sum of `values` over each set, cut at `level`."""
        return np.bincount(self.owner, values * (self.strength >= level), n)


class _Living(NamedTuple):
    """The sets at one step, in the order of their memberships."""

    owner: np.ndarray
    strength: np.ndarray
    tracks: np.ndarray  # from 1; 0 for none
    numbers: np.ndarray
    tallies: np.ndarray  # (set, 3, level): the sums of retained share, of area and of 1
    free: np.ndarray  # numbers, the longest unused first
    born: np.ndarray


class Identities(NamedTuple):
    """Of a chunk's memberships, by step and set."""

    tracks: np.ndarray
    numbers: np.ndarray
    ended: np.ndarray  # the tracks that end in it
    cuts: np.ndarray  # and the level and area of each


class Tracks(NamedTuple):
    """By track, from 1."""

    levels: np.ndarray
    areas: np.ndarray
    numbers_used: int
    identities: Table[Identities]


@dataclass(frozen=True)
class Tracker:
    n: int
    mortal: bool  # or else the n sets last throughout, however little they overlap

    def follow(self, run: Run, membership: Table[np.ndarray]) -> Tracks:
        none, pool = np.zeros(self.n, int), np.arange(1, NUMBERS_PER_SET * self.n + 1)
        tallies = np.zeros((self.n, 3, len(_LEVELS)))
        nobody = _Living(np.empty(0), np.empty(0), none, none, tallies, pool, np.array(0))
        step = partial(self._across, run, membership)
        last, identities = run.scan(step, nobody, membership.segments, "Following")
        levels, areas, used = np.ones(last.born + 1), np.zeros(last.born + 1), 1
        for _, numbers, ended, cuts in identities:
            (levels[ended], areas[ended]), used = cuts.T, max(used, numbers.max())
        return Tracks(levels, areas, int(used), identities)

    def _across(
        self, run: Run, memberships: Table[np.ndarray], living: _Living, chunk: range
    ) -> tuple[_Living, Identities]:
        areas, first = box_areas(run), max(chunk.start - 1, 0)
        near = run.part(range(first, chunk.stop - 1)).holding()
        tracks, numbers, ended = [], [], []
        for step, membership in zip(chunk, memberships[chunk], strict=True):
            between = near.part(range(step - 1 - first, step - first)) if step else None
            before, living = living, self._next(between, living, Claims.of(membership), areas)
            tracks.append(living.tracks)
            numbers.append(living.numbers)
            ended += _cuts(before, ~np.isin(before.tracks, living.tracks))
        if chunk.stop > run.length:
            ended += _cuts(living, living.tracks > 0)
        table = np.reshape(ended, (-1, 3))
        return living, Identities(
            np.array(tracks), np.array(numbers), table[:, 0].astype(int), table[:, 1:]
        )

    def _next(self, run: Run | None, old: _Living, new: Claims, areas: np.ndarray) -> _Living:
        """`run` holds the one matrix between the two steps."""
        n = self.n
        sizes = np.column_stack([new.totals(areas, level, n) for level in _LEVELS])
        present = sizes[:, _MIDDLE] > 0 if self.mortal else np.ones(n, bool)
        tracks, numbers = np.zeros((2, n), int)
        tallies, free = np.zeros_like(old.tallies), old.free
        if run:
            before = Claims(old.owner, old.strength)
            parents, heirs = self._match(run, before, new, areas)
            tracks[heirs], numbers[heirs] = old.tracks[parents], old.numbers[parents]
            tallies[heirs] = old.tallies[parents]
            for i, level in enumerate(_LEVELS):
                flow = self._flow(run, before, new, areas, level)[parents, heirs]
                larger = np.maximum(before.totals(areas, level, n)[parents], sizes[heirs, i])
                tallies[heirs, 0, i] += flow / larger.clip(1e-300)
            free = np.append(free, np.setdiff1d(old.numbers, [0, *numbers]))
        # Sets born together are numbered by where their states come, which no rounding disturbs.
        places = new.totals(areas * np.arange(len(areas)), _LEVELS[_MIDDLE], n)
        order = np.argsort(places / sizes[:, _MIDDLE].clip(1e-300), kind="stable")
        newborn = order[(present & (tracks == 0))[order]]
        tracks[newborn] = old.born + 1 + np.arange(len(newborn))
        numbers[newborn] = free[: len(newborn)]
        tallies[:, 1] += sizes
        tallies[:, 2] += sizes > 0
        free = free[len(newborn) :].astype(int)
        return _Living(*new, tracks, numbers, tallies, free, old.born + len(newborn))

    def _flow(
        self, run: Run, old: Claims, new: Claims, areas: np.ndarray, level: float
    ) -> np.ndarray:
        """The area that goes from each old set to each new one."""
        block = np.zeros((len(areas), self.n))
        block[np.arange(len(areas)), old.owner] = areas * (old.strength >= level)
        return np.array(
            [new.totals(image, level, self.n) for image in apply(run, block, range(1)).T]
        )

    def _match(
        self, run: Run, old: Claims, new: Claims, areas: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        level = _LEVELS[_MIDDLE]
        sizes = np.outer(old.totals(areas, level, self.n), new.totals(areas, level, self.n))
        overlap = self._flow(run, old, new, areas, level) / np.sqrt(sizes).clip(1e-300)
        if self.mortal:
            overlap[overlap < _LEAST_OVERLAP] = 0
        parents, heirs = linear_sum_assignment(overlap, maximize=True)
        real = (overlap[parents, heirs] > 0) | (not self.mortal)
        return parents[real], heirs[real]


def _cuts(living: _Living, ending: np.ndarray) -> list[tuple[int, float, float]]:
    """Each ending track, the level at which it retained the most, and its mean area there."""
    found = []
    for j in np.flatnonzero(ending & (living.tracks > 0)):
        retained, area, count = living.tallies[j]
        best = np.argmax(retained >= _AS_GOOD * retained.max()) if retained.any() else _MIDDLE
        found.append((living.tracks[j], _LEVELS[best], area[best] / max(count[best], 1)))
    return found
