"""Lorenz's 1996 ring, dx_i/dt = (x_{i+1} - x_{i-2}) x_{i-1} - x_i + F.

Each matrix is the exact Jacobian of one fourth-order Runge-Kutta step. A stage reaches two sites
back and one ahead, so four stages give a cyclic band of 13 diagonals, whatever the size.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from streamosel._building.recipe import Recipe
from streamosel._compiler.jit import kernel
from streamosel._errors import InputError, real_number, whole_number
from streamosel._models.gallery.orbit import orbit_recipe, time_step
from streamosel._numerics.runge_kutta import STAGES

_BEHIND, _AHEAD = 8, 4
_BAND = _BEHIND + 1 + _AHEAD
_TRANSIENT_TIME = 20.0
_LONGEST_STEP = 0.05
_MAX_RING = 10**8  # 13 entries a row still fit 32-bit indices


@dataclass(frozen=True)
class Lorenz96:
    dim: int
    forcing: float
    dt: float

    @property
    def transient(self) -> int:
        return math.ceil(_TRANSIENT_TIME / self.dt)

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return self.forcing / 4 + rng.normal(size=self.dim)

    def skip(self, state: np.ndarray, count: int) -> None:
        _integrate(state, count, self.dt, self.forcing, np.empty((0, 0, _BAND)))

    def jacobians(self, state: np.ndarray, count: int) -> list[sparse.csr_array]:
        bands = np.zeros((count, self.dim, _BAND))
        _integrate(state, count, self.dt, self.forcing, bands)
        sites = np.arange(self.dim, dtype=np.int32)
        columns = (sites[:, None] + np.arange(-_BEHIND, _AHEAD + 1, dtype=np.int32)) % self.dim
        indptr = _BAND * np.arange(self.dim + 1, dtype=np.int32)
        matrices = [
            sparse.csr_array((band.ravel(), columns.flatten(), indptr.copy()), (self.dim,) * 2)
            for band in bands
        ]
        # Sorts the rows that wrap, and adds up a band that laps a small ring.
        for A in matrices:
            A.sum_duplicates()
        return matrices


@kernel
def _integrate(x: np.ndarray, count: int, h: float, forcing: float, bands: np.ndarray) -> None:
    """`bands[n, i, _BEHIND + m]` becomes the derivative of site i by site i + m in step n."""
    d = len(x)
    stage, slope, total = np.zeros(d), np.zeros(d), np.zeros(d)
    rows = d if len(bands) else 0
    stage_band, slope_band = np.zeros((rows, _BAND)), np.zeros((rows, _BAND))
    for n in range(count):
        for reach, weight in STAGES:
            for i in range(d):
                stage[i] = x[i] + reach * h * slope[i]
            for i in range(d):
                ahead = stage[i + 1 - d]  # negative indices wrap round the ring
                slope[i] = (ahead - stage[i - 2]) * stage[i - 1] - stage[i] + forcing
                total[i] += weight * slope[i]
            for i in range(rows):
                for m in range(_BAND):
                    stage_band[i, m] = (m == _BEHIND) + reach * h * slope_band[i, m]
            _band_slope(stage, stage_band, slope_band)
            for i in range(rows):
                for m in range(_BAND):
                    bands[n, i, m] += weight * h / 6 * slope_band[i, m]
        for i in range(d):
            x[i] += h / 6 * total[i]
            total[i] = 0.0
        for i in range(rows):
            bands[n, i, _BEHIND] += 1.0


@kernel
def _band_slope(x: np.ndarray, band: np.ndarray, out: np.ndarray) -> None:
    """Multiply a banded matrix from the left by the Jacobian of the equations at x."""
    d = len(band)
    for i in range(d):
        behind, difference = x[i - 1], x[i + 1 - d] - x[i - 2]
        for m in range(_BAND):
            out[i, m] = -band[i, m]
        for m in range(1, _BAND):
            out[i, m] += behind * band[i + 1 - d, m - 1]
        for m in range(_BAND - 1):
            out[i, m] += difference * band[i - 1, m + 1]
        for m in range(_BAND - 2):
            out[i, m] -= behind * band[i - 2, m + 2]


def recipe(
    *, length: int = 10_000, seed: int = 0, dim: int = 40, forcing: float = 8.0, dt: float = 0.025
) -> Recipe:
    system = Lorenz96(
        whole_number("dim", dim, 4, _MAX_RING), real_number("forcing", forcing), time_step(dt)
    )
    if system.dt > _LONGEST_STEP:
        raise InputError(
            f"Each matrix of lorenz96 is one Runge-Kutta step, so dt is at most {_LONGEST_STEP}."
        )
    return orbit_recipe("lorenz96", system, length, seed, entries=_BAND * system.dim)
