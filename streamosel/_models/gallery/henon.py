"""The Henon map (x, y) -> (1 - a x^2 + y, b x)."""

from dataclasses import dataclass

import numpy as np

from streamosel._building.recipe import Recipe
from streamosel._compiler.jit import kernel
from streamosel._errors import real_number
from streamosel._models.gallery.orbit import orbit_recipe


@dataclass(frozen=True)
class Henon:
    a: float
    b: float
    transient = 1000

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(-0.1, 0.1, 2)

    def skip(self, state: np.ndarray, count: int) -> None:
        _iterate(state, count, self.a, self.b, np.empty((0, 2, 2)))

    def jacobians(self, state: np.ndarray, count: int) -> np.ndarray:
        out = np.empty((count, 2, 2))
        _iterate(state, count, self.a, self.b, out)
        return out


@kernel
def _iterate(state: np.ndarray, count: int, a: float, b: float, out: np.ndarray) -> None:
    for n in range(count):
        x, y = state[0], state[1]
        if len(out):
            out[n, 0, 0], out[n, 0, 1] = -2 * a * x, 1.0
            out[n, 1, 0], out[n, 1, 1] = b, 0.0
        state[0], state[1] = 1 - a * x * x + y, b * x


def recipe(*, length: int = 100_000, seed: int = 0, a: float = 1.4, b: float = 0.3) -> Recipe:
    system = Henon(real_number("a", a), real_number("b", b))
    return orbit_recipe("henon", system, length, seed, entries=4)
