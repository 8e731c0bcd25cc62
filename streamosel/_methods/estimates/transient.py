"""What the start of a sweep adds to each mode's growth, and so how many steps to leave out.

See "The transient" in docs/error-estimates.md.
"""

import numpy as np

from streamosel._methods.estimates.groups import group_ends, separations
from streamosel._methods.estimates.sums import Sums

_CANDIDATES = 64  # evenly spaced in log time, so that neighbours differ by 12% at most
# The start is lost in the noise below this share of it, where it adds 12% to the error.
_LOST_SHARE = 0.5
# Leaving out half the orbit doubles the effect on the mean of whatever is left, so it is worth
# doing only if clearly less than half is left.
_WORTHWHILE_SHARE = 0.3


def left_by_start(sums: Sums, repeated_groups: np.ndarray, dim: int) -> np.ndarray:
    """The nats that the start may still add to each mode's growth, from each position on.

    A random start holds one part in `dim` of each mode. What else it holds fades as fast as the
    mode's group separates from its neighbours.
    """
    living = len(repeated_groups)
    fading = np.zeros((len(sums.steps), living + 1))  # at the gap above each mode
    fading[:, 1:-1] = np.exp(-separations(sums, living).totals.clip(0))
    if living < len(sums.deaths):
        fading[:, -1] = sums.steps <= min(sums.deaths[living], living)
    elif living < dim:
        fading[:, -1] = 1
    above, below = fading[:, repeated_groups], fading[:, group_ends(repeated_groups)]
    return (1 + np.log(dim) / 2) * np.maximum(above, below)


def candidate_transients(sums: Sums, transient: int | None) -> np.ndarray:
    """Positions in the first half of the orbit, or else only the one that the user gave."""
    if transient is not None:
        return np.searchsorted(sums.steps, [transient])
    return np.unique(np.geomspace(1, sums.end // 2 + 1, _CANDIDATES).round().astype(int)) - 1


def choose_transient(left: np.ndarray, noise: np.ndarray) -> int:
    """The first candidate from which the start is lost in every mode's noise.

    A mode that never gets there waits for the last, if that is worth the wait.
    """
    lost = left <= _LOST_SHARE * noise
    otherwise = np.where(left[-1] < _WORTHWHILE_SHARE * left[0], len(left) - 1, 0)
    return int(np.where(lost.any(axis=0), lost.argmax(axis=0), otherwise).max())
