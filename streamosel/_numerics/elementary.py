"""Elementary functions as plain polynomials, so that loops over particles vectorise.

A call into the C library would make the compiler take one particle at a time.
"""

import math

import numpy as np

from streamosel._compiler.jit import kernel

FUSED = {"contract"}  # allow fused multiply-adds, and no other liberty with rounding

_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(9, -1, -1))
_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in range(10, -1, -1))
_QUICK_SINE, _QUICK_COSINE = _SINE[-6:], _COSINE[-7:]
_EXPONENTIAL = tuple(1 / math.factorial(n) for n in range(14, -1, -1))


@kernel(fastmath=FUSED, forceinline=True)
def _horner(coefficients: tuple[float, ...], x: float) -> float:
    total = coefficients[0]
    for n in range(1, len(coefficients)):
        total = total * x + coefficients[n]
    return total


@kernel(fastmath=FUSED, forceinline=True)
def _from_series(
    sine: tuple[float, ...], cosine: tuple[float, ...], angle: float
) -> tuple[float, float]:
    half_turns = np.floor(angle * (1 / math.pi) + 0.5)
    rest = angle - half_turns * math.pi
    sign = 1 - 2 * (half_turns - 2 * np.floor(0.5 * half_turns))
    square = rest * rest
    return sign * rest * _horner(sine, square), sign * _horner(cosine, square)


@kernel(fastmath=FUSED, forceinline=True)
def sincos(angle: float) -> tuple[float, float]:
    """The sine and cosine, to about 1e-16 times the size of the angle."""
    return _from_series(_SINE, _COSINE, angle)


@kernel(fastmath=FUSED, forceinline=True)
def quick_sincos(angle: float) -> tuple[float, float]:
    """The same to 1e-7, which is far below the error of a Runge-Kutta step."""
    return _from_series(_QUICK_SINE, _QUICK_COSINE, angle)


@kernel(fastmath=FUSED, forceinline=True)
def cosine_near_zero(angle: float) -> float:
    """The cosine of an angle within a quarter turn of 0."""
    return _horner(_COSINE, angle * angle)


@kernel(fastmath=FUSED, forceinline=True)
def tanh(x: float) -> float:
    """The hyperbolic tangent, to an absolute error of about 1e-14."""
    growth = _horner(_EXPONENTIAL, min(max(x, -20.0), 20.0) / 32)
    for _ in range(6):
        growth *= growth
    return (growth - 1) / (growth + 1)
