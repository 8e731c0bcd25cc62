"""Regions whose edge cuts through boxes.

The matrices do not know where in its box the water is. If a box's share were the chance of being
inside, drawn afresh at each step, then water that flows along the edge would leak out of the
region, and the faster the shorter the step. So the chance is drawn once: the answer is the mean
over the nested regions {share >= level}, which are made of whole boxes. That is exact along the
edge, and interpolates across it.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from streamosel._engine.run import Run
from streamosel._transport.places import Place

# Shares of a region's water that its cut boxes may misplace without a warning. Connectivity is
# wrong by about that share, whereas the nested regions remove most of the error of a journey.
BLUR_OF_SINKS, BLUR_OF_JOURNEYS = 0.05, 0.25
_MOST_LEVELS = 4  # between 0 and 1, for one region: as many as a rectangle has sides
_STATES_AT_ALL_LEVELS = 1_000_000  # each level costs a pass, so a large grid gets fewer
_ROUNDS = 20  # of Lloyd's algorithm, which has long settled by then


def nested(places: Sequence[Place]) -> tuple[np.ndarray, list[list[Place]]]:
    """The weight of each level, and the places in whole boxes at each."""
    count = int(np.clip(_STATES_AT_ALL_LEVELS // places[0].rows.shape[1], 1, _MOST_LEVELS))
    shares = [_rounded(place.rows.data, count) for place in places]
    levels = np.unique(np.concatenate([*shares, [1.0]]))
    return np.diff(levels, prepend=0), [
        [_with_shares(place, own >= level) for place, own in zip(places, shares, strict=True)]
        for level in levels
    ]


def _rounded(shares: np.ndarray, count: int) -> np.ndarray:
    """To at most `count` values between 0 and 1, with the same sum."""
    shares = shares.copy()
    cut = shares[is_cut := shares < 1]
    means, groups = np.unique(cut.round(9), return_inverse=True)
    if len(means) > count:
        means = np.linspace(means[0], means[-1], count)
        for _ in range(_ROUNDS):
            groups = np.searchsorted((means[1:] + means[:-1]) / 2, cut)
            groups = np.unique(groups, return_inverse=True)[1]
            means = np.bincount(groups, cut) / np.bincount(groups)
    shares[is_cut] = means[groups]
    return shares


def _with_shares(place: Place, shares: np.ndarray) -> Place:
    rows = sp.csr_array(place.rows, copy=True)
    rows.data[:] = shares
    rows.eliminate_zeros()
    return Place(rows)


def mean_where_inside(
    weights: np.ndarray, regions: Sequence[Place], X: np.ndarray, step: int, states: np.ndarray
) -> np.ndarray:
    """Of X (level, state, column) in these states, over the levels at which each is inside."""
    inside = weights[:, None] * np.array([region.shares(step)[states] for region in regions])
    inside[0, ~inside.any(axis=0)] = 1  # a sliver that is too thin to have a level
    return np.einsum("ls,lsc->sc", inside / inside.sum(axis=0), X[:, states])


def warn_if_blurred(run: Run, places: dict[str, Place], areas: np.ndarray, most: float) -> None:
    """If over `most` of a place's water is outside it, once it is spread over its boxes."""
    blurred = {}
    for what, place in places.items():
        water = place.rows.data * areas[place.rows.indices]
        blurred[what] = water @ (1 - place.rows.data) / water.sum()
    worst = max(blurred, key=blurred.__getitem__)
    if run.grid and blurred[worst] > most:
        run.warn(
            f"Much of {worst} lies in boxes that its edge cuts. The matrices do not know where in "
            f"a box the water is, so {blurred[worst]:.0%} of its water is mistaken for water "
            "outside, and the answer may be wrong by as much. Draw it along the sides of the "
            "boxes, or use smaller boxes."
        )
