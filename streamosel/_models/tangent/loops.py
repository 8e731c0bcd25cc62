"""The loops that call a model's functions. Python runs them, or Numba if it compiled those."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numba
import numpy as np

from streamosel._compiler.settings import is_numba_on
from streamosel._models.tangent.tangent_kernels import (
    assign,
    beside_kink,
    carry_matrix,
    central,
    clear_of_zero,
    grouped_moves,
    is_finite,
    reaches,
    straddle,
    substep_changes,
    take_stage,
    ungroup,
)

Function = Callable[..., Any]
STAGE_TIMES = (0.0, 0.5, 0.5, 1.0)
_OUTSIDE = ValueError, ArithmeticError  # raised by a neighbour of the orbit, outside the domain
_BESIDE_KINK = 2.0**-8  # of the reach: a move that stays well clear of a kink at `beside_kink`
_BATCH = 1 << 13  # entries of a stage's Jacobians that Python finds together
# Up to this dimension, a Python model's Runge-Kutta steps are about as fast without the kernels.
_SMALL_DIM = 8


class Differences(NamedTuple):
    """How finite differences are taken."""

    reach: np.ndarray  # how far each variable is moved
    typical: np.ndarray  # how much each output then changes
    # The share of that by which the two sides may disagree. A smooth function stays far below it.
    bend: float = 1e-3
    retries: int = 4  # with a shorter reach, where they disagree by more; a fifth would be rounding
    # Variables that share no output are moved together. For each such group and each output, the
    # variable that it depends on, or -1.
    groups: np.ndarray = np.empty((0, 0), np.int64)
    share: float = 2.0**-30  # of its size, by which a variable that has grown is moved

    @property
    def is_noisy(self) -> bool:
        """Whether the function has noise of its own, so that a shorter reach only does harm."""
        return not self.retries

    def reaches(self, x: np.ndarray) -> np.ndarray:
        """As the kernel of that name, for any number of states."""
        size = abs(x)
        return (size + np.maximum(self.reach, size * self.share)) - size


class Loops(NamedTuple):
    substep: Function
    advance: Function
    matrices: Function
    along: Function
    product: Function  # by the given tangent


class Batch(NamedTuple):
    """Differences of a Python function at many points, to the last bit as the kernels take them.

    NumPy works on all points at once, so the time goes to the calls and none to the compiler.
    """

    function: Function
    args: tuple
    how: Differences
    t: np.ndarray
    X: np.ndarray  # a point in each row
    F: np.ndarray  # the function's values there

    def slopes(self, V: np.ndarray, by: np.ndarray) -> np.ndarray:
        """At point i along V[i, j], which is followed for by[i, j] either way."""
        function, args, how, t, X, F = self
        moves, d = by[..., None] * V, X.shape[1]
        points = np.stack([X[:, None] + moves, X[:, None] - moves], axis=1)
        values, times = np.empty((points.size // d, d)), t.repeat(2 * by.shape[1]).tolist()
        for i, x in enumerate(points.reshape(-1, d)):
            try:  # `_attempt`, without the cost of calling it
                values[i] = function(times[i], x, *args)
            except _OUTSIDE:
                values[i] = np.nan
        above, below = values.reshape(points.shape).swapaxes(0, 1)
        up, down = above - F[:, None], F[:, None] - below
        out = (above - below) * (0.5 / by[..., None])
        smooth = abs(up - down) - how.bend * (abs(up + down) + how.typical) <= 0
        if not smooth.all():
            along, V = _careful(partial(_attempt, function)), np.broadcast_to(V, out.shape).copy()
            spare = np.empty((6, d)), np.empty(d, np.bool_)
            for i, j in np.argwhere(~smooth.all(axis=2)).tolist():
                along(t.item(i), X[i], F[i], V[i, j], by[i, j], how, args, *spare, out[i, j])
        return out

    def fill(self, J: np.ndarray) -> None:
        """With the Jacobian at each point."""
        how, reach, left = self.how, self.how.reaches(self.X), np.ones(len(J), np.bool_)
        if len(how.groups):
            moves = np.array([grouped_moves(how.groups, own) for own in reach])
            for i, changes in enumerate(self.slopes(moves, np.ones(moves.shape[:2]))):
                left[i] = not ungroup(how.groups, moves[i], changes, how.typical, J[i])
        if left.any():
            rest = self._replace(t=self.t[left], X=self.X[left], F=self.F[left])
            J[left] = rest.slopes(np.eye(J.shape[1]), reach[left]).mT


def python_loops(function: Function, jacobian: Any, tangent: Any, is_map: bool, dim: int) -> Loops:
    # Each function gets copies, since it may work in place.
    def evaluate(t: float, x: np.ndarray, args: tuple, out: np.ndarray) -> None:
        try:
            out[:] = function(t, x.copy(), *args)
        except OverflowError:  # Python's floats raise where NumPy's give infinity
            out[:] = np.inf

    def small_runge_kutta(t: float, h: float, x: np.ndarray, args: tuple, work: np.ndarray) -> None:
        """As `runge_kutta` to the last bit, in Python's floats."""
        work[0], start, slopes = x, x.tolist(), []
        for stage, share in enumerate(STAGE_TIMES):
            reach, slope = share * h, work[4 + stage]
            if stage:
                work[stage] = [a + reach * k for a, k in zip(start, slopes[-1], strict=False)]
            evaluate(t + reach, work[stage], args, slope)
            slopes.append(slope.tolist())
        outer, middle = h / 6, h / 3
        x[:] = [
            a + (outer * k1 + middle * k2 + middle * k3 + outer * k4)
            for a, k1, k2, k3, k4 in zip(start, *slopes, strict=False)
        ]

    def product(t: float, x: np.ndarray, args: tuple, V: np.ndarray) -> np.ndarray:
        return np.array(tangent(t, x.copy(), V, *args), np.float64)

    def jacobians(times: np.ndarray, work: Any, how: Differences, args: tuple, J: Any) -> None:
        (count, stages), d = times.shape, work.shape[2]
        X, F = (work[:count, i : i + stages].reshape(-1, d) for i in (0, 4))
        t, J = times.ravel(), J[:count].reshape(-1, d, d)
        if not (jacobian or tangent):
            return Batch(function, args, how, t, X, F).fill(J)
        for time, x, out in zip(t.tolist(), X, J, strict=True):
            given = jacobian(time, x, *args) if jacobian else tangent(time, x, np.eye(d), *args)
            out[:] = given.toarray() if hasattr(given, "toarray") else given

    def carry(h: float, J: np.ndarray, first: int, substeps: int, A: np.ndarray) -> None:
        if dim > _SMALL_DIM and is_numba_on():
            return _carry_each(h, J, first, substeps, A)
        identity = np.eye(dim)
        for s, change in enumerate(substep_changes(h, J), first):
            i, j = divmod(s, substeps)
            A[i] = A[i] + change @ A[i] if j else identity + change

    along = _careful(partial(_attempt, function))
    substep = small_runge_kutta if dim <= _SMALL_DIM and not is_map else _substep(evaluate, is_map)
    return Loops(*_steps(substep, jacobians, carry, _BATCH, is_map, lambda f: f), along, product)


