"""The vortices at one step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamosel._analyses.sets.local.compact import compact_sets
from streamosel._analyses.sets.local.images import images
from streamosel._analyses.sets.local.surface import Surface, means_by
from streamosel._analyses.sets.local.turning import turning
from streamosel._engine.run import Run

# A quarter turn over both sides of the window. Mere shear that turned a set so far would leave
# it too loose to be one.
_LEAST_TURN = np.pi / 4


class Fields(NamedTuple):
    """By state."""

    still: np.ndarray
    forward_spread: np.ndarray
    backward_spread: np.ndarray


class Measures(NamedTuple):
    """By set, in the order of their first states."""

    area: np.ndarray
    x: np.ndarray
    y: np.ndarray
    sense: np.ndarray


def census(
    run: Run, surface: Surface, before: Sequence[int], after: Sequence[int]
) -> tuple[np.ndarray, Fields, Measures]:
    """Labels, and what else is known, at the time between two stretches of matrices."""
    sides = images(run, surface, after, True), images(run, surface, before, False)
    labels = compact_sets(surface, *sides)
    spreads = [
        np.sqrt(
            surface.variance(side.means) if side.steps else np.full(run.dim, np.nan), dtype="f4"
        )
        for side in sides
    ]
    del sides

    angles, senses = [], []
    for steps, forward in (after[:1], True), (before[-1:], False):
        if steps:
            angle, sense = turning(surface, labels, images(run, surface, steps, forward))
            angles.append(angle)
            senses.append(sense if forward else -sense)
    turns = np.mean(angles, axis=0) * max(len(before), len(after)) >= _LEAST_TURN
    sense = np.where(np.ptp(senses, axis=0) == 0, senses[0], 0)[turns]
    vortices = np.append(0, np.cumsum(turns) * turns).astype(np.int32)[labels]

    (states,) = np.nonzero(vortices)
    sets, areas = vortices[states] - 1, surface.areas[states]
    x, y = surface.coordinates(means_by(sets, surface.places[states], areas, len(sense)))
    measures = Measures(np.bincount(sets, areas, len(sense)), x, y, sense)
    return vortices, Fields((labels > 0) & (vortices == 0), *spreads), measures
