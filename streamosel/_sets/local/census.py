"""The vortices at one step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamosel._engine.run import Run
from streamosel._sets.local.carrying import Eddies
from streamosel._sets.local.compact import candidates, landscape, worth
from streamosel._sets.local.images import images
from streamosel._sets.local.motion import motion, spin_over
from streamosel._sets.local.surface import Surface
from streamosel._sets.local.water import areas_of

# How many times a ridge must raise the variance on a bowl's floor. The first two compete. The
# lowest may be noise, so it counts only where they give no vortex, and if the set's rim lags.
_RIDGES = (4.0, 2.0, 1.2)
# On one side of the window, for each unit of looseness.
_LEAST_TURN = np.pi / 4
_MOST_STRAIN = 0.65  # as on ellipses a little over twice as long as they are wide
_FULL = 0.8  # a triangle has 0.83; the crescents that circle a vortex have less


class Fields(NamedTuple):
    """By state."""

    still: np.ndarray
    forward_spread: np.ndarray
    backward_spread: np.ndarray


Census = tuple[Eddies, Fields]


def census(run: Run, surface: Surface, before: Sequence[int], after: Sequence[int]) -> Census:
    """At the time between two stretches of matrices."""
    stretches = [(steps, forward) for steps, forward in [(after, True), (before, False)] if steps]
    far = [images(run, surface, steps, forward) for steps, forward in stretches]
    near = [images(run, surface, s[:1] if ahead else s[-1:], ahead) for s, ahead in stretches]
    heights, span = landscape(surface, far), max(len(before), len(after))
    spins = spin_over(run, [*before[-1:], *after[:1]])
    labels, senses, worths = np.zeros(run.dim, np.int32), np.zeros(1, np.int8), np.zeros(1)
    for ridge in _RIDGES:
        own, bowls, looseness = candidates(surface, near, far, heights, ridge)
        moved = motion(surface, own, near, spins)
        turns = (span * moved.angle >= _LEAST_TURN * looseness) & (moved.strain < _MOST_STRAIN)
        plain = (moved.fullness >= _FULL) & (moved.lags | (ridge > _RIDGES[-1]))
        offers = worth(np.bincount(own, surface.areas)[1:], looseness) * (turns & plain)
        labels = _outbid(labels, worths, own, np.append(0, offers))
        senses, worths = np.append(senses, moved.sense), np.append(worths, offers)
        if ridge == _RIDGES[-2]:  # ripples within a vortex's bowl are no more vortices
            heights[np.isin(bowls, bowls[labels > 0], kind="table")] = np.nan
    # Only from the smallest bowls, since any sea is compact if it is large enough.
    still = np.append(False, ~turns)[own]

    labels, old = in_order(labels)
    spreads = np.full((2, run.dim), np.nan, np.float32)
    for side in far:
        spreads[0 if side.forward else 1] = np.sqrt(surface.variance(side.means))
    found = Eddies(labels, areas_of(labels, surface.areas, len(old)), senses[old])
    return found, Fields(still & (labels == 0), *spreads)


def _outbid(
    labels: np.ndarray, worths: np.ndarray, new: np.ndarray, offers: np.ndarray
) -> np.ndarray:
    """Each new set replaces the old ones that it overlaps, if it is worth more than all of them."""
    both = (labels > 0) & (new > 0)
    rivals, old = np.divmod(np.unique(new[both] * len(worths) + labels[both]), len(worths))
    wins = offers > (1 + 1e-9) * np.bincount(rivals, worths[old], len(offers))
    labels = np.where(np.isin(labels, old[wins[rivals]], kind="table"), 0, labels)
    return np.where(wins[new], len(worths) - 1 + new, labels)


def in_order(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The labels from 1 in the order of the sets' first states, and what each was before."""
    old, firsts = np.unique(labels[labels > 0], return_index=True)
    old, new = old[np.argsort(firsts)], np.zeros(labels.max() + 1, np.int32)
    new[old] = np.arange(1, len(old) + 1)
    return new[labels], old
