"""The transfer matrices of anything that can move points over a step."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.sparse import csr_array, vstack

from streamosel._building.recipe import Recipe
from streamosel._building.tally import Measured
from streamosel._store.description import Description
from streamosel._store.grid import Grid
from streamosel._ulam.builder.areas import AreaMover, Move
from streamosel._ulam.builder.boxes import seed_points, seeding_bytes
from streamosel._ulam.builder.cell_kernels import BY_COAST, BY_EDGE
from streamosel._ulam.builder.share_kernels import WHOLE, round_shares

# Columns that are probed: one in so many, but at least and at most so many. The first matrix gets
# more, since it may be the only one.
_FIRST_PROBES, _LATER_PROBES = (64, 64, 2048), (512, 12, 512)
# Shares below this part of what lies outside a column's largest entry are merged, to keep the
# matrix sparse. Beyond the default `samples`, the limit shrinks with the area of a cell.
_DUST, _DEFAULT_SAMPLES = 1 / 256, 4


class Flow(ABC):
    """A flow on a box grid. It pickles, and several threads may use it at once.

    A subclass sets `grid` and `samples`, and defines `advect`. One with land also defines `afloat`,
    and takes its grid from `water_boxes`. Points are shaped (axis, point), in the coordinates of
    the grid's axes.
    """

    grid: Grid
    samples: int
    wall = False  # the coast loses nothing: what ends in a box that is no state joins the nearest
    jumps = False  # neighbours may be torn apart, so no curve may be drawn through their images
    noise = 0.0  # how far, in boxes, `advect` scatters points that start together

    @abstractmethod
    def advect(self, points: np.ndarray, step: int) -> np.ndarray:
        """Where the points are one step later, as a new array. Periodic axes need no wrapping.

        A lost point's first coordinate is NaN. Its last is NaN too if it left by an open edge, and
        infinity if it ran aground, or minus infinity if there was no fluid where it began.
        But for noise, a point's fate must not depend on the others that come with it.
        """

    def afloat(self, points: np.ndarray) -> np.ndarray:
        """Which points start in the fluid. The others carry no mass, so none of it is lost."""
        return np.ones(points.shape[1], dtype=bool)

    def mover(self, step: int) -> Move:
        """`advect` for one step. A matrix calls it many times, so costly reading belongs here."""
        return partial(self.advect, step=step)

    def finer(self, move: Move) -> Move:
        """A mover's like with shorter time steps, if their error is to be counted."""
        return move

    def checks(self, A: csr_array, step: int) -> dict[str, float]:
        """What else is measured of a step's matrix, for the build's `Tally`."""
        return {}

    def turning(self, move: Move, step: int) -> np.ndarray | None:
        """Each state's mean vorticity times the length of the step, if velocities are known."""
        return None

    def seeds(self) -> tuple[np.ndarray, np.ndarray]:
        """A lattice of points in the fluid, and their states."""
        points = seed_points(self.grid, self.samples, np.flatnonzero(self.grid.mask))
        states = np.repeat(np.arange(self.grid.dim), self.samples ** len(self.grid.axes))
        afloat = self.afloat(points)
        return points[:, afloat], states[afloat]

    def matrices(self, start: int, stop: int) -> Iterator[csr_array]:
        targets = self._targets()
        for step in range(start, stop):
            yield self._matrix(step, targets)

    def _targets(self) -> np.ndarray:
        """The state that takes the mass which ends in each box."""
        mask, dim = self.grid.mask, self.grid.dim
        states = np.full(mask.shape, dim + BY_COAST, dtype=np.int32)
        states[mask] = np.arange(dim)
        if self.wall:
            nearest = ndimage.distance_transform_edt(~mask, None, False, return_indices=True)
            states = states[tuple(nearest)]
        return states.ravel()

    def _matrix(self, step: int, targets: np.ndarray) -> Measured:
        boxes = np.flatnonzero(self.grid.mask)
        dim, scattered = len(boxes), self.noise > 0.05 / self.samples
        # A wall turns water round in eddies of a box or so, and coarse cells cut across those.
        samples = self.samples * (2 if self.wall else 1)
        move = self.mover(step)
        mover = AreaMover(
            self.grid, dim, targets, move, self.afloat, samples, scattered, self.jumps
        )
        # The same luck in every step, so that a steady flow has the same matrices.
        units = _units(mover, boxes, np.random.default_rng(0))
        held = np.flatnonzero(np.diff(units.indptr))
        checker = replace(mover, move=self.finer(move))
        misplaced = len(held) * _sampling_error(checker, boxes, held, units, step)
        arrivals = csr_array(units.T)
        kept = arrivals[:dim]
        A = Measured((kept.data / WHOLE, kept.indices, kept.indptr), shape=(dim, dim))
        edge, coast = (arrivals[[dim + fate]].data.sum() / WHOLE for fate in (BY_EDGE, BY_COAST))
        A.masses = {"held": len(held), "misplaced": misplaced, "edge": edge, "coast": coast}
        A.masses |= self.checks(A, step)
        A.turning = self.turning(move, step)
        return A

    def recipe(
        self, identity: dict[str, Any] | None, length: int, extra_bytes: int = 0, **described: Any
    ) -> Recipe:
        """`described` holds the fields of the Description that the flow does not know."""
        return Recipe(
            identity=identity,
            matrices=self.matrices,
            description=Description(grid=self.grid, transfer=True, **described),
            length=length,
            independent=True,
            measured=True,
            working_bytes=seeding_bytes(self.grid.axes, self.samples) + extra_bytes,
        )


def _units(mover: AreaMover, boxes: np.ndarray, luck: np.random.Generator) -> csr_array:
    """A row for each box, with its shares in whole units. The boxes are moved a band at a time."""
    bands = []
    for first in range(0, len(boxes), mover.band):
        band = mover.masses(boxes[first : first + mover.band], luck)
        # Clear of 0 and 1, so that mere rounding never tips a share that is whole already.
        draws = luck.uniform(0.002, 0.998, (band.shape[0], 2))
        dust = _DUST / max(1, mover.samples / _DEFAULT_SAMPLES) ** 2
        band.data = round_shares(band.indptr, band.indices, band.data, mover.dim, dust, draws)
        band.eliminate_zeros()
        bands.append(band)
    return vstack(bands, format="csr")


def _sampling_error(
    mover: AreaMover, boxes: np.ndarray, held: np.ndarray, units: csr_array, step: int
) -> float:
    """The mean total variation of a few columns from the same, made from far smaller cells."""
    if not len(held):
        return 0.0
    luck = np.random.default_rng([1, step])
    one_in, fewest, most = _LATER_PROBES if step else _FIRST_PROBES
    count = min(len(held), most, max(fewest, len(held) // one_in))
    ends = np.linspace(0, len(held), count + 1).astype(int)
    probes = held[luck.integers(ends[:-1], ends[1:])]
    # One more than a multiple, so that the two sets of corners cannot miss the same thing.
    finer = replace(mover, samples={1: 8, 2: 3, 3: 2}[len(mover.grid.axes)] * mover.samples + 1)
    apart = _units(finer, boxes[probes], luck).astype(np.int32) - units[probes].astype(np.int32)
    return float(abs(apart).sum() / (2 * WHOLE * count))


def flow_of(recipe: Recipe) -> Flow:
    """The flow behind a recipe, with which a result can be checked on fresh particles."""
    return recipe.matrices.__self__  # type: ignore[attr-defined]
