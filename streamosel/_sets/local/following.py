"""Following sets from step to step, through births, deaths, merges and splits.

A track is one set's life. As with the other methods, a set also has a number, which is given out
again after its death, so that a result grows only in proportion to the number of steps.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from streamosel._engine.run import Run
from streamosel._sets.local.surface import greatest

_LEAST_SHARED = 0.5  # of the smaller of two sets, for one to come from the other
_DILUTE = 0.03  # water with less of a set than this is let go, which keeps images sparse


class Links(NamedTuple):
    """From the sets of one step to the next."""

    heirs: np.ndarray  # what each becomes, counted from 0; -1 if it dies
    coherence: np.ndarray
    later: int  # the number of sets at the next step


def links(run: Run, step: int, areas: np.ndarray, old: np.ndarray, new: np.ndarray) -> Links:
    """A set lives on in the one that receives most of it, if that receives no more from another."""
    sizes = np.bincount(old, areas)[1:]
    masses = _carried(run, step, _members(old, areas), True)
    earlier, later, mass = _shared(masses, sizes, new, areas, np.ones(len(new)))
    both = np.intersect1d(greatest(earlier, mass), greatest(later, mass))
    found = Links(np.full(len(sizes), -1), np.full(len(sizes), np.nan), int(new.max()))
    found.heirs[earlier[both]] = later[both]
    found.coherence[earlier[both]] = mass[both] / sizes[earlier[both]]
    return found


def relatives(
    run: Run,
    areas: np.ndarray,
    labels: np.ndarray,
    way: Iterable[tuple[int, np.ndarray, np.ndarray]],
    forward: bool,
) -> np.ndarray:
    """For each label from 1, the first track that shares its water, or 0.

    Vortices are not compact while they merge or split, so that may be several steps away. `way`
    gives each matrix in turn, with the labels and the tracks beyond it.
    """
    sizes, ones = np.bincount(labels, areas)[1:], np.ones(len(areas))
    # Masses go forward, and shares of each box go backward.
    full, weights = (areas, ones) if forward else (ones, areas)
    found, X = np.zeros(len(sizes), int), _members(labels, full)
    for step, beyond, tracks in way if X.nnz else ():
        X = _carried(run, step, X, forward)
        own, other, mass = _shared(X, sizes, beyond, areas, weights)
        best = greatest(own, mass)
        found[own[best]] = tracks[other[best]]
        X.data[(found[X.indices] > 0) | (X.data < _DILUTE * full.repeat(np.diff(X.indptr)))] = 0
        X.eliminate_zeros()
        if not X.nnz:
            break
    return found


def _members(labels: np.ndarray, values: np.ndarray) -> sp.csr_array:
    """(state, set)."""
    (states,) = np.nonzero(labels)
    entries = values[states], (states.astype(np.int32), labels[states] - 1)
    return sp.csr_array(entries, shape=(len(labels), labels.max()))


def _carried(run: Run, step: int, X: sp.csr_array, forward: bool) -> sp.csr_array:
    bands = run.stream.bands(step)
    if forward:
        return sp.vstack([band @ X for _, band in bands], "csr")
    parts = [(X[rows].T.tocsr() @ band).tocoo() for rows, band in bands]
    data, states, sets = map(
        np.concatenate, zip(*((p.data, p.col, p.row) for p in parts), strict=True)
    )
    return sp.csr_array((data, (states, sets)), shape=X.shape)


def _shared(
    X: sp.csr_array, sizes: np.ndarray, labels: np.ndarray, areas: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pair of an image and a labelled set that share enough, and how much."""
    flow = (_members(labels, weights).T.tocsr() @ X).tocoo()
    smaller = np.minimum(sizes[flow.col], np.bincount(labels, areas)[1:][flow.row])
    real = flow.data >= _LEAST_SHARED * smaller
    return flow.col[real], flow.row[real], flow.data[real]


class Living(NamedTuple):
    """The sets at one step."""

    tracks: np.ndarray
    numbers: np.ndarray
    new: np.ndarray  # whether each was born at this step
    born: int  # tracks so far

    @classmethod
    def first(cls, count: int) -> "Living":
        return cls(np.arange(1, count + 1), np.arange(1, count + 1), np.ones(count, bool), count)

    def after(self, link: Links) -> "Living":
        (tracks, numbers), lives = np.zeros((2, link.later), int), link.heirs >= 0
        heirs = link.heirs[lives]
        tracks[heirs], numbers[heirs] = self.tracks[lives], self.numbers[lives]
        new = tracks == 0
        count = int(new.sum())
        tracks[new] = self.born + 1 + np.arange(count)
        # Never a number of the step before, so that a label that stays means a set that does.
        free = np.setdiff1d(np.arange(1, len(self.numbers) + count + 1), self.numbers)
        numbers[new] = free[:count]
        return Living(tracks, numbers, new, self.born + count)
