"""What the methods for vectors are asked, and what they give back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamosel._engine.run import Run
from streamosel._methods.forward import Forward
from streamosel._methods.options import Options


@dataclass(frozen=True)
class Problem:
    options: Options
    steps: np.ndarray  # ascending
    forward: Forward
    same: np.ndarray  # of each column's group of truly equal exponents, the guard included
    groups: np.ndarray  # of each column's group of unresolved exponents
    start: Callable[[Run], np.ndarray]
    unkept: frozenset[int] = frozenset()  # doublings at which an earlier result left no Q

    @property
    def k(self) -> int:
        return self.forward.growth.alive

    @property
    def first(self) -> np.ndarray:
        return self.same[: self.k]


class Found(NamedTuple):
    vectors: np.ndarray  # (step, mode, state)
    solves: np.ndarray | None = None  # (step, mode, 2): iterations and residual


# A method does its sweeps at once, and returns what any task may call for some of the steps.
Finder = Callable[[Run, np.ndarray], Found]
