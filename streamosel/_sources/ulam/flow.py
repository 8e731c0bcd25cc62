"""The transfer matrices of anything that can move points over a step."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from streamosel._engine.recipe import Recipe
from streamosel._sources.ulam.boxes import locate, seed_points, seeding_bytes, transfer_matrix
from streamosel._store.description import Description
from streamosel._store.grid import Grid

Move = Callable[[np.ndarray], np.ndarray]


class Flow(ABC):
    """A flow on a box grid. It pickles, and several threads may use it at once.

    A subclass sets `grid` and `samples`, and defines `advect`. One with land also defines `afloat`,
    and takes its grid from `water_boxes`. Points are shaped (axis, point), in the coordinates of
    the grid's axes.
    """

    grid: Grid
    samples: int
    wall = False  # the coast loses nothing: what ends in a box that is no state joins the nearest

    @abstractmethod
    def advect(self, points: np.ndarray, step: int) -> np.ndarray:
        """Where the points are one step later, as a new array. Periodic axes need no wrapping.

        A lost point's first coordinate is NaN. Its last is NaN too if it left by an open edge, and
        infinity if it ran aground. A point's fate must not depend on the others that come with it.
        """

    def afloat(self, points: np.ndarray) -> np.ndarray:
        """Which points start in the fluid. The others carry no mass, so none of it is lost."""
        return np.ones(points.shape[1], dtype=bool)

    def mover(self, step: int) -> Move:
        """`advect` for one step. A matrix calls it many times, so costly reading belongs here."""
        return partial(self.advect, step=step)

    def seeds(self) -> tuple[np.ndarray, np.ndarray]:
        """A lattice of points in the fluid, and their states."""
        points = seed_points(self.grid, self.samples, np.flatnonzero(self.grid.mask))
        states = np.repeat(np.arange(self.grid.dim), self.samples ** len(self.grid.axes))
        afloat = self.afloat(points)
        return points[:, afloat], states[afloat]

    def matrices(self, start: int, stop: int) -> Iterator[csr_array]:
        points, sources = self.seeds()
        for step in range(start, stop):
            targets = locate(self.grid, self.mover(step)(points))
            yield transfer_matrix(sources, targets, self.grid.dim)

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
            working_bytes=seeding_bytes(self.grid.axes, self.samples) + extra_bytes,
        )


def flow_of(recipe: Recipe) -> Flow:
    """The flow behind a recipe, with which a result can be checked on fresh particles."""
    return recipe.matrices.__self__  # type: ignore[attr-defined]
