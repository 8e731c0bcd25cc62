"""Following sets from step to step, through births, deaths, merges and splits.

A track is one set's life. As with the other methods, a set also has a number, which is given out
again after its death, so that a result grows only in proportion to the number of steps.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from streamosel._analyses.sets.local.surface import greatest
from streamosel._engine.run import Run

_LEAST_SHARED = 0.5  # of the smaller of two sets, for one to come from the other


class Links(NamedTuple):
    """Between the sets of two steps, each counted from 0, with -1 for none."""

    target: np.ndarray  # for each earlier set, the later one that receives most of it
    source: np.ndarray  # for each later set, the earlier one that gives it most
    share: np.ndarray  # of each earlier set, what reaches its target

    @property
    def lives(self) -> np.ndarray:
        """For each earlier set, whether its target is itself a step later."""
        return np.append(self.source, -1)[self.target] == np.arange(len(self.target))


def links(run: Run, step: int, areas: np.ndarray, old: np.ndarray, new: np.ndarray) -> Links:
    """From the labels before and after one matrix."""

    def members(labels: np.ndarray, values: np.ndarray) -> sp.csr_array:
        (states,) = np.nonzero(labels)
        entries = values[states], (states, labels[states] - 1)
        return sp.csr_array(entries, shape=(len(labels), labels.max()))

    masses, receivers = members(old, areas), members(new, np.ones(len(new)))
    total = sp.csr_array((new.max(), old.max()))
    for rows, band in run.stream.bands(step):
        total += receivers[rows].T @ (band @ masses)
    flow = total.tocoo()
    given, held = (np.bincount(labels, areas)[1:] for labels in (old, new))
    real = flow.data >= _LEAST_SHARED * np.minimum(given[flow.col], held[flow.row])
    found = Links(np.full(len(given), -1), np.full(len(held), -1), np.full(len(given), np.nan))
    earlier, later, mass = flow.col[real], flow.row[real], flow.data[real]
    best = greatest(earlier, mass)
    found.target[earlier[best]] = later[best]
    found.share[earlier[best]] = mass[best] / given[earlier[best]]
    best = greatest(later, mass)
    found.source[later[best]] = earlier[best]
    return found


class Living(NamedTuple):
    """The sets at one step."""

    tracks: np.ndarray
    numbers: np.ndarray
    split_from: np.ndarray  # a track, or 0
    born: int  # tracks so far

    @classmethod
    def first(cls, count: int) -> "Living":
        return cls(np.arange(1, count + 1), np.arange(1, count + 1), np.zeros(count, int), count)

    def after(self, link: Links) -> "Living":
        (tracks, numbers), lives = np.zeros((2, len(link.source)), int), link.lives
        heirs = link.target[lives]
        tracks[heirs], numbers[heirs] = self.tracks[lives], self.numbers[lives]
        new = tracks == 0
        count = int(new.sum())
        tracks[new] = self.born + 1 + np.arange(count)
        # Never a number of the step before, so that a label that stays means a set that does.
        free = np.setdiff1d(np.arange(1, len(self.numbers) + count + 1), self.numbers)
        numbers[new] = free[:count]
        split_from = np.append(self.tracks, 0)[link.source] * new
        return Living(tracks, numbers, split_from, self.born + count)
