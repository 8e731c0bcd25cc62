"""The complex Ginzburg-Landau equation u_t = u - (1 + i beta) |u|^2 u + (1 + i alpha) u_xx.

The state is the real part of u at equally spaced points of a periodic interval, and then the
imaginary part. It moves by exponential Runge-Kutta steps in Fourier space, and each matrix is that
scheme's exact Jacobian.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.fft import fft, fftfreq, ifft

from streamosel._building.recipe import Recipe
from streamosel._errors import InputError, real_number, whole_number
from streamosel._models.gallery.exponential import forcing_factors, integrate
from streamosel._models.gallery.orbit import orbit_recipe, substeps, time_step

_LONGEST_TURN = 0.1  # of the cubic term, whose rate is |1 + i beta|, in one step
_TRANSIENT_TIME = 100.0
_MAX_STATES = 4096  # the Jacobians are dense
_MAX_COEFFICIENT = 100.0
# The share of the field's size that the shortest waves may hold before the grid shapes the answer.
_MOST_IN_SHORTEST_WAVES = 0.02


@dataclass(frozen=True)
class GinzburgLandau:
    alpha: float
    beta: float
    size: float
    dim: int
    dt: float

    @property
    def transient(self) -> int:
        return math.ceil(_TRANSIENT_TIME / self.dt)

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return 0.1 * rng.normal(size=self.dim)

    def skip(self, state: np.ndarray, count: int) -> None:
        for _ in range(count):
            self._advance(state)

    def jacobians(self, state: np.ndarray, count: int) -> list[np.ndarray]:
        return [self._jacobian(self._advance(state)) for _ in range(count)]

    def _advance(self, state: np.ndarray) -> list[np.ndarray]:
        """Move the state on by dt, and return the field at each stage on the way."""
        stages = []

        def cube(u: np.ndarray) -> np.ndarray:
            stages.append(u)
            return u * u * u.conj()

        state[:] = self._integrate(state, cube)
        return stages

    def _jacobian(self, stages: list[np.ndarray]) -> np.ndarray:
        self._check_resolved(stages[-1])
        fields = iter(stages)

        def cube_change(du: np.ndarray) -> np.ndarray:
            u = next(fields)
            return 2 * u * u.conj() * du + u * u * du.conj()

        return self._integrate(np.eye(self.dim), cube_change).T

    def _check_resolved(self, u: np.ndarray) -> None:
        """How fine a grid must be depends on alpha and beta, so the orbit itself is asked."""
        waves = fft(u)
        shortest = waves[abs(fftfreq(len(u))) >= 3 / 8]
        if np.linalg.norm(shortest) > _MOST_IN_SHORTEST_WAVES * np.linalg.norm(waves):
            raise InputError(
                f"{len(u)} points cannot resolve this orbit of ginzburg-landau on an interval of "
                f"size {self.size:g}. Raise dim, say to {2 * self.dim}, or lower size."
            )

    def _integrate(self, x: np.ndarray, cube: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Solve the equation over dt with `cube(u)` for |u|^2 u, from each row of x."""
        real, imaginary = np.split(x, 2, axis=-1)
        # An orbit that overflows is reported by the caller.
        with np.errstate(over="ignore", invalid="ignore"):
            v = fft(real + 1j * imaginary)
            u = ifft(integrate(v, lambda v: fft(cube(ifft(v))), self._weights, self._substeps))
        return np.concatenate([u.real, u.imag], axis=-1)

    @property
    def _substeps(self) -> int:
        return substeps(self.dt, _LONGEST_TURN / math.hypot(1, self.beta))

    @cached_property
    def _weights(self) -> list[np.ndarray]:
        """The scheme's factors for each wave; those that multiply a cube include -(1 + i beta)."""
        h, points = self.dt / self._substeps, self.dim // 2
        k = 2 * np.pi * fftfreq(points, self.size / points)
        growth = h * (1 - (1 + 1j * self.alpha) * k**2)
        # Growth is complex, and a circle of radius 1 round it could pass through zero.
        radius = np.where(abs(growth) < 0.5, 1.0, 0.0)
        z = growth[:, None] + radius[:, None] * np.exp(2j * np.pi * np.arange(32) / 32)
        forced = [-h * (1 + 1j * self.beta) * factor.mean(axis=1) for factor in forcing_factors(z)]
        return [np.exp(growth), np.exp(growth / 2), *forced]


def recipe(
    *,
    length: int = 2000,
    seed: int = 0,
    alpha: float = -2.0,
    beta: float = 3.0,
    size: float = 16.0,
    dim: int | None = None,
    dt: float = 0.25,
) -> Recipe:
    """`size` is the interval's length. `dim`, twice the number of points, defaults to 6 sizes."""
    alpha, beta = real_number("alpha", alpha), real_number("beta", beta)
    if max(abs(alpha), abs(beta)) > _MAX_COEFFICIENT:
        raise InputError(f"alpha and beta must lie within {_MAX_COEFFICIENT:g} of zero.")
    size = real_number("size", size, positive=True)
    if dim is None:
        dim = max(32, 16 * math.ceil(6 * size / 16))
    dim = whole_number("dim", dim, 16, _MAX_STATES)
    if dim % 2:
        raise InputError(f"Each point has a real and an imaginary part, so dim is even; not {dim}.")
    if dim < 2 * size:  # even the waves that grow would then be among the shortest, or absent
        raise InputError(
            f"{dim // 2} points cannot resolve an interval of size {size:g}. "
            f"Raise dim to about {2 * math.ceil(3 * size)}, or lower size."
        )
    system = GinzburgLandau(alpha, beta, size, dim, time_step(dt))
    return orbit_recipe("ginzburg-landau", system, length, seed, dim**2)