def _carry_each(h: float, J: np.ndarray, first: int, substeps: int, A: np.ndarray) -> None:
    """Take the steps' matrices through the substeps from the `first`, with the Jacobians J[s]."""
    spare = np.empty((3, A.shape[1], A.shape[1]))
    for s in range(len(J)):
        i, j = divmod(first + s, substeps)
        carry_matrix(h, J[s], j == 0, A[i], spare)


def _attempt(function: Function, t: float, x: np.ndarray, args: tuple, out: np.ndarray) -> None:
    try:
        out[:] = function(t, x, *args)
    except _OUTSIDE:
        out[:] = np.nan


@lru_cache(maxsize=16)
def compiled_loops(function: Function, jacobian: Any, tangent: Any, is_map: bool) -> Loops:
    jit: Any = partial(numba.njit, nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    inner = partial(jit, no_cpython_wrapper=True)  # compiles faster, but Python must not call it

    @inner
    def evaluate(t: float, x: np.ndarray, args: tuple, out: np.ndarray) -> None:
        y = function(t, x.copy(), *args)
        if len(y) != len(out):
            raise ValueError("The function returned the wrong number of values.")
        for i in range(len(out)):
            out[i] = y[i]

    @inner
    def keep(J: Any, out: np.ndarray) -> None:
        for i in range(len(out)):
            row = J[i]
            for j in range(len(out)):
                out[i, j] = row[j]

    @jit
    def product(t: float, x: np.ndarray, args: tuple, V: np.ndarray) -> np.ndarray:
        return tangent(t, x.copy(), V, *args)

    along = jit(_careful(evaluate))

    def by_differences(t: float, x: Any, fx: Any, how: Differences, args: tuple, J: Any) -> None:
        d, reach = len(x), reaches(x, how.reach, how.share)
        work, rough, v, column = np.empty((6, d)), np.empty(d, np.bool_), np.zeros(d), np.empty(d)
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

    def from_jacobian(t: float, x: Any, fx: Any, how: Differences, args: tuple, J: Any) -> None:
        keep(jacobian(t, x.copy(), *args), J)

    def from_tangent(t: float, x: Any, fx: Any, how: Differences, args: tuple, J: Any) -> None:
        keep(tangent(t, x.copy(), np.eye(len(x)), *args), J)

    derive = inner(from_jacobian if jacobian else from_tangent if tangent else by_differences)

    @jit(inline="always")
    def jacobians(times: np.ndarray, work: Any, how: Differences, args: tuple, J: Any) -> None:
        for s in range(len(times)):
            for i in range(times.shape[1]):
                derive(times[s, i], work[s, i], work[s, 4 + i], how, args, J[s, i])

    carry = jit(_carry_each, inline="always")
    return Loops(
        *_steps(jit(_substep(evaluate, is_map)), jacobians, carry, 512, is_map, jit), along, product
    )


def _careful(attempt: Function) -> Function:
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
        shrunk, left, at_edge = 1.0, how.retries, False
        while left >= 0 and shrunk > 1e-40:
            if left or not how.retries:
                straddle(x, v, by * shrunk, work)
            else:  # a variable may be dying away towards a kink at zero, and its own side counts
                clear_of_zero(x, v, by * shrunk, work[4])
                straddle(work[4], v, by * shrunk, work)
                attempt(t, work[4], args, work[5])
                fx = work[5]
            attempt(t, work[0], args, work[2])
            attempt(t, work[1], args, work[3])
            trouble = central(
                work[2:], fx, by * shrunk, shrunk, how.typical, how.bend, at_edge, rough, out
            )
            if not trouble:
                break
            left -= trouble == 1  # a reach that leaves the domain must shrink until it does not
            at_edge |= trouble == 2
            shrunk /= 16
        if left < 0 < how.retries and not at_edge:
            # No reach is short enough, so x is on a kink, and a mean of its two slopes would be
            # true of neither side. Every direction gets the slope of the same side.
            beside_kink(x, how.reach, work[4])
            straddle(work[4], v, by * _BESIDE_KINK, work)
            attempt(t, work[4], args, work[5])
            attempt(t, work[0], args, work[2])
            attempt(t, work[1], args, work[3])
            shrunk = _BESIDE_KINK
            central(
                work[2:], work[5], by * shrunk, shrunk, how.typical, how.bend, False, rough, out
            )

    return along


def _substep(evaluate: Function, is_map: bool) -> Function:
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

    return iterate if is_map else runge_kutta


def _steps(
    substep: Function,
    jacobians: Function,
    carry: Function,
    batch: int,
    is_map: bool,
    jit: Function,
) -> tuple[Function, Function, Function]:
    """`jacobians` fills J[s, stage] from work[s], for substeps of about `batch` entries in all."""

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
    def matrices(
        states: np.ndarray, n: int, dt: float, substeps: int, how: Differences, args: tuple, A: Any
    ) -> None:
        """A[i] is the derivative of the step from states[i], which is moved on."""
        d, h, count = states.shape[1], dt / substeps, len(states) * substeps
        size, stages = min(max(batch // d**2, 1), count), 1 if is_map else 4
        times, work = np.empty((size, stages)), np.empty((size, 9, d))
        J = np.empty((size, stages, d, d))
        for first in range(0, count, size):
            taken = min(size, count - first)
            for s in range(taken):
                i, j = divmod(first + s, substeps)
                t = (n + i) * dt + j * h
                substep(t, h, states[i], args, work[s])
                for stage in range(stages):
                    times[s, stage] = t + STAGE_TIMES[stage] * h
            if is_map:
                J = A[first : first + taken].reshape(taken, 1, d, d)
            jacobians(times[:taken], work, how, args, J)
            if not is_map:
                carry(h, J[:taken], first, substeps, A)

    return substep, advance, matrices
