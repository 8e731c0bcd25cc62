"""A meandering zonal jet between two rows of three vortices. Lengths are in Mm, times in days."""

import math

import numpy as np

from streamosel._building.recipe import Recipe
from streamosel._errors import real_number
from streamosel._models.flows.analytic import AnalyticFlow
from streamosel._models.flows.flow_kernels import advect_bickley_jet
from streamosel._store.grid import Axis

_SPEED = 62.66e-6 * 86400
_WIDTH = 1.77
RADIUS = 6.371
WAVE_SPEEDS = _SPEED * np.array([0.1446, 0.205, 0.461])
_WAVE_NUMBERS = np.array([2, 4, 6]) / RADIUS


def bickley_jet(
    *,
    length: int = 20,
    boxes: str = "200x60",
    samples: int = 5,
    dt: float = 2.0,
    a1: float = 0.0075,
    a2: float = 0.15,
    a3: float = 0.3,
) -> Recipe:
    """Transfer matrices of a meandering jet between two rows of three vortices.

    The stream function is U L (sech^2(y/L) sum a_n cos(k_n (x - c_n t)) - tanh(y/L)). A little
    fluid crosses y = -3 and y = 3; it is kept in the outermost boxes, so no mass is lost.
    """
    amplitudes = {"a1": a1, "a2": a2, "a3": a3}
    checked = {name: real_number(name, value) for name, value in amplitudes.items()}
    return _BickleyJet(boxes, samples, dt, **checked).model(length)


class _BickleyJet(AnalyticFlow):
    name = "bickley-jet"
    domain = (Axis("x", 0, math.pi * RADIUS, 1, "Mm", periodic=True), Axis("y", -3, 3, 1, "Mm"))
    kernel = staticmethod(advect_bickley_jet)

    def longest_substep(self) -> float:
        return 0.05 / max(1, 2 * sum(map(abs, self.parameters.values())))

    def forcing(self, step: int) -> np.ndarray:
        phases = np.outer(self.half_substeps(step), _WAVE_NUMBERS * WAVE_SPEEDS)
        amplitudes = np.array([self.parameters[name] for name in ("a1", "a2", "a3")])
        constants = np.tile([_SPEED, _WIDTH, _WAVE_NUMBERS[0]], (len(phases), 1))
        return np.hstack([constants, amplitudes * np.cos(phases), amplitudes * np.sin(phases)])
