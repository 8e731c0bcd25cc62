"""The invariant space of the leading multipliers, by subspace iteration with Rayleigh-Ritz."""

from functools import partial
from typing import NamedTuple

import numpy as np

from streamosel._engine.run import Run
from streamosel._methods.floquet.hidden import hidden_space
from streamosel._methods.floquet.krylov import krylov_basis
from streamosel._methods.floquet.period import (
    CLOSED,
    SAME_COSINE,
    TIE,
    Projection,
    apart,
    lap,
    ordered,
)
from streamosel._methods.sweeps.singular import SMALL_DIM
from streamosel._numerics.qr import orthonormal

_FEWEST_SPARE = 4  # vectors beyond k: room for a complex pair that k cuts, and for the next pair
_AFFORDABLE_FLOPS = 3e7  # a lap with all the states then takes some hundredths of a second
_FEW_BLOCKS = 6  # a Krylov basis would fill a space of so few blocks anyway
_MOST_LAPS = 200  # only a backstop, since slow progress ends the sweeps sooner
# Progress is judged over so many laps, in which the doubt must shrink by a factor. Slow progress is
# worth waiting for only with all the states, where no Krylov iteration is to come.
_JUDGED_LAPS, _LEAST_GAIN, _LEAST_GAIN_WITH_ALL_STATES = 4, 100, 2
# Misses and log multipliers vary by about this factor of their tolerance through rounding alone.
_SLACK = 10
_FAR_NATS = 4.0  # a mode so far above mode k has converged by the time that sweeps are given up


class Search(NamedTuple):
    X: np.ndarray
    logs: np.ndarray  # of the living multipliers, in order
    width: int  # of the leading columns that hold the k modes, and any that tie with them
    locked: int  # of those that have converged, and are far faster than mode k
    miss: float
    doubts: np.ndarray  # the miss or the change in the multipliers, lap by lap
    hidden: int = -1  # the chief state of a mode that may lead, and cannot be followed


def _with_spare(k: int) -> int:
    return k + max(_FEWEST_SPARE, k // 2)


def block_width(k: int, dim: int, length: int) -> int:
    """All the states where that is cheap, since then no spectrum is too crowded."""
    width = _with_spare(k)
    is_small = dim <= max(SMALL_DIM, _FEW_BLOCKS * width)
    return dim if is_small or length * dim**3 <= _AFFORDABLE_FLOPS else width


def invariant_space(run: Run, k: int, purpose: int) -> Search:
    """Each `purpose` has its own random start."""
    m = block_width(k, run.dim, run.length)

    def improve(old: Search, turning: bool) -> Search:
        end = lap(run, old.X)
        seen = Projection(old.X, end)
        logs, miss, X = seen.logs[ordered(seen.logs)], seen.miss(k), end.Q.copy()
        change = np.inf
        # While columns still die, sweeps alone drain the null space, which turning would blur.
        if len(logs) == len(old.logs):
            if turning:
                X[:, : seen.size] = seen.turned(_with_spare(k))
            moved = apart(logs[:k, None], old.logs).min(axis=1, initial=np.inf)
            change = (moved / (_SLACK + abs(logs[:k]))).max(initial=0)
        last = logs[:k][-1:].real
        tied = np.count_nonzero(logs.real >= last - _SLACK * TIE)
        width = seen.boundary(int(tied))
        width = width if seen.misses[width] <= max(_SLACK * miss, CLOSED) else seen.boundary(k)
        far = np.count_nonzero(logs.real > last + _FAR_NATS)
        locked = int(seen.starts[seen.starts <= far].max(initial=0))
        return Search(X, logs, width, locked, miss, np.append(old.doubts, max(miss, change)))

    def finished(search: Search) -> bool:
        doubts, n = search.doubts, len(search.doubts)
        gain = _LEAST_GAIN_WITH_ALL_STATES if m == run.dim else _LEAST_GAIN
        earlier, recent = doubts[:-_JUDGED_LAPS], doubts[-_JUDGED_LAPS:]
        slow = len(earlier) >= _JUDGED_LAPS and recent.min() > earlier.min() / gain
        converged = doubts[-1] < CLOSED / _SLACK or doubts[-2:].max() < CLOSED
        return converged or slow or n >= _MOST_LAPS

    def sweeps(X: np.ndarray, turning: bool = True) -> Search:
        first = Search(X, np.full(m, np.inf + 0j), 0, 0, np.inf, np.empty(0))
        step = partial(improve, turning=turning)
        return run.iterate(lambda: step(first), step, finished, "Floquet modes")

    found = sweeps(orthonormal(run.random(purpose, run.dim, m)))
    if m < run.dim and found.miss >= CLOSED:
        power = round(found.logs[:k][-1].real / np.log(2))
        better = sweeps(krylov_basis(run, found.X, found.locked, k, power))
        found = better if better.miss < found.miss else found
    if found.doubts[-1] >= CLOSED:  # turning rounds away the small entries of states in odd units
        better = sweeps(found.X, turning=False)
        found = better if better.doubts[-1] < found.doubts[-1] else found
    if m == run.dim or run.length == 1:
        return found
    least = np.append(found.logs[k - 1 :].real, -np.inf)[0]
    H, is_whole = hidden_space(run, found.X[:, : found.width + 1], least, m - found.width - 1)
    if not H.size:
        return found
    if is_whole:  # in front and unturned, they keep their exact zeros
        better = sweeps(orthonormal(np.hstack([H, found.X])[:, :m]), turning=False)
        cosine = np.linalg.norm(H.T @ better.X[:, : H.shape[1]], -2)
        if better.miss < CLOSED and cosine > SAME_COSINE:
            return better
    return found._replace(hidden=int(abs(H[:, 0]).argmax()))
