"""Where along an orbit a jump of the field is most likely to show, going by the states alone."""

import heapq
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_CORNERS = 6
_CHUNK_VALUES = 1 << 16
_WATCHED = 4096  # variables of a large model, whose history takes little memory


class States(NamedTuple):
    """An orbit of `length` steps, the first of which is the model's step `first`."""

    read: Callable[[int, int], np.ndarray]  # checkpoints
    every: int
    first: int
    length: int
    end: np.ndarray

    def at(self, i: int) -> np.ndarray:
        """The state at a checkpoint, or at the end."""
        return self.end if i == self.length else self.read(i // self.every, i // self.every + 1)[0]

    def since(self, step: int) -> "States":
        """The rest of the orbit, from the last checkpoint up to `step`."""
        skipped = step // self.every

        def read(start: int, stop: int) -> np.ndarray:
            return self.read(start + skipped, stop + skipped)

        steps = skipped * self.every
        return self._replace(read=read, first=self.first + steps, length=self.length - steps)

    @property
    def watched(self) -> np.ndarray:
        """All the variables of a small model, and a random sample of a large one's."""
        d = len(self.end)
        return np.sort(np.random.default_rng(4).choice(d, min(d, _WATCHED), replace=False))


def suspects(states: States) -> tuple[list[int], list[tuple[int, int]]]:
    """Steps that may cross a jump, the likeliest first; and pairs of states that one may part."""
    every, last = states.every, (states.length - 1) // states.every
    # By the golden ratio, so as to meet every phase of a periodic orbit.
    count = 16 if every == 1 else min(last, 16)
    spread = [int(last * (i * 0.618034 % 1)) * every for i in range(count)]
    if every > 1:
        steps = list(dict.fromkeys([last * every, *spread]))
        return steps, [(0, states.length), *((i, min(i + every, states.length)) for i in steps)]
    rows = max(_CHUNK_VALUES // len(states.end), 64)
    corners: list[tuple[float, int]] = []
    records, places = np.full((2, len(states.end)), -np.inf), np.zeros((2, len(states.end)), int)
    for start in range(0, states.length, rows):
        # A variable in each row, along which NumPy is fast.
        X = np.ascontiguousarray(states.read(start, min(start + rows + 16, states.length + 1)).T)
        corners = heapq.nlargest(_CORNERS, corners + _corners(X, start))
        # An excursion that is rare goes further than the others.
        at = np.stack([X.argmin(axis=1), X.argmax(axis=1)])
        reached = X[np.arange(len(X)), at] * [[-1], [1]]
        records, places = (
            np.maximum(reached, records),
            np.where(reached > records, start + at, places),
        )
    sharp = [i for _, i in corners]
    steps = [*sharp[:2], last, *sharp[2:], *spread[:8], *places.T.ravel()[:8].tolist(), *spread[8:]]
    pairs = [(i, j) for i, j in np.sort(places, axis=0).T.tolist() if i < j]
    return list(dict.fromkeys(min(i, last) for i in steps)), list(dict.fromkeys(pairs))


def _corners(X: np.ndarray, start: int) -> list[tuple[float, int]]:
    """Steps in which a variable turns more sharply than it does just before and after."""
    if X.shape[1] < 16:
        return []
    sharp = abs(np.diff(X, 5))
    floor = 1e-5 * np.ptp(X, axis=1, keepdims=True) + 1e-13 * abs(X[:, :1]) + 1e-300
    ratios = (sharp[:, 5:-5] / (sharp[:, :-10] + sharp[:, 10:] + floor)).max(axis=0)
    return [(ratios[i], start + i + 7) for i in np.argsort(-ratios)[:_CORNERS].tolist()]
