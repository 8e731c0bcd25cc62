"""Where a dead track's water goes, and where a new one's came from."""

from collections.abc import Iterable

import numpy as np

from streamosel._engine.run import Run
from streamosel._sets.local.surface import greatest
from streamosel._sets.local.water import carried, members, shared

_DILUTE = 0.03  # water with less of a set than this is let go, which keeps images sparse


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
    sizes = np.bincount(labels, areas)[1:]
    found, water = np.zeros(len(sizes), int), members(labels, len(sizes))
    for step, beyond, tracks in way:
        water = carried(run, step, areas, water, forward)
        own, other, area = shared(water, sizes, beyond, areas)
        best = greatest(own, area)
        found[own[best]] = tracks[other[best]]
        water.data[(found[water.indices] > 0) | (water.data < _DILUTE)] = 0
        water.eliminate_zeros()
        if not water.nnz:
            break
    return found
