"""The fixes from a store's last step onwards, which it keeps for the next append."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from streamosel._store.matrices.restart import Restart
from streamosel._store.results.arrays import Array
from streamosel._ulam.trajectories.observations import BATCH
from streamosel._ulam.trajectories.spill import Spill

_HALF = 2**32  # a track's key is kept in two halves, since a float would not hold it whole


def last_fixes(observations: np.ndarray, end: float, until: float, gap: float) -> np.ndarray:
    """Of whole tracks, the fixes that give their positions from the time `end` to `until`.

    One earlier fix is kept too: a track's speed tells whether another file continues it.
    """
    t = observations["t"]
    fixes = observations[(t >= end - 2 * gap) & (t <= until + gap)]
    fixes = fixes[np.lexsort((fixes["t"], fixes["file"], fixes["track"]))]
    own, later = fixes[:-2], fixes[2:]
    goes_on = (own["track"] == later["track"]) & (own["file"] == later["file"])
    superseded = np.zeros(len(fixes), dtype=bool)
    superseded[:-2] = goes_on & (later["t"] <= end)
    return fixes[~superseded]


def restart_of(fixes: Spill, files: int) -> Restart:
    """A row for each fix: the halves of its track's key, its file, its time and its position."""
    shape = fixes.count, len(fixes.dtype.names or ()) + 1
    return Restart({"files": files}, shape, partial(_rows, fixes))


def _rows(fixes: Spill) -> Iterator[np.ndarray]:
    for batch in fixes.batches(BATCH):
        others = [batch[name] for name in (fixes.dtype.names or ())[1:]]
        yield np.column_stack([*np.divmod(batch["track"], _HALF), *others])


def kept_fixes(array: Array, facts: dict[str, Any], dtype: np.dtype) -> Iterator[np.ndarray]:
    """Their files have negative numbers, by which they are told from the fixes that are given."""
    for first in range(0, array.shape[0], array.rows):
        high, low, *others = array.read(first, min(first + array.rows, array.shape[0])).T
        fixes = np.empty(len(high), dtype)
        fixes["track"] = high.astype(np.int64) * _HALF + low.astype(np.int64)
        for name, values in zip((dtype.names or ())[1:], others, strict=True):
            fixes[name] = values
        fixes["file"] -= facts["files"]
        yield fixes


def without_repeats(observations: np.ndarray) -> np.ndarray:
    """Whole tracks, less the kept fixes of times from which a track is given again."""
    kept = observations["file"] < 0
    if not kept.any():
        return observations
    keys, track = np.unique(observations["track"], return_inverse=True)
    given_from = np.full(len(keys), np.inf)
    np.minimum.at(given_from, track[~kept], observations["t"][~kept])
    return observations[~kept | (observations["t"] < given_from[track])]
