"""Masses as whole numbers of one small unit."""

import math

import numpy as np

from streamosel._compiler.jit import kernel

WHOLE = 2**15  # units in a column, so that every share fits 16 bits


@kernel
def round_shares(
    starts: np.ndarray,
    targets: np.ndarray,
    masses: np.ndarray,
    dim: int,
    dust: float,
    luck: np.ndarray,
) -> np.ndarray:
    """Units in place of the masses of each column, WHOLE in all, and right on average.

    Dust is a share below `dust` times what lies outside the largest entry. It is swept into a few
    entries of just that size. Targets from `dim` up are losses, which are never swept. `luck` holds
    two numbers between 0 and 1 for each column. The masses are overwritten.
    """
    units = np.zeros(len(masses), np.uint16)
    for column in range(len(starts) - 1):
        first, last = starts[column], starts[column + 1]
        total = largest = 0.0
        for n in range(first, last):
            total, largest = total + masses[n], max(largest, masses[n])
        # The largest entry is never dust, so that one is left to make up the difference.
        least = min(dust * (total - largest), largest / 2)
        heap, gained, solid = luck[column, 0] * least, 0.0, 0.0
        for n in range(first, last):
            if targets[n] < dim and masses[n] >= least:
                solid += masses[n]
        for n in range(first, last if solid else first):
            if targets[n] < dim and masses[n] < least:
                heap += masses[n]
                kept = least if heap >= least else 0.0
                heap, gained = heap - kept, gained + kept - masses[n]
                masses[n] = -kept
        running, given = 0.0, 0
        for n in range(first, last):
            if masses[n] > 0 and targets[n] < dim and solid:
                masses[n] *= 1 - gained / solid
            running += abs(masses[n])
            due = math.floor(running / total * WHOLE + luck[column, 1])
            units[n], given = due - given, due
    return units
