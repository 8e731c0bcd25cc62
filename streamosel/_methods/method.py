"""What a method for Oseledets vectors is, what it is asked, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from streamosel._engine.run import Run
from streamosel._engine.sweeps.sweep import FullSweep
from streamosel._errors import InputError, one_of, whole_number
from streamosel._methods.sweeps.forward import Forward

METHODS: dict[str, type["Method"]] = {}

Window = tuple[int, int] | None  # matrices before and after


@dataclass(frozen=True)
class Problem:
    """With a window, `run` is that window, and there is one step."""

    run: Run
    steps: np.ndarray  # ascending
    forward: Forward
    sweep: FullSweep  # the forward one, which gives Q at `steps`
    repeated_groups: np.ndarray  # for each column, the first whose exponent it truly shares
    unresolved_groups: np.ndarray  # and the first that the data cannot tell from it
    recompute: Callable[[int], np.ndarray | None] = lambda step: None  # a Q that it lacks

    @property
    def k(self) -> int:
        """The modes that are not annihilated."""
        return self.forward.growth.alive

    def Q(self, step: int) -> np.ndarray:
        """At one of the `doublings`, where a second sweep is compared with ours."""
        Q = self.recompute(step)
        return self.sweep.Q([step], self.k)[0] if Q is None else Q[:, : self.k]


class Found(NamedTuple):
    vectors: np.ndarray  # (step, mode, state), of unit length
    outputs: tuple[np.ndarray, ...] = ()  # (step, mode), in the order that the method declares


Finder = Callable[[np.ndarray], Found]


class Method:
    """A subclass with a `name` is offered. Its options are the keywords of its `__init__`."""

    name: ClassVar[str]
    outputs: ClassVar[dict[str, str]] = {}  # extra variables by time and mode, with their types
    needs_every_Q: ClassVar[bool] = False  # and not only those at the wanted steps
    is_reference: ClassVar[bool] = False  # Ginelli's, which needs no more than the sweep leaves
    solver: Any = None  # of the dichotomy problems that it solves, if any
    random_start, start_length = False, None

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            METHODS[cls.name] = cls

    def __init__(self, k: int, window: Window) -> None:
        self.k, self.window = k, window

    def solve(self, problem: Problem) -> Finder:
        """Do the sweeps now, and return what any task may call for some of the steps."""
        raise NotImplementedError


class StartedMethod(Method):
    """One whose forward sweep the user may start in either of the paper's ways."""

    def __init__(self, k: int, window: Window, *, start: Any = None, start_length: Any = None):
        super().__init__(k, window)
        self.random_start = one_of("start", start or "singular", ("singular", "random")) == "random"
        if start_length is not None:
            self.start_length = whole_number("start_length", start_length)  # type: ignore[assignment]
        if self.random_start and start_length:
            raise InputError(
                "start_length has no meaning for a random start. Give one or the other."
            )
