"""Moving an outline with its water across one matrix, and judging whether it is still an eddy."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from streamosel._engine.run import Run
from streamosel._sets.local.compact import largest_pieces
from streamosel._sets.local.images import images
from streamosel._sets.local.motion import motion
from streamosel._sets.local.surface import Surface, greatest, means_by
from streamosel._sets.local.water import areas_of, held, only, states_of

# A box one radius from the centre counts as holding this much less of the water. That cuts off
# filaments, and leaves an ellipse that the water fills.
_ROUNDING = 0.3
_ATTRACTION = 0.4  # water that does not turn counts for this much less than the usual
_LEAST_KEPT = 0.4  # of a carried set's water, in one step
# Both are stricter than in the census, which has the evidence of a whole window besides.
_LEAST_TURN = np.pi / 2  # at this step's rate, over one side of the window
_MOST_STRAIN = 0.35


class Crossing(NamedTuple):
    """Of one matrix."""

    run: Run
    step: int
    forward: bool
    spins: np.ndarray | None  # by state


class Eddies(NamedTuple):
    """At one step."""

    labels: np.ndarray  # by state, from 1
    sizes: np.ndarray  # the area that each outline should have
    senses: np.ndarray

    def only(self, wanted: np.ndarray) -> "Eddies":
        return Eddies(only(self.labels, wanted), self.sizes[wanted], self.senses[wanted])


def towards_the_core(
    water: sp.csr_array, senses: np.ndarray, spins: np.ndarray | None
) -> sp.csr_array:
    """The water, counting for more in the boxes that turn faster than most of it, and so for less
    in those that do not. An outline then stays on its vortex while the rim is stripped away."""
    if spins is None:
        return water
    own, sets = spins[states_of(water)] * senses[water.indices], water.indices
    usual = np.sqrt(means_by(sets, own[:, None] ** 2, water.data, len(senses))[:, 0])
    weights = 1 + _ATTRACTION * (own / (usual[sets] + 1e-12) - 1).clip(-1, 1)
    return sp.csr_array((water.data * weights, sets, water.indptr), shape=water.shape)


def outlined(surface: Surface, water: sp.csr_array, sizes: np.ndarray) -> np.ndarray:
    """Labels that give each set the boxes that are fullest of its water, up to its size."""
    states, sets, areas = states_of(water), water.indices, surface.areas
    places = surface.places[states]
    # Squared, so that thin filaments do not pull the centre out of the core.
    centres = means_by(sets, places, areas[states] * water.data**2, len(sizes))
    distances = abs(surface.offsets(places, centres, sets))
    # Rounded, so that the last digits of a product do not settle ties.
    claims = (water.data - _ROUNDING * np.pi * distances**2 / sizes[sets]).round(5)

    best = greatest(states, claims)
    best = best[np.lexsort((-claims[best], sets[best]))]
    states, sets = states[best], sets[best]
    totals = np.bincount(sets, areas[states], len(sizes))
    filled = np.cumsum(areas[states]) - (np.cumsum(totals) - totals)[sets]
    taken = filled - areas[states] / 2 <= sizes[sets] * (1 + 1e-6)
    labels = np.zeros(len(areas), np.int64)
    labels[states[taken]] = sets[taken] + 1
    return largest_pieces(labels, surface.neighbours).astype(np.int32)


def are_still_eddies(
    crossing: Crossing, surface: Surface, window: int, water: sp.csr_array, moved: Eddies
) -> np.ndarray:
    """Whether each set has kept most of its `water` across the matrix, and turned as before."""
    run, step, forward, spins = crossing
    sizes = np.maximum(areas_of(moved.labels, surface.areas, len(moved.sizes)), moved.sizes)
    together = held(water, moved.labels, surface.areas) >= _LEAST_KEPT * sizes
    if not together.any():
        return together
    kept = moved.only(together)
    turned = motion(surface, kept.labels, [images(run, surface, [step], not forward)], spins)
    turns = (window * turned.angle >= _LEAST_TURN) & (turned.strain < _MOST_STRAIN)
    if spins is not None:
        turns &= turned.sense * kept.senses >= 0
    together[together] = turns
    return together
