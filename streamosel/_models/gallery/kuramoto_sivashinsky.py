"""The Kuramoto-Sivashinsky equation u_t = -u u_x - u_xx - u_xxxx on a periodic interval.

The state is u at equally spaced points. It moves by the fourth-order exponential Runge-Kutta
scheme of Cox and Matthews, in Fourier space, and each matrix is that scheme's exact Jacobian.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.fft import irfft, rfft

from streamosel._building.recipe import Recipe
from streamosel._errors import InputError, real_number, whole_number
from streamosel._models.gallery.exponential import forcing_factors, integrate
from streamosel._models.gallery.orbit import orbit_recipe, substeps, time_step
from streamosel._store.grid import Axis, Grid

_LONGEST_STEP = 0.25
_TRANSIENT_TIME = 200.0
_MAX_POINTS = 4096  # the Jacobians are dense
# Waves shorter than about 2 carry almost no energy; a coarser grid changes the dynamics.
_LEAST_POINTS_PER_LENGTH = 1.25


@dataclass(frozen=True)
class KuramotoSivashinsky:
    size: float
    dim: int
    dt: float

    @property
    def transient(self) -> int:
        return math.ceil(_TRANSIENT_TIME / self.dt)

    def start(self, rng: np.random.Generator) -> np.ndarray:
        u = rng.normal(size=self.dim)
        return u - u.mean()

    def skip(self, state: np.ndarray, count: int) -> None:
        for _ in range(count):
            self._advance(state)

    def jacobians(self, state: np.ndarray, count: int) -> list[np.ndarray]:
        return [self._jacobian(self._advance(state)) for _ in range(count)]

    def _advance(self, state: np.ndarray) -> list[np.ndarray]:
        """Move the state on by dt, and return the field at each stage on the way."""
        stages = []

        def half_square(u: np.ndarray) -> np.ndarray:
            stages.append(u)
            return u * u / 2

        # An orbit that overflows is reported by the caller.
        with np.errstate(over="ignore", invalid="ignore"):
            state[:] = self._integrate(state, half_square)
        return stages

    def _jacobian(self, stages: list[np.ndarray]) -> np.ndarray:
        fields = iter(stages)
        with np.errstate(over="ignore", invalid="ignore"):
            return self._integrate(np.eye(self.dim), lambda du: next(fields) * du).T

    def _integrate(self, u: np.ndarray, flux: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Solve u_t = -flux(u)_x - u_xx - u_xxxx over dt, for each row of u."""

        def fluxes(v: np.ndarray) -> np.ndarray:
            return rfft(flux(irfft(v, self.dim)))

        steps = substeps(self.dt, _LONGEST_STEP)
        return irfft(integrate(rfft(u), fluxes, self._weights, steps), self.dim)

    @cached_property
    def _weights(self) -> list[np.ndarray]:
        """The scheme's factors for each wave; those that multiply a flux include its -d/dx."""
        h = self.dt / substeps(self.dt, _LONGEST_STEP)
        k = 2 * np.pi / self.size * np.arange(self.dim // 2 + 1)
        growth = h * (k**2 - k**4)
        derivative = -1j * k
        if self.dim % 2 == 0:
            derivative[-1] = 0  # the shortest wave's slope vanishes at the grid points
        # Growth is real, so half a circle will do.
        z = growth[:, None] + np.exp(1j * np.pi * (np.arange(32) + 0.5) / 32)
        forced = [h * derivative * factor.mean(axis=1).real for factor in forcing_factors(z)]
        return [np.exp(growth), np.exp(growth / 2), *forced]


def recipe(
    *,
    length: int = 4000,
    seed: int = 0,
    size: float = 22.0,
    dim: int | None = None,
    dt: float = 0.5,
) -> Recipe:
    """`size` is the interval's length. `dim`, the number of points, defaults to about twice it."""
    size = real_number("size", size, positive=True)
    if dim is None:
        dim = max(16, 8 * math.ceil(size / 4))
    dim = whole_number("dim", dim, 4, _MAX_POINTS)
    if dim < _LEAST_POINTS_PER_LENGTH * size:
        raise InputError(
            f"{dim} points cannot resolve an interval of size {size:g}. "
            f"Raise dim to at least {math.ceil(_LEAST_POINTS_PER_LENGTH * size)}, or lower size."
        )
    grid = Grid((Axis("x", 0.0, size, dim, periodic=True),), np.ones(dim, dtype=bool))
    system = KuramotoSivashinsky(size, dim, time_step(dt))
    return orbit_recipe("kuramoto-sivashinsky", system, length, seed, dim**2, grid)
