"""A user's equations as a discrete step, with the derivative of that step."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numba.core.errors import NumbaError
from numba.extending import is_jitted

from streamosel._kernels.buffers import recycled
from streamosel._kernels.tangent import overreach, reaches, take_stage
from streamosel._sources.tangent.loops import (
    STAGE_TIMES,
    Differences,
    Function,
    Loops,
    compiled_loops,
    python_loops,
)

# A function may keep its answer in a buffer of its own, so threads take turns.
_TURNS = threading.RLock()
_BLOCK_VALUES = 1 << 21  # in the columns that go through a step together

Product = Callable[[np.ndarray], np.ndarray]


class Scheme(NamedTuple):
    """What was chosen for a model at the start of its orbit, and holds for all of it."""

    substeps: int
    scale: np.ndarray  # the size of each variable
    differences: Differences

    @classmethod
    def plain(cls, substeps: int, scale: np.ndarray) -> "Scheme":
        return cls(substeps, scale, Differences(scale * 2.0**-17, scale, 1e-3, 4))


@dataclass
class Model:
    """Step n goes from time n dt to (n + 1) dt. The spin-up's steps count."""

    function: Function
    jacobian: Function | None
    tangent: Function | None
    args: tuple
    is_map: bool
    dt: float
    dim: int

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def derivative(self) -> str:
        return "jacobian" if self.jacobian else "tangent" if self.tangent else "differences"

    @property
    def is_small(self) -> bool:
        """Whether a step's matrix costs little more than a few of its products."""
        return self.dim <= (128 if self.jacobian or self.is_compiled else 64)

    @property
    def is_compiled(self) -> bool:
        return all(map(is_jitted, filter(None, [self.function, self.jacobian or self.tangent])))

    @property
    def has_adjoint(self) -> bool:
        return self.is_small or self.jacobian is not None

    @cached_property
    def _python(self) -> Loops:
        return python_loops(self.function, self.jacobian, self.tangent, self.is_map)

    @cached_property
    def _untypable(self) -> set[str]:
        return set()

    @contextlib.contextmanager
    def _calling(self) -> Iterator[None]:
        with _TURNS, np.errstate(all="ignore"):  # what is not finite is reported with its step
            yield

    def _run(self, loop: str, compiled: bool, *arguments: Any) -> Any:
        if compiled and loop not in self._untypable:
            given = (self.jacobian, self.tangent) if self.is_compiled else (None, None)
            run = getattr(compiled_loops(self.function, *given, self.is_map), loop)
            # Compiled code can keep a buffer only in its arguments.
            alone = all(map(np.isscalar, self.args))
            try:
                with contextlib.nullcontext() if alone else _TURNS:
                    return run(*arguments)
            except NumbaError:  # such as a tuple of mixed types for an answer
                self._untypable.add(loop)
        with self._calling():
            return getattr(self._python, loop)(*arguments)

    def answer(self, t: float, x: np.ndarray) -> Any:
        """What the function returns, as it is."""
        return self.function(t, x.copy(), *self.args)

    def value(self, t: float, x: np.ndarray) -> np.ndarray:
        with self._calling():
            try:
                return np.array(self.answer(t, x), np.float64).reshape(self.dim)
            except OverflowError:
                return np.full(self.dim, np.inf)

    def quick_value(self, t: float, x: np.ndarray) -> np.ndarray:
        """For many calls. It may round otherwise than `value`."""
        return self.value(t, x)

    def advance(self, x: np.ndarray, n: int, count: int, substeps: int) -> np.ndarray:
        """The `count` states after x, or those before the first that is not finite."""
        out = recycled(count, self.dim)
        arguments = np.require(x, None, ["C", "W"]), n, self.dt, substeps, self.args, out
        return out[: self._run("advance", is_jitted(self.function), *arguments)]

    def step(self, x: np.ndarray, n: int, substeps: int) -> np.ndarray:
        after = self.advance(x, n, 1, substeps)
        return after[0] if len(after) else np.full(self.dim, np.nan)

    def matrices(self, states: np.ndarray, n: int, scheme: Scheme) -> tuple[np.ndarray, np.ndarray]:
        """The states that follow these consecutive ones, and the derivatives of those steps."""
        states, A = states.copy(), recycled(len(states), self.dim, self.dim)
        arguments = states, n, self.dt, scheme.substeps, scheme.differences, self.args, A
        self._run("matrices", self.is_compiled, *arguments)
        return states, A

    def linearised(
        self, t: float, x: np.ndarray, fx: np.ndarray, how: Differences, transposed: bool = False
    ) -> Product:
        """What multiplies a block by the function's Jacobian at x."""
        if self.jacobian and (transposed or not self.tangent):
            J = self.jacobian(t, x.copy(), *self.args)
            # A copy, since the next call may fill the same matrix.
            J = sp.csr_array(J, copy=True) if sp.issparse(J) else np.array(J, np.float64, ndmin=2)
            return (J.T if transposed else J).__matmul__
        if tangent := self.tangent:
            return lambda V: np.asarray(tangent(t, x.copy(), V.copy(), *self.args))
        reach = reaches(x, how.reach, how.share)

        def product(V: np.ndarray) -> np.ndarray:
            out, work = recycled(V.shape[1], self.dim), recycled(4, self.dim)
            rough = np.empty(self.dim, np.bool_)
            for v, slope in zip(np.ascontiguousarray(V.T), out, strict=True):
                if (excess := overreach(v, reach)) > 1e-290:
                    self._python.along(t, x, fx, v, 1 / excess, how, self.args, work, rough, slope)
                else:
                    slope[:] = 0
            return out.T

        return product

    def slopes(self, t: float, x: np.ndarray, V: np.ndarray, how: Differences) -> np.ndarray:
        """The function's Jacobian times V."""
        with self._calling():
            return np.array(self.linearised(t, x, self.value(t, x), how)(V), np.float64)

    def push(
        self, x: np.ndarray, n: int, V: np.ndarray, scheme: Scheme
    ) -> tuple[np.ndarray, np.ndarray]:
        """The state after x, and the step's derivative times V."""
        x, h = x.copy(), self.dt / scheme.substeps
        width = 1 if self.derivative == "differences" else max(1, _BLOCK_VALUES // self.dim)
        blocks = [V[:, j : j + width].copy() for j in range(0, V.shape[1], width)]
        with self._calling():
            for j in range(scheme.substeps):
                stages = self._stages(n * self.dt + j * h, h, x, scheme, False)
                for block in blocks:
                    self._carry(stages, h, block)
        return x, blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=1)

    def pull(self, x: np.ndarray, n: int, V: np.ndarray, scheme: Scheme) -> np.ndarray:
        """The transpose of the step's derivative times V."""
        h, starts, V = self.dt / scheme.substeps, [x.copy()], V.copy()
        with self._calling():
            work = recycled(9, self.dim)
            for j in range(scheme.substeps - 1):
                starts.append(starts[-1].copy())
                self._python.substep(n * self.dt + j * h, h, starts[-1], self.args, work)
            for j in reversed(range(scheme.substeps)):
                # The classical method is its own adjoint, with the stages in reverse.
                stages = self._stages(n * self.dt + j * h, h, starts.pop(), scheme, True)
                self._carry(stages[::-1], h, V)
        return V

    def _stages(
        self, t: float, h: float, x: np.ndarray, scheme: Scheme, transposed: bool
    ) -> list[Product]:
        """Move x on by a substep."""
        work = recycled(9, self.dim)
        self._python.substep(t, h, x, self.args, work)
        return [
            self.linearised(t + share * h, work[i], work[4 + i], scheme.differences, transposed)
            for i, share in enumerate(STAGE_TIMES[: 1 if self.is_map else 4])
        ]

    def _carry(self, stages: list[Product], h: float, V: np.ndarray) -> None:
        if self.is_map:
            V[:] = stages[0](V)
            return
        total, point = recycled(V.size), recycled(*V.shape)
        for stage, product in enumerate(stages):
            slope = np.ascontiguousarray(product(point if stage else V), np.float64)
            to = V if stage == 3 else point
            take_stage(stage, h, V.reshape(-1), slope.reshape(V.size), total, to.reshape(-1))
