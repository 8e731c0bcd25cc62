"""Runge-Kutta advection in the analytic flows, with the particle loop innermost.

Whatever depends on time alone comes in as `forcing`: one row for each half step.
"""

import math
from collections.abc import Callable

import numpy as np

from streamosel._compiler.jit import kernel, needs_numba
from streamosel._numerics.elementary import FUSED, quick_sincos, tanh
from streamosel._numerics.runge_kutta import slope_factors

TILE = 256  # particles carried through all steps together, in the first-level cache


@kernel(fastmath=FUSED, inline="always")
def _advect(
    velocity: Callable[..., None], points: np.ndarray, forcing: np.ndarray, h: float
) -> None:
    here, trial = np.zeros(2 * TILE), np.zeros(2 * TILE)
    slope, total = np.zeros(2 * TILE), np.zeros(2 * TILE)
    for first in range(0, points.shape[1], TILE):
        count = min(TILE, points.shape[1] - first)
        for p in range(count):
            here[p], here[TILE + p] = points[0, first + p], points[1, first + p]
        for step in range(len(forcing) // 2):
            for p in range(2 * TILE):
                trial[p] = total[p] = here[p]
            for stage in range(4):
                velocity(trial, forcing[2 * step + (stage + 1) // 2], slope)
                weight, reach = slope_factors(stage, h)
                for p in range(2 * TILE):
                    total[p] += weight * slope[p]
                    trial[p] = here[p] + reach * slope[p]
            here, total = total, here
        for p in range(count):
            points[0, first + p], points[1, first + p] = here[p], here[TILE + p]


@kernel(fastmath=FUSED)
def _cylinder(tile: np.ndarray, forcing: np.ndarray, out: np.ndarray) -> None:
    drift, amplitude, phase, push = forcing[0], forcing[1], forcing[2], forcing[3]
    for p in range(TILE):
        y = tile[TILE + p]
        sin_x, cos_x = quick_sincos(tile[p] - phase)
        sin_y, cos_y = quick_sincos(y)
        psi = sin_x * sin_y + y / 2 - math.pi / 4
        bump = psi * psi + 1
        out[p] = drift - amplitude * sin_x * cos_y + push / (bump * bump)
        out[TILE + p] = amplitude * cos_x * sin_y


@kernel(fastmath=FUSED)
def _double_gyre(tile: np.ndarray, forcing: np.ndarray, out: np.ndarray) -> None:
    speed, a, b = forcing[0], forcing[1], forcing[2]
    for p in range(TILE):
        x = tile[p]
        sin_f, cos_f = quick_sincos(math.pi * (a * x + b) * x)
        sin_y, cos_y = quick_sincos(math.pi * tile[TILE + p])
        out[p] = -speed * sin_f * cos_y
        out[TILE + p] = speed * cos_f * sin_y * (2 * a * x + b)


@kernel(fastmath=FUSED)
def _bickley_jet(tile: np.ndarray, forcing: np.ndarray, out: np.ndarray) -> None:
    speed, width, k = forcing[0], forcing[1], forcing[2]
    a1, a2, a3 = forcing[3], forcing[4], forcing[5]
    b1, b2, b3 = forcing[6], forcing[7], forcing[8]
    for p in range(TILE):
        s1, c1 = quick_sincos(k * tile[p])
        s2, c2 = 2 * s1 * c1, c1 * c1 - s1 * s1
        s3, c3 = s2 * c1 + c2 * s1, c2 * c1 - s2 * s1
        waves = a1 * c1 + b1 * s1 + a2 * c2 + b2 * s2 + a3 * c3 + b3 * s3
        slope = b1 * c1 - a1 * s1 + 2 * (b2 * c2 - a2 * s2) + 3 * (b3 * c3 - a3 * s3)
        across = tanh(tile[TILE + p] * (1 / width))
        jet = speed * (1 - across * across)
        out[p] = jet * (1 + 2 * across * waves)
        out[TILE + p] = jet * width * k * slope


@needs_numba("Moving particles with a flow")
@kernel(fastmath=FUSED)
def advect_cylinder(points: np.ndarray, forcing: np.ndarray, h: float) -> None:
    """Move `points`, shaped (2, n), in place."""
    _advect(_cylinder, points, forcing, h)


@needs_numba("Moving particles with a flow")
@kernel(fastmath=FUSED)
def advect_double_gyre(points: np.ndarray, forcing: np.ndarray, h: float) -> None:
    """Move `points`, shaped (2, n), in place."""
    _advect(_double_gyre, points, forcing, h)


@needs_numba("Moving particles with a flow")
@kernel(fastmath=FUSED)
def advect_bickley_jet(points: np.ndarray, forcing: np.ndarray, h: float) -> None:
    """Move `points`, shaped (2, n), in place."""
    _advect(_bickley_jet, points, forcing, h)


@kernel
def lorenz_orbit(start: np.ndarray, h: float, stride: int, count: int) -> np.ndarray:
    """`count` states of the Lorenz flow, `stride` steps of `h` apart.

    The orbit is chaotic, so nothing is fused here: every machine must round alike.
    """
    orbit = np.empty((count, 3))
    x, y, z = start[0], start[1], start[2]
    for n in range(count):
        orbit[n, 0], orbit[n, 1], orbit[n, 2] = x, y, z
        for _ in range(stride):
            a, b, c = x0, y0, z0 = x, y, z
            for stage in range(4):
                da, db, dc = 10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c
                weight, reach = slope_factors(stage, h)
                x, y, z = x + weight * da, y + weight * db, z + weight * dc
                a, b, c = x0 + reach * da, y0 + reach * db, z0 + reach * dc
    return orbit
