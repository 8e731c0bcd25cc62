"""Where the mass of a box goes, found by moving areas.

A box is cut into cells, whose corners are moved, and each cell's mass is spread over its image.
A cell whose image is bent or torn, by stretching, a jump, a coast or an edge, is halved along every
axis and tried again. What is still torn at the end goes with one random point in it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise, starmap

import numpy as np
from scipy.sparse import csr_array

from streamosel._store.grid import Grid
from streamosel._ulam.builder.boxes import BAND_POINTS, box_places, lattice, positions
from streamosel._ulam.builder.cell_kernels import (
    ARRIVED,
    BENT,
    BY_COAST,
    BY_EDGE,
    EMPTY,
    ON_LAND,
    SETTLED,
    TORN,
    judge,
)
from streamosel._ulam.builder.patches import cut, patch_tables, shared_nodes, spread_evenly
from streamosel._ulam.builder.poles import POLAR_HALVINGS, polar_cells, reaches_a_cap
from streamosel._ulam.builder.spreading_kernels import spread

Move = Callable[[np.ndarray], np.ndarray]
Followed = tuple[np.ndarray, np.ndarray]  # the images of points, and their fates

_HALVINGS = {1: 8, 2: 2, 3: 2}  # by the number of axes
# Of a box. No corner lies just on an edge of the domain, or on a round number such as a pole of
# the user's function.
INSET = 1e-9
# Boxes in a polar cap are slivers, of which one cell covers many. It may have this many times the
# usual pieces, and its box this many times the usual halved cells.
_POLAR_EFFORT = 8
_OFF_THE_LATTICE = (2**0.5 - 1, 3**-0.5, (5**0.5 - 1) / 2)


@dataclass(frozen=True)
class AreaMover:
    """`targets` holds the state of each box, or `grid.dim + BY_COAST` where its mass is lost.

    If the flow is `scattered`, as by noise, it has no images, and only random points are moved.
    If it `jumps`, images are taken to be straight between corners, so less bend is allowed.
    """

    grid: Grid
    dim: int
    targets: np.ndarray
    move: Move
    afloat: Callable[[np.ndarray], np.ndarray]
    samples: int
    scattered: bool
    jumps: bool

    @property
    def side(self) -> int:
        """Cells along a box, at first. It takes two to see a bend."""
        if self.scattered:
            return self.samples * (4 if len(self.grid.axes) == 1 else 2)
        return max(2, self.samples // 2 + 1)

    @property
    def band(self) -> int:
        """The number of boxes to move at once."""
        return max(1, BAND_POINTS // self.side ** len(self.grid.axes))

    def masses(self, boxes: np.ndarray, luck: np.random.Generator) -> csr_array:
        """A row for each of the ascending boxes: its fluid in each state, and lost by each fate."""
        corners, columns = box_places(self.grid, boxes), np.arange(len(boxes))
        if self.scattered:
            found = [self._by_points(*cut(corners, columns, self.side), self.side, luck)]
        else:
            found = list(self._by_areas(corners, columns, luck))
        # A box may be a state for a seed in a channel that slips between all its corners.
        missed = np.ones(len(boxes), dtype=bool)
        for rows in found:
            missed[rows[:, 0].astype(np.intp)] = False
        if missed.any():
            seeds = cut(corners[:, missed], columns[missed], self.samples)
            found.append(self._by_points(*seeds, self.samples, None))
        column, target, mass = np.concatenate(found).T
        places = column.astype(np.int32), target.astype(np.int32)
        return csr_array((mass, places), shape=(len(boxes), self.dim + ON_LAND))

    def _by_areas(
        self,
        patches: np.ndarray,
        columns: np.ndarray,
        luck: np.random.Generator,
        depth: int = 0,
        known: Followed | None = None,
    ) -> Iterator[np.ndarray]:
        """Rows of (column, target, mass) for whole boxes, or for cells `depth` halvings down.

        Those were followed as far as their own corners, which are `known`.
        """
        d, side = len(patches), 2 if depth else self.side
        to_a_box, tables = self.side << depth, patch_tables(side, d)
        (images, fates), numbers = self._follow_nodes(patches, side, to_a_box, known)
        periods = tuple(float(axis.count * axis.periodic) for axis in self.grid.axes)
        setting = images, fates, numbers, *tables, periods, side

        # In boxes. A cell that has less mass may be less right.
        bend = (2 * 2**depth if self.jumps else 32 * 3**depth) / self.samples**2
        verdicts = judge(*setting, bend, self.jumps)
        if self.jumps:
            corners = numbers[:, tables[0]]
            misled = self._misled(patches, side, to_a_box, images[corners], fates[corners], bend)
            verdicts[misled] = TORN
        rough = (verdicts == BENT) | (verdicts == TORN)
        # Where the flow mixes a box thoroughly, halving would never end.
        affordable = max(2 * max(4, self.samples) ** 2, self.side**d)
        worthwhile = np.bincount(columns, rough.sum(axis=1)) <= affordable
        halved = rough & worthwhile[columns, None] & (depth < _HALVINGS[d] + self.jumps)
        effort = np.ones(len(columns))
        if reaches_a_cap(self.grid):
            polar = polar_cells(self.grid, patches, side, to_a_box, images, numbers, tables[0])
            effort[polar.in_cap] = _POLAR_EFFORT
            verdicts[polar.long & (verdicts == SETTLED)] = BENT
            verdicts[polar.wound] = TORN
            large = (polar.long | polar.wound) & (verdicts != EMPTY)
            worthwhile = np.bincount(columns, large.sum(axis=1)) <= _POLAR_EFFORT * affordable
            halved |= large & worthwhile[columns, None] & (depth < POLAR_HALVINGS)
        chosen = (verdicts == SETTLED) | ((verdicts == BENT) & ~halved)
        counts = np.array([float(axis.count) for axis in self.grid.axes])
        most = max(4.0, (128 if self.jumps else 8) * self.samples ** max(2, d) / to_a_box**d)
        pieces = min(0.5, 1.4 / self.samples), most * effort, self._slopes(), not self.jumps
        rows = spread(*setting, chosen, columns, counts, self.targets, self.dim, *pieces)
        rows[:, 2] /= to_a_box**d
        yield rows

        patch, cell = np.nonzero((verdicts == TORN) & ~halved)
        if len(patch):
            torn = side * patches[:, patch] + lattice(side, d)[:, cell]
            yield self._by_points(torn, columns[patch], to_a_box, luck)
        patch, cell = np.nonzero(halved)
        patches, columns = side * patches[:, patch] + lattice(side, d)[:, cell], columns[patch]
        nodes = numbers[patch[:, None], tables[0][cell]]
        cuts = np.searchsorted(columns, columns[:: BAND_POINTS // 3**d])
        for part in starmap(slice, pairwise(np.unique([*cuts, len(columns)]))):
            known = images[nodes[part]], fates[nodes[part]]
            yield from self._by_areas(patches[:, part], columns[part], luck, depth + 1, known)

    def _slopes(self) -> np.ndarray:
        """At the upper edge of each row of boxes, the relative change in their width over a row."""
        if not self.grid.spherical:
            return np.empty(0)
        edges = np.radians(self.grid.axes[1].edges)
        return np.append(-np.tan(edges[1:-1]) * (edges[1] - edges[0]), 0.0)

    def _follow_nodes(
        self, patches: np.ndarray, side: int, to_a_box: int, known: Followed | None
    ) -> tuple[Followed, np.ndarray]:
        d, counts = len(patches), np.array([[axis.count] for axis in self.grid.axes])
        nodes, numbers = shared_nodes(patches, side)
        places = INSET + nodes * ((1 - math.e * INSET / counts) / to_a_box)
        if known is None:
            return self._follow(places), numbers
        images, fates = np.empty(places.shape[::-1]), np.empty(places.shape[1], dtype=np.uint8)
        new = np.ones(len(fates), dtype=bool)
        old = numbers[:, 2 * 3 ** np.arange(d) @ lattice(2, d)]
        new[old], images[old], fates[old] = False, *known
        images[new], fates[new] = self._follow(places[:, new])
        return (images, fates), numbers

    def _misled(
        self,
        patches: np.ndarray,
        side: int,
        to_a_box: int,
        images: np.ndarray,
        fates: np.ndarray,
        allowed: float,
    ) -> np.ndarray:
        """The cells in which a point does not go where the corners, with these images, say.

        A map such as 24 x mod 1 may repeat itself from each corner to the next, and seem still.
        """
        d = len(patches)
        within = np.array(_OFF_THE_LATTICE[:d])[:, None]
        cells = cut(patches, np.arange(patches.shape[1]), side)[0]
        image, fate = self._follow((cells + within) / to_a_box)
        apart = images.reshape(len(image), 2**d, d) - image[:, None]
        for n, axis in enumerate(self.grid.axes):
            if axis.periodic:
                apart[..., n] -= axis.count * np.round(apart[..., n] / axis.count)
        weights = np.where(lattice(2, d), within, 1 - within).prod(axis=0)
        far = (np.abs(weights @ apart) > allowed).any(axis=1)
        return (far | (fate != fates[..., 0].ravel())).reshape(fates.shape[:2])

    def _by_points(
        self,
        corners: np.ndarray,
        columns: np.ndarray,
        to_a_box: int,
        luck: np.random.Generator | None,
    ) -> np.ndarray:
        """Send each cell with a random point in it, or without `luck` with its centre."""
        within = spread_evenly(columns, len(corners), luck) if luck else 0.5
        images, fates = self._follow((corners + within) / to_a_box)
        targets, arrived = self.dim + fates.astype(np.int64), fates == ARRIVED
        places = images[arrived].astype(np.intp).T[::-1]
        boxes = np.ravel_multi_index(tuple(places), self.grid.mask.shape, mode="clip")
        targets[arrived] = self.targets[boxes]
        mass = np.full(len(columns), float(to_a_box) ** -len(corners))
        return np.column_stack([columns, targets, mass])[fates != ON_LAND]

    def _follow(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The images of places, shaped (point, axis) and counted in boxes, and their fates."""
        points = positions(self.grid, places)
        if (afloat := self.afloat(points)).all():
            moved = self.move(points)
        else:
            moved = np.full_like(points, -np.inf)
            if afloat.any():
                moved[:, afloat] = self.move(points[:, afloat])
        images, inside = np.empty(moved.shape[::-1]), np.isfinite(moved).all(axis=0)
        with np.errstate(invalid="ignore"):
            for n, (axis, values) in enumerate(zip(self.grid.axes, moved, strict=True)):
                place = (values - axis.lower) * (axis.count / (axis.upper - axis.lower))
                if axis.periodic:
                    place -= axis.count * np.floor(place / axis.count)
                else:
                    inside &= (values >= axis.lower) & (values <= axis.upper)
                images[:, n] = place
        fates = np.full(len(images), ARRIVED, dtype=np.uint8)
        lost = np.flatnonzero(~inside)
        images[lost], mark = np.nan, moved[-1, lost]
        fates[lost] = np.select([mark == np.inf, mark == -np.inf], [BY_COAST, ON_LAND], BY_EDGE)
        return images, fates
