"""The cocycle of Jacobians along an orbit of a dynamical system."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from typing import Any, Protocol

import numpy as np

from streamosel._building.recipe import Recipe
from streamosel._errors import InputError, real_number
from streamosel._models.gallery.labels import labels
from streamosel._store.grid import Grid

_BATCH_BYTES = 2**22
_MAX_DT = 100.0


class _System(Protocol):
    """A dataclass whose fields are the model's parameters."""

    @property
    def transient(self) -> int:
        """The number of steps that bring a start to the attractor."""

    def start(self, rng: np.random.Generator) -> np.ndarray: ...

    def skip(self, state: np.ndarray, count: int) -> None:
        """Move `state` on by `count` steps, in place."""

    def jacobians(self, state: np.ndarray, count: int) -> Iterable[Any]:
        """Move `state` exactly as `skip` does, and return the Jacobian of each step."""


@dataclass(frozen=True)
class _Orbit:
    name: str
    system: _System
    seed: int
    batch: int

    def matrices(self, start: int, stop: int) -> Iterator[Any]:
        state = self.system.start(np.random.default_rng(self.seed))
        self.system.skip(state, self.system.transient + start)
        for first in range(start, stop, self.batch):
            jacobians = self.system.jacobians(state, min(self.batch, stop - first))
            if not np.isfinite(state).all():
                raise InputError(
                    f"The orbit of {self.name} escapes to infinity with these parameters. "
                    "Choose values nearer the defaults, or a smaller dt if the model has one."
                )
            yield from jacobians


def orbit_recipe(
    name: str, system: Any, length: int, seed: int, entries: int, grid: Grid | None = None
) -> Recipe:
    """The recipe of a `_System` whose Jacobians have this many entries each."""
    parameters = asdict(system)
    batch = max(1, _BATCH_BYTES // (8 * entries))
    return Recipe(
        matrices=_Orbit(name, system, seed, batch).matrices,
        working_bytes=8 * entries * (2 * batch + 12),
        **labels(name, length, seed, parameters, parameters.get("dt", 1.0), grid),
    )


def time_step(dt: Any) -> float:
    """Check the time that one matrix covers."""
    if not 1e-6 <= real_number("dt", dt, positive=True) <= _MAX_DT:
        raise InputError(f"dt must lie between 1e-06 and {_MAX_DT:g}, not {dt!r}.")
    return float(dt)


def substeps(dt: float, longest: float) -> int:
    """How many equal steps of at most `longest` make up `dt`."""
    return max(1, math.ceil(dt / longest - 1e-9))
