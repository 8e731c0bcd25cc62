"""Lorenz's 1963 equations, with their variational equation, by fourth-order Runge-Kutta."""

import math
from dataclasses import dataclass

import numpy as np

from streamosel._building.recipe import Recipe
from streamosel._compiler.jit import kernel
from streamosel._errors import real_number
from streamosel._models.gallery.orbit import orbit_recipe, substeps, time_step
from streamosel._numerics.runge_kutta import STAGES

_LONGEST_STEP = 0.005
_TRANSIENT_TIME = 50.0


@dataclass(frozen=True)
class Lorenz63:
    sigma: float
    rho: float
    beta: float
    dt: float

    @property
    def transient(self) -> int:
        return math.ceil(_TRANSIENT_TIME / self.dt)

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(1, 2, 3)

    def skip(self, state: np.ndarray, count: int) -> None:
        self._advance(state, count, np.empty((0, 3, 3)))

    def jacobians(self, state: np.ndarray, count: int) -> np.ndarray:
        out = np.empty((count, 3, 3))
        self._advance(state, count, out)
        return out

    def _advance(self, state: np.ndarray, count: int, out: np.ndarray) -> None:
        steps = substeps(self.dt, _LONGEST_STEP)
        _integrate(state, count, steps, self.dt / steps, self.sigma, self.rho, self.beta, out)


@kernel
def _integrate(
    state: np.ndarray,
    count: int,
    steps: int,
    h: float,
    sigma: float,
    rho: float,
    beta: float,
    out: np.ndarray,
) -> None:
    # Columns 0 to 2 of U are tangent vectors, and column 3 is the state.
    U, stage, slope, total = np.zeros((3, 4)), np.zeros((3, 4)), np.zeros((3, 4)), np.zeros((3, 4))
    for n in range(count):
        for i in range(3):
            for j in range(3):
                U[i, j] = i == j
            U[i, 3] = state[i]
        for _ in range(steps):
            for reach, weight in STAGES:
                for i in range(3):
                    for j in range(4):
                        stage[i, j] = U[i, j] + reach * h * slope[i, j]
                _slope(stage, sigma, rho, beta, slope)
                for i in range(3):
                    for j in range(4):
                        total[i, j] += weight * slope[i, j]
            for i in range(3):
                for j in range(4):
                    U[i, j] += h / 6 * total[i, j]
                    total[i, j] = 0.0
        for i in range(3):
            state[i] = U[i, 3]
            for j in range(3 if len(out) else 0):
                out[n, i, j] = U[i, j]


@kernel
def _slope(U: np.ndarray, sigma: float, rho: float, beta: float, out: np.ndarray) -> None:
    x, y, z = U[0, 3], U[1, 3], U[2, 3]
    out[0, 3], out[1, 3], out[2, 3] = sigma * (y - x), x * (rho - z) - y, x * y - beta * z
    for j in range(3):
        dx, dy, dz = U[0, j], U[1, j], U[2, j]
        out[0, j] = sigma * (dy - dx)
        out[1, j] = (rho - z) * dx - dy - x * dz
        out[2, j] = y * dx + x * dy - beta * dz


def recipe(
    *,
    length: int = 50_000,
    seed: int = 0,
    sigma: float = 10.0,
    rho: float = 28.0,
    beta: float = 8 / 3,
    dt: float = 0.1,
) -> Recipe:
    system = Lorenz63(
        real_number("sigma", sigma),
        real_number("rho", rho),
        real_number("beta", beta),
        time_step(dt),
    )
    return orbit_recipe("lorenz63", system, length, seed, entries=9)
