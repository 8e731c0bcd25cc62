"""A physical diffusivity, added to a step's matrix by operator splitting.

Half of a step's diffusion comes before the advection and half after. It is solved on the boxes by
finite volumes, one axis at a time, so that it adds just the variance 2 K dt and no sampling noise.
Nothing diffuses through a coast, and what diffuses across an open edge is lost.

Matrices here have a row for each source, and after the states a row and a column for each fate.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from streamosel._store.grid import Grid
from streamosel._ulam.builder.boxes import BAND_POINTS, box_places, seed_points
from streamosel._ulam.builder.cell_kernels import BY_COAST, BY_EDGE, ON_LAND
from streamosel._ulam.builder.share_kernels import WHOLE, round_shares

_MOST_LEAVING = 1 / 3  # of a box in a substep, which is stable and nearest to a Gaussian
_NEGLIGIBLE = 1e-7  # a share that is dropped along the way; far below the unit of the result
_DUST = 1 / 2048  # as for advection, but finer, since the tails carry much of the variance
_DEVIATIONS = 7  # the width of the part of a Gaussian that is not dust
_FLOW_BOXES = 3  # the usual width of a box's image
_BAND_ENTRIES = 2**18  # of the result that are made at once; on the way they are a few times more
_BYTES_PER_ENTRY = 48


@dataclass(frozen=True, eq=False)
class Diffusion:
    """`variance` is 2 K dt, in the square of the unit that `metres` turns the grid's `sides` into.

    `targets` holds for each box its state, or `grid.dim` plus its fate. `scale` is each state's
    true area over its area on the grid, which is not 1 on a map.
    """

    grid: Grid
    targets: np.ndarray
    afloat: Callable[[np.ndarray], np.ndarray]
    samples: int
    variance: float
    metres: list[float]
    scale: np.ndarray | float

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_half_steps"}

    def _entries(self) -> np.ndarray:
        """About how many each state's column will have."""
        deviations = np.sqrt(self.variance / np.reshape(self.scale, (-1, 1)))
        spans = _DEVIATIONS * deviations / (self.grid.sides * self.metres) + _FLOW_BOXES
        return np.minimum(spans, self.grid.mask.shape[::-1]).prod(axis=1)

    @property
    def working_bytes(self) -> int:
        kept = self._entries().clip(max=1 / _DUST).sum()
        return int(_BYTES_PER_ENTRY * (kept + 4 * _BAND_ENTRIES))

    def added_to(self, units: csr_array) -> tuple[csr_array, float]:
        """From the whole units that advection moves: the same with diffusion, and the boxes' worth
        of mass that rounding them misplaces."""
        dim, held = self.grid.dim, np.diff(units.indptr) > 0
        # Mass that diffuses to where this step has no data runs aground.
        others = np.r_[np.flatnonzero(~held), dim : dim + ON_LAND]
        ends = np.where(others < dim, dim + BY_COAST, others)
        advection = csr_array((np.ones(len(others)), (others, ends)), shape=(dim + ON_LAND,) * 2)
        advection += vstack([units / WHOLE, csr_array((ON_LAND, dim + ON_LAND))], format="csr")
        across, up = self._half_steps
        starts = diags_array(held.astype(float), shape=units.shape, format="csr")
        entries, luck = np.cumsum(self._entries()), np.random.default_rng(2)
        cuts = np.searchsorted(entries, np.arange(0, entries[-1], _BAND_ENTRIES))
        bands, misplaced = [], 0.0
        for first, stop in pairwise(np.unique([*cuts, dim])):
            band = starts[first:stop]
            for factor in (across, up, advection, up, across):
                band = _pruned(band @ factor)
            band.sort_indices()
            draws = luck.uniform(0.002, 0.998, (band.shape[0], 2))
            rounded = round_shares(band.indptr, band.indices, band.data.copy(), dim, _DUST, draws)
            misplaced += float(np.abs(rounded / WHOLE - band.data).sum()) / 2
            band.data = rounded
            band.eliminate_zeros()
            bands.append(band)
        return vstack(bands, format="csr"), misplaced

    @cached_property
    def _half_steps(self) -> tuple[csr_array, csr_array]:
        """Along x and along y."""
        boxes, side = np.flatnonzero(self.grid.mask), self.samples
        bands = np.array_split(boxes, math.ceil(len(boxes) * side**2 / BAND_POINTS))
        wet = np.concatenate([self.afloat(seed_points(self.grid, side, band)) for band in bands])
        wet = wet.reshape(-1, side, side)
        return _exponential(self._rates(0, wet)), _exponential(self._rates(1, wet))

    def _rates(self, along: int, wet: np.ndarray) -> csr_array:
        """Of the flow from each box to its two neighbours, per half step.

        `wet` is shaped (state, y, x). It tells how much water a box holds, and how far each of its
        faces is open.
        """
        grid, dim = self.grid, self.grid.dim
        axis, places = grid.axes[along], box_places(grid, np.flatnonzero(grid.mask))
        length, breadth = (grid.sides * self.metres).T[[along, 1 - along]]
        water = self.scale * length * breadth * wet.mean(axis=(1, 2)).clip(1 / wet[0].size)
        rates = csr_array((dim + ON_LAND,) * 2)
        for shift, own_face, far_face in ((-1, 0, -1), (1, -1, 0)):
            moved = places.copy()
            moved[along] += shift
            inside = axis.periodic | ((moved[along] >= 0) & (moved[along] < axis.count))
            boxes = np.ravel_multi_index(tuple(moved[::-1]), grid.mask.shape, mode="wrap")
            target = np.where(inside, self.targets[boxes], dim + BY_EDGE)
            facing = wet.take(far_face, 2 - along)[target.clip(max=dim - 1)]
            passage = wet.take(own_face, 2 - along) & (facing | (target >= dim)[:, None])
            face = breadth * passage.mean(axis=1) * (target != dim + BY_COAST)
            if grid.spherical and along == 1:
                middle = np.radians(axis.centres[places[1]])
                face *= np.cos(middle + shift * np.radians(axis.width) / 2).clip(0) / np.cos(middle)
            distance = np.where(target < dim, length, length / 2)
            flow = self.variance / 4 * face / (distance * water)
            rates += csr_array((flow, (np.arange(dim), target)), shape=rates.shape)
        return rates


def _exponential(rates: csr_array) -> csr_array:
    """The shares that these rates move in unit time, by squaring those of a short substep."""
    leaving = rates.sum(axis=1)
    squarings = math.ceil(math.log2(max(leaving.max() / _MOST_LEAVING, 1)))
    shares = csr_array(rates / 2**squarings + diags_array(1 - leaving / 2**squarings))
    for _ in range(squarings):
        shares = _pruned(shares @ shares)
        shares = csr_array(shares + diags_array(1 - shares.sum(axis=1)))
    return shares


def _pruned(shares: csr_array) -> csr_array:
    shares.data[shares.data < _NEGLIGIBLE] = 0
    shares.eliminate_zeros()
    return shares
