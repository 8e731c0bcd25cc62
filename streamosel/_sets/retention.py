"""The share of each spectral track's first water that is in it at each step."""

from functools import partial
from typing import NamedTuple

import numpy as np

from streamosel._engine.checkpoints.tables import Table
from streamosel._engine.run import Run
from streamosel._engine.walks import apply
from streamosel._sets.transfer import LITTLE_WATER, box_areas

# Of the way from what a set of its size would hold by chance, once all is mixed, to everything.
_LEAST_EXCESS = 0.1


class Cut(NamedTuple):
    """A chunk's sets, by step."""

    labels: np.ndarray
    tracks: np.ndarray  # by number


class Retention(NamedTuple):
    """By step and number, with NaN for no set."""

    retained: np.ndarray
    by_chance: np.ndarray  # what it would be if the water that is left were spread evenly
    ages: np.ndarray


class _Water(NamedTuple):
    masses: np.ndarray  # (state, number), which summed to 1 at first
    tracks: np.ndarray
    ages: np.ndarray


def retention(run: Run, cuts: Table[Cut], count: int) -> Table[Retention]:
    none = _Water(np.zeros((run.dim, count)), np.zeros(count, int), np.zeros(count, int))
    return run.scan(partial(_across, run, cuts), none, cuts.segments, "Retention")[1]


def _across(run: Run, cuts: Table[Cut], water: _Water, chunk: range) -> tuple[_Water, Retention]:
    masses, tracks, ages = (each.copy() for each in water)
    near, areas, numbers = run.part(chunk).holding(), box_areas(run), np.arange(len(tracks)) + 1
    found = Retention(*np.full((3, len(chunk), len(tracks)), np.nan))
    for i, (labels, now) in enumerate(zip(*cuts[chunk], strict=True)):
        inside = labels[:, None] == numbers
        sizes = np.bincount(labels, areas, len(numbers) + 1)[1:]
        # A track that begins with no states has its first water when it gets some.
        born = (now != tracks) & (sizes > 0)
        masses[:, born] = inside[:, born] * areas[:, None] / sizes[born]
        tracks, ages = np.where(born | (now == tracks), now, 0), np.where(born, 0, ages + 1)
        alive = tracks > 0
        found.retained[i, alive] = np.einsum("ij,ij->j", masses, inside)[alive]
        found.by_chance[i, alive] = (masses.sum(axis=0) * sizes / areas.sum())[alive]
        found.ages[i, alive] = ages[alive]
        if i < near.length and alive.any():
            masses[:, alive] = apply(near, masses[:, alive], range(i, i + 1))
    return _Water(masses, tracks, ages), found


def warn_of_leaks(run: Run, table: Table[Retention], window: int | None) -> None:
    """By the water that is kept over one side of the window, or else to the end."""
    age = min(window or run.length, run.length)
    sums = np.zeros((3, age + 1))  # by age: the sets, what they retain, and what chance would give
    for retained, by_chance, ages in table:
        young = ages <= age
        for row, values in zip(sums, (young, retained, by_chance), strict=True):
            np.add.at(row, ages[young].astype(int), values[young].astype(float))
    if not sums[0, age]:
        return
    kept, chance = sums[1:] / sums[0].clip(1)
    excess = (kept - chance + 1e-9) / (1 - chance + 1e-9)
    if kept[age] >= LITTLE_WATER and excess[age] >= _LEAST_EXCESS:
        return
    half_life = int(np.argmax((kept < 0.5) | (excess < 0.5)))
    shorter = max(half_life // 2, 1)
    remedy = f"They lose half of it in {half_life} steps, so try --window {shorter}."
    if half_life <= 1:
        remedy = "They lose half of it in one step, so try --window 1, with a shorter dt."
    mixed = ", which is little more than mixing leaves" if kept[age] >= LITTLE_WATER else ""
    run.warn(
        f"These sets keep little of their water: on average {kept[age]:.0%} of it after {age} "
        f"steps{mixed} (see `retained`). {remedy}"
    )
