"""Kernels with a plain stand-in that gives the very same bits, so that small jobs compile nothing.

The stand-in runs until it has had enough work to repay loading the kernel, and the kernel from then
on. No answer depends on when that is.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np

from streamosel._compiler import settings
from streamosel._errors import inform

# Work is counted in entries that NumPy handles, and a call counts for a few more. The allowance
# lasts for a few hundred thousand calls on tiny arrays, or a tenth of a second on large ones.
_ALLOWANCE, _CALL = 1 << 22, 16
PYTHON_COST = 100  # of an entry in a Python loop, against one in NumPy


class KernelWithStandIn:
    """To be called from Python. Argument `sized_by` measures the work."""

    def __init__(self, kernel: Any, plain: Callable[..., Any], sized_by: int, cost: int) -> None:
        self.kernel, self.plain, self._sized_by, self._cost = kernel, plain, sized_by, cost
        self._left: float | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self._left is None:
            self._left = _allowance()
        if self._left > 0:
            self._left -= _CALL + self._cost * arguments[self._sized_by].size
        if self._left > 0:
            return self.plain(*arguments)
        try:
            return self.kernel(*arguments)
        except numba.NumbaError as error:
            name, reason = self.kernel.__name__, settings.summary(error)
            inform(f"Numba cannot compile {name} ({reason}), so slower code is used in its place.")
            self._left = math.inf
            return self.plain(*arguments)


def _allowance() -> float:
    if not settings.is_compiling():
        return math.inf
    return 0 if settings.forced() == settings.COMPILED else _ALLOWANCE


def with_stand_in(
    plain: Callable[..., Any], sized_by: int = 0, cost: int = 1
) -> Callable[[Any], Any]:
    """Decorate a kernel with its stand-in in NumPy."""
    return partial(KernelWithStandIn, plain=plain, sized_by=sized_by, cost=cost)


def interpreted(kernel: Any) -> Callable[..., Any]:
    """A kernel's own code, which like the kernel is silent about overflow."""
    return np.errstate(all="ignore")(getattr(kernel, "py_func", kernel))
