"""The classical fourth-order Runge-Kutta method.

Compiled code shares the coefficients but keeps its own loops. Each loop is shaped round its data,
and adds up the stages in an order that fixes the last bits of the matrices that it builds.
"""

from collections.abc import Callable, Sequence

import numpy as np

from streamosel._compiler.jit import kernel

# For each stage: how far it reaches along the previous slope, in steps, and its weight, in sixths.
STAGES = ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0))


def runge_kutta_step(
    slope: Callable[[float, np.ndarray], np.ndarray],
    times: Sequence[float] | np.ndarray,
    x: np.ndarray,
    h: float,
) -> np.ndarray:
    """One step of dx/dt = slope(t, x). `times` holds t at its start, its middle and its end."""
    start, middle, end = times
    k1 = slope(start, x)
    k2 = slope(middle, x + h / 2 * k1)
    k3 = slope(middle, x + h / 2 * k2)
    k4 = slope(end, x + h * k3)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


@kernel(inline="always")
def slope_factors(stage: int, h: float) -> tuple[float, float]:
    """The multiples of a stage's slope that go into the step, and into the next stage's point."""
    return h / 3 if 0 < stage < 3 else h / 6, h / 2 if stage < 2 else h
