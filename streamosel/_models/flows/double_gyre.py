"""Two gyres in a box, with a dividing line that sways."""

import math

import numpy as np

from streamosel._building.recipe import Recipe
from streamosel._errors import real_number
from streamosel._models.flows.analytic import AnalyticFlow
from streamosel._models.flows.flow_kernels import advect_double_gyre
from streamosel._store.grid import Axis


def double_gyre(
    *,
    length: int = 32,
    boxes: str = "128x64",
    samples: int = 5,
    dt: float = 0.25,
    amplitude: float = 0.25,
    epsilon: float = 0.25,
    period: float = 1.0,
) -> Recipe:
    """Transfer matrices of two gyres in a box, with a dividing line that sways.

    The stream function on [0, 2] x [0, 1] is amplitude sin(pi f) sin(pi y), where
    f = a x^2 + (1 - 2a) x and a = epsilon sin(2 pi t / period).
    """
    return _DoubleGyre(
        boxes,
        samples,
        dt,
        amplitude=real_number("amplitude", amplitude, positive=True),
        epsilon=real_number("epsilon", epsilon),
        period=real_number("period", period, positive=True),
    ).model(length)


class _DoubleGyre(AnalyticFlow):
    name = "double-gyre"
    domain = (Axis("x", 0, 2, 1), Axis("y", 0, 1, 1))
    kernel = staticmethod(advect_double_gyre)

    def longest_substep(self) -> float:
        squeeze = 1 + 2 * abs(self.parameters["epsilon"])
        strain = math.pi**2 * self.parameters["amplitude"] * squeeze
        return min(0.1 / strain, self.parameters["period"] / 32)

    def forcing(self, step: int) -> np.ndarray:
        phase = 2 * math.pi / self.parameters["period"] * self.half_substeps(step)
        a = self.parameters["epsilon"] * np.sin(phase)
        speed = np.full_like(a, math.pi * self.parameters["amplitude"])
        return np.column_stack([speed, a, 1 - 2 * a])
