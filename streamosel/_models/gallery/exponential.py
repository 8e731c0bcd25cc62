"""The fourth-order exponential Runge-Kutta scheme of Cox and Matthews, for v' = L v + N(v).

L is diagonal, as it is in Fourier space, and is solved exactly, so it sets no limit on the step.
"""

from collections.abc import Callable, Sequence

import numpy as np


def forcing_factors(z: np.ndarray) -> list[np.ndarray]:
    """What multiplies h N at the half step, and at the first, middle and last stages, for z = h L.

    They cancel near zero, so take their mean round a circle (Kassam and Trefethen).
    """
    return [
        (np.exp(z / 2) - 1) / z,
        (-4 - z + np.exp(z) * (4 - 3 * z + z**2)) / z**3,
        2 * (2 + z + np.exp(z) * (z - 2)) / z**3,
        (-4 - 3 * z - z**2 + np.exp(z) * (4 - z)) / z**3,
    ]


def integrate(
    v: np.ndarray, N: Callable[[np.ndarray], np.ndarray], weights: Sequence[np.ndarray], steps: int
) -> np.ndarray:
    """`weights` are exp(h L), exp(h L / 2), and h times each of the forcing factors."""
    decay, half_decay, half, first, middle, last = weights
    for _ in range(steps):
        Nv = N(v)
        a = half_decay * v + half * Nv
        Na = N(a)
        Nb = N(half_decay * v + half * Na)
        Nc = N(half_decay * a + half * (2 * Nb - Nv))
        v = decay * v + first * Nv + middle * (Na + Nb) + last * Nc
    return v
