"""Undoing the numerical diffusion of the boxes, by flux-corrected antidiffusion.

The water of each set is a column of a CSR array (state, set), whose entries are shares of boxes.

Zalesak, J. Comput. Phys. 31, 335.
"""

import numpy as np

from streamosel._compiler.jit import kernel

# Averaging over boxes acts as a diffusivity of 1/12 of a box squared a step. At a sharp edge the
# limits stop about half of what is moved back, so twice that is tried.
_ANTIDIFFUSION = 1 / 6


@kernel
def sharpened(
    shares: np.ndarray,
    sets: np.ndarray,
    starts: np.ndarray,
    neighbours: np.ndarray,
    areas: np.ndarray,
) -> np.ndarray:
    """Water moves to fuller neighbours, but empties no box below 0, and fills none beyond 1 or
    its fullest neighbour. Each set keeps its mass."""
    beside = np.full((len(shares), 4), -1, np.int32)
    moves = np.zeros((len(shares), 4), np.float32)  # the area that each entry would gain
    may_gain, may_lose = np.ones(len(shares)), np.ones(len(shares))
    for i in range(len(areas)):
        for entry in range(starts[i], starts[i + 1]):
            gain, loss, top = 0.0, 0.0, max(shares[entry], 1.0)
            for side in range(4):
                j = neighbours[i, side]
                if j < 0:
                    continue
                for other in range(starts[j], starts[j + 1]):
                    if sets[other] == sets[entry]:
                        area = min(areas[i], areas[j])
                        beside[entry, side] = other
                        moves[entry, side] = _ANTIDIFFUSION * area * (shares[entry] - shares[other])
                        top = max(top, shares[other])
                gain += max(moves[entry, side], 0.0)
                loss += max(-moves[entry, side], 0.0)
            if gain > 0:
                may_gain[entry] = min((top - shares[entry]) * areas[i] / gain, 1.0)
            if loss > 0:
                may_lose[entry] = min(shares[entry] * areas[i] / loss, 1.0)

    found = shares.copy()
    for i in range(len(areas)):
        for entry in range(starts[i], starts[i + 1]):
            for side in range(4):
                other, move = beside[entry, side], moves[entry, side]
                if move > 0:
                    found[entry] += move * min(may_gain[entry], may_lose[other]) / areas[i]
                elif move < 0:
                    found[entry] += move * min(may_lose[entry], may_gain[other]) / areas[i]
    return found
