"""What the analytic flows share."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from streamosel._building.recipe import Recipe
from streamosel._errors import real_number, whole_number
from streamosel._models.gallery.orbit import substeps
from streamosel._store.grid import Axis
from streamosel._ulam.builder.areas import Move
from streamosel._ulam.builder.boxes import Boxes, box_counts, confined, full_grid
from streamosel._ulam.builder.circulation import turning_of_boxes
from streamosel._ulam.builder.flow import Flow

# A point that is slowed by this factor stays in place, and still moves far more than it is rounded.
_SLOWED = 1e-6


class AnalyticFlow(Flow):
    """A planar flow whose formula is compiled, and whose closed edges are walls."""

    name: str
    domain: tuple[Axis, Axis]
    kernel: Callable[[np.ndarray, np.ndarray, float], None]  # of points, forcing and the substep

    def __init__(self, boxes: Boxes, samples: int, dt: float, **parameters: Any) -> None:
        counts = box_counts(boxes, 2)
        self.grid = full_grid(
            [replace(a, count=n) for a, n in zip(self.domain, counts, strict=True)]
        )
        self.samples = whole_number("samples", samples)
        self.dt = real_number("dt", dt, positive=True)
        self.parameters = parameters
        self.substeps = substeps(self.dt, self.longest_substep())

    @abstractmethod
    def longest_substep(self) -> float:
        """The Runge-Kutta step that keeps the error well below a box."""

    @abstractmethod
    def forcing(self, step: int) -> np.ndarray:
        """The kernel's coefficients at each half substep."""

    def half_substeps(self, step: int) -> np.ndarray:
        return self.dt * (step + np.linspace(0, 1, 2 * self.substeps + 1))

    def advect(self, points: np.ndarray, step: int) -> np.ndarray:
        moved = np.array(points, dtype=np.float64, order="C")
        self.kernel(moved, self.forcing(step), self.dt / self.substeps)
        for axis, values in zip(self.grid.axes, moved, strict=True):
            values[:] = confined(axis, values)
        return moved

    def turning(self, move: Move, step: int) -> np.ndarray:
        def integral(points: np.ndarray) -> np.ndarray:
            moved = np.array(points, order="C")
            self.kernel(moved, self.forcing(step), _SLOWED * self.dt / self.substeps)
            return (moved - points) / _SLOWED

        return turning_of_boxes(self.grid, integral)

    def model(self, length: int) -> Recipe:
        options = {
            "model": self.name,
            "length": whole_number("length", length),
            "boxes": [axis.count for axis in self.grid.axes],
            "samples": self.samples,
            "dt": self.dt,
            **self.parameters,
        }
        return self.recipe(options, int(length), dt=self.dt, provenance=options)
