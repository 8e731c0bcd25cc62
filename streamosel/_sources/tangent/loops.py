"""The loops that call a model's functions. Python runs them, or Numba if it compiled those."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numba
import numpy as np

from streamosel._kernels.tangent import (
    assign,
    carry_matrix,
    central,
    grouped_moves,
    is_finite,
    reaches,
    straddle,
    take_stage,
    ungroup,
)

Function = Callable[..., Any]
STAGE_TIMES = (0.0, 0.5, 0.5, 1.0)


class Differences(NamedTuple):
    """How finite differences are taken."""

    reach: np.ndarray  # how far each variable is moved
    typical: np.ndarray  # how much each output then changes
    bend: float  # the share of that by which the two sides may disagree
    retries: int  # with a shorter reach, where they disagree by more
    # Variables that share no output are moved together. For each such group and each output, the
    # variable that it depends on, or -1.
    groups: np.ndarray = np.empty((0, 0), np.int64)
    share: float = 2.0**-30  # of its size, by which a variable that has grown is moved


class Loops(NamedTuple):
    substep: Function
    advance: Function
    along: Function
    jacobian: Function
    matrices: Function
    product: Function  # by the given tangent


def python_loops(function: Function, jacobian: Any, tangent: Any, is_map: bool) -> Loops:
    # Each function gets copies, since it may work in place.
    def evaluate(t: float, x: np.ndarray, args: tuple, out: np.ndarray) -> None:
        try:
            out[:] = function(t, x.copy(), *args)
        except OverflowError:  # Python's floats raise where NumPy's give infinity
            out[:] = np.inf

    def attempt(t: float, x: np.ndarray, args: tuple, out: np.ndarray) -> None:
        try:
            out[:] = function(t, x, *args)
        except (ValueError, ArithmeticError):  # a neighbour of the orbit is outside its domain
            out[:] = np.nan

    def given(t: float, x: np.ndarray, args: tuple, out: np.ndarray) -> None:
        J = (
            jacobian(t, x.copy(), *args)
            if jacobian
            else tangent(t, x.copy(), np.eye(len(x)), *args)
        )
        out[:] = J.toarray() if hasattr(J, "toarray") else J

    def product(t: float, x: np.ndarray, args: tuple, V: np.ndarray) -> np.ndarray:
        return np.array(tangent(t, x.copy(), V, *args), np.float64)

    whole = given if jacobian or tangent else None
    return _loops(evaluate, attempt, whole, product, is_map, lambda f: f)


@lru_cache(maxsize=16)
def compiled_loops(function: Function, jacobian: Any, tangent: Any, is_map: bool) -> Loops:
    jit = numba.njit(nogil=True, error_model="numpy")

    @jit
    def evaluate(t: float, x: np.ndarray, args: tuple, out: np.ndarray) -> None:
        y = function(t, x.copy(), *args)
        if len(y) != len(out):
            raise ValueError("The function returned the wrong number of values.")
        for i in range(len(out)):
            out[i] = y[i]

    @jit
    def keep(J: Any, out: np.ndarray) -> None:
        for i in range(len(out)):
            row = J[i]
            for j in range(len(out)):
                out[i, j] = row[j]

    def from_jacobian(t: float, x: np.ndarray, args: tuple, out: np.ndarray) -> None:
        keep(jacobian(t, x.copy(), *args), out)

    def from_tangent(t: float, x: np.ndarray, args: tuple, out: np.ndarray) -> None:
        keep(tangent(t, x.copy(), np.eye(len(x)), *args), out)

    @jit
    def product(t: float, x: np.ndarray, args: tuple, V: np.ndarray) -> np.ndarray:
        return tangent(t, x.copy(), V, *args)

    given = jit(from_jacobian) if jacobian else jit(from_tangent) if tangent else None
    return _loops(evaluate, evaluate, given, product, is_map, jit)


def _loops(
    evaluate: Function,
    attempt: Function,
    given: Any,
    product: Function,
    is_map: bool,
    jit: Function,
) -> Loops:
    def runge_kutta(t: float, h: float, x: np.ndarray, args: tuple, work: np.ndarray) -> None:
        """Move x on. `work` keeps the four stages' points, and then their slopes."""
        assign(work[0], x)
        for stage in range(4):
            slope = work[4 + stage]
            evaluate(t + STAGE_TIMES[stage] * h, work[stage], args, slope)
            take_stage(stage, h, work[0], slope, work[8], x if stage == 3 else work[stage + 1])

    def iterate(t: float, h: float, x: np.ndarray, args: tuple, work: np.ndarray) -> None:
        assign(work[0], x)
        evaluate(t, x, args, work[4])
        assign(x, work[4])

    substep = jit(iterate if is_map else runge_kutta)

    @jit
    def advance(x: np.ndarray, n: int, dt: float, substeps: int, args: tuple, out: Any) -> int:
        """Fill `out` with the states after x, which is at step n. Returns how many are finite."""
        work, h = np.empty((9, len(x))), dt / substeps
        for i in range(len(out)):
            state = out[i]
            assign(state, out[i - 1] if i else x)
            for j in range(substeps):
                substep((n + i) * dt + j * h, h, state, args, work)
                if not is_finite(state):
                    return i
        return len(out)

    @jit
    def along(
        t: float,
        x: np.ndarray,
        fx: np.ndarray,
        v: np.ndarray,
        by: float,
        how: Differences,
        args: tuple,
        work: np.ndarray,
        rough: np.ndarray,
        out: np.ndarray,
    ) -> None:
        """The derivative along v, from the values at x + by v and x - by v."""
        shrunk, left = 1.0, how.retries
        while left >= 0 and shrunk > 1e-40:
            straddle(x, v, by * shrunk, work)
            attempt(t, work[0], args, work[2])
            attempt(t, work[1], args, work[3])
            trouble = central(work[2:], fx, by * shrunk, shrunk, how.typical, how.bend, rough, out)
            if not trouble:
                break
            left -= trouble == 1  # a reach that leaves the domain must shrink until it does not
            shrunk /= 16

    def by_differences(t: float, x: Any, fx: Any, how: Differences, args: tuple, J: Any) -> None:
        d, reach = len(x), reaches(x, how.reach, how.share)
        work, rough, v, column = np.empty((4, d)), np.empty(d, np.bool_), np.zeros(d), np.empty(d)
        if len(how.groups):
            moves, changes = grouped_moves(how.groups, reach), np.empty((len(how.groups) + 1, d))
            for i in range(len(moves)):
                along(t, x, fx, moves[i], 1.0, how, args, work, rough, changes[i])
            if ungroup(how.groups, moves, changes, how.typical, J):
                return
        for j in range(d):
            v[j] = 1.0
            along(t, x, fx, v, reach[j], how, args, work, rough, column)
            assign(J[:, j], column)
            v[j] = 0.0

    def as_given(t: float, x: Any, fx: Any, how: Differences, args: tuple, J: Any) -> None:
        given(t, x, args, J)

    jacobian = jit(by_differences if given is None else as_given)

    @jit
    def matrices(
        states: np.ndarray, n: int, dt: float, substeps: int, how: Differences, args: tuple, A: Any
    ) -> None:
        """A[i] is the derivative of the step from states[i], which is moved on."""
        d, h = states.shape[1], dt / substeps
        work, J, spare = np.empty((9, d)), np.empty((4, d, d)), np.empty((3, d, d))
        for i in range(len(states)):
            for j in range(substeps):
                t = (n + i) * dt + j * h
                substep(t, h, states[i], args, work)
                for stage in range(1 if is_map else 4):
                    at, to = t + STAGE_TIMES[stage] * h, A[i] if is_map else J[stage]
                    jacobian(at, work[stage], work[4 + stage], how, args, to)
                if not is_map:
                    carry_matrix(h, J, j == 0, A[i], spare)

    return Loops(substep, advance, along, jacobian, matrices, product)
